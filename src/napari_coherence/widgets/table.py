"""The rows of all measurements so far, as the Measure widget shows them."""

from typing import Any

import numpy as np
import pandas as pd
from qtpy.QtCore import QAbstractTableModel, QItemSelection, QModelIndex, Qt, Signal
from qtpy.QtGui import QColor, QGuiApplication, QKeyEvent, QKeySequence
from qtpy.QtWidgets import QTableView

from ..io.tables import to_text
from ..measuring.bone import BONE_COLUMNS
from .caution import sentence
from .controls import as_tip

#: The column with the words of a row's `warning`.
WARNING_TEXT = "warning_text"

_WARNED = QColor(232, 193, 90, 70)
_HEIGHT, _ROW_HEIGHT = 200, 22
_WIDEST_NAME = 160
_HEADLINE = (
    *("name", "share", "length", "diameter", "tortuosity", *BONE_COLUMNS),
    *("helix_angle", "transverse_angle", "surface_angle", "distance", "radius", "local_alignment"),
    *("azimuth", "elevation", "alignment", "spread", "long_axis_angle", "frame", "volume_fraction"),
)


class Table(QTableView):
    """Shows `rows`, with the columns that matter most in front. `picked` gives a row, or −1."""

    picked = Signal(int)
    deleting = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.rows = pd.DataFrame()
        self.setSelectionBehavior(QTableView.SelectionBehavior.SelectRows)
        self.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.setHorizontalScrollMode(QTableView.ScrollMode.ScrollPerPixel)
        self.setMinimumHeight(_HEIGHT)
        self.setWordWrap(False)
        if (numbers := self.verticalHeader()) is not None:
            numbers.hide()
            numbers.setDefaultSectionSize(_ROW_HEIGHT)

    def show_rows(self, rows: pd.DataFrame, newest: int) -> None:
        """Show `rows`, scrolled to the one at `newest`."""
        self.rows = rows[headline_first([*rows])]
        self._model = _TableModel(self.rows)
        self.setModel(self._model)
        self.resizeColumnsToContents()
        self.setColumnWidth(0, min(self.columnWidth(0), _WIDEST_NAME))
        self.scrollTo(self._model.index(newest, 0), QTableView.ScrollHint.PositionAtTop)

    def warning_of(self, row: int) -> str:
        return _warning_of(self.rows, row)

    def copy(self, everything: bool = False) -> int:
        """Copy the selected rows, or else all, with their header. Return their count."""
        chosen = [] if everything else self.selected_rows()
        rows = self.rows.iloc[chosen] if chosen else self.rows
        if (clipboard := QGuiApplication.clipboard()) is not None:
            clipboard.setText(to_text(rows, "\t", "\n"))
        return len(rows)

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if event is not None and event.matches(QKeySequence.StandardKey.Copy):
            self.copy()
        elif event is not None and event.key() == Qt.Key.Key_Escape:
            self.clearSelection()
        elif event is not None and event.key() in (Qt.Key.Key_Delete, Qt.Key.Key_Backspace):
            self.deleting.emit()
        else:
            super().keyPressEvent(event)

    def selectionChanged(self, selected: QItemSelection, deselected: QItemSelection) -> None:
        super().selectionChanged(selected, deselected)
        chosen = self.selected_rows()
        self.picked.emit(chosen[0] if len(chosen) == 1 else -1)

    def selected_rows(self) -> list[int]:
        model = self.selectionModel()
        spans: Any = [] if model is None else model.selection()
        return sorted({row for span in spans for row in range(span.top(), span.bottom() + 1)})


def headline_first(names: list[str]) -> list[str]:
    first = [name for name in _HEADLINE if name in names]
    return [*first, *(name for name in names if name not in first)]


def _warning_of(rows: pd.DataFrame, row: int) -> str:
    words = rows[WARNING_TEXT].iat[row] if WARNING_TEXT in rows else ""
    return sentence(words) if words and isinstance(words, str) else ""


class _TableModel(QAbstractTableModel):
    def __init__(self, table: pd.DataFrame) -> None:
        super().__init__()
        self._table = table

    def rowCount(self, parent: QModelIndex | None = None) -> int:
        return len(self._table)

    def columnCount(self, parent: QModelIndex | None = None) -> int:
        return len(self._table.columns)

    def data(self, index: QModelIndex, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        if role == Qt.ItemDataRole.DisplayRole:
            is_marked = index.column() == 0 and _warning_of(self._table, index.row())
            return f"⚠ {self._text(index)}" if is_marked else self._text(index)
        if role == Qt.ItemDataRole.BackgroundRole and _warning_of(self._table, index.row()):
            return _WARNED
        if role == Qt.ItemDataRole.ToolTipRole and (words := _warning_of(self._table, index.row())):
            return as_tip(words)
        return None

    def _text(self, index: QModelIndex) -> str:
        cell = self._table.iat[index.row(), index.column()]
        if pd.isna(cell):
            return "–"
        if self._table.columns[index.column()].endswith(
            ("azimuth", "elevation", "spread", "_angle")
        ):
            return f"{cell:z.1f}°"
        if not isinstance(cell, float | np.floating):
            return str(cell)
        return f"{cell:.0f}" if 100 <= abs(float(cell)) < 1e6 else f"{cell:.3g}"

    def headerData(
        self, section: int, orientation: Qt.Orientation, role: int = Qt.ItemDataRole.DisplayRole
    ) -> str | None:
        shown = role == Qt.ItemDataRole.DisplayRole and orientation == Qt.Orientation.Horizontal
        return self._table.columns[section] if shown else None
