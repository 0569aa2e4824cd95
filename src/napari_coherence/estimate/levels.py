"""The grey levels of a region's background and material, from a sample of its top-hat.

An opening takes anything thick for background. But the background is what the thin structure stands
on: a matrix or a cytoplasm has fibres on it, and a cortex or a large vessel has none. So the ground
under the structure sets a ceiling, and whatever lies well above that is material at any thickness.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from .._typing import Array, Box
from ..execution import shape_of
from .noise.white import typical_deviation
from .shading import Surface, quantiles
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
    """A region's relief at some points."""

    relief: Relief
    feet: Array  # the lowest values within the window of the opening
    ridges: Array  # how far the values are above their mean within the structure's radius
    is_calm: Array  # away from any step
    curvatures: Array  # the upper triangle of the Hessian, at that radius
    positions: Array  # a row for each axis
    known: dict[tuple[int, ...], Array]  # the terms of the region's surfaces, by their degrees

    def terms(self, surface: Surface) -> Array:
        if surface.degrees not in self.known:
            self.known[surface.degrees] = surface.terms(self.positions)
        return self.known[surface.degrees]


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

    def heights(self, relief: Relief, where: Box | ReliefSample) -> tuple[Array, Array]:
        """Those of the voxels in a box or in a sample, and those of their peaks."""

        def of(surface: Surface) -> Array:
            if isinstance(where, ReliefSample):
                return surface.at(where.terms(surface))
            return surface.over(where)

        ground = np.minimum(relief.ground, of(self.ceiling)) if self.ceiling else relief.ground
        ground = ground + np.float32(self.background)
        heights, peaks = relief.values - ground, np.subtract(relief.peaks, ground, out=ground)
        if self.gain:
            gain = np.maximum(of(self.gain), np.float32(self.dimmest))
            heights /= gain
            peaks /= gain
        return heights, peaks

    @classmethod
    def of(cls, sample: ReliefSample, box: Box, window: Array, has_ceiling: bool) -> Self:
        """For a region in a `box`, whose opening has a `window`."""
        if not (ridges := np.maximum(sample.ridges, 0) * sample.is_calm).any():
            return cls()
        # The fourth power leaves the many ridges of the noise no say.
        weights = np.minimum(ridges / np.quantile(ridges[ridges > 0], 0.999), 1) ** 4
        weights[weights < 1e-4] = 0
        windows = np.array(shape_of(box)) / (2 * window + 1)
        degrees = np.clip(windows // 2, *_DEGREES).astype(int) * (windows >= 1)
        found = cls(
            _ceiling(Surface.within(box, degrees), sample, weights) if has_ceiling else None
        )
        # What lies below the feet of the structure is air or padding, and has another noise.
        is_near = sample.relief.peaks >= quantiles(sample.feet, weights, 0.1)
        background, roughness = _background(found.heights(sample.relief, sample)[0][is_near])
        found = replace(found, background=background, roughness=roughness)
        gain = Surface.within(box, np.minimum(windows // 1.5, _DEGREES[0]).astype(int))
        return found._with_crests(sample, gain)

    def _with_crests(self, sample: ReliefSample, gain: Surface) -> Self:
        heights, peaks = self.heights(sample.relief, sample)
        floor = max(min(NOISE_MARGIN * self.roughness, np.quantile(heights, 0.99)), 0)
        is_crest = (heights > floor) & (heights > _CREST * peaks) & (sample.ridges > 0)
        if not is_crest.any():
            return self
        # Thin crests count most, so that bright blobs do not hide the fibres between them.
        crests = heights[is_crest]
        weights = np.minimum(sample.ridges[is_crest] / crests, 1) ** 2 * np.sqrt(crests)
        weights *= np.where(sample.is_calm[is_crest], 1, _NEAR_STEP)
        usual = float(quantiles(crests, weights, _USUAL))

        terms, is_lit = sample.terms(gain), crests > usual / _UNEVEN
        gain = gain.fitted(terms[:, is_crest], np.minimum(crests / usual, 2), weights * is_lit)
        dimmest = float(np.clip(_UNEVEN * floor / usual, _DIMMEST, 1))
        gains = np.maximum(gain.at(terms), dimmest)
        crests = crests / gains[is_crest]
        faint, usual, strong = quantiles(crests, weights, [_FAINT, _USUAL, _STRONG]).tolist()

        clutter = min(NOISE_MARGIN * self.roughness, _CLEAR * usual)
        if (bumps := _bumps(peaks / gains, _CLEAR * strong)) > clutter:
            clutter += (bumps - clutter) * _are_specks(
                sample.curvatures[:, is_crest], crests, usual
            )
        faint = max(faint, _HAZE * usual)
        return replace(
            self, gain=gain, dimmest=dimmest, clutter=clutter, faint=faint, contrast=usual
        )

    def has_hollows(self, sample: ReliefSample) -> bool:
        """Whether there is structure of the other polarity in the background."""
        is_far = self.heights(sample.relief, sample)[1] < self.contrast / 2
        if self.ceiling is None or not is_far.any():
            return self.ceiling is None
        terms, values = sample.terms(self.ceiling), sample.relief.values
        depths = (self.ceiling.fitted(terms, values, is_far).at(terms) - values)[is_far]
        middle, deepest = np.quantile(depths, [0.5, 0.999])
        return deepest - middle > max(6 * typical_deviation(depths - middle), self.contrast / 3)


def _ceiling(surface: Surface, sample: ReliefSample, weights: Array) -> Surface | None:
    """Fitted to the points whose feet are level with those of the structure, in rounds."""
    feet, terms = sample.feet, sample.terms(surface)
    margin = quantiles(sample.relief.values - feet, weights, 0.5) / 4

    def level_with(level: Array) -> Array:
        return np.abs(feet - level - quantiles(feet - level, weights, 0.5)) <= margin

    starts = 0 * feet, surface.fitted(terms, feet, weights, 1).at(terms)
    is_low = max(map(level_with, starts), key=np.sum)
    for order in 2, 2, 4:
        if not is_low.any():
            return None
        surface, fitted = surface.fitted(terms, feet, is_low, order), is_low
        is_low = level_with(level := surface.at(terms))
    middle, upper = quantiles(feet - level, weights, [0.5, 0.75])
    # Noise and slopes put the lowest value of a window below its opening.
    rise = np.quantile((sample.relief.ground - feet)[fitted], 0.25)
    # Dark fringes put the feet of the structure below most of the background.
    above = sample.relief.ground - level
    usual = np.quantile(np.append(above[above < rise + middle + 2 * margin], 0), 0.75)
    return surface.raised(max(rise + middle + _FENCE * (upper - middle), usual))


def _background(heights: Array) -> tuple[float, float]:
    """The lowest peak of the histogram, and its deviation. Its lower flank holds noise alone."""
    middle, top = np.quantile(heights, [0.5, 0.9995])
    # At the foot of a step the heights are far below 0.
    lower = heights[(heights > -0.2 * top) & (heights <= (middle + top) / 2)]
    if not lower.size:
        return 0.0, 0.0
    low, high = np.quantile(lower, [0.01, 0.9])
    if high - low <= 1e-4 * top:
        return float(low), 0.0
    counts, edges = np.histogram(lower, 64, (low, high))
    density = ndimage.gaussian_filter1d(counts.astype(float), 2)
    is_peak = (density >= np.r_[density[1:], 0]) & (density > 0.5 * density.max())
    background = float(edges[np.argmax(is_peak) :][:2].mean())
    flank = lower[lower <= background]
    # Where material is dense, its ground reaches over the background beside it, to below 0.
    if background > typical_deviation(background - flank):
        flank = np.append(flank[flank > 0], 0)
    return background, float(np.sqrt(np.mean((background - flank) ** 2)))


def _bumps(peaks: Array, clear: float) -> float:
    """How high the lesser peaks reach, if they lie all over the background."""
    lesser = peaks[peaks < clear]
    reach = min(_ABOVE_BUMPS * np.quantile(lesser, _BUMP), clear) if lesser.size else 0
    return float(reach * np.interp(lesser.size / peaks.size, _OPEN, (0, 1)))


def _are_specks(curvatures: Array, crests: Array, usual: float) -> float:
    """From 0 to 1, whether the low crests are rounder than the high ones, as granules are."""
    m = 2 if len(curvatures) == 3 else 3
    hessians, (rows, columns) = np.empty((len(crests), m, m)), np.triu_indices(m)
    hessians[:, rows, columns] = hessians[:, columns, rows] = curvatures.T
    bends = np.sort(np.abs(np.linalg.eigvalsh(hessians)), axis=1)
    low, high = (bends[each].sum(axis=0) for each in (crests < _CLEAR * usual, crests > usual))
    lesser, greater = (each[0] / max(each[-1], 1e-300) for each in (low, high))
    is_rounder = np.interp(lesser / max(greater, 1e-300), _ROUNDER, (0, 1))
    return float(is_rounder * np.interp(lesser, _ROUND, (0, 1)))
