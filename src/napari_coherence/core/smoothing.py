"""Gaussian smoothing of a plain array, in steps that add up."""

from collections.abc import Iterable

import numpy as np

from .elementary import TINY
from .gaussian import half_kernel, smooth
from .grid import Array, Field, Grid
from .threads import ThreadPool
from .workspace import Workspace


def kernels_for(deviations: Iterable[float]) -> list[Field]:
    """The half kernels that `Smoother.widen` takes for deviations in voxels."""
    return [half_kernel(deviation, truncate=3.5) for deviation in deviations]


class Smoother:
    """An image with mirrored borders. Near walls, it averages over the open voxels alone."""

    def __init__(self, values: Array, is_open: Array | None, pool: ThreadPool) -> None:
        self._grid = grid = Grid(values.shape)
        self._space = Workspace(grid, (1.0,) * values.ndim, pool)
        self._fields = grid.fields(1 if is_open is None else 2)
        self._views = grid.view(self._fields)
        self._views[0] = values if is_open is None else np.where(is_open, values, 0)
        if is_open is not None:
            self._views[1] = is_open

    def widen(self, deviations: Iterable[float]) -> None:
        """Smooth further, by so many voxels along each axis."""
        smooth(self._space, list(self._fields), kernels_for(deviations), self._grid.shape)

    def values(self, index: tuple[Array, ...] | tuple[()] = ()) -> Array:
        """The smoothed image, or some of its voxels. The former lasts until the next step."""
        if index:  # twice as fast as indexing the views
            strides = (self._grid.strides[axis] for axis in self._grid.axes[:-1])
            flat = sum(map(np.multiply, index[:-1], strides), index[-1])
            sums, *weights = (field.take(flat) for field in self._fields)
        else:
            sums, *weights = self._views
        return sums / np.maximum(weights[0], np.float32(TINY)) if weights else sums
