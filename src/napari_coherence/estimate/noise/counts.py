"""Counted photons, so few that many voxels have none. Their noise is known, and needs no fit."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..._typing import Array
from ...core import kernels_for
from .model import Noise

_EMPTY = 0.2  # the least share of voxels without a photon: 1.6 photons on average
_FEWEST = 100  # photons
_WHOLE = 0.01  # how far a count may be from a whole number
_POISSON = 0.15  # by what share the variance may differ from the mean, besides chance
_SIGMAS = np.geomspace(0.35, 8, 19).round(2)
_OWN = 0.2  # a photon's share of the smoothed brightness where it lies, on average
_OUTLIER = 10  # times the variance; a stray hot pixel counts no more
_NEAR = 7  # the side of the box that gives the brightness


@dataclass(frozen=True, eq=False)
class Counts(Noise):
    """Poisson noise of values that are `zero` plus `step` for each photon."""

    zero: float = 0.0
    step: float = 1.0
    photons: float = 0.0  # per voxel, on average

    def variances(self, values: Array) -> Array:
        """An estimate for each voxel that is right on average, even where the image is dark."""
        return np.asarray(self.step * np.maximum(values - self.zero, 0))

    def least_sigma(self, tiles: list[Array], spacing: tuple[float, ...]) -> float:
        """The width of a Gaussian under which single photons merge, in finest voxel sides.

        Under a narrower one each photon is an edge, and the error cannot be estimated.
        """
        photons = [np.nan_to_num(x - self.zero) / self.step for x in tiles]
        for sigma in _SIGMAS:
            widths = sigma / np.array(spacing)
            own = math.prod(float(half[0]) for half in kernels_for(widths))
            shares = (x / ndimage.gaussian_filter(x, widths).clip(own) * own for x in photons)
            if sum(map(np.sum, shares)) < _OWN * sum(map(np.sum, photons)):
                break
        return float(sigma)


def as_counts(tiles: list[Array]) -> Counts | None:
    """The noise of one channel's tiles, with NaN on walls, if they hold such counts."""
    values = np.concatenate([x[~np.isnan(x)] for x in tiles])
    empty = np.count_nonzero(values == values.min(initial=np.inf))
    if not _EMPTY * values.size < empty <= values.size - _FEWEST:
        return None
    levels, numbers = np.unique(values, return_counts=True)
    zero, step = float(levels[0]), float(levels[1]) - float(levels[0])
    photons = (levels.astype(float) - zero) / step
    if np.average(np.abs(photons - np.rint(photons))[1:], weights=numbers[1:]) > _WHOLE:
        return None
    if not _is_poisson([np.rint((x.astype(float) - zero) / step) for x in tiles]):
        return None
    near = [ndimage.uniform_filter(np.nan_to_num(x - zero), _NEAR)[~np.isnan(x)] for x in tiles]
    line = Noise.from_line(zero, 0.0, step, np.concatenate(near).astype(float) + zero, None)
    mean = float(np.average(photons, weights=numbers))
    return Counts(**vars(line), zero=zero, step=step, photons=mean)


def _is_poisson(tiles: list[Array]) -> bool:
    """Whether the variance is the mean, and a voxel holds two photons as often as neighbours do.

    The second tells counts from a mask of thin lines.
    """
    corners = [[x[..., 1:, 1:], x[..., 1:, :-1], x[..., :-1, 1:], x[..., :-1, :-1]] for x in tiles]
    squares = np.concatenate([np.reshape(each, (4, -1)) for each in corners], axis=1)
    a, b, c, d = squares = squares[:, squares.sum(axis=0) > 1]
    if not (count := len(a)):
        return False
    ratio = np.mean(np.minimum(np.square(a - b - c + d) / (a + b + c + d), _OUTLIER))
    # Of two photons in a square of four voxels, a quarter share a voxel.
    is_shared = np.mean(squares.max(axis=0) > 1) > 1 / 8
    return bool(is_shared and abs(ratio - 1) < _POISSON + 6 / math.sqrt(count))
