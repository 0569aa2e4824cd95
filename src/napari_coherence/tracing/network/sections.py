"""The cross-sections along a line: their centres and their radii; and where the tube ends."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from ..._typing import Array
from .rays import Rays

_WIDTHS = 8  # of a cross-section in 3-D, evenly spread around it
_RUN = 7  # points, over which a median steadies what varies slowly along a line
_REACH = 2.5  # radii of the largest ball, up to which a cross-section belongs to its tube
_BLURRED = 1.2  # radii of blur, at which the width along a direction counts half
_RING = 0.7  # of the radius: where the shape of an end is felt
_ROUND_DROP = 1 - np.sqrt(1 - _RING**2)  # of the radius, by which a round end falls back there


@dataclass(frozen=True, eq=False)
class Sections:
    """Outlines lie at half the height of the line."""

    rays: Rays
    is_grey: bool  # a long voxel averages grey values, but it does not widen a mask

    @cached_property
    def blur(self) -> Array:
        """How much more each axis has than the sharpest (FWHM)."""
        sides = self.rays.sides if self.is_grey else 1
        return np.sqrt(self.rays.blur**2 + sides**2 - 1)

    def centred(self, points: Array, radii: Array) -> tuple[Array, Array]:
        """The points, moved across the line to the middle but for its ends; and the least radii."""
        directions, reaches = self._cast(points, radii)
        ahead, behind = np.split(reaches, 2, axis=1)
        offsets = np.where((ahead > 0) & (behind > 0), ahead - behind, 0) / 2
        offsets = offsets.clip(-radii[:, None], radii[:, None]) * (self.rays.ndim - 1)
        shifts = np.mean(offsets[..., None] * directions[:, : ahead.shape[1]], axis=1)
        shifts[[0, -1]] = 0
        least = np.min(np.abs(ahead) + np.abs(behind), axis=1) / 2
        return points + shifts, np.maximum(steadied(least), radii.min())

    def radii(self, points: Array, rough: Array) -> Array:
        """Half the median width, in which the sharpest directions count most."""
        directions, reaches = self._cast(points, rough)
        ahead, behind = np.split(reaches, 2, axis=1)
        widths = np.abs(ahead) + np.abs(behind)
        blurs = np.square(directions[:, : ahead.shape[1]]) @ np.square(self.blur)
        weights = 1 / (1 + (blurs / np.square(_BLURRED * rough[:, None])) ** 2)
        weights *= np.where((ahead > 0) & (behind > 0), 1, 1e-6)  # cut by the border
        order = np.argsort(widths, axis=1)
        widths, weights = (np.take_along_axis(each, order, 1) for each in (widths, weights))
        # The mean of the middle half is as robust as the median, and varies less.
        stops = np.cumsum(weights, axis=1) / weights.sum(axis=1, keepdims=True)
        shares = np.diff(stops.clip(0.25, 0.75), prepend=0.25) / 0.5
        return steadied(np.sum(shares * widths, axis=1) / 2)

    def flatness(self, path: Array) -> Array:
        """At each point, the largest width over the least, as far as blur does not explain it."""
        directions, reaches = self._cast(path[:, :3], path[:, 3])
        widths = np.add(*np.split(np.abs(reaches), 2, axis=1))
        spread = self.rays.resolution(directions[:, : widths.shape[1]])
        return np.max(widths / np.hypot(widths.min(axis=1, keepdims=True), spread), axis=1)

    def end(self, point: Array, direction: Array, radius: float) -> tuple[float, bool]:
        """How far ahead a tube ends, and whether that is at a wall or the border.

        A flat end lies in its face, and a round one at the centre of its cap.
        """
        ring = _RING * radius * self._fans(direction[None])[0]
        starts = point + np.r_[np.zeros((1, 3)), ring]
        levels = np.full(len(starts), self.rays.heights(point[None])[0] / 2)
        limits = np.full(len(starts), 2 * _REACH * radius + self.rays.sides.max())
        axial, *others = self.rays.to_level(starts, direction, levels, limits)[:, 0]
        if axial < 0:
            return -axial, True
        return axial - np.clip((axial - np.median(np.abs(others))) / _ROUND_DROP, 0, radius), False

    def _cast(self, points: Array, radii: Array) -> tuple[Array, Array]:
        directions = self._fans(unit(np.gradient(points, axis=0)))
        levels = steadied(np.nan_to_num(self.rays.heights(points))) / 2
        limits = _REACH * radii + self.rays.sides.max()
        return directions, self.rays.to_level(points, directions, levels, limits)

    def _fans(self, tangents: Array) -> Array:
        """Directions across each tangent. The first is the sharpest, and the last half opposite."""
        worst = np.eye(3)[np.argmax(self.blur) if self.rays.ndim == 3 else 0]
        first = np.cross(tangents, worst)
        first[~first.any(axis=1)] = np.roll(worst, 1)
        first, count = unit(first)[:, None], _WIDTHS if self.rays.ndim == 3 else 1
        angles = np.linspace(0, np.pi, count, endpoint=False)[:, None]
        half = np.cos(angles) * first + np.sin(angles) * np.cross(tangents[:, None], first)
        return np.concatenate([half, -half], axis=1)


def steadied(values: Array) -> Array:
    return median_filter(values, _RUN, mode="mirror")


def unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)
