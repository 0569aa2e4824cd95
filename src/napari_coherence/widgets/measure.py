"""The Measure widget: orientation as a table and a figure."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from napari.layers import Image, Labels, Layer
from numpy.typing import NDArray
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QCheckBox, QLabel, QLineEdit

from .. import layers, report
from ..analysis.blocks import parse_blocks
from ..analysis.directions import EIGENVECTORS, FRAMES
from ..analysis.figures import FIGURE_SUFFIXES
from ..analysis.material import MATERIALS
from ..analysis.measure import Measurement
from ..analysis.tracing.result import Fibers
from ..analysis.tracing.run import DIAMETER
from ..core.progress import Progress
from .controls import Choice, Fold, Form, LayerChoice, button, row
from .material import MaterialControls
from .orientation import EIGENVECTOR_TIP, offer_eigenvectors
from .panel import Panel
from .runner import Work
from .scales import ScaleControls, parse_field
from .table import Table

_FIGURE_WIDTH = 280
_FAMILIES: dict[str, Any] = {"not told apart": None, "automatic": "auto", "2": 2, "3": 3, "4": 4}


@dataclass
class _Outcome:
    """What a run found, with its figures drawn at a `width` in pixels."""

    found: Measurement | Fibers
    drawers: Mapping[str, Callable[[Any], Figure]]
    width: float
    lines: list[Layer] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.pictures = {
            k: _render(draw(self.found), self.width) for k, draw in self.drawers.items()
        }

    @property
    def kinds(self) -> str:
        has_places = isinstance(self.found, Fibers) or "grid" in self.found.table.attrs
        return "CSV or VTK (*.csv *.vtk)" if has_places else "CSV (*.csv)"

    def save(self, path: Path) -> None:
        if isinstance(self.found, Fibers):
            self.found.save(path)
        elif path.suffix.lower() == ".vtk":
            report.save_vtk(self.found.table, path)
        else:
            report.save_csv(self.found.table, path)


class MeasureWidget(Panel):
    """After a run, `survey` holds what was measured."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.survey: Measurement | Fibers | None = None
        self.single = QCheckBox("Trace single fibres")
        self.head.add(
            None, self.single, "A line and a row for each fibre, with its length and diameter."
        )
        self.single.toggled.connect(self.refresh)
        self.labels = LayerChoice(self.viewer, lambda each: isinstance(each, Labels), "whole image")
        self.head.add("Regions", self.labels, "With a Labels layer, each label gets its own row.")
        self.material = MaterialControls(self.viewer, self.head, MATERIALS)
        self.eigenvector = Choice(EIGENVECTORS)
        self.head.add("Measure the", self.eigenvector, EIGENVECTOR_TIP)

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
        self.settings_fold.form.add("Diameter", self.diameter, "A hint at it, in the layer's unit.")
        self.frame = Choice(["the image's axes", "the world's axes"])
        self.settings_fold.form.add(
            "Angles in",
            self.frame,
            "The image's own z, y and x, or the world's: with the layer's rotation and flips.",
        )

        self.table = Table()
        self.figure_choice = Choice()
        self.picture = QLabel()
        self.picture.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.csv_button = button(
            "Save table…", "Save as CSV; blocks and fibres also as VTK.", self._save_table
        )
        self.figure_button = button("Save figure…", "Save as PNG, SVG or PDF.", self._save_figure)
        self._results = Form()
        self._results.add(
            None,
            self.table,
            "Azimuth runs from +x towards +y, and elevation from the y–x plane towards +z. "
            "Alignment is 1 for parallel and 0 for random directions.",
        )
        self._results.add(
            None,
            row(self.figure_choice, self.csv_button, self.figure_button),
            "The rose plot shows directions within the y–x plane, and the pole figure all of them.",
        )
        self._results.add(None, self.picture, "The directions in all rows together.")
        self._results.hide()
        self.figure_choice.currentIndexChanged.connect(self._show_picture)
        self.lay_out(
            self.head,
            self.run_box,
            self.status,
            self._results,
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
        self.rows_fold.setHidden(single)
        self.scales.show(not single)
        self.settings_fold.form.show_row(self.diameter, single)

    def follow_layers(self) -> None:
        super().follow_layers()
        self.labels.refresh()
        self.material.mask.refresh()

    def layers_in_use(self) -> list[Layer]:
        return [*super().layers_in_use(), self.labels.layer, *self.material.layers()]

    def job(self) -> Work:
        layer, width = self.input.layer.layer, _FIGURE_WIDTH * self.devicePixelRatioF()
        settings = {"material": self.material.value(), "frame": FRAMES[self.frame.currentIndex()]}
        settings |= self.input.reading()
        if self.single.isChecked():
            settings["diameter"] = parse_field(DIAMETER, self.diameter.text())
            return partial(_trace, layer, settings, width)
        settings |= {
            "labels": self.labels.layer,
            "blocks": parse_blocks(self.blocks.text()),
            "families": _FAMILIES[self.families.currentText()],
            "eigenvector": self.eigenvector.currentText(),
            **self.scales.values(),
        }
        return partial(_measure, layer, settings, width)

    def deliver(self, result: _Outcome) -> str:
        self._outcome, self.survey = result, result.found
        super().deliver(result.lines)
        result.lines = []
        self.table.show_table(result.found.table)
        self.figure_choice.offer(result.pictures, len(result.pictures) - 1)
        self._show_picture()
        self._results.show()
        return _remark(result.found)

    def _show_picture(self) -> None:
        pixels = self._outcome.pictures[self.figure_choice.currentText()]
        height, width, _ = pixels.shape
        image = QImage(pixels.tobytes(), width, height, QImage.Format.Format_RGBA8888).copy()
        image.setDevicePixelRatio(self.devicePixelRatioF())
        self.picture.setPixmap(QPixmap.fromImage(image))

    def _save_table(self) -> None:
        if self.survey is not None:
            self.save_as(
                "Save the table", "orientation.csv", self._outcome.kinds, self._outcome.save
            )

    def _save_figure(self) -> None:
        if self.survey is not None:
            draw = self._outcome.drawers[self.figure_choice.currentText()]
            save = partial(report.save_figure, draw(self.survey))
            kinds = " ".join(f"*{suffix}" for suffix in FIGURE_SUFFIXES)
            self.save_as("Save the figure", "orientation.png", f"Figures ({kinds})", save)


def _measure(layer: Image, settings: dict[str, Any], width: float, progress: Progress) -> _Outcome:
    found = layers.measure_layer(layer, progress=progress, **settings)
    drawers = {"Rose plot": report.rose_plot}
    if found.ndim == 3:
        drawers["Pole figure"] = report.pole_figure
    if settings["blocks"] is not None and len(found.table):
        drawers["Depth profile"] = report.depth_profile
    return _Outcome(found, drawers, width)


def _trace(layer: Image, settings: dict[str, Any], width: float, progress: Progress) -> _Outcome:
    lines = layers.fiber_layer(layer, progress=progress, **settings)
    found = lines.metadata["fibers"]
    return _Outcome(
        found, {"Histograms": report.fiber_histograms}, width, [lines] * bool(len(found))
    )


def _remark(found: Measurement | Fibers) -> str:
    table = found.table
    if isinstance(found, Fibers):
        return f" Traced {len(found):,} fibre{'s' * (len(found) != 1)}."
    if table.empty:
        return " The Labels layer is empty: paint the regions to measure."
    if noisy := table["is_noise"].sum():
        subject = (
            "The image"
            if len(table) == 1 and not table["label"][0]
            else f"{noisy} of {len(table)} rows"
        )
        return f" {subject} cannot be told from noise."
    kinds = table["polarity"].map({1: "bright material", -1: "dark material", 0: "everything"})
    return f" Measured {' and '.join(kinds.unique())}."


def _render(figure: Figure, width: float) -> NDArray[np.uint8]:
    figure.set_dpi(width / figure.get_figwidth())
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())
