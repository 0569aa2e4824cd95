"""What a measurement holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from .._typing import Array


@dataclass(frozen=True)
class Measurement:
    """What `layers.measure_layer` returns, and the figures of `report` take.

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
        return cls(pd.concat([part.table for part in parts], ignore_index=True), np.sum(alike, 0))
