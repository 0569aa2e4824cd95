"""How much of a map has each thickness."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._typing import Array, ImageLike
from ..core import Progress
from ..execution.workers import computed
from ..volume import as_array, as_dask


@dataclass(frozen=True)
class Distribution:
    """Each thickness once and in order, and its number of voxels."""

    values: Array
    counts: Array

    @classmethod
    def of(cls, thickness: ImageLike, progress: Progress) -> Self:
        """A lazy map is computed once, chunk by chunk."""
        import dask

        array = as_dask(as_array("thickness", thickness))
        if array.dtype.kind != "f":
            raise TypeError(f"give the map that thickness returned, not one of {array.dtype}")
        tasks = [dask.delayed(_counted)(chunk) for chunk in array.to_delayed().ravel()]
        return cls(*computed(dask.delayed(_joined)(tasks), progress.pulse))

    @property
    def mean(self) -> float:
        return float(np.average(self.values, weights=self.counts)) if len(self.values) else np.nan

    @property
    def deviation(self) -> float:
        if not len(self.values):
            return np.nan
        return float(np.sqrt(np.average((self.values - self.mean) ** 2, weights=self.counts)))

    def quantile(self, share: float) -> float:
        return float(self.values[np.searchsorted(self.counts.cumsum(), share * self.counts.sum())])


def _counted(chunk: Array) -> Array:
    values = chunk[~np.isnan(chunk)]
    if values.size and not 0 < values.min() <= values.max() < np.inf:
        raise ValueError("give the map that thickness returned; this has values that are none")
    return np.array(np.unique(values, return_counts=True), float)


def _joined(parts: list[Array]) -> Array:
    values, counts = np.concatenate(parts, axis=1)
    values, places = np.unique(values, return_inverse=True)
    return np.array([values, np.bincount(places, counts)])
