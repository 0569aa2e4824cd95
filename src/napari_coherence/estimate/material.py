"""What counts as material in a region, and the scales that suit it. Grey values are normalised."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from scipy import ndimage

from .._checks import Spec
from .._typing import Array
from ..core.progress import Progress
from ..core.tensor import Scales
from ..execution import Piece, Scan, with_stats
from .outline import smoothed_for_steps, steepness, step_halo
from .regions import Batch, Region, by_label, find_regions, map_batches, merged
from .structure import Structure, find_structures
from .tophat import STENCIL, TopHat

Mask = TypeVar("Mask")

MATERIALS = ("auto", "bright", "dark", "all")
FIBER_MATERIALS = MATERIALS[:3]
MATERIAL = Spec("Material", "What to measure: bright or dark structure, or everything.", MATERIALS)

# σ and ρ as shares of the radius. Larger ones blend neighbours, and ρ must span a cross-section.
_SIGMA_PER_RADIUS, _RHO_PER_RADIUS = 0.25, 0.55
_SIGMA_PER_SIDE = 0.28  # of the coarsest side, on top of the stencil: hides the voxels' steps
_FAINTEST, _SATURATION = 1 / 3, 0.45  # as shares of the contrast
_STRICT = 4.5  # the strictness where σ equals the radius
_CLEAR = 10  # the contrast over the noise that σ is raised to reach
_NOISE_MARGIN = 4  # standard deviations
_GRAIN = 1.3  # voxels
_FLAT = 1e-6  # of a texture's variance: a smaller trace is rounding
_BATCH = 256  # regions whose samples are held at once


@dataclass(frozen=True)
class MaterialRule:
    """A region's material. With a `polarity` of 0 it is everything that is not flat or noise."""

    polarity: int
    is_noise: bool
    radius: float
    amplitude: float  # as in `Structure`
    noise: float  # the standard deviation of white noise
    step: float  # as in `Structure`
    sigma: tuple[float, ...]
    rho: tuple[float, ...]
    # The last three are heights in the relief, and 0 without a polarity.
    background: float = 0.0
    roughness: float = 0.0  # the background's standard deviation
    contrast: float = 0.0
    least_share: float = _FAINTEST  # of the contrast, that a peak of material must have

    def halo(self, spacing: tuple[float, ...]) -> Array:
        """The surroundings that its relief and its step need."""
        return np.maximum(
            self.relief(spacing).halo if self.polarity else 0, step_halo(spacing) * bool(self.step)
        )

    def relief(self, spacing: tuple[float, ...]) -> TopHat:
        return TopHat(self.polarity, math.ceil(self.radius), self.sigma, spacing)

    @property
    def is_grain(self) -> bool:
        """Whether it is a texture so fine that correlated noise would look the same."""
        return not (self.polarity or self.is_noise) and self.radius < _GRAIN

    @property
    def broad_rho(self) -> float:
        """A ρ that averages over neighbouring fibres, and over gaps in them."""
        return _rounded(max(1.3 * self.radius, 2 * max(self.sigma)))

    @property
    def strictness(self) -> float:
        """The power of a direction's clarity that is its weight: more, where σ blends fibres."""
        return min(max(_STRICT * max(self.sigma) / self.radius, 1), 4) if self.polarity else 2

    @property
    def faintest(self) -> float:
        """The height above the background that a peak of material must have."""
        clear_of_noise = min(_NOISE_MARGIN * self.roughness, 0.7 * self.contrast)
        return max(self.least_share * self.contrast, clear_of_noise)

    @property
    def saturation(self) -> float:
        """Where the relief is cut off, so that bright and faint material look alike."""
        return max(_SATURATION * self.contrast, 1.5 * _NOISE_MARGIN * self.roughness)

    def locate(self, heights: Array, peaks: Array) -> tuple[Array, Array]:
        """Which voxels of its relief are material, and which lie at the material's surface."""
        height, peak = (each - np.float32(self.background) for each in (heights, peaks))
        is_near = peak > self.faintest
        return is_near & (height > peak / 2), is_near & (np.abs(height - peak / 2) < peak / 4)

    def noise_floor(self, scales: Scales) -> float:
        """A trace that white noise does not reach, even by chance."""
        if self.is_noise:
            return np.inf
        widths = zip(scales.rho, scales.sigma, scales.spacing, strict=True)
        gradients = np.prod(
            [np.hypot(1, 1.4 * rho / max(sigma, side / 2)) for rho, sigma, side in widths]
        )
        chance = 1 + 6 * np.sqrt(2 / (gradients * len(scales.rho)))
        return float(chance * sum(scales.white_noise) * self.noise**2 + _FLAT * self.amplitude**2)


def split_material(material: str | Mask) -> tuple[str, Mask | None]:
    """The kind of material that a user has named, and the mask if one was given instead."""
    return (material, None) if isinstance(material, str) else ("auto", material)


def find_material(
    scan: Scan,
    material: str = "auto",
    progress: Progress | None = None,
    sigma: tuple[float, ...] | None = None,
    rho: tuple[float, ...] | None = None,
) -> MaterialRule:
    """The material of a whole scan."""
    progress = progress or Progress()
    scan = with_stats(replace(scan, labels=None), progress.part(0, 0.1))
    regions = find_regions(scan, progress.part(0.1, 0.2))
    return find_materials(scan, regions, material, sigma, rho, progress.part(0.2, 1))[0]


def find_materials(
    scan: Scan,
    regions: Sequence[Region],
    material: str,
    sigma: tuple[float, ...] | None,
    rho: tuple[float, ...] | None,
    progress: Progress,
) -> list[MaterialRule]:
    """Each region's, from that region and its surroundings alone. A scale of None is automatic."""
    MATERIAL.check("material", material)
    found, count = [], math.ceil(len(regions) / _BATCH)
    for index in range(count):
        batch, share = regions[index * _BATCH : (index + 1) * _BATCH], progress.share(index, count)
        textures = find_structures(scan, batch, share.part(0, 0.5))
        guesses = [_first_guess(each, material, sigma, scan.spacing) for each in textures]
        found += _with_heights(scan, batch, guesses, sigma is None, share.part(0.5, 1))
    return [replace(each, rho=rho or _automatic_rho(each)) for each in found]


def _total(smoothing: float, spacing: tuple[float, ...]) -> float:
    """σ for so much smoothing before the gradient, in steps of 9% so that regions can share it."""
    coarsest = max(spacing)
    sigma = math.hypot(max(smoothing, 0.45, _SIGMA_PER_SIDE * coarsest), STENCIL * coarsest)
    return _rounded(sigma)


def _rounded(scale: float) -> float:
    return round(2 ** (round(8 * math.log2(scale)) / 8), 2)


def _first_guess(
    texture: Structure, material: str, sigma: tuple[float, ...] | None, spacing: tuple[float, ...]
) -> MaterialRule:
    automatic = 0 if texture.is_object else texture.polarity
    polarity = {"auto": automatic, "bright": 1, "dark": -1, "all": 0}[material]
    smoothing = _SIGMA_PER_RADIUS * texture.radius
    if texture.amplitude:
        # White noise is smoothed until its gradients are no larger than the structure's.
        wanted = 1.3 * texture.amplitude / texture.radius
        while (
            smoothing < 0.7 * texture.radius
            and _noise_gradient(_total(smoothing, spacing), spacing) * texture.noise > wanted
        ):
            smoothing *= 1.09
    sigma = sigma or (_total(smoothing, spacing),) * len(spacing)
    polarity *= not texture.is_noise
    seen = texture.radius, texture.amplitude, texture.noise, texture.step
    return MaterialRule(polarity, texture.is_noise, *seen, sigma, sigma)


@lru_cache(maxsize=256)
def _noise_gradient(sigma: float, spacing: tuple[float, ...]) -> float:
    sigmas = (sigma,) * len(spacing)
    return math.sqrt(max(Scales(sigmas, sigmas, spacing).white_noise))


def _automatic_rho(material: MaterialRule) -> tuple[float, ...]:
    """A fibre needs gradients from all round it, and a texture from several fibres."""
    sigma = max(material.sigma)
    if material.is_noise:
        rho = 5 * sigma  # so that maps of it show no direction either
    elif material.polarity:
        unclear = _CLEAR * material.roughness / material.contrast if material.contrast else 1
        rho = max(_RHO_PER_RADIUS * material.radius, 0.9 * sigma, 1) * np.clip(unclear, 1, 3)
    else:
        rho = material.broad_rho
    return (_rounded(rho),) * len(material.sigma)


def _with_heights(
    scan: Scan,
    regions: Sequence[Region],
    found: list[MaterialRule],
    may_smooth: bool,
    progress: Progress,
) -> list[MaterialRule]:
    """Sample each relief. Where correlated noise is still too strong, raise σ and sample again."""
    waiting = [index for index, each in enumerate(found) if each.polarity]
    for attempt in range(3):
        shared = {k: (found[k].relief(scan.spacing), found[k].step) for k in waiting}
        planned = merged(
            Batch([regions[k]], tuple(found[k].halo(scan.spacing).tolist()), shared[k])
            for k in shared
        )
        share = progress.part(1 - 0.3**attempt, 1 - 0.3 ** (attempt + 1))
        samples, waiting = by_label(map_batches(scan, planned, _sample, share)), []
        for index in shared:
            each = found[index] = replace(found[index], **_levels(samples[regions[index].label]))
            sigma, limit = each.sigma[0], _total(0.8 * each.radius, scan.spacing)
            is_unclear = each.contrast < 0.8 * _CLEAR * each.roughness
            if may_smooth and is_unclear and attempt < 2 and sigma < limit:
                wider = min(_rounded(1.25 * sigma), limit)
                found[index] = replace(each, sigma=(wider,) * len(scan.shape))
                waiting.append(index)
    return found


def _sample(
    regions: Sequence[Region], shared: tuple[TopHat, float], piece: Piece
) -> dict[int, Array]:
    relief, step = shared
    heights, points = relief.heights(piece), {each.label: each.points(piece) for each in regions}
    if not step:
        return {label: heights[index] for label, index in points.items()}
    smoother = smoothed_for_steps(piece)
    return {k: heights[at][steepness(smoother, at, piece) < step] for k, at in points.items()}


def _levels(heights: Array) -> dict[str, Any]:
    """The background is the lowest peak of the histogram. Its lower flank holds noise alone."""
    top = float(np.quantile(heights, 0.9995))
    if top <= 0:
        return {}
    varied = heights[heights > 1e-4 * top]  # padding is flat, as a background without noise is
    counts, edges = np.histogram(varied, 64, (0, float(np.quantile(varied, 0.9))))
    density = ndimage.gaussian_filter1d(counts.astype(float), 2)
    is_peak = (density >= np.r_[density[1:], 0]) & (density > 0.3 * density.max())
    background = float(edges[np.argmax(is_peak)] + edges[1] / 2)
    below = background - varied[varied <= background]
    roughness = math.sqrt(np.mean(below**2)) if below.size else 0.0
    above = heights - background
    clear = above[above > min(_NOISE_MARGIN * roughness, np.quantile(above, 0.99))]
    if not clear.size:
        return {}
    clear = clear[clear >= 0.3 * np.quantile(clear, 0.95)]
    return {
        "background": background,
        "roughness": roughness,
        "contrast": float(np.quantile(clear, 0.8)),
    }
