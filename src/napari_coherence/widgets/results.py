"""The lower half of the Measure widget: the rows of all runs, a figure, and their buttons."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import pandas as pd
from napari.layers import Image, Layer
from qtpy.QtCore import Qt, QTimer, Signal
from qtpy.QtWidgets import QLabel, QSizePolicy, QTabWidget, QWidget

from .. import report
from ..layers.draw.highlight import fullest_voxel
from ..layers.names import shortened
from ..layers.placement import Placement, conversions
from ..recording.tables import attach
from ..report.files import FIGURE_SUFFIXES
from .controls import Choice, Form, Note, button, row, set_tip
from .findings import Findings
from .panel import Panel
from .pictures import show_pixels
from .table import Table
from .wording import counted

_CSV = "CSV (*.csv)"
_PLANES = {"auto": "auto", "y–x": "yx", "z–x": "zx", "z–y": "zy"}


class Results(Form):
    """Regions and single fibres have other columns, so each kind has its own table.

    The figure is of the `current` run: the newest, or the one whose row is picked.
    """

    switched = Signal(object)

    def __init__(self, panel: Panel, for_fibers: QWidget, for_regions: QWidget) -> None:
        super().__init__()
        self._panel, self._for_fibers, self._for_regions = panel, for_fibers, for_regions
        self._runs: list[Findings] = []
        self._of_fibers = False
        self.current: Findings | None = None
        self.highlight: Image | None = None
        self.table, self.figure_choice, self.picture = Table(), Choice(), QLabel()
        self.picture.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.copy_button = button("Copy", "Copy all rows, to paste into a spreadsheet.", self._copy)
        self.csv_button = button(
            "Save table…",
            "Save all rows as CSV with their record, or a run's blocks, lines or summary.",
            self._save,
        )
        self.clear_button = button("Clear", "Remove all rows of this table.", self._clear)
        self.figure_button = button(
            "Save…", "Save as PNG, SVG or PDF, or the histograms as CSV.", self._save_figure
        )
        self.row_warning, self.summary = Note(), Note()
        self.plane = Choice(_PLANES)
        self.plane.setMinimumContentsLength(1)
        self.plane.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        set_tip(self.plane, "The plane to look at. “auto” is the one that the fibres lie in.")
        rows, figure = Form(), Form()
        rows.add(
            None,
            self.table,
            "Select a row to see where it lies. Esc clears the selection. Hover over a heading to "
            "read what it means.",
        )
        rows.add(None, self.row_warning)
        rows.add(None, self.summary, "Of the newest run, or of the selected row's run.")
        rows.add(None, for_fibers)
        rows.add(None, for_regions, "Of the newest run, or of the selected row's run.")
        rows.add(None, row(self.copy_button, self.csv_button, self.clear_button))
        figure.add(
            None,
            row(self.figure_choice, self.plane, self.figure_button),
            "The rose plot shows directions within a plane, and the pole figure all of them.",
        )
        figure.add(None, self.picture, "All rows of the newest run, or of the selected row's run.")
        self.tabs = QTabWidget()
        self.tabs.addTab(rows, "Table")
        self.tabs.addTab(figure, "Figure")
        self.report_button = button(
            "Report…",
            "Save one page on all runs in the table: outlines, key numbers, figures, warnings and "
            "a methods paragraph. A browser opens it.",
            self._save_report,
        )
        self.tabs.setCornerWidget(self.report_button)
        panel.add_starters(self.report_button)
        self.add(None, self.tabs)
        self.figure_choice.currentIndexChanged.connect(self._show_picture)
        self.plane.currentIndexChanged.connect(self._show_picture)
        self.table.picked.connect(self._pick)
        self.hide()

    def add_run(self, findings: Findings) -> None:
        """Add its rows. A layer that is measured again gets a number after its name."""
        taken = {each.title for each in self._runs if each.is_fibers == findings.is_fibers}
        name, number = findings.title, 1
        while findings.title in taken:
            number += 1
            findings.title = f"{name} ({number})"
        self._runs.append(findings)
        self.show_kind(findings.is_fibers)

    def show_kind(self, of_fibers: bool) -> None:
        self._of_fibers, self.current = of_fibers, None
        self._for_fibers.setHidden(not of_fibers)
        self.row_warning.say("")
        self.remove_highlight()
        runs = self._shown()
        self.setHidden(not runs)
        self._make_current(runs[-1] if runs else None)
        if runs:
            rows = pd.concat([each.named_rows() for each in runs], ignore_index=True)
            labels = [label for each in runs for label in _labels(each, runs)]
            records = [record for each in runs for record in [each.record] * len(each.rows)]
            self.table.show_rows(rows, labels, records, len(rows) - len(runs[-1].rows))

    def take_runs_of(self, findings: Findings) -> list[Findings]:
        """Remove the runs of its kind on its layer, and give them."""
        alike = (each for each in self._runs if each.is_fibers == findings.is_fibers)
        taken = [each for each in alike if each.layer is findings.layer is not None]
        self._runs = [each for each in self._runs if each not in taken]
        return taken

    def selected(self) -> Iterator[tuple[Findings, list[int]]]:
        """The runs that have selected rows, each with those."""
        chosen, start = self.table.selected_rows(), 0
        for run, count in [(each, len(each.rows)) for each in self._shown()]:
            if own := [place - start for place in chosen if start <= place < start + count]:
                yield run, own
            start += count

    def forget(self, layer: Layer) -> None:
        """Keep the rows of a layer that was removed, but not its voxels."""
        for each in self._runs:
            if each.layer is layer:
                each.forget_layer()
                QTimer.singleShot(0, self.remove_highlight)

    def remove_highlight(self) -> None:
        layer, self.highlight = self.highlight, None
        if layer is not None and layer in self._panel.viewer.layers:
            self._panel.viewer.layers.remove(layer)

    def _shown(self) -> list[Findings]:
        return [each for each in self._runs if each.is_fibers == self._of_fibers]

    def _pick(self, place: int) -> None:
        self.remove_highlight()
        self.row_warning.warn(self.table.warning_of(place) if place >= 0 else "")
        for run, rows in self.selected() if place >= 0 else ():
            self._make_current(run)
            if run.highlight is not None:
                self._mark(self._panel.attempt(partial(run.highlight, rows[0])))

    def _mark(self, highlight: Image | None) -> None:
        """Show it, and move the sliders to it."""
        if highlight is None:
            return
        viewer, place = self._panel.viewer, Placement.of(highlight)
        selected = set(viewer.layers.selection)
        self.highlight = viewer.add_layer(highlight)
        viewer.layers.selection = selected
        point = place.to_world(fullest_voxel(highlight))
        point *= conversions(place.units, viewer.layers.units or ())
        viewer.dims.set_point(range(viewer.dims.ndim - len(point), viewer.dims.ndim), point)

    def _make_current(self, run: Findings | None) -> None:
        if run is not self.current:
            self.current = run
            if run is not None:
                texts = [f"{name} of {run.title}" for name in run.pictures]
                self.figure_choice.offer(texts, len(texts) - 1)
                self._show_picture()
                self.summary.say(run.summary())
                self._for_regions.setHidden(run.is_fibers or not run.has_parts)
                self.switched.emit(run)

    def _show_picture(self) -> None:
        run = self.current
        assert run is not None
        name, plane = self._figure_name(run), _PLANES[self.plane.currentText()]
        self.plane.setHidden(not run.has_plane(name))
        if run.has_plane(name) and run.plane != plane:
            run.plane = plane
            run.render()
        show_pixels(self.picture, run.pictures[name])

    def _figure_name(self, run: Findings) -> str:
        return list(run.pictures)[self.figure_choice.currentIndex()]

    def _copy(self) -> None:
        count = self.table.copy(everything=True)
        self._panel.status.say(f"Copied {counted(count, 'row')}.")

    def _clear(self) -> None:
        self._runs = [each for each in self._runs if each not in self._shown()]
        self.show_kind(self._of_fibers)

    def _save(self) -> None:
        if (run := self.current) is None:
            return

        table = attach(self.table.rows.copy(), [each.record for each in self._shown()])
        rows: Callable[[Path], None] = partial(report.save_csv, table)
        savers = {_CSV: rows, **run.savers}

        def save(path: Path, kind: str) -> None:
            """A typed suffix counts more than the chosen kind."""
            fitting = (k for k in (kind, *savers) if k.endswith(f"*{path.suffix.lower()})"))
            savers[next(fitting, _CSV)](path)
            self._panel.status.say(f"Saved {path.name}.")

        if answer := self._panel.ask_path("Save the table", "orientation.csv", ";;".join(savers)):
            self._panel.attempt(partial(save, *answer))

    def _save_report(self) -> None:
        self._panel.save_report({each.title: each.found for each in self._shown()})

    def _save_figure(self) -> None:
        if (run := self.current) is None:
            return

        def save(path: Path) -> None:
            if path.suffix.lower() == ".csv":
                report.save_csv(report.histogram_table(run.found, run.plane), path)
            else:
                report.save_figure(run.figure(self._figure_name(run)), path)

        kinds = [f"{suffix[1:].upper()} (*{suffix})" for suffix in FIGURE_SUFFIXES]
        kinds.append(f"The histograms as {_CSV}")
        self._panel.save_as("Save the figure", "orientation.png", ";;".join(kinds), save)


def _labels(run: Findings, runs: list[Findings]) -> list[str]:
    """Short ones for its rows. They name the run only if there are others, or nothing else."""
    own, others = run.labels(), [each.title for each in runs if each is not run]
    if (any(own) or len(own) > 1) and not others:
        return [label or "image" for label in own]
    title, number = re.findall(r"(?s)^(.*?)( \(\d+\))?$", run.title)[0]
    return [f"{shortened(title, others)}{number}, {label}".removesuffix(", ") for label in own]
