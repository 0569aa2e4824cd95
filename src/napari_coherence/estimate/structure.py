"""Whether a region holds bright or dark structure, a texture or only noise, and at what scale.

The image is split into bands, each the difference of two Gaussians. Noise and textures give a band
as many low values as high ones, whatever their spectrum. Fibres and sheets give it a long tail on
their side, and most so in the band that matches their thickness. Two phases of about equal share
have no such tail, but two grey levels.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..core import Progress, Smoother, kernels_for
from ..execution import Piece, Scan, grow, shape_of
from .noise.white import second_difference, typical_deviation
from .outline import STEP_SCALE, steepness, step_limit
from .regions import Batch, Region
from .sampler import Points, Probe, in_runs, sample_regions
from .tophat import grey_values, open_inside

_LADDER = 0.7 * math.sqrt(2) ** np.arange(9)  # the Gaussians' deviations, in finest voxel sides
_STEPS = np.sqrt(np.diff(_LADDER**2, prepend=0))
_RADIUS_PER_SCALE = 1.7  # of the rod that a band answers most to
_LEAST_SKEWNESS = 0.5
_LEAST_SHARE = 0.02  # of the variance in the strongest finer band
_LEAST_DEVIATIONS = 5  # by which a statistic must differ from that of noise
_FAINTEST = 0.005  # of a step's amplitude: less is the step's own tail
_LOW_STEP = 0.3  # of a step's slope, which is that steep within 6 voxels of it
_LEAST_INSIDE = 0.25, 100  # a share of an object's points, and a number
_MOTTLE = 1.6  # a texture of a smaller radius in an object is taken for its noise
# Kurtoses, as for `_moments`: clearly two phases; still two; and perhaps two under much blur.
_CLEARLY_TWO, _TWO_LEVELS, _NEARLY_NORMAL = 2.3, 2.6, 2.85
_WAVE = 0.88  # bands an octave apart correlate by over 0.93 for a wave, and under 0.8 for phases
_SQUARER = 1.4  # a kurtosis below a sine's, which is 1.5
_FEW = 16  # radii; a region with a shorter side holds few fibres
_THIN = 3  # a radius below which nothing thinner is looked for
_THINNER = 1.8  # times, for structure to count as another population
_THICKER = 3  # the same for thicker structure, as clipping alone raises the radius a little
_DIMMEST = 0.08  # of its amplitude; fainter structure is the texture of the background
_OUTLINE = 80  # an outline is up to 4 sides long, and its steep zone 20 voxels wide
_OUTLIERS = 0.001  # the share of a band that is clipped, so that hot voxels decide nothing
_SPOTS = 0.005  # and the share without which it is judged again
_ROUNDING = 1e-5  # of the grey values: a band below this is flat


class Structure(NamedTuple):
    """What the bands say of a region. Grey values are normalised."""

    polarity: int  # 1 for bright structure, −1 for dark, and 0 for neither
    is_noise: bool
    is_object: bool  # whether the region is itself the structure, as a label from a segmentation is
    radius: float  # of the structure, in finest voxel sides
    amplitude: float  # the structure's standard deviation in its band
    noise: float  # the standard deviation of white noise
    step: float = 0.0  # if not 0, it was judged without the voxels that are steeper than this
    ends: tuple[float, float] | None = None  # the two values of a binary image
    is_dense: bool = False  # whether its polarity is that of the smaller phase, for want of a skew
    is_blurred_phases: bool = False  # whether a texture may be two phases that the blur has mixed
    inside: int | None = None  # the label of an object that was judged without its outline
    skew: float = 0.0  # Bowley's, of a fine band: 0 for noise, and blind to what is rare

    @property
    def slope(self) -> float:
        """That of its band. A band holds about a tenth of a strong gradient."""
        return self.amplitude / self.radius


def find_structures(scan: Scan, regions: Sequence[Region], progress: Progress) -> list[Structure]:
    """One for each region, from that region and its surroundings alone."""
    batches = [_batch(each, scan) for each in regions]
    found = sample_regions(scan, batches, _structure, progress.part(0, 0.8))

    # The outline of a labelled cell outweighs what lies in it, so look again without that.
    inner = [_batch(each, scan, each.label) for each in regions if found[each.label].is_object]
    for label, inside in sample_regions(scan, inner, _inside, progress.part(0.8, 0.9)).items():
        found[label] = inside or found[label]

    # A small region has too few fibres to tell them from a texture. Its surroundings have more.
    unsure = [each for each in regions if _is_unsure(found[each.label], each, scan)]
    boxes = {each.label: grow(each.box, _batch(each, scan).halo, scan.shape) for each in unsure}
    wider = [_batch(Region(k, box, math.prod(shape_of(box))), scan) for k, box in boxes.items()]
    signs = sample_regions(replace(scan, labels=None), wider, _polarity, progress.part(0.9, 1))
    for label, polarity in signs.items():
        found[label] = found[label]._replace(polarity=polarity)
    return list(found.values())


def _polarity(sample: Array, region: Region, scan: Scan) -> int:
    return _judge(sample[2:], region, scan).polarity


def _batch(region: Region, scan: Scan, label: int | None = None) -> Batch[Probe]:
    count = _levels(region, scan)
    halo = tuple(math.ceil(3 * _LADDER[count - 1] / side) + 1 for side in scan.spacing)
    return Batch([region], halo, _Ladder(count, label))


def _inside(sample: Array, region: Region, scan: Scan) -> Structure | None:
    """The structure within the rim of an object, unless there is only grain or too little room."""
    kept = sample[:, ~np.isnan(sample[-1])]
    if kept.shape[1] < max(_LEAST_INSIDE[0] * sample.shape[1], _LEAST_INSIDE[1]):
        return None
    voxels = region.voxels * kept.shape[1] // sample.shape[1]
    found = _structure(kept, region._replace(voxels=voxels), scan)
    is_mottle = not found.polarity and found.radius <= _MOTTLE
    if found.is_noise or found.is_object or found.ends or is_mottle:
        return None
    return found._replace(inside=region.label)


def _is_unsure(found: Structure, region: Region, scan: Scan) -> bool:
    is_texture = not (found.polarity or found.is_noise or found.is_object or found.inside)
    return is_texture and scan.labels is not None and side_of(region, scan) < _FEW * found.radius


def side_of(region: Region, scan: Scan) -> float:
    """That of a cube as large as the region."""
    return float((region.voxels * math.prod(scan.spacing)) ** (1 / len(scan.shape)))


def _levels(region: Region, scan: Scan) -> int:
    """How many Gaussians a region has room for."""
    return max(int(np.sum(side_of(region, scan) / 4.5 >= _LADDER)), 4)


@dataclass(frozen=True)
class _Ladder:
    """Probes the steepness, the value, the finest detail, and the image under so many Gaussians.

    With a `label`, the Gaussians see that region alone, less its rim, and give NaN elsewhere.
    """

    count: int
    label: int | None = None

    def __call__(self, piece: Piece, points: Points) -> Array:
        values = grey_values(piece)
        detail = in_runs(
            partial(second_difference, values.__getitem__, shape=values.shape), points, piece
        )
        is_open = open_inside(piece, self.label)
        smoother, rows = Smoother(values, is_open, piece.pool), [0 * detail, values[points], detail]
        for step, scale in zip(_STEPS[: self.count], _LADDER, strict=False):
            smoother.widen(step / np.array(piece.scan.spacing))
            rows.append(in_runs(smoother.values, points, piece))
            if math.isclose(scale, STEP_SCALE):
                rows[0] = in_runs(partial(steepness, smoother, piece=piece), points, piece)
        if is_open is not None:
            rows[-1] = np.where(is_open[points], rows[-1], np.nan)
        return np.array(rows)


@lru_cache(maxsize=8)
def _white_variances(spacing: tuple[float, ...]) -> tuple[Array, Array]:
    """What white noise of variance 1 leaves under each Gaussian, and in each band."""
    products = np.ones((len(_LADDER), len(_LADDER)))
    for side in spacing:
        lines = [np.eye(257)[128]]
        for half in kernels_for(_STEPS / side):
            lines.append(np.convolve(lines[-1], np.r_[half[:0:-1], half], "same"))
        products *= np.inner(lines[1:], lines[1:])
    own = products.diagonal()
    return own[:-1], own[:-1] + own[1:] - 2 * products.diagonal(1)


def _structure(sample: Array, region: Region, scan: Scan) -> Structure:
    """A step, or a bright blob, can hide thinner structure. So look again away from them."""
    slopes, values, rest = sample[0], sample[1], sample[2:]
    found = _judge(rest, region, scan)
    if (ends := _ends(values, scan)) is not None:
        return found._replace(polarity=1, is_noise=False, is_object=False, noise=0.0, ends=ends)
    if found.polarity and found.radius < _THIN and len(rest) > len(_LADDER):
        # A few bright spots can hide thick structure, such as the nuclei that they lie in.
        spotless = _judge(rest, region, scan, _SPOTS)
        if spotless.polarity == found.polarity and spotless.radius > _THICKER * found.radius:
            return spotless
    if found.radius < _THIN or not (limit := step_limit(slopes)):
        return found
    within = _beside_steps(found, sample, limit, region, scan)
    if found.is_object:  # a label may be wider than its cell, and then has the step within its rim
        if within and within.polarity and within.amplitude > _DIMMEST * found.amplitude:
            return within._replace(inside=region.label, is_object=False)
        return found
    if within:
        return within
    # Beside a low step, the structure itself is steeper than that.
    within = _beside_steps(found, sample, _LOW_STEP * np.quantile(slopes, 0.99), region, scan)
    if within and within.polarity and within.amplitude > _LOW_STEP / 2 * found.amplitude:
        return within
    return found


def _beside_steps(
    found: Structure, sample: Array, limit: float, region: Region, scan: Scan
) -> Structure | None:
    """The structure where the image is less steep than a `limit`, if it is not the one `found`."""
    slopes, rest = sample[0], sample[2:]
    # A step reaches farther in the coarser bands, so the finest say whether there is more than it.
    finest, within = (_judge(rest[: 2 + bands, slopes < limit], region, scan) for bands in (3, 4))
    if finest.is_noise or finest.amplitude < _FAINTEST * found.amplitude:
        return None
    # Among many edges, what peaks in the last band is their own tails, and the gaps between them.
    side = np.sort(np.multiply(shape_of(region.box), scan.spacing))[-2]
    is_tail = within.radius > _THIN and np.mean(slopes >= limit) > _OUTLINE / side
    is_coarsest = found.radius > _RADIUS_PER_SCALE * _LADDER[max(len(rest) - 4, 5)]
    is_thinner = finest.polarity == found.polarity and within.radius < found.radius / _THINNER
    is_thinner &= within.amplitude > _DIMMEST * found.amplitude
    return within._replace(step=limit) if (is_coarsest or is_thinner) and not is_tail else None


def _ends(values: Array, scan: Scan) -> tuple[float, float] | None:
    """Those of the scan's range, if there are no values between them."""
    assert scan.stats is not None
    low, high = scan.scaling.normalised(np.array(scan.stats.bounds), None).mean(axis=0)
    is_end = np.minimum(values - low, high - values) <= _ROUNDING * (high - low)
    return (float(low), float(high)) if high > low and is_end.all() else None


def _judge(sample: Array, region: Region, scan: Scan, outliers: float = _OUTLIERS) -> Structure:
    detail, levels = np.abs(sample[0]), sample[1:].astype(np.float64)
    bands, floor = levels[:-1] - levels[1:], _ROUNDING * np.abs(levels).max(initial=0)
    if not np.any(np.abs(bands) > floor):
        return Structure(0, True, False, 1.0, 0.0, 0.0)
    varied = detail[detail > floor]  # padding and clipped values hold no noise
    noise = typical_deviation(varied) if varied.size > 0.05 * detail.size else 0.0
    mean_square = np.mean(np.minimum(detail, np.quantile(detail, 1 - _OUTLIERS)) ** 2)
    limits = np.quantile(np.abs(bands), 1 - outliers, axis=1, keepdims=True)
    bands, scales = np.clip(bands, -limits, limits), _LADDER[: len(bands)]
    variance, third = np.mean(bands**2, axis=1) + floor**2, np.mean(bands**2 * bands, axis=1)
    # A band's voxels are alike over about twice its scale.
    cells = np.maximum(2 * scales[:, None] / scan.spacing, 1).prod(axis=1)
    independent = np.clip(region.voxels / cells, 1, len(bands[0]))

    level_white, white = mean_square * np.array(_white_variances(scan.spacing))[:, : len(bands)]
    # Half as much again allows for mirrored borders, and for noise that varies with the brightness.
    margin = 1.5 * (1 + _LEAST_DEVIATIONS * np.sqrt(2 / independent))
    # Coarse bands reach structure outside the region. Its own shows under a finer Gaussian too.
    seen = levels[:-1].var(axis=1) - margin * level_white
    is_own = np.ones(len(bands), bool)
    is_own[4:] = seen[1 : max(len(bands) - 3, 1)] > bands[4:].var(axis=1) / 2
    is_strong = is_own & (variance > margin * white)
    excess = np.maximum(variance - white, 0)
    skewness = np.abs(third) / variance**1.5
    least = np.maximum(_LEAST_SKEWNESS, _LEAST_DEVIATIONS * np.sqrt(6 / independent))
    if not is_strong[0]:  # photon noise is skewed too, but less so in each coarser band
        least += 2 * skewness[0] * np.sqrt(cells[0] / cells) * ~is_strong
    # The mirrored borders of a strong, even texture leave a faint skew in the coarser bands.
    is_skewed = is_own & (skewness > least)
    is_skewed &= variance > _LEAST_SHARE * np.maximum.accumulate(excess)
    # Two phases that fill about half each have no skew, but they have two levels.
    kurtosis = _least_kurtosis(levels, bands, int(np.argmax(excess * is_strong)))
    is_dense = (
        kurtosis < _TWO_LEVELS and np.max(excess * is_skewed) < np.max(excess * is_strong) / 2
    )
    # Finer bands are favoured, as bundles and shading add to the coarser ones.
    by_skew = np.abs(third) / scales
    if is_dense:
        least_skew = np.interp(kurtosis, (_CLEARLY_TWO, _TWO_LEVELS), (_LEAST_SKEWNESS, 0))
        strength, candidates = np.maximum(by_skew, least_skew * excess**1.5 / scales), is_strong
    elif is_skewed.any():
        strength, candidates = by_skew, is_skewed
    else:
        strength, candidates = excess / np.sqrt(scales), is_strong
    best = int(np.argmax(strength * candidates))
    polarity = int(np.sign(third[best])) if is_skewed.any() else 0
    if is_dense:  # a first guess, which the fraction of the material corrects
        polarity = -1 if _moments(levels[0] - levels[-1])[0] < -_LEAST_SKEWNESS / 2 else 1
    low, middle, high = np.quantile(bands[1], (0.05, 0.5, 0.95))
    return Structure(
        polarity=polarity,
        is_noise=not (is_skewed.any() or is_strong.any()),
        is_object=bool(bands[best].mean() ** 2 > 0.3 * variance[best]),
        radius=_RADIUS_PER_SCALE * _peak(strength, best),
        amplitude=math.sqrt(excess[best]),
        noise=noise,
        is_dense=bool(is_dense),
        is_blurred_phases=kurtosis < _NEARLY_NORMAL,
        skew=float((high + low - 2 * middle) / (high - low + floor)),
    )


def _moments(values: Array) -> tuple[float, float]:
    """The skewness, and the kurtosis less its square: 1 for two levels, and 3 for a normal law."""
    values = values - values.mean()
    squares = values**2
    variance = max(squares.mean(), 1e-100)
    skewness = np.mean(squares * values) / variance**1.5
    return skewness, np.mean(squares**2) / variance**2 - skewness**2 if squares.any() else 3


def _least_kurtosis(levels: Array, bands: Array, strongest: int) -> float:
    """That of `_moments`, under the best smoothing. A wave has no phases, and gets 3."""
    local = min(_moments(level - levels[-1])[1] for level in levels[: min(4, len(levels) - 2)])
    overall = _moments(levels[1])[1]
    first = min(max(strongest - 1, 0), len(bands) - 3)
    around = bands[[first, first + 2]]
    is_pure = around[0] @ around[1] > _WAVE * np.linalg.norm(around, axis=1).prod()
    if is_pure and min(local, overall) > _SQUARER:
        return 3.0
    # Very thick phases show only with their shading, which by itself has a kurtosis of 1.8.
    return float(min(local, overall * _TWO_LEVELS / 1.6))


def _peak(strength: Array, best: int) -> float:
    """The scale at the top of a parabola through the strongest band and its neighbours."""
    shift = 0.0
    if 0 < best < len(strength) - 1 and strength[best - 1 : best + 2].all():
        before, top, after = np.log(strength[best - 1 : best + 2])
        shift = np.clip((after - before) / max(2 * (2 * top - before - after), 1e-9), -0.5, 0.5)
    return float(_LADDER[best] * math.sqrt(2) ** shift)
