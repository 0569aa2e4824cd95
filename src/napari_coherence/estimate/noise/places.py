"""White noise whose level varies from place to place, beyond what the brightness explains."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..._typing import Array
from ...core import Smoother, ThreadPool, kernels_for
from ...execution import Piece, Task
from . import fitting
from .cells import Cutter, cells_of, order_of
from .evidence import ramp
from .model import Noise

_WINDOW = {2: 9, 3: 4, 4: 2}  # the deviation of a Gaussian over about 1000 voxels
_ROOT_MEAN = 0.82218  # of √|x| for a standard normal x
_GROUPS = np.array([0, 0.15, 0.35, 0.6, 0.85, 1])  # of the cells, from the quietest places on
_RATIO = 2.0, 2.6  # of the variances in the last group and in the first: it counts, and in full
_TRUSTED = 0.8
_CLIPPED = 0.05  # of the voxels around a place

Pairs = tuple[tuple[float, float], ...]


def local_variance(values: Array, slope: float, reference: float, pool: ThreadPool) -> Array:
    """That of the finest detail, at the reference brightness. NaN and flat voxels do not count.

    The detail is the second difference along all axes at once. A mean of its square root is hardly
    moved by a few edges.
    """
    detail = values
    with np.errstate(all="ignore"):
        for axis in np.flatnonzero(np.greater(values.shape, 2)):
            inner = np.diff(detail, 2, axis) * np.float32(6**-0.5)
            detail = np.concatenate([inner.take([0], axis), inner, inner.take([-1], axis)], axis)
        detail = np.abs(detail)
        if slope:
            detail /= np.sqrt(1 + np.maximum(slope * (values - reference), 0))
    varies = detail > 0
    counts = (varies if varies.all() else ndimage.maximum_filter(varies, 3)) & np.isfinite(detail)
    return np.square(np.square(_mean(np.sqrt(detail), counts, pool) / np.float32(_ROOT_MEAN)))


def _mean(values: Array, counts: Array, pool: ThreadPool) -> Array:
    smoother = Smoother(values, None if counts.all() else counts, pool)
    smoother.widen([_WINDOW[values.ndim]] * values.ndim)
    return np.asarray(np.nan_to_num(smoother.values()))


def _unexplained(variances: Array, brightness: Array) -> float:
    """The ratio of high variances to low ones, among places that are equally bright."""
    logs, bins = np.log(variances), np.array_split(order_of(brightness), 16)
    centres, medians = ([np.median(x[each]) for each in bins] for x in (brightness, logs))
    low, high = np.quantile(logs - np.interp(brightness, centres, medians), [0.07, 0.93])
    return float(np.exp(high - low))


def with_places(noise: Noise, tiles: list[Array], limits: tuple[float, float]) -> Noise:
    """The noise with its range over the places, if they differ by noise and not by texture."""
    if noise.spectrum is not None or noise.doubt or not noise.variance:
        return noise
    pool = ThreadPool(size=1)

    def unclipped(tile: Array) -> Array:
        if not (is_clipped := (tile <= limits[0]) | (tile >= limits[1])).any():
            return tile
        return np.where(_mean(is_clipped, ~np.isnan(tile), pool) > _CLIPPED, np.nan, tile)

    tiles = [*map(unclipped, tiles)]
    cutter = Cutter(tiles)

    def places_under(curve: Noise) -> Array:
        levels = [local_variance(tile, curve.slope, curve.reference, pool) for tile in tiles]
        return cutter.means(levels) + 1e-9 * noise.variance

    if len(cutter) < 20 * fitting.FEWEST_CELLS:
        return noise
    brightness = cutter.means([_mean(t, ~np.isnan(t), pool) for t in tiles])
    if (ratio := _unexplained(places_under(Noise()), brightness)) < _RATIO[0]:
        return noise
    # The extreme values lie in the noisy places, so these have passed for a slope. Start afresh.
    cells, curve = cells_of(tiles), Noise()
    for _ in range(3):
        curve = fitting.with_curve(cells.divided(places_under(curve)[:, None]), None)
    places, shares = places_under(curve), curve.relative_variance(cells.means) / curve.least

    variances, trusted = [], []
    for group in np.split(order_of(places), (_GROUPS[1:-1] * len(cells)).astype(int)):
        level = fitting.level_of(cells[group].divided(shares[group, None]), Noise(), False)
        variances.append(min(float(np.median(places[group])), 1.5 * level.variance))
        trusted.append(level.trust)
    least = variances[0] * max(trusted[0], 0.25)
    most = max((v for v, t in zip(variances, trusted, strict=True) if t >= _TRUSTED), default=0)
    if not (share := ramp(min(ratio, most / variances[0]), _RATIO)):
        return noise
    mean = float(np.mean(shares * np.clip(places, least, most)))
    uneven = replace(curve, variance=mean, least=least / mean, most=most / least, doubt="")
    return noise.towards(uneven, share)


def gains_for(levels: Array) -> Array:
    """Beside a step in the level they go by the noisy side, or its rim would stay noisy."""
    ndim = levels.ndim - 1
    return np.asarray(1 / ndimage.maximum_filter(levels, (1, *[2 * _WINDOW[ndim] + 1] * ndim)))


@dataclass(frozen=True)
class LocalGains:
    """Gives the factors that even out the noise: 1 in the quietest places, and less elsewhere."""

    curves: Pairs  # each channel's slope and reference
    ranges: Pairs  # and its least and most standard deviation

    def levels(self, values: Array, pool: ThreadPool) -> Array:
        """The deviation over its least, for normalised channels with NaN on walls."""
        out = np.ones(values.shape, np.float32)
        for k, (low, high) in enumerate(self.ranges):
            if high > low > 0:
                deviations = np.sqrt(local_variance(values[k], *self.curves[k], pool))
                out[k] = np.clip(deviations, low, high) / low
        return out

    def __call__(self, piece: Piece) -> Array:
        return gains_for(self.levels(piece.normalised(piece.values), piece.pool))[:, *piece.inner]

    def task(self, ndim: int) -> Task:
        """The same for a whole scan."""
        (window,) = kernels_for([_WINDOW[ndim]])
        halo = (len(window) + 1 + _WINDOW[ndim],) * ndim
        return Task(self, halo, len(self.ranges), extra_bytes=8)
