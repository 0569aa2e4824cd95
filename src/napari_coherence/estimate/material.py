"""The rule that says which voxels are material. Grey values are normalised."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._checks import Spec
from .._typing import AnyArray, Array
from ..core import Scales
from ..execution import Scan
from ..volume import numpy_or_dask
from .canvas import OWN
from .levels import NOISE_MARGIN, Levels
from .outline import step_halo
from .structure import Structure
from .tophat import TopHat

Sides = tuple[float, ...]

MATERIALS = ("auto", "bright", "dark", "all")
FIBER_MATERIALS = MATERIALS[:3]
MATERIAL = Spec(choices=MATERIALS)
MORE = Spec(
    "Less or more",
    "Up to 1 for more material, and down to -1 for less. Default: 0.",
    low=-1,
    high=1,
)
#: The default of `min_contrast`, which gives the material of `measure`.
MIN_CONTRAST = 0.1

_FAINTEST = 1 / 3  # of the contrast; the haze around a bright fibre stays below it
_FAINTEST_TEXTURE = 0.1  # of a strong gradient; the noise that a filter leaves stays below it
_LUCK = (
    0.4  # of the roughness: how much a peak in 3-D raises the outline, as the best of many voxels
)
_REACH = 0.7  # by which share `more` moves the outline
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


class Cutoff(NamedTuple):
    """Where a rule's material ends. For the lines of `ragged`, each field is a column."""

    luck: Any
    faint: Any
    factor: Any
    least_peak: Any
    is_rest: Any

    def holds(self, heights: Array, peaks: Array) -> Array:
        """Which voxels are material: from half-way to the peak, or from a faint crest."""
        outline = np.minimum(peaks / 2 - self.luck, self.faint) * self.factor
        return np.not_equal((heights > outline) & (peaks > self.least_peak), self.is_rest > 0)


@dataclass(frozen=True)
class MaterialRule:
    """A region's. With a `polarity` of 0 the material is a texture: all that varies enough."""

    structure: Structure
    polarity: int
    sigma: Sides
    rho: Sides
    broad_rho: Sides  # one that spans a cross-section
    blur: Sides  # as for `TopHat`
    is_rest: bool = False  # whether the top-hat finds the other phase, and this is all the rest
    is_small: bool = False  # as its `Region` is
    levels: Levels = field(default_factory=Levels)
    fraction: float = 0.0  # of a sample of the region
    thick_radii: tuple[float, ...] = ()  # those from which some of the material is looked at anew
    unsure: float = 0.0  # the share of the material that a slightly other threshold would change
    is_in_air: bool = False
    histogram: tuple[Array, Array] = field(
        default=(np.zeros(0), np.zeros(1)), compare=False, repr=False
    )
    min_contrast: float = MIN_CONTRAST
    more: float = 0.0  # a user's wish for more material, up to 1, or for less, down to −1

    @property
    def contrast(self) -> float:
        return self.levels.contrast

    @property
    def roughness(self) -> float:
        return self.levels.roughness

    def scales(self, scan: Scan, broad: bool = False) -> Scales:
        rho = self.broad_rho if broad else self.rho
        return equal_channels(self.evened(self.sigma), rho, scan.spacing, scan.channels)

    @property
    def hat_polarity(self) -> int:
        """That of the phase that the top-hat finds."""
        return -self.polarity if self.is_rest else self.polarity

    def tophat(self, spacing: Sides) -> TopHat:
        radius, blur = math.ceil(self.structure.radius), tuple(map(round, self.blur))
        radius += radius % 2 * self.is_small  # even ones, so that more regions share a pass
        inside = None if self.structure.inside is None else OWN
        return _tophat(self.hat_polarity, radius, self.sigma, spacing, blur, inside)

    def halo(self, spacing: Sides) -> Array:
        """The surroundings that its top-hat or its step needs."""
        if self.polarity:
            return np.array(self.tophat(spacing).halo)
        return step_halo(spacing) * bool(self.structure.step)

    @property
    def cutoff(self) -> Cutoff:
        luck = _LUCK * (len(self.sigma) - 2) * self.roughness
        return Cutoff(
            luck, self.levels.faint, 1 - _REACH * self._lower, self.least_peak, self.is_rest
        )

    def evened(self, sigma: Sides) -> Sides:
        """A σ that also blurs each axis as much as the microscope has blurred the worst."""
        return (
            tuple(
                np.sqrt(np.square(sigma) + max(self.blur) ** 2 - np.square(self.blur))
                .round(2)
                .tolist()
            )
            if any(self.blur)
            else sigma
        )

    @property
    def _lower(self) -> float:
        return -self.more if self.is_rest else self.more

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
        if self.structure.ends:  # cutting it off would bring back the steps of its voxels
            return self.contrast
        return max(_SATURATION * self.contrast, 1.5 * NOISE_MARGIN * self.roughness)

    @property
    def threshold(self) -> float:
        """The height above the background at which the outline of usual material lies."""
        return min(self.contrast / 2, self.levels.faint) * (1 - _REACH * self._lower)

    @property
    def least_peak(self) -> float:
        """The height above the background that a peak of material must have."""
        share = _FAINTEST * math.sqrt(self.min_contrast / MIN_CONTRAST)
        least = max(share * self.contrast, self.levels.clutter)
        return least * 3**-self._lower if self.contrast else math.inf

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


_tophat = lru_cache(maxsize=256)(TopHat)  # regions share it, and what it has worked out


@lru_cache(maxsize=256)  # regions share their scales, and with them their kernels
def equal_channels(sigma: Sides, rho: Sides, spacing: Sides, channels: int) -> Scales:
    return Scales(sigma, rho, spacing, (1 / channels,) * channels)
