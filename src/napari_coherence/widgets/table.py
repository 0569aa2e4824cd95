"""The rows of all measurements so far, as the Measure widget shows them."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from qtpy.QtCore import QAbstractTableModel, QItemSelection, QModelIndex, QSize, Qt, Signal
from qtpy.QtGui import QColor, QFontMetrics, QKeyEvent, QKeySequence
from qtpy.QtWidgets import QTableView

from ..io.tables import to_text
from ..recording.columns import MEANINGS, headline_first, number_text, unit_of, with_unit
from ..recording.record import RunRecord
from .caution import sentence
from .controls import as_tip, copy_text

#: The column with the words of a row's `warning`.
WARNING_TEXT = "warning_text"

_WARNED = QColor(232, 193, 90, 70)
_ROW_HEIGHT, _FRAME_HEIGHT, _ROWS_IN_VIEW = 22, 52, 5
_WIDEST, _MARGINS = 110, 9
_HEADING_PIXELS = 11
_UNSEEN = ("fiber", WARNING_TEXT)  # the first counts from 0, and the second is the row's tooltip
_SHORT = {"surface_density": "surface", "connectivity_density": "connectivity"}  # beside their unit
_STYLE = f"QHeaderView::section {{ padding: 1px 0; font-size: {_HEADING_PIXELS}px; }}"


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
        self.setWordWrap(False)
        self.setStyleSheet(_STYLE)
        if (headings := self.horizontalHeader()) is not None:
            headings.setHighlightSections(False)  # in bold they would not fit
        if (numbers := self.verticalHeader()) is not None:
            numbers.hide()
            numbers.setDefaultSectionSize(_ROW_HEIGHT)

    def show_rows(
        self, rows: pd.DataFrame, labels: list[str], records: Sequence[RunRecord], newest: int
    ) -> None:
        """Show `rows`, each with a label and its run's record, scrolled to the one at `newest`."""
        first = ["name", *headline_first([*rows], only=True), "frame"]
        self.rows = rows[list(dict.fromkeys([*first, *rows]))]
        self._model = _TableModel(self.rows, labels, records)
        self.setModel(self._model)
        self.setMinimumHeight(_FRAME_HEIGHT + _ROW_HEIGHT * min(len(rows), _ROWS_IN_VIEW))
        self._fit_columns()
        self.scrollTo(self._model.index(newest, 0), QTableView.ScrollHint.PositionAtTop)

    def _fit_columns(self) -> None:
        """Qt would leave room for bold headings, and the dock has little."""
        (font := self.font()).setPixelSize(_HEADING_PIXELS)
        for column in range(self._model.columnCount()):
            lines = str(self._model.headerData(column, Qt.Orientation.Horizontal)).split("\n")
            heading = max(map(QFontMetrics(font).horizontalAdvance, lines)) + _MARGINS
            width = max(heading, self.sizeHintForColumn(column) + 1)
            self.setColumnWidth(column, min(width, _WIDEST))

    def sizeHint(self) -> QSize:
        return self.minimumSize()

    def warning_of(self, row: int) -> str:
        return _warning_of(self.rows, row)

    def copy(self, everything: bool = False) -> int:
        """Copy the selected rows, or else all, with their header. Return their count."""
        chosen = [] if everything else self.selected_rows()
        rows = self.rows.iloc[chosen] if chosen else self.rows
        copy_text(to_text(rows, "\t", "\n"))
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


def _warning_of(rows: pd.DataFrame, row: int) -> str:
    words = rows[WARNING_TEXT].iat[row] if WARNING_TEXT in rows else ""
    return sentence(words) if words and isinstance(words, str) else ""


class _TableModel(QAbstractTableModel):
    """A column's unit is in its heading; or in each cell, where the runs have different ones."""

    def __init__(
        self, table: pd.DataFrame, labels: list[str], records: Sequence[RunRecord]
    ) -> None:
        super().__init__()
        self._table, self._labels, self._records = table, labels, records
        self._names = [name for name in table if name not in _UNSEEN]
        runs = set(records)
        self._units = {name: {unit_of(name, run) for run in runs} for name in self._names}

    def rowCount(self, parent: QModelIndex | None = None) -> int:
        return len(self._table)

    def columnCount(self, parent: QModelIndex | None = None) -> int:
        return len(self._names)

    def data(self, index: QModelIndex, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        row, name = index.row(), self._names[index.column()]
        if role == Qt.ItemDataRole.DisplayRole and name == "name":
            return f"⚠ {self._labels[row]}" if _warning_of(self._table, row) else self._labels[row]
        if role == Qt.ItemDataRole.DisplayRole:
            return self._text(row, name)
        if role == Qt.ItemDataRole.TextAlignmentRole and name != "name":
            return Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
        if role == Qt.ItemDataRole.BackgroundRole and _warning_of(self._table, row):
            return _WARNED
        if role == Qt.ItemDataRole.ToolTipRole:
            words = _warning_of(self._table, row) or (name == "name" and self._table[name].iat[row])
            return as_tip(words) if words else None
        return None

    def _text(self, row: int, name: str) -> str:
        cell = self._table[name].iat[row]
        if self._units[name] == {"°"} or len(self._units[name]) > 1:
            return with_unit(name, cell, self._records[row])
        return number_text(name, cell)

    def headerData(
        self, section: int, orientation: Qt.Orientation, role: int = Qt.ItemDataRole.DisplayRole
    ) -> str | None:
        if orientation != Qt.Orientation.Horizontal or section >= len(self._names):
            return None
        name = self._names[section]
        if role == Qt.ItemDataRole.ToolTipRole:
            return as_tip(f"{name}: {MEANINGS[name]}" if name in MEANINGS else name)
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        unit = "".join(self._units[name] - {"°"}) if len(self._units[name]) == 1 else ""
        first, _, rest = _SHORT.get(name, name).partition("_")
        below = "clockwise" if name == "azimuth" else f"{rest.replace('_', ' ')} {unit}".strip()
        return f"{first}\n{below}"
