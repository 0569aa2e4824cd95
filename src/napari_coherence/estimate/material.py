"""The rule that says which voxels are material. Grey values are normalised.

The maps, the lines and the measurements all take their voxels from `MaterialMask`.
"""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._checks import Spec
from .._typing import AnyArray, Array, Box
from ..core import Progress, Scales
from ..execution import Piece, Scan, map_tiles, whole
from ..volume import numpy_or_dask
from .levels import NOISE_MARGIN, Levels
from .outline import smoothed_for_steps, steepness, step_halo
from .regions import members
from .structure import Structure
from .tophat import Relief, TopHat, grey_values

Sides = tuple[float, ...]

MATERIALS = ("auto", "bright", "dark", "all")
FIBER_MATERIALS = MATERIALS[:3]
MATERIAL = Spec(choices=MATERIALS)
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

    def tophat(self, spacing: Sides) -> TopHat:
        radius = math.ceil(self.structure.radius)
        polarity = -self.polarity if self.is_rest else self.polarity
        return TopHat(
            polarity,
            radius,
            self.sigma,
            spacing,
            tuple(map(round, self.blur)),
            self.structure.inside,
        )

    def halo(self, spacing: Sides) -> Array:
        """The surroundings that its top-hat or its step needs."""
        if self.polarity:
            return np.array(self.tophat(spacing).halo)
        return step_halo(spacing) * bool(self.structure.step)

    def outline(self, peaks: Array) -> Array:
        """Its height: half-way to the peak, but no higher than a faint crest is."""
        half = peaks / 2 - np.float32(_LUCK * (len(self.sigma) - 2) * self.roughness)
        return np.minimum(half, self.levels.faint) * np.float32(1 - _REACH * self._lower)

    def holds(self, heights: Array, peaks: Array) -> Array:
        """Which voxels are material."""
        return ((heights > self.outline(peaks)) & (peaks > self.least_peak)) != self.is_rest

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


@lru_cache(maxsize=256)  # regions share their scales, and with them their kernels
def equal_channels(sigma: Sides, rho: Sides, spacing: Sides, channels: int) -> Scales:
    return Scales(sigma, rho, spacing, (1 / channels,) * channels)


class MaterialVoxels(NamedTuple):
    """Masks of the material, of the part of it that has a direction, and of where its surface is near."""

    material: Array
    measured: Array
    surface: Array


class MaterialMask:
    """A rule at work on a piece. With a polarity it needs the piece's `relief`."""

    def __init__(self, rule: MaterialRule, piece: Piece, relief: Relief | None) -> None:
        self.rule, self.piece = rule, piece
        self._smoother = smoothed_for_steps(piece) if rule.structure.step and not relief else None
        if relief:
            self.heights, self._peaks = rule.levels.heights(relief, piece.outer)

    def solid(self) -> Array:
        """The material that has a polarity, in all of the piece."""
        everywhere = whole(self.piece.scan.shape)
        counted = members(self.piece, None, everywhere)
        given = given_material(self.piece, everywhere, counted)
        return self._inside(everywhere) & (counted if given is None else given)

    def voxels(self, index: Box, counted: Array, is_textured: Array) -> MaterialVoxels:
        """Among the `counted` at `index`. A texture is where the trace is above `least_trace`."""
        rule = self.rule
        if rule.polarity:
            inside, surface = counted & self._inside(index), counted
            if rule.structure.ends is None:
                surface = counted & (self._peaks[index] > rule.least_peak)
        else:
            inside = surface = counted & is_textured
        if self._smoother is not None:
            at = tuple(k + side.start for k, side in zip(inside.nonzero(), index, strict=True))
            inside[inside] = steepness(self._smoother, at, self.piece) < rule.structure.step
        if (given := given_material(self.piece, index, counted)) is None:
            return MaterialVoxels(inside, inside, surface)
        measured = given if rule.polarity else given & inside
        return MaterialVoxels(given, measured, surface)

    def _inside(self, index: Box) -> Array:
        if (ends := self.rule.structure.ends) is None:
            return self.rule.holds(self.heights[index], self._peaks[index])
        part = replace(self.piece, scan=self.piece.scan.crop(index))
        return (grey_values(part) > sum(ends) / 2) == (self.rule.polarity > 0)


def relief_of(tophat: TopHat, piece: Piece) -> Relief:
    return tophat.relief(piece, tophat.smoothed(piece).values())[0]


def why_empty(scan: Scan) -> str:
    assert scan.stats is not None
    low, high = np.mean(scan.stats.bounds, axis=0)
    return (
        "material is empty: its mask or its range of grey values selects no voxel that is "
        f"measured. The image's values run from {low:g} to {high:g}"
    )


def given_polarity(scan: Scan, progress: Progress) -> int | None:
    """1 or −1 if a user's material is clearly brighter or darker than the rest; None if empty."""
    parts = map_tiles(scan, _moments_by_material, scan.voxels_at_once(), progress)
    counts, sums, squares = np.sum(parts, axis=0)
    if not counts.all():
        return 0 if counts[1] else None
    rest, own = means = sums / counts
    deviation = math.sqrt(max(np.mean(squares / counts - means**2), 0))
    return int(np.sign(own - rest)) * int(abs(own - rest) > deviation)


def _moments_by_material(piece: Piece) -> Array:
    everywhere, grey = whole(piece.scan.shape), grey_values(piece)
    counted = members(piece, None, everywhere)
    given = counted & np.asarray(piece.scan.material).astype(bool)
    parts = grey[counted & ~given], grey[given]
    return np.transpose(
        [(v.size, v.sum(dtype=float), np.square(v).sum(dtype=float)) for v in parts]
    )


def given_material(piece: Piece, index: Box, counted: Array) -> Array | None:
    """A user's mask of the material, which takes the place of the rule's."""
    given = piece.scan.material
    return None if given is None else counted & np.asarray(given)[index].astype(bool)
