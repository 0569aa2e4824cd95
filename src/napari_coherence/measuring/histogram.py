"""Bins of 5° for directions, which have no sign."""

import numpy as np

from .._typing import Array

_BIN = np.radians(5)
#: Centres of the histogram's columns: the angle from +x towards +y, in radians.
AZIMUTHS = _BIN * np.arange(72)
#: Centres of its rows in 3-D: the angle from z, in radians.
TILTS = _BIN * (np.arange(18) + 0.5)
BINS = len(TILTS) * len(AZIMUTHS)


def bins_of(vectors: Array) -> Array:
    """The flat bin of each unit vector `(m, n)`. In 2-D only the first row is used."""
    columns = len(AZIMUTHS)
    bins = np.rint(np.arctan2(vectors[-2], vectors[-1]) / _BIN).astype(np.intp)
    if len(vectors) == 2:
        return bins % columns
    bins = np.where(vectors[0] < 0, bins + columns // 2, bins) % columns  # in the half of +z
    tilts = np.arccos(np.minimum(np.abs(vectors[0]), 1))
    return bins + columns * np.minimum((tilts / _BIN).astype(np.intp), len(TILTS) - 1)


def histogram_of(weights: Array, ndim: int) -> Array:
    """The weights of the flat bins, as `TILTS` by `AZIMUTHS`; in 2-D, one row."""
    counts = weights.reshape(len(TILTS), -1)
    return counts if ndim == 3 else counts[:1]
