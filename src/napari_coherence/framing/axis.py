"""A straight axis, and the hoop and radial directions around it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._typing import Array
from ..core.jit import inline, kernel
from ..core.vectors import Vector, column, cross, dot, plus, solid, times
from ..volume import Volume

_SAME, _FARTHEST = 1e-6, 1e6  # voxels
_ON_AXIS = 0.75  # finest voxel sides: it takes in the four voxels around an axis between them
_POLE = 0.1  # the sine of the angle between a normal and the axis, below which there is no hoop


@dataclass(frozen=True)
class CentralAxis:
    """All has three axes here. A 2-D image has one voxel along the first, where its axis points.

    The columns of `across` are a voxel's sides, and then the first voxel, as seen along the axis.
    """

    direction: Array
    across: Array

    @classmethod
    def of(cls, points: Array, steps: Array) -> Self:
        """Through `axis_points`. The columns of `steps` are a voxel's sides."""
        steps, first = solid(solid(steps).T).T, solid(points.T)[:, 0]
        if len(points) == 2:
            direction = steps @ (points[1] - points[0])
        else:
            direction = np.cross(*steps.T[1:].astype(float))
            direction *= np.sign(direction[np.abs(direction).argmax()])
        direction = direction / np.linalg.norm(direction)
        across = steps - np.outer(direction, direction @ steps)
        return cls(solid(direction[:, None]), solid(np.c_[across, -across @ first]))

    def offsets(self, points: Array) -> Array:
        """From the axis to each of the voxel indices `(m, n)`, at right angles to it."""
        return self.across[:, :3] @ solid(points) + self.across[:, 3:]

    def radii(self, points: Array) -> Array:
        found = np.empty(points.shape[1], np.float32)
        _radii(self.across, solid(points), found)
        return found

    def resolve(self, points: Array, vectors: Array, normals: Array | None) -> Array:
        """The axial, hoop and radial components of unit vectors, and the radii.

        A surface's `normals` are the radial directions, if they are given. All components are 0
        where there is no hoop direction.
        """
        found, has_normals = np.empty((4, points.shape[1]), np.float32), normals is not None
        points, vectors = solid(points), solid(vectors)
        normals = vectors if normals is None else normals
        _resolve(self.across, self.direction, points, vectors, normals, has_normals, found)
        return found


def axis_points(around: Any, volume: Volume) -> Array:
    """A user's `around` as indices of a scan: two points in 3-D, and one in 2-D."""
    lone, ndim = volume.lone_axis, len(volume.spacing) - (volume.lone_axis is not None)
    try:
        points = np.array(around, float, ndmin=2)
    except (TypeError, ValueError):
        points = np.array(np.nan)
    if lone is not None and points.shape[1:] == (3,):
        points = np.unique(np.delete(points, lone, axis=1), axis=0)
    if points.shape != (ndim - 1, ndim) or not np.isfinite(points).all():
        wanted = "two points (z, y, x) on the axis" if ndim == 3 else "one centre (y, x)"
        got = around.tolist() if isinstance(around, np.ndarray) else around
        raise ValueError(f"around must be {wanted} for a {ndim}-D image; got {got!r}")
    if np.abs(points).max() > _FARTHEST:
        raise ValueError("around lies over a million voxels away; give its points in voxel indices")
    if ndim == 3 and np.abs(points[1] - points[0]).max() < _SAME:
        raise ValueError(
            "the two points of around are the same, so they give no axis; move one along it"
        )
    return points


@inline
def _offset(across: Array, points: Array, n: int) -> Vector:
    z, y, x = column(points, n)
    return plus(times(across, z, y, x), np.float32(1), column(across, 3))


@kernel
def _radii(across: Array, points: Array, found: Array) -> None:
    for n in range(len(found)):
        offset = _offset(across, points, n)
        found[n] = np.sqrt(dot(offset, offset))


@kernel
def _resolve(
    across: Array,
    direction: Array,
    points: Array,
    vectors: Array,
    normals: Array,
    has_normals: bool,
    found: Array,
) -> None:
    axis, zero, one = column(direction, 0), np.float32(0), np.float32(1)
    for n in range(points.shape[1]):
        offset, vector = _offset(across, points, n), column(vectors, n)
        radius = np.sqrt(dot(offset, offset))
        radial = column(normals, n) if has_normals else offset
        scale = np.copysign(one, dot(radial, offset)) if has_normals else one / radius
        outward, tilt = scale * dot(radial, vector), scale * dot(radial, axis)
        # The surface may lean towards the axis. The axial direction then leans with it.
        length = np.sqrt(one - tilt * tilt)
        is_defined = radius > _ON_AXIS and length > _POLE
        # x, y and z are right-handed, and their reverse order reverses a cross product.
        hoop = scale * dot(cross(radial, axis), vector)
        found[0, n] = (dot(axis, vector) - tilt * outward) / length if is_defined else zero
        found[1, n] = hoop / length if is_defined else zero
        found[2, n] = outward if is_defined else zero
        found[3, n] = radius
