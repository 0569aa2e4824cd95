"""Whether a region holds bright or dark structure, a texture or only noise, and at what scale.

The image is split into bands, each the difference of two Gaussians. Noise and textures give a band
as many low values as high ones, whatever their spectrum. Fibres and sheets give it a long tail on
their side, and most so in the band that matches their thickness. Two phases of about equal share
have no such tail, but two grey levels.
"""

import math
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..core import Progress, Smoother, kernels_for
from ..execution import Piece, Scan, grow, shape_of, size_of
from . import stencil
from .canvas import OWN, Request, between_walls
from .noise.white import MAD
from .outline import STEP_SCALE, steepness, step_limits
from .ragged import count, quantiles, total
from .regions import Region
from .sampler import Samples, sample_regions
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


_FLAT = Structure(0, True, False, 1.0, 0.0, 0.0)


def find_structures(scan: Scan, regions: Sequence[Region], progress: Progress) -> list[Structure]:
    """One for each region, from that region and its surroundings alone."""
    requests = [_request(each, scan) for each in regions]
    found = sample_regions(scan, requests, partial(_structures, scan), progress.part(0, 0.8))

    # The outline of a labelled cell outweighs what lies in it, so look again without that.
    inner = [_request(each, scan, True) for each in regions if found[each.label].is_object]
    insides = sample_regions(scan, inner, partial(_insides, scan), progress.part(0.8, 0.9))
    found |= {label: inside for label, inside in insides.items() if inside}

    # A small region has too few fibres to tell them from a texture. Its surroundings have more.
    unsure = [each for each in regions if _is_unsure(found[each.label], each, scan)]
    boxes = {each.label: grow(each.box, _reach(each, scan, 3), scan.shape) for each in unsure}
    wider = [_request(Region(k, box, size_of(box)), scan) for k, box in boxes.items()]
    judge, rest = partial(_judge, scan), progress.part(0.9, 1)
    for label, around in sample_regions(replace(scan, labels=None), wider, judge, rest).items():
        found[label] = found[label]._replace(polarity=around.polarity)
    return list(found.values())


def _reach(region: Region, scan: Scan, deviations: float) -> tuple[int, ...]:
    """That of so many deviations of its widest Gaussian."""
    widest = _LADDER[_levels(region, scan) - 1]
    return tuple(math.ceil(deviations * widest / side) + 1 for side in scan.spacing)


def _request(region: Region, scan: Scan, is_alone: bool = False) -> Request:
    # Beyond the halo of a label, a strip may hold a much brighter part of the scan.
    halo = _reach(region, scan, 4 if region.label else 3)
    probe = _Ladder(_levels(region, scan), OWN if is_alone else None)
    margin = between_walls(halo) if is_alone else None
    return Request(region, probe, halo, margin, is_alone)


def _insides(scan: Scan, samples: Samples) -> list[Structure | None]:
    """The structure within the rim of objects, unless there is only grain or too little room."""
    is_kept = samples.is_point & ~np.isnan(samples.rows[-1])
    kept, every = count(is_kept).tolist(), count(samples.is_point).tolist()
    share, least = _LEAST_INSIDE
    roomy = [k for k in range(len(kept)) if kept[k] >= max(share * every[k], least)]
    cores = samples.only(roomy).where(is_kept[roomy])
    regions = [
        region._replace(voxels=region.voxels * kept[k] // every[k])
        for k, region in zip(roomy, cores.regions, strict=True)
    ]
    insides: list[Structure | None] = [None] * len(kept)
    for k, found in zip(roomy, _structures(scan, cores._replace(regions=regions)), strict=True):
        is_mottle = not found.polarity and found.radius <= _MOTTLE
        if not (found.is_noise or found.is_object or found.ends or is_mottle):
            insides[k] = found._replace(inside=samples.regions[k].label)
    return insides


def _is_unsure(found: Structure, region: Region, scan: Scan) -> bool:
    is_texture = not (found.polarity or found.is_noise or found.is_object or found.inside)
    return is_texture and scan.labels is not None and side_of(region, scan) < _FEW * found.radius


def side_of(region: Region, scan: Scan) -> float:
    """That of a cube as large as the region."""
    return float((region.voxels * math.prod(scan.spacing)) ** (1 / len(scan.shape)))


def _levels(region: Region, scan: Scan) -> int:
    """How many Gaussians a region has room for."""
    return max(bisect(_LADDER, side_of(region, scan) / 4.5), 4)


@dataclass(frozen=True)
class _Ladder:
    """Probes the steepness, the value, the finest detail, and the image under so many Gaussians.

    With a `label`, the Gaussians see that region alone, less its rim, and give NaN elsewhere.
    """

    count: int
    label: int | None = None

    def __call__(self, piece: Piece, points: Array) -> Array:
        values, pool, here = grey_values(piece), piece.pool, stencil.value(len(points))
        rows = np.zeros((3 + self.count, points.shape[1]), np.float32)
        stencil.apply(here, values, points, pool, rows[1:])
        rows[2] = stencil.finest_detail(values, points, pool)
        is_open, index = open_inside(piece, self.label), tuple(points)
        smoother = Smoother(values, is_open, pool)
        for row, step, scale in zip(rows[3:], _STEPS, _LADDER, strict=False):
            smoother.widen(step / np.array(piece.scan.spacing))
            row[:] = smoother.values(index)
            if math.isclose(scale, STEP_SCALE):
                rows[0] = steepness(smoother.values(), points, piece)
        if is_open is not None:
            rows[-1, ~is_open[index]] = np.nan
        return rows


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


def _structures(scan: Scan, samples: Samples) -> list[Structure]:
    """A step, or a bright blob, can hide thinner structure. So look again away from them."""
    found, slopes = _judge(scan, samples), samples.rows[0]
    low, high, is_binary = _ends(samples, scan)
    for k in np.flatnonzero(is_binary).tolist():
        found[k] = found[k]._replace(
            polarity=1, is_noise=False, is_object=False, noise=0.0, ends=(low, high)
        )
    grey = np.flatnonzero(~is_binary).tolist()
    limits = step_limits(slopes, samples.is_point) if slopes.any() else np.zeros(len(found))
    stepped = [k for k in grey if found[k].radius >= _THIN and limits[k]]

    if len(samples.rows) > len(_LADDER) + 2:
        # A few bright spots can hide thick structure, such as the nuclei that they lie in.
        thin = [k for k in grey if found[k].polarity and found[k].radius < _THIN]
        for k, other in zip(thin, _judge(scan, samples.only(thin), _SPOTS), strict=True):
            if other.polarity == found[k].polarity and other.radius > _THICKER * found[k].radius:
                found[k] = other

    again = []
    for k, within in _beside_steps(scan, samples, found, stepped, limits).items():
        if not found[k].is_object:
            found[k] = within or found[k]
            again += [] if within else [k]
        # A label may be wider than its cell, and then has the step within its rim.
        elif within and within.polarity and within.amplitude > _DIMMEST * found[k].amplitude:
            found[k] = within._replace(inside=samples.regions[k].label, is_object=False)
    if again:  # beside a low step, the structure itself is steeper than that
        limits = _LOW_STEP * quantiles(slopes, samples.is_point, 0.99)
        for k, within in _beside_steps(scan, samples, found, again, limits).items():
            if within and within.polarity and within.amplitude > _LOW_STEP / 2 * found[k].amplitude:
                found[k] = within
    return found


def _beside_steps(
    scan: Scan, samples: Samples, found: list[Structure], places: list[int], limits: Array
) -> dict[int, Structure | None]:
    """For some regions, the structure where it is less steep than a limit, if that is another."""
    some, answers = samples.only(places), dict.fromkeys(places, None)
    calm = some.where(some.rows[0] < limits[places, None])
    steep = 1 - count(calm.is_point) / count(some.is_point)
    # A step reaches farther in the coarser bands, so the finest say whether there is more than it.
    judged = (_judge(scan, calm._replace(rows=calm.rows[: 4 + bands])) for bands in (3, 4))
    for k, share, finest, within in zip(places, steep, *judged, strict=True):
        first = found[k]
        if finest.is_noise or finest.amplitude < _FAINTEST * first.amplitude:
            continue
        # Among many edges, what peaks in the last band is their tails, and the gaps between them.
        side = sorted(np.multiply(shape_of(samples.regions[k].box), scan.spacing))[-2]
        is_tail = within.radius > _THIN and share > _OUTLINE / side
        is_coarsest = first.radius > _RADIUS_PER_SCALE * _LADDER[max(len(samples.rows) - 6, 5)]
        is_thinner = finest.polarity == first.polarity and within.radius < first.radius / _THINNER
        is_thinner &= within.amplitude > _DIMMEST * first.amplitude
        if (is_coarsest or is_thinner) and not is_tail:
            answers[k] = within._replace(step=float(limits[k]))
    return answers


def _ends(samples: Samples, scan: Scan) -> tuple[float, float, Array]:
    """Those of the scan's range, and which regions have no values between them."""
    assert scan.stats is not None
    low, high = scan.scaling.normalised(np.array(scan.stats.bounds), None).mean(axis=0)
    values = samples.rows[1]
    is_end = np.minimum(values - low, high - values) <= _ROUNDING * (high - low)
    return float(low), float(high), (high > low) & (is_end | ~samples.is_point).all(axis=1)


def _judge(scan: Scan, samples: Samples, outliers: float = _OUTLIERS) -> list[Structure]:
    """Arrays have an axis of bands or levels, then one of regions, and last one of points."""
    if not samples.regions:
        return []
    is_point, detail, levels = samples.is_point, np.abs(samples.rows[2]), samples.rows[3:]
    points, each = count(is_point), np.arange(len(is_point))
    shares = is_point / np.maximum(points, 1)[:, None]
    bands = levels[:-1] - levels[1:]
    sizes = np.abs(bands)
    floor = np.maximum(_ROUNDING * np.abs(levels).max(axis=(0, 2)).astype(float), 1e-30)
    is_flat = (sizes.max(axis=(0, 2)) <= floor) | (points == 0)
    is_varied = is_point & (detail > floor[:, None])  # padding and clipped values hold no noise
    noise = MAD * quantiles(detail, is_varied, 0.5) * (count(is_varied) > 0.05 * points)
    detail = np.minimum(detail, quantiles(detail, is_point, 1 - _OUTLIERS)[:, None])
    mean_square = total(detail**2, shares)
    limits = quantiles(sizes, is_point, 1 - outliers)[..., None]
    bands, scales = np.clip(bands, -limits, limits), _LADDER[: len(bands), None]
    low, middle, high = quantiles(bands[1], is_point, (0.05, 0.5, 0.95))
    bands = bands.astype(float)
    weighted = bands * shares
    first, second = weighted.sum(axis=-1), total(bands, weighted)
    variance, third = second + floor**2, np.einsum("...n,...n,...n", bands, bands, weighted)
    # A band's voxels are alike over about twice its scale.
    cells = np.maximum(2 * scales / scan.spacing, 1).prod(axis=1, keepdims=True)
    voxels = np.array([region.voxels for region in samples.regions])
    independent = np.clip(voxels / cells, 1, np.maximum(points, 1))

    of_white = np.array(_white_variances(scan.spacing))[:, : len(bands), None]
    level_white, white = mean_square * of_white
    # Half as much again allows for mirrored borders, and for noise that varies with the brightness.
    margin = 1.5 * (1 + _LEAST_DEVIATIONS * np.sqrt(2 / independent))
    # Coarse bands reach structure outside the region. Its own shows under a finer Gaussian too.
    is_own = np.ones(variance.shape, bool)
    for band in range(4, len(bands)):
        finer = band - 3
        seen = _moments(levels[finer], shares)[0] - margin[finer] * level_white[finer]
        is_own[band] = seen > (second[band] - first[band] ** 2) / 2
    is_strong = is_own & (variance > margin * white)
    excess = np.maximum(variance - white, 0)
    skewness = np.abs(third) / variance**1.5
    least = np.maximum(_LEAST_SKEWNESS, _LEAST_DEVIATIONS * np.sqrt(6 / independent))
    # Photon noise is skewed too, but less so in each coarser band.
    least += 2 * skewness[0] * np.sqrt(cells[0] / cells) * (~is_strong & ~is_strong[0])
    # The mirrored borders of a strong, even texture leave a faint skew in the coarser bands.
    is_skewed = is_own & (skewness > least)
    is_skewed &= variance > _LEAST_SHARE * np.maximum.accumulate(excess)
    has_skew, strong = is_skewed.any(axis=0), excess * is_strong
    # Two phases that fill about half each have no skew, but they have two levels.
    finest = levels[: min(4, len(levels) - 2)] - levels[-1]
    _, tails, local = np.swapaxes([_moments(level, shares) for level in finest], 0, 1)
    kurtosis = _least_kurtosis(local.min(axis=0), levels[1], bands, strong.argmax(axis=0), shares)
    is_dense = kurtosis < _TWO_LEVELS
    is_dense &= np.max(excess * is_skewed, axis=0) < strong.max(axis=0) / 2
    # Finer bands are favoured, as bundles and shading add to the coarser ones.
    by_skew = np.abs(third) / scales
    least_skew = np.interp(kurtosis, (_CLEARLY_TWO, _TWO_LEVELS), (_LEAST_SKEWNESS, 0))
    as_dense = np.maximum(by_skew, least_skew * excess**1.5 / scales)
    strength = np.where(is_dense, as_dense, np.where(has_skew, by_skew, excess / np.sqrt(scales)))
    best = np.argmax(strength * np.where(has_skew & ~is_dense, is_skewed, is_strong), axis=0)
    # For two phases it is a first guess, which the fraction of the material corrects.
    guess = np.where(tails[0] < -_LEAST_SKEWNESS / 2, -1, 1)
    fields = {
        "polarity": np.where(is_dense, guess, np.sign(third[best, each]) * has_skew).astype(int),
        "is_noise": ~(has_skew | is_strong.any(axis=0)),
        "is_object": first[best, each] ** 2 > 0.3 * variance[best, each],
        "radius": _RADIUS_PER_SCALE * _peaks(strength, best),
        "amplitude": np.sqrt(excess[best, each]),
        "noise": noise,
        "is_dense": is_dense,
        "is_blurred_phases": kurtosis < _NEARLY_NORMAL,
        "skew": (high + low - 2 * middle) / (high - low + floor),
    }
    answers = zip(*(values.tolist() for values in fields.values()), strict=True)
    return [
        _FLAT if flat else Structure(**dict(zip(fields, answer, strict=True)))
        for flat, answer in zip(is_flat, answers, strict=True)
    ]


def _moments(values: Array, shares: Array) -> tuple[Array, Array, Array]:
    """The variance, the skewness, and the kurtosis less the squared skewness.

    The last is 1 for two levels, and 3 for a normal law.
    """
    values = values.astype(float)
    values -= total(values, shares)[:, None]
    squares = values**2
    weighted = squares * shares
    variance = np.maximum(weighted.sum(axis=1), 1e-100)
    skewness = total(values, weighted) / variance**1.5
    kurtosis = total(squares, weighted) / variance**2 - skewness**2
    return variance, skewness, np.where(variance > 1e-100, kurtosis, 3)


def _least_kurtosis(
    local: Array, level: Array, bands: Array, strongest: Array, shares: Array
) -> Array:
    """The `local` one, or that of a `level` as a whole. A wave has no phases, and gets 3."""
    overall, each = _moments(level, shares)[2], np.arange(len(shares))
    first = np.clip(strongest - 1, 0, len(bands) - 3)
    a, b = bands[first, each], bands[first + 2, each]
    is_pure = total(a * b, shares) > _WAVE * np.sqrt(total(a**2, shares) * total(b**2, shares))
    # Very thick phases show only with their shading, which by itself has a kurtosis of 1.8.
    least = np.minimum(local, overall * _TWO_LEVELS / 1.6)
    return np.where(is_pure & (np.minimum(local, overall) > _SQUARER), 3.0, least)


def _peaks(strength: Array, best: Array) -> Array:
    """The scale at the top of a parabola through the strongest band and its neighbours."""
    three = np.pad(strength, [(1, 1), (0, 0)])[best + np.arange(3)[:, None], np.arange(len(best))]
    before, top, after = np.log(np.where(three.all(axis=0), three, 1))
    shift = (after - before) / np.maximum(2 * (2 * top - before - after), 1e-9)
    return np.asarray(_LADDER[best] * math.sqrt(2) ** np.clip(shift, -0.5, 0.5))
