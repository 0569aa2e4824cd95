"""The rule that says which voxels are material. Grey values are normalised.

The maps, the lines and the measurements all take their voxels from `MaterialMask`.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._checks import Spec
from .._typing import AnyArray, Array, Box
from ..core import Scales
from ..execution import Piece, Scan
from ..volume import numpy_or_dask
from .outline import smoothed_for_steps, steepness, step_halo
from .structure import Structure
from .tophat import TopHat

Sides = tuple[float, ...]

MATERIALS = ("auto", "bright", "dark", "all")
FIBER_MATERIALS = MATERIALS[:3]
MATERIAL = Spec(choices=MATERIALS)
#: The default of `min_contrast`, which gives the material of `measure`.
MIN_CONTRAST = 0.1
NOISE_MARGIN = 4  # standard deviations

_FAINTEST = 1 / 3  # of the contrast; the haze around a bright fibre stays below it
_FAINTEST_TEXTURE = 0.1  # of a strong gradient; the noise that a filter leaves stays below it
_SATURATION = 0.45  # of the contrast
_STRICT = 4.5  # the strictness where σ equals the radius
_ROUNDING = 1e-7  # of a strong trace
_GRAIN = 1.3  # voxels


def kind_of(material: object) -> str:
    """The kind of material that a user has named; "auto" beside a mask of it."""
    return material if isinstance(material, str) else "auto"


def mask_of(material: Any) -> Any:
    """What `TimeSeries` takes for a user's material: None for a kind, or a mask, or its finder."""
    if isinstance(material, str):
        return None
    if isinstance(material, Real) and not isinstance(material, bool):
        return GreyRange(float(material), math.inf)
    if isinstance(material, tuple | list) and all(isinstance(each, Real) for each in material):
        if len(material) != 2:
            raise ValueError(f"a range of grey values is a pair (low, high); got {material!r}")
        return GreyRange(*map(float, material))
    return material


@dataclass(frozen=True)
class GreyRange:
    """Finds the voxels from `low` to `high`, both included, in the mean of the channels."""

    low: float
    high: float

    def __post_init__(self) -> None:
        if not self.low <= self.high:
            raise ValueError(
                f"material needs a range from low to high; got ({self.low:g}, {self.high:g})"
            )

    def __call__(self, scan: Scan) -> AnyArray:
        values = numpy_or_dask(scan.values)
        grey = values[0] if scan.channels == 1 else values.mean(axis=0)
        return (grey >= self.low) & (grey <= self.high)


@dataclass(frozen=True)
class MaterialRule:
    """A region's. With a `polarity` of 0 the material is a texture: all that varies enough."""

    structure: Structure
    polarity: int
    sigma: Sides
    rho: Sides
    # These three are heights in the top-hat, and 0 for a texture.
    background: float = 0.0
    roughness: float = 0.0  # the background's standard deviation
    contrast: float = 0.0
    min_contrast: float = MIN_CONTRAST
    more: float = 0.0  # a user's wish for more material, up to 1, or for less, down to −1

    def scales(self, scan: Scan) -> Scales:
        return equal_channels(self.sigma, self.rho, scan.spacing, scan.channels)

    def tophat(self, spacing: Sides) -> TopHat:
        return TopHat(self.polarity, math.ceil(self.structure.radius), self.sigma, spacing)

    def halo(self, spacing: Sides) -> Array:
        """The surroundings that its top-hat and its step need."""
        halo = np.array(self.tophat(spacing).halo if self.polarity else (0,) * len(spacing))
        return np.maximum(halo, step_halo(spacing)) if self.structure.step else halo

    @property
    def is_grain(self) -> bool:
        """Whether it is a texture so fine that correlated noise would look the same."""
        return not (self.polarity or self.structure.is_noise) and self.structure.radius < _GRAIN

    @property
    def strictness(self) -> float:
        """The power of a direction's clarity that is its weight: more, where σ blends fibres."""
        if not self.polarity:
            return 2
        return min(max(_STRICT * max(self.sigma) / self.structure.radius, 1), 4)

    @property
    def saturation(self) -> float:
        """Where the top-hat is cut off, so that bright and faint material look alike."""
        return max(_SATURATION * self.contrast, 1.5 * NOISE_MARGIN * self.roughness)

    @property
    def threshold(self) -> float:
        """The height above the background at which the outline of usual material lies."""
        return self.contrast * (0.5 - 0.35 * self.more)

    @property
    def histogram(self) -> tuple[Array, Array]:
        """Counts of heights above the background, and the bins' edges. A texture has no counts."""
        return np.arange(64.0 if self.polarity else 0)[::-1], np.linspace(0, self.contrast, 65)

    @property
    def least_peak(self) -> float:
        """The height above the background that a peak of material must have."""
        share = _FAINTEST * math.sqrt(self.min_contrast / MIN_CONTRAST)
        return max(share * self.contrast, min(NOISE_MARGIN * self.roughness, 0.7 * self.contrast))

    def least_trace(self, scan: Scan) -> float:
        """That which a texture must have. White noise does not reach it, even by chance."""
        if self.structure.is_noise:
            return np.inf
        widths = zip(self.rho, self.sigma, scan.spacing, strict=True)
        averaged = math.prod(math.hypot(1, 1.4 * rho / max(s, h / 2)) for rho, s, h in widths)
        chance = 1 + 6 * math.sqrt(2 / (averaged * len(self.rho)))
        noise = chance * sum(self.scales(scan).white_noise) * self.structure.noise**2
        share = np.interp(self.min_contrast, (0, MIN_CONTRAST, 1), (0, _FAINTEST_TEXTURE**2, 1))
        return float(max(noise, max(share, _ROUNDING) * (10 * self.structure.slope) ** 2))


@lru_cache(maxsize=256)  # regions share their scales, and with them their kernels
def equal_channels(sigma: Sides, rho: Sides, spacing: Sides, channels: int) -> Scales:
    return Scales(sigma, rho, spacing, (1 / channels,) * channels)


class MaterialVoxels(NamedTuple):
    """Masks of the material, of the part of it that has a direction, and of its surface."""

    material: Array
    measured: Array
    surface: Array


class MaterialMask:
    """A rule at work on a piece. With a polarity it needs its top-hat's heights and peaks."""

    def __init__(
        self, rule: MaterialRule, piece: Piece, tophat: tuple[Array, Array] | None
    ) -> None:
        self.rule, self.piece, self.tophat = rule, piece, tophat
        self._smoother = smoothed_for_steps(piece) if rule.structure.step else None

    def voxels(self, index: Box, counted: Array, is_textured: Array | None) -> MaterialVoxels:
        """Among the `counted` at `index`. A texture is where the trace is above `least_trace`."""
        if self.tophat is None:
            inside = surface = counted & is_textured
        else:
            height, peak = (each[index] - np.float32(self.rule.background) for each in self.tophat)
            is_near = counted & (peak > self.rule.least_peak)
            inside = is_near & (height > peak * (0.5 - 0.35 * self.rule.more))
            surface = is_near & (np.abs(height - peak / 2) < peak / 4)
        if self._smoother is not None:
            is_calm = inside | surface
            at = tuple(k + side.start for k, side in zip(is_calm.nonzero(), index, strict=True))
            is_calm[is_calm] = steepness(self._smoother, at, self.piece) < self.rule.structure.step
            inside, surface = inside & is_calm, surface & is_calm
        if (given := given_material(self.piece, index, counted)) is None:
            return MaterialVoxels(inside, inside, surface)
        return MaterialVoxels(given, given if self.rule.polarity else given & inside, surface)


def given_material(piece: Piece, index: Box, counted: Array) -> Array | None:
    """A user's mask of the material, which takes the place of the rule's."""
    given = piece.scan.material
    return None if given is None else counted & np.asarray(given)[index].astype(bool)
