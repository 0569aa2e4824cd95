"""A table of measurements, as the Measure widget shows it."""

import numpy as np
import pandas as pd
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtWidgets import QTableView

_ROWS_IN_SIGHT = 5
_HEADLINE = (
    *("label", "block_z", "block_y", "block_x", "family", "share", "length", "diameter"),
    *("tortuosity", "azimuth", "elevation", "alignment", "spread", "frame", "volume_fraction"),
)


class Table(QTableView):
    """Shows a DataFrame, with the columns that matter most in front."""

    def __init__(self) -> None:
        super().__init__()
        if (numbers := self.verticalHeader()) is not None:
            numbers.hide()
            numbers.setDefaultSectionSize(22)

    def show_table(self, table: pd.DataFrame) -> None:
        table = table.drop(columns="layer", errors="ignore")
        undivided = [name for name in table.filter(like="block_") if not table[name].any()]
        table = table.drop(columns=undivided)
        first = [*table.filter(regex=r"^t\d*$"), *(name for name in _HEADLINE if name in table)]
        self._model = _TableModel(table[[*first, *table.columns.drop(first)]])
        self.setModel(self._model)
        self.resizeColumnsToContents()
        self.setFixedHeight(44 + 22 * min(len(table), _ROWS_IN_SIGHT))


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
