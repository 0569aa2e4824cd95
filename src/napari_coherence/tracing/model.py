"""What the fibres of an image are like, and the settings that follow from that."""

import math
from dataclasses import dataclass

import numpy as np

from ..core.tracking import Tracker, Vector

_SIGNAL_TO_NOISE = 25  # after smoothing; an edge is then good to a tenth of a voxel
_FAINTEST = 0.25  # of the usual contrast
_BLURRED_ENDS = 1.5  # voxels
_UNEVEN = 0.07, 0.27  # from what noise and neighbours do to even fibres, to a beaded stain
_MOST_AGILE = 0.8


@dataclass(frozen=True)
class FiberModel:
    """Lengths are in finest voxel sides, and grey values are normalised.

    Blur draws a cross-section out along an axis. So that axis is shortened by its `stretch`, in the
    `spacing` and in all lines, and there the fibres are round again.
    """

    spacing: tuple[float, ...]
    polarity: int
    contrast: float
    noise: float
    noisiness: float  # the noise over the contrast before smoothing, which lowers that
    radius: float
    spread: float  # the standard deviation of the radius between fibres
    roughness: float  # that of a fibre's edge about a circle
    curvature: float
    level: float = 0.0  # the grey value of a usual edge, above the image's median
    irregularity: float = 0.0  # the part of a usual edge's deviation that is not noise
    unevenness: float = 0.0  # by which share the brightness changes along two diameters of length
    stretch: Vector = (1.0, 1.0, 1.0)
    tube_radius: float = 0.0  # if not 0, the fibres are the lumina of hollow tubes of that radius

    @property
    def sides(self) -> Vector:
        """The spacing, with a 2-D image as a single plane."""
        z, y, x = (1.0, *map(float, self.spacing))[-3:]
        return z, y, x

    @property
    def step(self) -> float:
        """The distance between a line's points."""
        return self.radius / 2

    @property
    def smoothing(self) -> float:
        """As little as the noise allows, since smoothing merges neighbours."""
        voxels = (_SIGNAL_TO_NOISE * self.noisiness) ** 2 * math.prod(self.spacing)
        needed = voxels ** (1 / len(self.spacing)) / math.sqrt(4 * math.pi)
        return max(min(needed, 0.5 * self.radius), 0.2 * self.radius, 0.5)

    @property
    def separation(self) -> float:
        """Centre lines that run closer than this cannot be told apart."""
        return min(max(4 * self.roughness, 0.35 * self.radius), self.radius)

    @property
    def flatness(self) -> float:
        """How far apart two lines can lie within one flat fibre.

        An ellipse whose edge deviates by e holds two circles about 6e apart, and the flattest
        fibres deviate more than twice as much as most.
        """
        return 14 * self.irregularity

    @property
    def distinct(self) -> float:
        """Lines that never get farther apart than this are taken for one flat fibre."""
        return min(self.separation + self.flatness, 1.5 * self.radius)

    @property
    def is_packed(self) -> bool:
        """Whether the fibres fill so much of the image that its median is not the background."""
        return self.level < 0.35 * self.contrast

    @property
    def shortest(self) -> float:
        """Anything shorter than two diameters is a particle, and has no direction to follow."""
        return 4 * self.radius

    @property
    def longest_gap(self) -> float:
        """A fibre may fall to the background for so long: a radius, and the blur of its ends."""
        return self.radius + _BLURRED_ENDS

    @property
    def agility(self) -> float:
        """How fast the fibre's brightness is followed, even where neighbours may be changing it."""
        return float(np.interp(self.unevenness, _UNEVEN, (0, _MOST_AGILE)))

    def noise_after(self, sigma: float) -> float:
        """The standard deviation of the noise after Gaussian smoothing."""
        voxels = math.prod(max(math.sqrt(4 * math.pi) * sigma / side, 1) for side in self.spacing)
        return self.noise / math.sqrt(voxels)

    @property
    def tracker(self) -> Tracker:
        """The settings of the kernels."""
        # An uneven fibre has dim stretches, which must not end it.
        share = _FAINTEST / (1 + self.agility)
        faintest = max(share * self.contrast, 4 * self.noise_after(self.smoothing))
        shape = self.step, self.roughness, self.irregularity, self.curvature
        step, roughness, irregularity, curvature = map(float, shape)
        grey = float(faintest), self.agility, bool(self.tube_radius)
        return Tracker(self.sides, step, roughness, irregularity, curvature, *grey)
