"""Whether a region holds bright or dark structure, a texture or only noise, and at what scale.

The image is split into bands, each the difference of two Gaussians. Noise and textures give a band
as many low values as high ones, whatever their spectrum. Fibres and sheets give it a long tail on
their side, and most so in the band that matches their thickness.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..core import Progress, Smoother, kernels_for
from ..execution import Piece, Scan
from .noise.white import second_difference, typical_deviation
from .outline import STEP_SCALE, steepness, step_limit
from .regions import Batch, Region
from .sampler import Points, Probe, sample_regions
from .tophat import grey_values

_LADDER = 0.7 * math.sqrt(2) ** np.arange(9)  # the Gaussians' deviations, in finest voxel sides
_STEPS = np.sqrt(np.diff(_LADDER**2, prepend=0))
_RADIUS_PER_SCALE = 1.7  # of the rod that a band answers most to
_LEAST_SKEWNESS = 0.5
_LEAST_SHARE = 0.02  # of the variance in the strongest finer band
_LEAST_DEVIATIONS = 5  # by which a statistic must differ from that of noise
_FAINTEST = 0.005  # of a step's amplitude: less is the step's own tail
_OUTLIERS = 0.001  # the share of a band that is clipped, so that hot voxels decide nothing
_ROUNDING = 1e-5  # of the grey values: a band below this is flat


class Structure(NamedTuple):
    """What the bands say of a region. Grey values are normalised."""

    polarity: int  # 1 for bright structure, −1 for dark, and 0 for neither
    is_noise: bool
    is_object: bool  # whether the region is itself the structure, as a label from a segmentation is
    radius: float  # of the structure, in finest voxel sides
    amplitude: float  # the structure's standard deviation in its band
    noise: float  # the standard deviation of white noise
    step: float = 0.0  # if not 0, voxels that are steeper than this are left out

    @property
    def slope(self) -> float:
        """That of its band. A band holds about a tenth of a strong gradient."""
        return self.amplitude / self.radius


def find_structures(scan: Scan, regions: Sequence[Region], progress: Progress) -> list[Structure]:
    """One for each region, from that region and its surroundings alone."""
    batches: list[Batch[Probe]] = []
    for region in regions:
        count = _levels(region, scan)
        halo = tuple(math.ceil(3 * _LADDER[count - 1] / side) + 1 for side in scan.spacing)
        batches.append(Batch([region], halo, _Ladder(count)))
    samples = sample_regions(scan, batches, progress)
    return [_structure(sample, region, scan) for region, sample in samples]


def _levels(region: Region, scan: Scan) -> int:
    """How many Gaussians a region has room for."""
    side = (region.voxels * math.prod(scan.spacing)) ** (1 / len(scan.shape))
    return max(int(np.sum(side / 4.5 >= _LADDER)), 4)


@dataclass(frozen=True)
class _Ladder:
    """Probes the steepness, the finest detail, and the image under so many Gaussians."""

    count: int

    def __call__(self, piece: Piece, points: Points) -> Array:
        values = grey_values(piece)
        detail = second_difference(values.__getitem__, points, values.shape)
        smoother, rows = Smoother(values, piece.is_open, piece.pool), [0 * detail, detail]
        for step, scale in zip(_STEPS[: self.count], _LADDER, strict=False):
            smoother.widen(step / np.array(piece.scan.spacing))
            rows.append(smoother.values(points))
            if math.isclose(scale, STEP_SCALE):
                rows[0] = steepness(smoother, points, piece)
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
    """Where nothing but the coarsest structure stands out, look again away from any step."""
    slopes, rest = sample[0], sample[1:]
    found = _judge(rest, region, scan)
    if found.is_object or found.radius <= _RADIUS_PER_SCALE * _LADDER[max(len(rest) - 4, 5)]:
        return found
    limit = step_limit(slopes)
    # A step reaches farther in the coarser bands, so the finest say whether there is more than it.
    finest, within = (_judge(rest[: 2 + bands, slopes < limit], region, scan) for bands in (3, 4))
    is_plain = finest.is_noise or finest.amplitude < _FAINTEST * found.amplitude
    return found if is_plain else within._replace(step=limit)


def _judge(sample: Array, region: Region, scan: Scan) -> Structure:
    detail, levels = np.abs(sample[0]), sample[1:].astype(np.float64)
    bands, floor = levels[:-1] - levels[1:], _ROUNDING * np.abs(levels).max(initial=0)
    if not np.any(np.abs(bands) > floor):
        return Structure(0, True, False, 1.0, 0.0, 0.0)
    varied = detail[detail > floor]  # padding and clipped values hold no noise
    noise = typical_deviation(varied) if varied.size > 0.05 * detail.size else 0.0
    mean_square = np.mean(np.minimum(detail, np.quantile(detail, 1 - _OUTLIERS)) ** 2)
    limits = np.quantile(np.abs(bands), 1 - _OUTLIERS, axis=1, keepdims=True)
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
    if not is_strong.any():  # photon noise is skewed too, but less so in each coarser band
        least += 2 * skewness[0] * np.sqrt(cells[0] / cells)
    # The mirrored borders of a strong, even texture leave a faint skew in the coarser bands.
    is_skewed = is_own & (skewness > least)
    is_skewed &= variance > _LEAST_SHARE * np.maximum.accumulate(excess)
    # Finer bands are favoured, as bundles and shading add to the coarser ones.
    strength = np.abs(third) / scales if is_skewed.any() else excess / np.sqrt(scales)
    best = int(np.argmax(strength * (is_skewed if is_skewed.any() else is_strong)))
    return Structure(
        polarity=int(np.sign(third[best])) if is_skewed.any() else 0,
        is_noise=not (is_skewed.any() or is_strong.any()),
        is_object=bool(bands[best].mean() ** 2 > 0.5 * variance[best]),
        radius=_RADIUS_PER_SCALE * _peak(strength, best),
        amplitude=math.sqrt(excess[best]),
        noise=noise,
    )


def _peak(strength: Array, best: int) -> float:
    """The scale at the top of a parabola through the strongest band and its neighbours."""
    shift = 0.0
    if 0 < best < len(strength) - 1 and strength[best - 1 : best + 2].all():
        before, top, after = np.log(strength[best - 1 : best + 2])
        shift = np.clip((after - before) / max(2 * (2 * top - before - after), 1e-9), -0.5, 0.5)
    return float(_LADDER[best] * math.sqrt(2) ** shift)
