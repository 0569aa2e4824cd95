"""The Measure widget: orientation as a table and a figure."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from napari.layers import Image, Labels, Layer, Shapes
from qtpy.QtWidgets import QCheckBox, QLineEdit

from ..core import Progress
from ..estimate.scales import MAP_RHO
from ..estimate.specimen import SPECIMEN
from ..framing.given import SIDE
from ..io import Volume, formats
from ..layers.commands import field_text
from ..layers.fibers import FIBER_COLORINGS, labelled_fibers
from ..measuring.blocks import parse_blocks
from ..measuring.families import MOST_FAMILIES
from ..measuring.partition import SHELLS
from ..measuring.result import Measurement
from ..orienting.directions import EIGENVECTORS
from ..recording.record import Values
from ..tracing.result import Fibers
from ..tracing.run import DIAMETER, MIN_LENGTH
from ..volume.frames import FRAMES
from .analysis import AnalysisPanel
from .batch import BatchFold, BatchWork, layers_of, plain_source
from .controls import Choice, Fold, LayerChoice, button, row, set_tip
from .findings import Findings, measured
from .orientation import EIGENVECTOR_TIP, offer_eigenvectors
from .reading import THE_SPECIMEN
from .record import RecordRows
from .results import Results
from .runner import Work
from .scales import ScaleControls, parse_field
from .tracing import TracedFindings, traced
from .wording import counted

_FIGURE_WIDTH = 258
_FAMILIES: dict[str, Any] = {"not told apart": None, "automatic": "auto"}
_FAMILIES |= {str(count): count for count in range(1, MOST_FAMILIES + 1)}


class MeasureWidget(AnalysisPanel):
    """After a run, `survey` holds what that measured."""

    tasks: tuple[str, ...] = ("measure", "trace")

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.survey: Measurement | Fibers | None = None
        self.single, self.branches = QCheckBox("Trace fibres"), QCheckBox("as a network")
        set_tip(self.single, "A line and a row for each fibre, with its length and diameter.")
        set_tip(
            self.branches,
            "For vessels, neurons and struts: a row for each segment between junctions.",
        )
        self.head.add(None, row(self.single, self.branches))
        self.single.toggled.connect(lambda on: None if on else self.branches.setChecked(False))
        self.branches.toggled.connect(lambda on: self.single.setChecked(True) if on else None)
        self.single.toggled.connect(self.refresh)
        self.labels = LayerChoice(
            self.viewer, lambda each: isinstance(each, Labels | Shapes), "whole image"
        )
        self.head.add(
            "Regions",
            self.labels,
            "Each label or shape gets its own row, or in tracing names the rows of its fibres.",
        )
        self.add_material_rows()
        self.morphometry = QCheckBox("Add thickness and connectivity")
        self.head.add(
            None, self.morphometry, "The numbers of a bone study: Tb.Th, Tb.Sp, BS/TV and Conn.D."
        )
        self.color_by = Choice(FIBER_COLORINGS)
        self.head.add("Colour by", self.color_by, "What the fibres' colours show.")

        self.side, self.shells = Choice(SIDE.choices), QLineEdit()
        self.shells.setPlaceholderText("none")
        self.frame_fold.form.add(SIDE.label, self.side, SIDE.help)
        self.frame_fold.form.add(SHELLS.label, self.shells, SHELLS.help)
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
        self.eigenvector, self.map_rho = Choice(EIGENVECTORS), QLineEdit()
        self.settings_fold.form.add("Measure the", self.eigenvector, EIGENVECTOR_TIP)
        self.scales = ScaleControls(self.settings_fold.form)
        self.map_rho.setPlaceholderText("automatic")
        self.settings_fold.form.add(MAP_RHO.label, self.map_rho, MAP_RHO.help)
        self.diameter, self.min_length = QLineEdit(), QLineEdit()
        self.diameter.setPlaceholderText("automatic")
        self.settings_fold.form.add(
            "Diameter",
            self.diameter,
            "The usual diameter, or a network's least, in the layer's unit.",
        )
        self.min_length.setPlaceholderText("none")
        self.settings_fold.form.add(
            MIN_LENGTH.label,
            self.min_length,
            "Leave out shorter fibres, or a network's shorter twigs. In the layer's unit.",
        )
        self.frame = Choice(["the image's axes", "the world's axes"])
        self.settings_fold.form.add(
            "Angles in",
            self.frame,
            "The image's own z, y and x, or the world's: with the layer's rotation and flips.",
        )

        self.delete_button = button(
            "Delete selected",
            "Remove the selected rows and their lines (Delete key).",
            self._delete,
        )
        self.labels_button = button(
            "Add labels", "Add a Labels layer with the id of each fibre.", self._add_labels
        )
        self.column = Choice()
        self.color_button = button(
            "Colour regions by", "Add a layer with this column on each row's region.", self._color
        )
        self._starters += [self.labels_button, self.color_button]
        for_fibers = row(self.delete_button, self.labels_button)
        self.results = Results(self, for_fibers, row(self.color_button, self.column))
        self.results.switched.connect(self._offer_columns)
        self.table = self.results.table
        self.table.deleting.connect(self._delete)
        self.single.toggled.connect(self.results.show_kind)
        self._events.add(self.viewer.layers, "removed", self._forget_layer)
        self.length_edits: dict[str, QLineEdit] = {**self.scales.edits, "map_rho": self.map_rho}
        self.length_edits |= {"shells": self.shells, "diameter": self.diameter}
        self.length_edits["min_length"] = self.min_length
        self.batch = BatchFold(self, "Batch and record", self._batch)
        self.record = RecordRows(self, self)
        self.batch.form.add(None, self.record)
        self.lay_out(
            self.head,
            self.run_box,
            self.status,
            self.caution,
            self.results,
            self.saving,
            self.frame_fold,
            self.rows_fold,
            self.settings_fold,
            self.input.summary,
            self.input.offer,
            self.input.axes_fold,
            self.input.region_fold,
            self.batch,
        )

    def refresh(self) -> None:
        super().refresh()
        source = self.input.source
        self.scales.show_unit(source)
        offer_eigenvectors(self.eigenvector, 3 if source is None else len(source.plane))
        single = self.single.isChecked()
        self.head.show_row(self.morphometry, not single)
        for control in self.eigenvector, self.map_rho:
            self.settings_fold.form.show_row(control, not single)
        self.head.show_row(self.color_by, single)
        self.rows_fold.setHidden(single)
        self.frame_fold.form.show_row(self.side, not single)
        self.frame_fold.form.show_row(self.shells, not single)
        self.side.setEnabled(self.frame_fold.surface.layer is not None)
        self.shells.setEnabled(self.frame_fold.is_used)
        self.scales.show(not single)
        for control in self.diameter, self.min_length:
            self.settings_fold.form.show_row(control, single)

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

    def shells_and_side(self) -> tuple[float | None, str]:
        if self.single.isChecked() or not self.frame_fold.is_used:
            return super().shells_and_side()
        side = "both" if self.frame_fold.surface.layer is None else self.side.currentText()
        return parse_field(SHELLS, self.shells.text()), side

    def kernels(self) -> str:
        if self.single.isChecked():
            return "trace"
        return "thickness" if self.morphometry.isChecked() else "measure"

    def task_and_settings(self) -> tuple[str, Values]:
        settings = {"material": self.material.value(), "frame": FRAMES[self.frame.currentIndex()]}
        settings |= {
            "labels": self.labels.layer,
            **self.frame_fold.values(),
            **self.input.reading(),
        }
        if self.single.isChecked():
            settings["diameter"] = parse_field(DIAMETER, self.diameter.text())
            settings["min_length"] = parse_field(MIN_LENGTH, self.min_length.text()) or 0
            settings["branches"] = self.branches.isChecked()
            settings["color_by"] = self.color_by.currentText()
            return "trace", settings
        settings["shells"], settings["side"] = self.shells_and_side()
        return "measure", settings | {
            "blocks": parse_blocks(self.blocks.text()),
            "families": _FAMILIES[self.families.currentText()],
            "morphometry": self.morphometry.isChecked(),
            "eigenvector": self.eigenvector.currentText(),
            "map_rho": parse_field(MAP_RHO, self.map_rho.text()),
            **self.scales.values(),
        }

    def enter(self, task: str, settings: Values) -> None:
        def text(name: str, usual: str = "") -> str:
            return field_text(settings[name]) if settings.get(name) else usual

        self.single.setChecked(task == "trace")
        self.material.enter(settings.get("material", "auto"))
        self.frame.setCurrentIndex(FRAMES.index(settings.get("frame", "image")))
        if settings.get("surface") == SPECIMEN:
            self.frame_fold.surface.choose(THE_SPECIMEN)
        elif self.frame_fold.surface.layer == THE_SPECIMEN:
            self.frame_fold.surface.setCurrentIndex(0)
        self.branches.setChecked(bool(settings.get("branches")))
        self.blocks.setText(text("blocks").replace("None", "all"))
        self.side.setCurrentText(text("side", "both"))
        self.families.setCurrentIndex(list(_FAMILIES.values()).index(settings.get("families")))
        self.morphometry.setChecked(bool(settings.get("morphometry")))
        self.eigenvector.setCurrentText(text("eigenvector", "direction"))

    def job(self) -> Work:
        task, settings = self.task_and_settings()
        return self.with_frame(partial(self._finder(task), self.input.source, settings))

    def deliver(self, outcome: tuple[Findings, Image | None]) -> str:
        result, frame = outcome
        self._add_run(result)
        self.frame_fold.show_frame(frame)
        return result.remark()

    def _finder(self, task: str) -> Callable[..., Findings]:
        """A function of a source, its settings and the progress."""
        find = traced if task == "trace" else measured
        width = _FIGURE_WIDTH * self.devicePixelRatioF()
        return lambda source, settings, progress: find(source, settings, width, progress)

    def _batch(self) -> BatchWork:
        task, settings = self.task_and_settings()
        find, adapted = self._finder(task), self.record.adapter(settings)

        def on_layer(layer: Image, progress: Progress, **more: Any) -> Findings:
            source = plain_source(layer, settings | more)
            return find(source, adapted(source) | more, progress)

        def on_file(volume: Volume, _: None, progress: Progress) -> Findings:
            first, *others = layers_of(volume)
            found = on_layer(first, progress, channels=others)
            found.forget_layer()
            found.title = formats.stem(Path(str(volume.source)))
            return found

        def take(_: object, found: Findings) -> None:
            self._add_run(found)

        return BatchWork(on_layer, take, on_file, take)

    def _add_run(self, result: Findings) -> None:
        self.survey = result.found
        self.single.setChecked(result.is_fibers)
        if result.is_fibers and not len(result.rows):  # earlier lines would pass for its own
            for earlier in self.results.take_runs_of(result):
                if isinstance(earlier, TracedFindings):
                    earlier.hide(self.scene)
        self.results.add_run(result)
        if isinstance(result, TracedFindings):
            result.show(self.scene)

    def undocked(self) -> None:
        super().undocked()
        self.results.remove_highlight()

    def _delete(self) -> None:
        count = 0
        for run, rows in list(self.results.selected()):
            if isinstance(run, TracedFindings):
                is_newest = run.found is self.survey
                run.delete(rows, self.scene)
                self.survey, count = run.found if is_newest else self.survey, count + len(rows)
        if count:
            self.results.show_kind(True)
            self.status.say(f"Deleted {counted(count, 'row')}.")
        elif self.single.isChecked():
            self.status.say("Select the rows to delete first.")

    def _add_labels(self) -> None:
        run = self.results.current
        if not isinstance(run, TracedFindings) or run.source is None:
            self.status.complain("The layer that was traced has been deleted.")
            return
        source, found = run.source, run.found

        def show(labels: Labels) -> str:
            self.scene.add([labels], run.layer)
            return self.offer([labels])

        self.launch(lambda: lambda _: labelled_fibers(source, found), show)

    def _offer_columns(self, run: Findings) -> None:
        names, chosen = run.columns(), self.column.currentText()
        self.column.offer(names, names.index(chosen) if chosen in names else 0)

    def _color(self) -> None:
        run, column = self.results.current, self.column.currentText()
        if run is None or (paint := run.paint) is None:
            self.status.complain("The layer that was measured has been deleted.")
            return

        def show(colors: Image) -> str:
            self.scene.add([colors], run.layer)
            return self.offer([colors])

        self.launch(lambda: lambda _: paint(column), show)

    def _forget_layer(self, event: Any) -> None:
        self.results.forget(event.value)
