"""The top-hat filter: the smoothed image less its background."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._typing import Array
from ..core import Smoother, ThreadPool, cuts
from ..execution import Piece

#: The gradient stencil smooths by this many voxels, so a smaller σ favours the finer axes.
STENCIL = 0.6


def grey_values(piece: Piece) -> Array:
    """The mean of the piece's normalised channels, with 0 on walls."""
    channels = np.empty(piece.values.shape, np.float32)
    for index, channel in enumerate(channels):
        piece.scan.scaling.normalise(piece.values[index], index, channel)
    if piece.is_open is not None:
        np.copyto(channels, 0, where=~piece.is_open)
    return channels[0] if len(channels) == 1 else channels.mean(axis=0)


@dataclass(frozen=True)
class TopHat:
    """For structure of a `polarity` and a `radius`, at the noise scale `sigma` of each axis."""

    polarity: int
    radius: float
    sigma: tuple[float, ...]
    spacing: tuple[float, ...]

    @cached_property
    def gradient_sigma(self) -> tuple[float, ...]:
        """The part of σ that is left to the gradient. The heights are smoothed by the rest."""
        return tuple(min(sigma, STENCIL * max(self.spacing)) for sigma in self.sigma)

    @cached_property
    def _smoothing(self) -> Array:
        return np.sqrt(np.square(self.sigma) - np.square(self.gradient_sigma))

    @cached_property
    def halo(self) -> tuple[int, ...]:
        """The surroundings that `heights_and_peaks` needs."""
        reach = 2 * self._window + self._edge + 3 * self._smoothing / self.spacing
        return tuple(map(math.ceil, reach))

    @cached_property
    def _window(self) -> Array:
        return np.ceil((2 * self.radius + self._smoothing + 1) / self.spacing).astype(int)

    @cached_property
    def _edge(self) -> Array:
        return np.maximum(np.rint((self._smoothing + 0.5) / self.spacing), 1).astype(int)

    def heights(self, piece: Piece) -> Array:
        """The smoothed image above its opening, which follows shading and steps but no fibre."""
        smoother = Smoother(self.polarity * grey_values(piece), piece.is_open, piece.pool)
        smoother.widen(self._smoothing / self.spacing)
        values, is_open = smoother.values(), piece.is_open
        # Windows may hang over the border, or shading would make a ridge there.
        lowest = values if is_open is None else np.where(is_open, values, np.inf)
        lowest = _extreme(np.minimum, lowest, self._window, 2, piece.pool)
        if is_open is not None:
            lowest[np.pad(~is_open, [(side, side) for side in self._window], "edge")] = -np.inf
        heights = values - _extreme(np.maximum, lowest, self._window, 0, piece.pool)
        return heights if is_open is None else np.where(is_open, heights, 0)

    def heights_and_peaks(self, piece: Piece) -> tuple[Array, Array]:
        """A voxel's peak is the greatest height within the width of an edge."""
        heights = self.heights(piece)
        return heights, _extreme(np.maximum, heights, self._edge, 1, piece.pool)


def _extreme(
    pick: Callable[..., Array], values: Array, radii: Array, padding: int, pool: ThreadPool
) -> Array:
    """The minimum or maximum over each box that fits. SciPy's filters are several times slower.

    The values are first padded by so many radii, so a `padding` of 1 keeps their shape.
    """
    shape = np.add(values.shape, 2 * (padding - 1) * radii)
    middle = np.empty((len(values), *shape[1:]), values.dtype)
    out = np.empty(shape, values.dtype)

    def along(axes: Sequence[int], source: Array, target: Array, part: tuple[slice, ...]) -> None:
        block = source[part]
        for axis in axes:
            if margin := padding * radii[axis]:
                widths = [(margin, margin) if k == axis else (0, 0) for k in range(block.ndim)]
                block = np.pad(block, widths, "edge")
            line, width = np.moveaxis(block, axis, 0), 1
            while step := min(width, 2 * radii[axis] + 1 - width):
                line, width = pick(line[step:], line[:-step]), width + step
            block = np.moveaxis(line, 0, axis)
        target[part] = block

    count = values.size // 2**17
    planes = [(slice(*cut),) for cut in cuts(len(values), count)]
    pillars = [(slice(None), slice(*cut)) for cut in cuts(shape[1], count)]
    pool.map(partial(along, range(1, values.ndim), values, middle), planes)
    pool.map(partial(along, [0], middle, out), pillars)
    return out
