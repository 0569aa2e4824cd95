"""How far it is from a point to the outline, along rays through the coded field."""

import math
from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from ...core.jit import inline, kernel
from .field import HEIGHTS, MATERIAL, SOLID

_STEP = 0.5  # finest voxel sides
_OUTSIDE = 3  # steps beyond the material, after which a height that has not fallen is haze


@dataclass(frozen=True, eq=False)
class Rays:
    """Points have three coordinates, in finest voxel sides from the first voxel's centre.

    A ray that meets a wall or the border first gives the distance to that, with a minus sign.
    """

    field: Array
    sides: Array  # three
    blur: Array  # how much more each axis has than the sharpest (FWHM)
    ndim: int

    @property
    def last(self) -> Array:
        """The last voxel's indices."""
        return np.subtract(self.field.shape, 3)

    def to_surface(self, points: Array, directions: Array, limits: Array) -> Array:
        """That of the mask. `directions` are `(points, rays, 3)`, or the same for all points."""
        return self._cast(SOLID, points, directions, np.full(len(points), 0.5), limits)

    def to_level(self, points: Array, directions: Array, levels: Array, limits: Array) -> Array:
        """To where the height falls to each point's level."""
        return self._cast(HEIGHTS, points, directions, levels, limits)

    def heights(self, points: Array) -> Array:
        return self._sampled(HEIGHTS, points)

    def is_inside(self, points: Array) -> Array:
        return self._sampled(SOLID, points) >= 0.5

    def resolution(self, directions: Array) -> Array:
        """The size of the finest detail along unit vectors: a voxel, and the blur."""
        return np.sqrt(np.square(directions) @ (np.square(self.sides) + np.square(self.blur)))

    def _sampled(self, table: Array, points: Array) -> Array:
        values = np.empty(len(points))
        _sample(self.field, table, np.ascontiguousarray(points / self.sides + 1), values)
        return values

    def _cast(
        self, table: Array, points: Array, directions: Array, levels: Array, limits: Array
    ) -> Array:
        steps = np.array(_STEP * directions / self.sides, ndmin=3, order="C")
        starts = np.ascontiguousarray(points / self.sides + 1)
        reaches = np.empty((len(points), steps.shape[1]))
        _march(self.field, table, starts, steps, np.array(levels), limits / _STEP, reaches)
        return _STEP * reaches


@kernel
def _sample(field: Array, table: Array, points: Array, out: Array) -> None:
    for k in range(len(points)):
        out[k] = _value(field, table, points[k, 0], points[k, 1], points[k, 2])


@kernel
def _march(
    field: Array, table: Array, starts: Array, steps: Array, levels: Array, most: Array, out: Array
) -> None:
    """The number of steps to the level, or to a wall."""
    for k in range(len(starts)):
        z, y, x, level = starts[k, 0], starts[k, 1], starts[k, 2], levels[k]
        first = _value(field, table, z, y, x)
        for ray in range(steps.shape[1]):
            step, count, outside, before, value = steps[k % len(steps), ray], 0, 0, first, first
            while value > level and count < most[k] and outside < _OUTSIDE:
                count, before = count + 1, value
                c, b, a = z + count * step[0], y + count * step[1], x + count * step[2]
                value = _value(field, table, c, b, a)
                if value > level and field[int(c + 0.5), int(b + 0.5), int(a + 0.5)] < MATERIAL:
                    outside += 1
            if math.isnan(value):
                out[k, ray] = -max(count - 0.5, 0.01)
            elif value <= level < before:
                out[k, ray] = count - (level - value) / (before - value)
            else:
                out[k, ray] = count


@inline
def _value(field: Array, table: Array, z: float, y: float, x: float) -> float:
    """Interpolated between open voxels; NaN where the nearest is a wall."""
    depth, height, width = field.shape
    if not (0 <= z < depth - 1 and 0 <= y < height - 1 and 0 <= x < width - 1):
        return math.nan
    if math.isnan(table[field[int(z + 0.5), int(y + 0.5), int(x + 0.5)]]):
        return math.nan
    total = weights = 0.0
    for k in range(int(z), int(z) + 2):
        for j in range(int(y), int(y) + 2):
            across = (1 - abs(z - k)) * (1 - abs(y - j))
            for i in range(int(x), int(x) + 2):
                value = table[field[k, j, i]]
                if not math.isnan(value):
                    weight = across * (1 - abs(x - i))
                    total, weights = total + weight * value, weights + weight
    return total / weights
