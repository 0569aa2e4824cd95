"""Vectors of three numbers, for kernels that take one voxel at a time."""

from typing import Any, TypeAlias

import numpy as np

from .grid import Array
from .jit import inline

Vector: TypeAlias = tuple[Any, Any, Any]


def solid(vectors: Array) -> Array:
    """Columns of two or three numbers, with three rows as the kernels take them."""
    if len(vectors) == 2:
        vectors = np.vstack([np.zeros_like(vectors[0]), vectors])
    return np.require(vectors, np.float32, ("C", "W"))


@inline
def column(vectors: Array, n: int) -> Vector:
    return vectors[0, n], vectors[1, n], vectors[2, n]


@inline
def dot(a: Vector, b: Vector) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def plus(a: Vector, factor: np.float32, b: Vector) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inline
def times(matrix: Array, z: float, y: float, x: float) -> Vector:
    a, b, c = np.float32(z), np.float32(y), np.float32(x)
    return (
        matrix[0, 0] * a + matrix[0, 1] * b + matrix[0, 2] * c,
        matrix[1, 0] * a + matrix[1, 1] * b + matrix[1, 2] * c,
        matrix[2, 0] * a + matrix[2, 1] * b + matrix[2, 2] * c,
    )
