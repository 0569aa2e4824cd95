"""Single pixels that stand out from their neighbours more than noise or any blurred spot does.

Planes have NaN on walls. `grain` is the least standard deviation that their noise is taken to have.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from .._typing import Array
from ..core import ThreadPool

_WINDOW = np.ones(9, np.float32)  # over which the local noise is measured
REACH = len(_WINDOW) // 2 + 1
_ROOT_MEAN = 0.8694  # of √|pixel less its four neighbours' mean|, for standard normal noise
_SPREAD = 2.5  # deviations that six of eight neighbours seldom span. A bright fibre has more noise
_THRESHOLDS = 4.5 * 1.25 ** np.arange(16)  # in local standard deviations
_FALSE = 0.04  # the share of the spikes that may be the tail of the noise
_FEWEST, _MOST = 3, 0.04  # a number, and a share of the pixels
_HALO = 0.04  # of the peak. A Gaussian spot with a deviation of 0.4 pixels has that much
_HALO_NOISE = 2.5  # standard deviations of the noise; a halo's own is 0.8
_NEAR, _CLUSTERED = 3.7, 1.3  # a distance; and the pairs within it, over those that chance gives
_BRIGHT = 0.9  # a quantile of the image. Peaks that mostly stand on more are the specimen's noise
_CELL = 16  # the side of a flat square that counts as padding

# The four nearest neighbours, and then the diagonal ones. Opposite ones are side by side.
_AROUND = np.array([(-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (1, 1), (-1, 1), (1, -1)])
_OPPOSITE = np.arange(8) ^ 1

#: For hot and for dead pixels, in local standard deviations. Infinite where there are none.
Thresholds = tuple[float, float]
NO_SPIKES = np.inf, np.inf


class _Peaks(NamedTuple):
    """Pixels above or below all their neighbours but one."""

    rows: Array
    columns: Array
    base: Array  # the neighbours' median
    height: Array  # over that, in local standard deviations; negative for pits
    halo: Array  # how far the nearest neighbours exceed the diagonal ones, as a share of that

    @property
    def is_sharp(self) -> Array:
        return np.asarray(np.abs(self.halo) < _HALO + _HALO_NOISE / np.abs(self.height))


def spikes_in(plane: Array, grain: float, thresholds: Thresholds) -> tuple[Array, Array]:
    """Their rows and columns."""
    peaks = _peaks(plane, grain, min(thresholds))
    is_far = (peaks.height > thresholds[0]) | (peaks.height < -thresholds[1])
    return peaks.rows[is_far & peaks.is_sharp], peaks.columns[is_far & peaks.is_sharp]


def usual_values(plane: Array, rows: Array, columns: Array) -> Array:
    """One of the two middle values of each pixel's neighbours, so that counts stay whole.

    It is NaN for a pixel without neighbours.
    """
    around = np.sort(_neighbours(plane, rows, columns))
    inner = around[:, 1:-1] / 8
    is_lower = inner.mean(axis=1) < inner[:, 2:4].mean(axis=1)
    return np.where(is_lower, around[:, 3], around[:, 4])


def find_thresholds(planes: Array, grain: float) -> Thresholds:
    """The lowest ones beyond which the peaks of some planes are defects."""
    with ThreadPool() as pool:
        found = pool.map(lambda plane: _peaks(plane, grain, _THRESHOLDS[0] / 3), list(planes))
    peaks = _Peaks(*map(np.concatenate, zip(*found, strict=True)))
    numbers = np.repeat(np.arange(len(planes)), [len(each.rows) for each in found])
    places = np.column_stack([numbers * 2 * _NEAR, peaks.rows, peaks.columns])
    is_varied = np.abs(np.diff(planes, append=np.nan)) > 0
    for axis in 1, 2:
        is_varied = np.logical_or.reduceat(is_varied, np.arange(0, planes.shape[axis], _CELL), axis)
    area = np.count_nonzero(~np.isnan(planes))
    area = min(area, _CELL**2 * np.count_nonzero(is_varied))

    bright = np.quantile(planes[~np.isnan(planes)][::7], _BRIGHT) if area else 0

    def are_defects(heights: Array, threshold: float) -> bool:
        chosen = (heights > threshold) & peaks.is_sharp
        if not _FEWEST <= chosen.sum() <= _MOST * area:
            return False
        is_blurred = np.median(peaks.halo[chosen]) > _HALO
        is_noise = _tail(heights, threshold) > _FALSE * chosen.sum()
        is_noise = is_noise or np.median(peaks.base[chosen]) > bright
        return not (is_blurred or is_noise or _are_clustered(places[chosen], int(area)))

    hot, dead = (
        next((float(t) for t in _THRESHOLDS if are_defects(sign * peaks.height, t)), np.inf)
        for sign in (1, -1)
    )
    return hot, dead


def _tail(heights: Array, threshold: float) -> float:
    """How many exceed the threshold, if their number goes on falling exponentially."""
    inner, outer = np.histogram(heights, threshold * np.array([1, 2, 3]) / 3)[0]
    return float(outer * outer / max(inner - outer, 1))


def _are_clustered(places: Array, area: int) -> bool:
    """Single photons and tiny spots gather where the specimen is. Defects lie anywhere."""
    tree, count = KDTree(places), len(places)
    pairs = (tree.count_neighbors(tree, _NEAR) - count) / 2
    chance = count**2 / 2 * (np.pi * _NEAR**2 - 1) / area
    return bool(pairs > _CLUSTERED * chance + 2.5 * np.sqrt(chance) + 1)


def _peaks(plane: Array, grain: float, least: float) -> _Peaks:
    """Those of about the `least` height or more."""
    p = np.pad(plane, 1, "reflect")
    steps = np.abs(plane - (p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:]) / 4)
    # A mean of square roots is hardly moved by the spikes themselves.
    is_known = np.isfinite(steps)
    roots, counts = _window_sums(np.sqrt(np.where(is_known, steps, 0))), len(_WINDOW) ** 2
    roots /= counts if is_known.all() else np.maximum(_window_sums(is_known), 1)
    noise = np.maximum(np.square(roots / _ROOT_MEAN), grain)
    rows, columns = np.nonzero(~(steps < 0.7 * least * noise) & np.isfinite(plane))

    values, around = plane[rows, columns], _neighbours(plane, rows, columns)
    ordered = np.sort(around)
    height = values - (ordered[:, 3] + ordered[:, 4]) / 2
    clear = np.maximum(values - ordered[:, -2], ordered[:, 1] - values)
    kept = clear > np.abs(height) / 2
    rows, columns, height = rows[kept], columns[kept], height[kept]
    spread = (ordered[kept, -2] - ordered[kept, 1]) / _SPREAD
    near, diagonal = np.median(around[kept].reshape(-1, 2, 4), axis=2).T
    deviation = np.maximum(noise[rows, columns], spread)
    base, halo = values[kept] - height, (near - diagonal) / height
    return _Peaks(rows, columns, base, height / deviation, halo)


def _window_sums(values: Array) -> Array:
    sums = ndimage.correlate1d(values.astype(np.float32, copy=False), _WINDOW, 0)
    return np.asarray(ndimage.correlate1d(sums, _WINDOW, 1))


def _neighbours(plane: Array, rows: Array, columns: Array) -> Array:
    """Eight for each pixel. The opposite one stands in for a wall, or else the others' median."""
    padded = np.pad(plane, 1, constant_values=np.nan)
    steps = _AROUND @ (padded.shape[1], 1)
    around = padded.take(((rows + 1) * padded.shape[1] + columns + 1)[:, None] + steps)
    beside_walls = np.isnan(around).any(axis=1)
    part = around[beside_walls]
    part = np.where(np.isnan(part), part[:, _OPPOSITE], part)
    middle = np.count_nonzero(~np.isnan(part), axis=1, keepdims=True) // 2
    around[beside_walls] = np.where(
        np.isnan(part), np.take_along_axis(np.sort(part), middle, 1), part
    )
    return np.asarray(around)
