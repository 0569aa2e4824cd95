"""The grey levels of a region's background and material, from a sample of its top-hat.

An opening takes anything thick for background. But the background is what the thin structure stands
on: a matrix or a cytoplasm has fibres on it, and a cortex or a large vessel has none. So the ground
under the structure sets a ceiling, and whatever lies well above that is material at any thickness.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._typing import Array, Box
from ..core.eigen import eigenvalues_of
from ..execution import shape_of
from .noise.white import MAD
from .ragged import count, histograms, mean, packed, quantiles, total, weighted_quantiles
from .shading import Degrees, Surface, Surfaces
from .tophat import Relief

NOISE_MARGIN = 4  # standard deviations

_DEGREES = 2, 4  # of the ceiling: from what follows cupping, to what follows a vignette
_FENCE = 3  # times the way from the median to the upper quartile; two standard deviations
_CREST = 0.7  # of its peak: a voxel above this is on a crest
_FAINT, _USUAL, _STRONG = 0.15, 0.5, 0.97  # quantiles of the crests
_CLEAR = 0.75  # of a crest: a peak above this is material in any noise or clutter
_BUMP, _ABOVE_BUMPS = 0.3, 4  # a quantile of the background's peaks, and their reach above it
_OPEN = 0.3, 0.5  # shares of background between which its bumps come to be told from flanks
_ROUNDER = 1.4, 1.9  # dim fibres are up to the first, and granules beside membranes over the second
_ROUND = 0.24, 0.3  # the same for the least curvature over the largest
_NEAR_STEP = 0.1  # the weight of crests on a step or a blob that hid the structure
_HAZE = 0.25  # of a usual crest: what is below this is haze, however many crests it has
_UNEVEN = 3  # times; a crest that is dimmer still is another structure, and not in the shade
_DIMMEST = 0.6  # the least gain


class ReliefSample(NamedTuple):
    """The relief of some regions at their points, as the lines of `ragged`."""

    relief: Relief
    feet: Array  # the lowest values within the window of the opening
    ridges: Array  # how far the values are above their mean within the structure's radius
    is_calm: Array  # away from any step
    curvatures: Array  # the upper triangle of the Hessian, at that radius
    positions: Array  # a row for each axis
    is_point: Array

    def of_region(self, place: int) -> "ReliefSample":
        """The points of one, without the axis of regions."""
        own = (..., place, slice(np.count_nonzero(self.is_point[place])))
        relief = Relief(*(each[own] for each in self.relief))
        return ReliefSample(relief, *(each[own] for each in self[1:]))


@dataclass(frozen=True)
class Levels:
    """Heights count from the `background` above the ground, and are divided by the light's gain."""

    ceiling: Surface | None = None
    gain: Surface | None = None
    dimmest: float = 1.0  # the least gain
    background: float = 0.0
    roughness: float = 0.0  # the background's standard deviation
    clutter: float = 0.0  # the height that its own peaks reach
    faint: float = 0.0  # a faint crest of the material
    contrast: float = 0.0  # a usual one

    def heights(self, relief: Relief, box: Box) -> tuple[Array, Array]:
        """Those of the voxels in a box, and those of their peaks."""
        ceiling = self.ceiling.over(box) if self.ceiling else None
        gain = np.maximum(self.gain.over(box), np.float32(self.dimmest)) if self.gain else None
        return heights_of(relief, ceiling, np.float32(self.background), gain)


class Fitted(NamedTuple):
    """The levels of some regions, and what they make of the points."""

    levels: list[Levels]
    heights: Array
    peaks: Array


def heights_of(
    relief: Relief, ceiling: Array | None, background: Array | np.float32, gain: Array | None
) -> tuple[Array, Array]:
    """Those of the values, and those of their peaks."""
    ground = (relief.ground if ceiling is None else np.minimum(relief.ground, ceiling)) + background
    heights, peaks = relief.values - ground, np.subtract(relief.peaks, ground, out=ground)
    if gain is not None:
        heights /= gain
        peaks /= gain
    return heights, peaks


def degrees_for(box: Box, window: Array) -> tuple[Degrees, Degrees]:
    """Those of the ceiling and of the gain, for a region whose opening has a `window`."""
    windows = [n / (2 * half + 1) for n, half in zip(shape_of(box), window.tolist(), strict=True)]
    low, high = _DEGREES
    ceiling = tuple(min(max(int(n // 2), low), high) if n >= 1 else 0 for n in windows)
    return ceiling, tuple(min(int(n // 1.5), low) for n in windows)


def fit_levels(
    sample: ReliefSample, boxes: Sequence[Box], windows: Sequence[Array], has_ceiling: bool
) -> Fitted:
    """For regions in `boxes`, whose openings have those `windows`."""
    relief, is_point = sample.relief, sample.is_point
    degrees = list(zip(*map(degrees_for, boxes, windows), strict=True))
    ridges = np.maximum(sample.ridges, 0) * (sample.is_calm & is_point)
    is_ridged = count(ridges > 0) > 0
    # The fourth power leaves the many ridges of the noise no say.
    strong = np.maximum(quantiles(ridges, ridges > 0, 0.999), np.float32(1e-37))[:, None]
    weights = np.square(np.square(np.minimum(ridges / strong, 1)))
    weights *= weights >= 1e-4
    ceilings: Sequence[Surface | None] = [None] * len(boxes)
    ceiling = None
    if has_ceiling:
        surfaces = Surfaces(boxes, degrees[0], sample.positions)
        coefficients, exists = _ceilings(surfaces, sample, weights)
        ceilings = surfaces.each(coefficients, exists := exists & is_ridged)
        ceiling = np.where(exists[:, None], surfaces.at(coefficients), np.inf)
    # What lies below the feet of the structure is air or padding, and has another noise.
    is_near = is_point & (relief.peaks >= weighted_quantiles(sample.feet, weights, 0.1)[:, None])
    heights, peaks = heights_of(relief, ceiling, np.float32(0), None)
    background, roughness = _backgrounds(heights, is_near & is_ridged[:, None])
    for each in heights, peaks:
        each -= background[:, None]

    light = Surfaces(boxes, degrees[1], sample.positions)
    floor = np.minimum(NOISE_MARGIN * roughness, quantiles(heights, is_point, 0.99)).clip(0)
    is_crest = (heights > floor[:, None]) & (heights > _CREST * peaks) & (sample.ridges > 0)
    is_crest &= is_point & is_ridged[:, None]
    has_crests = is_crest.any(axis=1)
    # Thin crests count most, so that bright blobs do not hide the fibres between them.
    is_kept, places = packed(is_crest, np.arange(heights.size).reshape(heights.shape))
    crests = np.where(is_kept, heights.take(places), 1)
    weights = is_kept * np.minimum(sample.ridges.take(places) / crests, 1) ** 2 * np.sqrt(crests)
    weights *= np.where(sample.is_calm.take(places), 1, np.float32(_NEAR_STEP))
    usual = np.where(has_crests, weighted_quantiles(crests, weights, _USUAL), 1)[:, None]
    is_lit = crests > usual / _UNEVEN
    gain = light.fitted(np.minimum(crests / usual, 2), weights * is_lit, places=places)
    dimmest = np.where(has_crests, np.clip(_UNEVEN * floor / usual[:, 0], _DIMMEST, 1), 1)
    gains = np.maximum(light.at(gain), dimmest[:, None])
    for each in heights, peaks:
        each /= gains

    faint, usual, strong = weighted_quantiles(
        heights.take(places), weights, [_FAINT, _USUAL, _STRONG]
    )
    clutter = np.minimum(NOISE_MARGIN * roughness, _CLEAR * usual)
    bumps = _bumps(peaks, is_point, _CLEAR * strong)
    is_judged = is_crest & (bumps > clutter)[:, None]
    clutter = clutter + (bumps - clutter) * _are_specks(
        sample.curvatures, heights, is_judged, usual
    )
    numbers = dimmest, background, roughness, clutter, np.maximum(faint, _HAZE * usual), usual
    fields = zip(
        ceilings, light.each(gain, has_crests), np.transpose(numbers).tolist(), strict=True
    )
    return Fitted([Levels(a, b, *rest) for a, b, rest in fields], heights, peaks)


def have_hollows(
    sample: ReliefSample, boxes: Sequence[Box], windows: Sequence[Array], fit: Fitted
) -> Array:
    """Whether there is structure of the other polarity in the background of each region."""
    contrast, values = np.array([each.contrast for each in fit.levels]), sample.relief.values
    is_far = sample.is_point & (fit.peaks < contrast[:, None] / 2)
    degrees = [ceiling for ceiling, _ in map(degrees_for, boxes, windows)]
    surfaces = Surfaces(boxes, degrees, sample.positions)
    depths = surfaces.at(surfaces.fitted(values, is_far)) - values
    middle, deepest = quantiles(depths, is_far, [0.5, 0.999])
    deviation = MAD * quantiles(np.abs(depths - middle[:, None]), is_far, 0.5)
    is_deep = is_far.any(axis=1) & (deepest - middle > np.maximum(6 * deviation, contrast / 3))
    return np.asarray(is_deep | [each.ceiling is None for each in fit.levels])


def _ceilings(surfaces: Surfaces, sample: ReliefSample, weights: Array) -> tuple[Array, Array]:
    """Fitted in rounds to the points whose feet are level with those of the structure.

    This gives the coefficients, and whether each region has had such points.
    """
    feet, (values, ground, _), is_point = sample.feet, sample.relief, sample.is_point
    is_weighed, places, own = packed(weights > 0, np.arange(feet.size).reshape(feet.shape), weights)
    own = own * is_weighed

    def on_structure(values: Array, shares: float | list[float]) -> Array:
        return weighted_quantiles(values.take(places), own, shares)[..., None]

    def level_with(level: Array | int) -> Array:
        return is_point & (np.abs(feet - level - on_structure(feet - level, 0.5)) <= margin)

    margin, exists = on_structure(values - feet, 0.5) / 4, np.ones(len(feet), bool)
    is_low = level_with(0)
    if surfaces.is_level:  # the same points come in every round
        orders = [0]
    else:
        tilted = level_with(surfaces.at(surfaces.fitted(feet.take(places), own, 1, places)))
        is_low, orders = (
            np.where((count(tilted) > count(is_low))[:, None], tilted, is_low),
            [2, 2, 4],
        )
    for order in orders:
        exists &= is_low.any(axis=1)
        coefficients = surfaces.fitted(feet, is_low, order)
        level = surfaces.at(coefficients)
        is_low = level_with(level) if order == 2 else is_low  # for the next round
    middle, upper = on_structure(feet - level, [0.5, 0.75])
    # Noise and slopes put the lowest value of a window below its opening.
    rise = quantiles(ground - feet, is_low, 0.25)[:, None]
    # Dark fringes put the feet of the structure below most of the background.
    above = ground - level
    usual = _with_zero(above, is_point & (above < rise + middle + 2 * margin))
    fence = rise + middle + _FENCE * (upper - middle)
    coefficients[:, 0] += np.maximum(fence[:, 0], quantiles(*usual, 0.75))
    return coefficients, exists


def _with_zero(values: Array, where: Array) -> tuple[Array, Array]:
    """With one more point in each line, which is 0."""
    return np.insert(values, 0, 0, axis=1), np.insert(where, 0, True, axis=1)


def _backgrounds(heights: Array, where: Array) -> tuple[Array, Array]:
    """The lowest peak of the histogram, and its deviation. Its lower flank holds noise alone."""
    middle, top = quantiles(heights, where, [0.5, 0.9995])[..., None]
    # At the foot of a step the heights are far below 0.
    is_lower = where & (heights > -0.2 * top) & (heights <= (middle + top) / 2)
    low, high = quantiles(heights, is_lower, [0.01, 0.9])
    counts, edges = histograms(heights, is_lower, 64, low, high)
    density = ndimage.gaussian_filter1d(counts.astype(float), 2)
    is_peak = density >= np.pad(density[:, 1:], [(0, 0), (0, 1)])
    is_peak &= density > 0.5 * density.max(axis=1, keepdims=True)
    centres = (edges[:, :-1] + edges[:, 1:]) / 2
    background = centres[np.arange(len(edges)), is_peak.argmax(axis=1)].astype(np.float32)
    depths = background[:, None] - heights
    is_flank = is_lower & (depths >= 0)
    # Where material is dense, its ground reaches over the background beside it, to below 0.
    is_cut = background > MAD * quantiles(depths, is_flank, 0.5)
    is_flank &= (heights > 0) | ~is_cut[:, None]
    squares = total(depths**2, is_flank) + is_cut * background**2
    roughness = np.sqrt(squares / np.maximum(count(is_flank) + is_cut, 1)).astype(np.float32)
    is_even = (high - low <= 1e-4 * top[:, 0]) | ~is_lower.any(axis=1)
    return np.where(is_even, low, background), np.where(is_even, 0, roughness)


def _bumps(peaks: Array, is_point: Array, clear: Array) -> Array:
    """How high the lesser peaks reach, if they lie all over the background."""
    is_lesser = is_point & (peaks < clear[:, None])
    reach = np.minimum(_ABOVE_BUMPS * quantiles(peaks, is_lesser, _BUMP), clear)
    return np.asarray(reach * np.interp(mean(is_lesser, is_point), _OPEN, (0, 1)))


def _are_specks(curvatures: Array, heights: Array, is_crest: Array, usual: Array) -> Array:
    """From 0 to 1, whether the low crests are rounder than the high ones, as granules are."""
    is_crest, curvatures, crests = packed(is_crest, curvatures, heights)
    m = 2 if len(curvatures) == 3 else 3
    # The kernel takes no negative eigenvalues, so all are raised by more than the largest.
    shift = 2 * np.sqrt(np.square(curvatures).sum(axis=0))
    curvatures[np.equal(*np.triu_indices(m))] += shift
    bends = np.abs(eigenvalues_of(curvatures) - shift)
    ends = bends.min(axis=0), bends.max(axis=0)
    lesser, greater = (
        total(ends[0], is_crest & each) / np.maximum(total(ends[1], is_crest & each), 1e-300)
        for each in (crests < _CLEAR * usual[:, None], crests > usual[:, None])
    )
    is_rounder = np.interp(lesser / np.maximum(greater, 1e-300), _ROUNDER, (0, 1))
    return np.asarray(is_rounder * np.interp(lesser, _ROUND, (0, 1)))
