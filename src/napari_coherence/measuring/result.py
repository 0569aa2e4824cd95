"""What a measurement holds."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from .._typing import Array
from ..recording.tables import TableNote
from .checks import words_in


@dataclass(frozen=True)
class Measurement:
    """What `layers.measure_layer` returns.

    Attributes
    ----------
    table : DataFrame
        The columns of `measure`.
    histogram : array
        The weights of the directions in all rows together, in bins of 5°: 18 angles from z by 72
        azimuths. For a 2-D image it has one row.
    """

    table: pd.DataFrame
    histogram: Array

    @property
    def ndim(self) -> int:
        return 2 if len(self.histogram) == 1 else 3

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """All rows in one table, and the histogram of those with the first one's dimensions."""
        alike = [part.histogram for part in parts if part.ndim == parts[0].ndim]
        table = pd.concat([part.table for part in parts], ignore_index=True)
        table.attrs["warnings"] = words_in(table)
        return cls(table, np.sum(alike, 0))


def as_table(found: Measurement) -> pd.DataFrame:
    """The table, with only numbers in it, and with the histogram in its `attrs`."""
    table = found.table.drop(columns="frame")
    note = {"rows": _signature(table), "weights": found.histogram.tolist()}
    table.attrs["histogram"] = TableNote(json.dumps(note))
    return table


def as_measurement(found: pd.DataFrame | Measurement) -> Measurement:
    """Undo `as_table`. The histogram is of all rows, so a table with other rows is refused."""
    if isinstance(found, Measurement):
        return found
    if not isinstance(found, pd.DataFrame):
        raise TypeError(f"give what measure or measure_layer returned, not {type(found).__name__}")
    note = json.loads(found.attrs.get("histogram", "{}"))
    if "tensor_xx" not in found or note.get("rows") != _signature(found):
        raise ValueError(
            "this table has no histogram of its directions. Give all that measure or measure_layer "
            "returned, unrounded; to plot some regions only, measure those alone"
        )
    return Measurement(found, np.array(note["weights"]))


def _signature(table: pd.DataFrame) -> list[float]:
    return [len(table), math.fsum(table["tensor_xx"])]
