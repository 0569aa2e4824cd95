"""A straight axis, and the hoop and radial directions around it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._typing import Array
from ..volume import Volume

_SAME = 1e-6  # voxels


@dataclass(frozen=True)
class CentralAxis:
    """In a space of two or three dimensions. In two, the `direction` is 0: it leads out of them.

    `to_hoop` is the cross product with the direction, as a matrix. x, y and z are right-handed.
    """

    origin: Array
    direction: Array
    to_hoop: Array

    @classmethod
    def of(cls, points: Array, steps: Array) -> Self:
        """Through `axis_points`. The columns of `steps` are a voxel's sides in that space."""
        origin = steps @ points[0]
        if len(steps) == 2:
            return cls(origin, np.zeros(2), np.array([[0.0, 1.0], [-1.0, 0.0]]))
        if len(points) == 2:
            direction = steps @ (points[1] - points[0])
        else:  # a single slice in the world
            direction = np.cross(*steps.T)
            direction *= np.sign(direction[np.abs(direction).argmax()])
        direction = direction / np.linalg.norm(direction)
        # Vectors are stored as z, y, x, which reverses the order of a cross product.
        return cls(origin, direction, np.cross(np.eye(3), direction).T)

    def offsets(self, steps: Array, points: Array) -> Array:
        """From the axis to each of the voxel indices `(m, n)`, at right angles to the axis."""
        across = np.eye(len(steps)) - np.outer(self.direction, self.direction)
        offsets = product(across @ steps, points)
        offsets -= (across @ self.origin).astype(np.float32)[:, None]
        return offsets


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
    if ndim == 3 and np.abs(points[1] - points[0]).max() < _SAME:
        raise ValueError(
            "the two points of around are the same, so they give no axis; move one along it"
        )
    return points


def product(matrix: Array, vectors: Array) -> Array:
    """`matrix @ vectors` in float32, on the calling thread alone."""
    return np.einsum("ij,jn->in", matrix.astype(np.float32), vectors)


def dot(first: Array, second: Array) -> Array:
    """Of each pair of columns."""
    return np.einsum("in,in->n", first, second)
