"""The Measure widget: orientation as a table and a figure."""

from functools import partial
from typing import Any

from napari.layers import Labels, Layer, Shapes
from qtpy.QtWidgets import QCheckBox, QLineEdit

from ..layers.fibers import FIBER_COLORINGS
from ..measuring.blocks import parse_blocks
from ..measuring.result import Measurement
from ..orienting.directions import EIGENVECTORS
from ..tracing.result import Fibers
from ..tracing.run import DIAMETER
from ..volume.frames import FRAMES
from .analysis import AnalysisPanel
from .controls import Choice, Fold, LayerChoice
from .findings import Findings, measured, traced
from .orientation import EIGENVECTOR_TIP, offer_eigenvectors
from .results import Results
from .runner import Work
from .scales import ScaleControls, parse_field

_FIGURE_WIDTH = 280
_FAMILIES: dict[str, Any] = {"not told apart": None, "automatic": "auto", "2": 2, "3": 3, "4": 4}


class MeasureWidget(AnalysisPanel):
    """After a run, `survey` holds what that measured."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.survey: Measurement | Fibers | None = None
        self.single = QCheckBox("Trace single fibres")
        self.head.add(
            None, self.single, "A line and a row for each fibre, with its length and diameter."
        )
        self.single.toggled.connect(self.refresh)
        self.labels = LayerChoice(
            self.viewer, lambda each: isinstance(each, Labels | Shapes), "whole image"
        )
        self.head.add("Regions", self.labels, "Each label or shape of this layer gets its own row.")
        self.add_material_rows()
        self.eigenvector = Choice(EIGENVECTORS)
        self.head.add("Measure the", self.eigenvector, EIGENVECTOR_TIP)
        self.color_by = Choice(FIBER_COLORINGS)
        self.head.add("Colour by", self.color_by, "What the fibres' colours show.")

        self.rows_fold = Fold("Blocks and families", "Split each region into several rows.")
        self.blocks, self.families = QLineEdit(), Choice(_FAMILIES)
        self.blocks.setPlaceholderText("16, or 8, all, all")
        self.rows_fold.form.add(
            "Block side",
            self.blocks,
            "A row for each block of so many voxels. “8, all, all” is a depth profile along z.",
        )
        self.rows_fold.form.add(
            "Families", self.families, "A row for each population of directions, where they cross."
        )
        self.settings_fold = Fold("Settings", "The scales, and the axes of the angles.")
        self.scales = ScaleControls(self.settings_fold.form)
        self.diameter = QLineEdit()
        self.diameter.setPlaceholderText("automatic")
        self.settings_fold.form.add(
            "Diameter", self.diameter, "The rough diameter, in the layer's unit."
        )
        self.frame = Choice(["the image's axes", "the world's axes"])
        self.settings_fold.form.add(
            "Angles in",
            self.frame,
            "The image's own z, y and x, or the world's: with the layer's rotation and flips.",
        )

        self.results = Results(self)
        self.table = self.results.table
        self.single.toggled.connect(self.results.show_kind)
        self._events.add(self.viewer.layers, "removed", self._forget_layer)
        self.lay_out(
            self.head,
            self.run_box,
            self.status,
            self.caution,
            self.results,
            self.saving,
            self.rows_fold,
            self.settings_fold,
            self.input.summary,
            self.input.offer,
            self.input.axes_fold,
            self.input.region_fold,
        )

    def refresh(self) -> None:
        super().refresh()
        source = self.input.source
        self.scales.show_unit(source)
        offer_eigenvectors(self.eigenvector, 3 if source is None else len(source.plane))
        single = self.single.isChecked()
        self.head.show_row(self.labels, not single)
        self.head.show_row(self.eigenvector, not single)
        self.head.show_row(self.color_by, single)
        self.rows_fold.setHidden(single)
        self.scales.show(not single)
        self.settings_fold.form.show_row(self.diameter, single)

    def follow_layers(self) -> None:
        super().follow_layers()
        self.labels.refresh()

    def layers_in_use(self) -> list[Layer]:
        return [*super().layers_in_use(), self.labels.layer]

    def own_ways(self) -> list[str]:
        if self.single.isChecked():
            return ["This is the material of a table of regions; tracing finds its own fibres."]
        ways = self.scales.own_ways()
        if self.labels.layer is not None:
            ways.append("This is the whole image's material; a run finds each region's by itself.")
        return ways

    def kernels(self) -> str:
        return "trace" if self.single.isChecked() else "measure"

    def job(self) -> Work:
        source, width = self.input.source, _FIGURE_WIDTH * self.devicePixelRatioF()
        assert source is not None
        settings = {"material": self.material.value(), "frame": FRAMES[self.frame.currentIndex()]}
        settings |= self.input.reading()
        if self.single.isChecked():
            settings["diameter"] = parse_field(DIAMETER, self.diameter.text())
            settings["color_by"] = self.color_by.currentText()
            return partial(traced, source, settings, width)
        settings |= {
            "labels": self.labels.layer,
            "blocks": parse_blocks(self.blocks.text()),
            "families": _FAMILIES[self.families.currentText()],
            "eigenvector": self.eigenvector.currentText(),
            **self.scales.values(),
        }
        return partial(measured, source, settings, width)

    def deliver(self, result: Findings) -> str:
        self.survey = result.found
        self.single.setChecked(result.is_fibers)
        self.results.add_run(result)
        if result.lines:
            self.scene.add(result.lines, result.layer)
        result.lines = []
        return result.remark()

    def undocked(self) -> None:
        super().undocked()
        self.results.remove_highlight()

    def _forget_layer(self, event: Any) -> None:
        self.results.forget(event.value)
