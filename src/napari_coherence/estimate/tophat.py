"""The top-hat filter: the smoothed image less its background."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..core import Smoother
from ..execution import Piece
from .extremes import HIGHEST, LOWEST, extreme
from .regions import members

#: The gradient stencil smooths by this many voxels, so a smaller σ favours the finer axes.
STENCIL = 0.6
_RIM = 3  # finest voxel sides
_EDGE = 0.5  # of the radius: thick structure is seldom sharper than this


def grey_values(piece: Piece) -> Array:
    """The mean of the piece's normalised channels, with 0 on walls."""
    channels = np.empty(piece.values.shape, np.float32)
    for index, channel in enumerate(channels):
        piece.scan.scaling.normalise(piece.values[index], index, channel)
    if piece.is_open is not None:
        np.copyto(channels, 0, where=~piece.is_open)
    return channels[0] if len(channels) == 1 else channels.mean(axis=0)


def rim_of(spacing: tuple[float, ...]) -> Array:
    """The depth in voxels of a region's blurred rim."""
    return np.ceil(_RIM / np.array(spacing)).astype(int)


def open_inside(piece: Piece, label: int | None) -> Array | None:
    """The open voxels; with a `label`, only those of that region, less its blurred rim."""
    if label is None:
        return piece.is_open
    rim = rim_of(piece.scan.spacing)
    return extreme(LOWEST, members(piece, label, ()), rim, rim, piece.pool)


class Relief(NamedTuple):
    """The smoothed image with its material bright, its background, and each voxel's peak."""

    values: Array
    ground: Array
    peaks: Array


@dataclass(frozen=True)
class TopHat:
    """For structure of a `polarity` and a `radius`, at the noise scale `sigma` of each axis.

    `blur` is the standard deviation by which each axis is more blurred than the sharpest.
    """

    polarity: int
    radius: float
    sigma: tuple[float, ...]
    spacing: tuple[float, ...]
    blur: tuple[float, ...]
    inside: int | None  # the label of a region that is to be seen alone

    @cached_property
    def gradient_sigma(self) -> tuple[float, ...]:
        """The part of σ that is left to the gradient. The heights are smoothed by the rest."""
        return tuple(
            min(sigma, max(STENCIL * max(self.spacing), 0.2 * self.radius)) for sigma in self.sigma
        )

    @cached_property
    def _smoothing(self) -> Array:
        return np.sqrt(np.square(self.sigma) - np.square(self.gradient_sigma))

    @cached_property
    def halo(self) -> tuple[int, ...]:
        """The surroundings that `relief` needs."""
        reach = (
            2 * self.window
            + self.edge
            + (3.5 * self._smoothing + _RIM * bool(self.inside)) / self.spacing
        )
        return tuple(map(math.ceil, reach))

    @cached_property
    def window(self) -> Array:
        """Half the sides of the opening's box, in voxels."""
        width = 2 * np.hypot(self.radius, self.blur) + self._smoothing + 1
        return np.ceil(width / self.spacing).astype(int)

    @cached_property
    def edge(self) -> Array:
        """From the outline to the top of an edge, in voxels."""
        width = np.hypot(np.hypot(self._smoothing + 0.5, _EDGE * self.radius), self.blur)
        return np.maximum(np.rint(width / self.spacing), 1).astype(int)

    def smoothed(self, piece: Piece) -> Smoother:
        values = grey_values(piece)
        if self.polarity < 0:
            np.negative(values, out=values)
        smoother = Smoother(values, open_inside(piece, self.inside), piece.pool)
        smoother.widen(self._smoothing / self.spacing)
        return smoother

    def relief(self, piece: Piece, values: Array) -> tuple[Relief, Array]:
        """Of the `smoothed` values; and the lowest of them in the window around each voxel.

        The ground is their opening, which follows shading and steps but no fibre. It is widened by
        an edge, as a box leaves a ridge along any curved step.
        """
        is_open, pool, window = open_inside(piece, self.inside), piece.pool, self.window
        # Labels call for one relief after another, and have memory set aside for that.
        names = ("",) * 3 if piece.scan.labels is None else ("feet", "ground", "peaks")
        # Windows may hang over the border, or shading would make a ridge there.
        lowest = values if is_open is None else np.where(is_open, values, np.inf)
        lowest = extreme(LOWEST, lowest, window, 2 * window, pool, names[0])
        if is_open is not None:
            lowest[np.pad(~is_open, [(side, side) for side in window], "edge")] = -np.inf
        ground = extreme(HIGHEST, lowest, window + self.edge, self.edge, pool, names[1])
        highest = values if is_open is None else np.where(is_open, values, -np.inf)
        peaks = extreme(HIGHEST, highest, self.edge, self.edge, pool, names[2])
        if is_open is not None:
            ground, peaks = np.where(is_open, ground, values), np.where(is_open, peaks, values)
        feet = lowest[tuple(slice(side, -side) for side in window)]
        return Relief(values, ground, peaks), feet
