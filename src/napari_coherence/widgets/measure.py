"""The Measure widget: orientation as a table and a figure."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from napari.layers import Labels, Layer
from numpy.typing import NDArray
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QLabel, QLineEdit, QTableView

from .. import layers, report
from ..analysis.blocks import parse_blocks
from ..analysis.directions import EIGENVECTORS, FRAMES
from ..analysis.figures import FIGURE_SUFFIXES
from ..analysis.material import MATERIALS
from ..analysis.measure import Measurement
from ..core.progress import Progress
from .controls import Choice, Fold, Form, LayerChoice, button, row
from .material import MaterialControls
from .orientation import EIGENVECTOR_TIP, offer_eigenvectors
from .panel import Panel
from .runner import Work
from .scales import ScaleControls

_FIGURES = {
    "Rose plot": report.rose_plot,
    "Pole figure": report.pole_figure,
    "Depth profile": report.depth_profile,
}
_FIGURE_WIDTH = 280
_ROWS_IN_SIGHT = 5
_HEADLINE = (
    *("label", "block_z", "block_y", "block_x", "family", "share"),
    *("azimuth", "elevation", "alignment", "spread", "frame", "volume_fraction"),
)
_FAMILIES: dict[str, Any] = {"not told apart": None, "automatic": "auto", "2": 2, "3": 3, "4": 4}

Pictures = dict[str, NDArray[np.uint8]]


class _TableModel(QAbstractTableModel):
    def __init__(self, table: pd.DataFrame) -> None:
        super().__init__()
        self._table = table

    def rowCount(self, parent: QModelIndex | None = None) -> int:
        return len(self._table)

    def columnCount(self, parent: QModelIndex | None = None) -> int:
        return len(self._table.columns)

    def data(self, index: QModelIndex, role: int = Qt.ItemDataRole.DisplayRole) -> str | None:
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        cell = self._table.iat[index.row(), index.column()]
        if self._table.columns[index.column()] in ("azimuth", "elevation", "spread"):
            return "none" if np.isnan(cell) else f"{cell:z.1f}°"
        return f"{cell:.3g}" if isinstance(cell, float) else str(cell)

    def headerData(
        self, section: int, orientation: Qt.Orientation, role: int = Qt.ItemDataRole.DisplayRole
    ) -> str | None:
        shown = role == Qt.ItemDataRole.DisplayRole and orientation == Qt.Orientation.Horizontal
        return self._table.columns[section] if shown else None


class MeasureWidget(Panel):
    """After a run, `survey` holds what was measured."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.survey: Measurement | None = None
        self._pictures: Pictures = {}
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
        self.frame = Choice(["the image's axes", "the world's axes"])
        self.settings_fold.form.add(
            "Angles in",
            self.frame,
            "The image's own z, y and x, or the world's: with the layer's rotation and flips.",
        )

        self.table = QTableView()
        if (numbers := self.table.verticalHeader()) is not None:
            numbers.hide()
            numbers.setDefaultSectionSize(22)
        self.figure_choice = Choice()
        self.picture = QLabel()
        self.picture.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.csv_button = button("Save table…", "Save as CSV, or blocks as VTK.", self._save_table)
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

    def follow_layers(self) -> None:
        super().follow_layers()
        self.labels.refresh()
        self.material.mask.refresh()

    def layers_in_use(self) -> list[Layer]:
        return [*super().layers_in_use(), self.labels.layer, *self.material.layers()]

    def job(self) -> Work:
        measure = partial(
            layers.measure_layer,
            self.input.layer.layer,
            self.labels.layer,
            material=self.material.value(),
            blocks=parse_blocks(self.blocks.text()),
            families=_FAMILIES[self.families.currentText()],
            eigenvector=self.eigenvector.currentText(),
            frame=FRAMES[self.frame.currentIndex()],
            **self.scales.values(),
            **self.input.reading(),
        )
        width = _FIGURE_WIDTH * self.devicePixelRatioF()

        def work(progress: Progress) -> tuple[Measurement, Pictures]:
            survey = measure(progress=progress)
            names = list(_FIGURES)[: survey.ndim - 1]
            names += ["Depth profile"] * ("grid" in survey.table.attrs and len(survey.table) > 0)
            return survey, {name: _render(_FIGURES[name](survey), width) for name in names}

        return work

    def deliver(self, result: tuple[Measurement, Pictures]) -> str:
        self.survey, self._pictures = result
        table = self.survey.table.drop(columns="layer")
        keys = list(table.columns[: table.columns.get_loc("label")])
        first = [*keys, *(name for name in _HEADLINE if name in table)]
        self._model = _TableModel(table[[*first, *table.columns.drop(first)]])
        self.table.setModel(self._model)
        self.table.resizeColumnsToContents()
        self.table.setFixedHeight(44 + 22 * min(len(table), _ROWS_IN_SIGHT))
        self.figure_choice.offer(self._pictures, len(self._pictures) - 1)
        self._show_picture()
        self._results.show()
        return _remark(table)

    def _show_picture(self) -> None:
        pixels = self._pictures[self.figure_choice.currentText()]
        height, width, _ = pixels.shape
        image = QImage(pixels.tobytes(), width, height, QImage.Format.Format_RGBA8888).copy()
        image.setDevicePixelRatio(self.devicePixelRatioF())
        self.picture.setPixmap(QPixmap.fromImage(image))

    def _save_table(self) -> None:
        if self.survey is not None:
            table = self.survey.table
            kinds = "CSV or VTK (*.csv *.vtk)" if "grid" in table.attrs else "CSV (*.csv)"
            self.save_as("Save the table", "orientation.csv", kinds, partial(_save, table))

    def _save_figure(self) -> None:
        if self.survey is not None:
            save = partial(
                report.save_figure, _FIGURES[self.figure_choice.currentText()](self.survey)
            )
            kinds = " ".join(f"*{suffix}" for suffix in FIGURE_SUFFIXES)
            self.save_as("Save the figure", "orientation.png", f"Figures ({kinds})", save)


def _remark(table: pd.DataFrame) -> str:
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


def _save(table: pd.DataFrame, path: Path) -> None:
    (report.save_vtk if path.suffix.lower() == ".vtk" else report.save_csv)(table, path)


def _render(figure: Any, width: float) -> NDArray[np.uint8]:
    figure.set_dpi(width / figure.get_figwidth())
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())
