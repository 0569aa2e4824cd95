"""Differences of an image at some of its voxels."""

import math
from collections.abc import Sequence

import numpy as np

from .._typing import Array


class Stencil:
    """The values around some points. Beyond the border, they are those at the border."""

    def __init__(self, values: Array, points: Sequence[Array]) -> None:
        """The values may be a view with gaps, but not a reversed one."""
        self._shape, self._points = values.shape, points
        self._strides = [stride // values.itemsize for stride in values.strides]
        extent = 1 + int(np.dot(np.subtract(values.shape, 1), self._strides))
        self._flat = np.lib.stride_tricks.as_strided(values, (extent,), (values.itemsize,))
        self._centres = sum(map(np.multiply, points, self._strides))

    def step(self, axis: int, shift: int) -> Array:
        """For `at`: a move by so many voxels along an axis."""
        line = self._points[axis]
        return (np.clip(line + shift, 0, self._shape[axis] - 1) - line) * self._strides[axis]

    def at(self, *steps: Array) -> Array:
        return self._flat.take(sum(steps, self._centres))

    def detail(self) -> Array:
        """`noise.white.second_difference`, in a fraction of its time."""
        axes = [axis for axis, length in enumerate(self._shape) if length >= 3]
        corners = self._centres
        for axis in axes:
            line = self._points[axis]
            first = np.clip(line - 1, 0, self._shape[axis] - 3)
            corners = corners + (first - line) * self._strides[axis]

        def along(axes: list[int], offset: int) -> Array:
            if not axes:
                return self._flat[offset:].take(corners)
            a, b, c = (along(axes[1:], offset + k * self._strides[axes[0]]) for k in range(3))
            return (a - b) + (c - b)

        return along(axes, 0) / np.float32(math.sqrt(6) ** len(axes))
