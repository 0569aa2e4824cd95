"""The cross-sections along lines: their centres and their radii; and where the tubes end."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..paths import Paths, unit
from .rays import Rays

_WIDTHS = 8  # of a cross-section in 3-D, evenly spread around it
_REACH = 2.5  # radii, up to which a cross-section belongs to its tube
_BLURRED = 1.2  # radii of blur, at which the width along a direction counts half
_RING = 0.7  # of the radius: where the shape of an end is felt
_ROUND_DROP = 1 - np.sqrt(1 - _RING**2)  # of the radius, by which a round end falls back there
_AT_ONCE = 4096  # points


class _Fans(NamedTuple):
    """For each point and direction, how far the outline lies both ways. See `Rays`."""

    directions: Array
    ahead: Array
    behind: Array
    radii: Array  # a column of rough ones

    @property
    def widths(self) -> Array:
        return np.abs(self.ahead) + np.abs(self.behind)

    @property
    def is_whole(self) -> Array:
        return (self.ahead > 0) & (self.behind > 0)


@dataclass(frozen=True, eq=False)
class Sections:
    """Outlines lie at half the height of the line. The radii of the given paths are rough ones."""

    rays: Rays
    is_grey: bool  # a long voxel averages grey values, but it does not widen a mask
    pulse: Callable[[], object]

    @cached_property
    def blur(self) -> Array:
        """How much more each axis has than the sharpest (FWHM)."""
        sides = self.rays.sides if self.is_grey else 1
        return np.sqrt(self.rays.blur**2 + sides**2 - 1)

    def centred(self, paths: Paths, is_free: Array) -> Paths:
        """With those points moved to the middle, and with half the least widths for radii."""

        def shift(fans: _Fans) -> Array:
            offsets = ((fans.ahead - fans.behind) * fans.is_whole / 2).clip(-fans.radii, fans.radii)
            shifts = (self.rays.ndim - 1) * np.mean(offsets[..., None] * fans.directions, axis=1)
            return np.c_[shifts, fans.widths.min(axis=1) / 2]

        found = self._each(paths, shift)
        return paths.replaced(
            paths.points + found[:, :3] * is_free[:, None], paths.steadied(found[:, 3]).clip(0.5)
        )

    def radii(self, paths: Paths) -> Array:
        """Half the usual width at each point, in which the sharpest directions count most."""

        def radius(fans: _Fans) -> Array:
            blurs = np.square(fans.directions) @ np.square(self.blur)
            weights = 1 / (1 + (blurs / np.square(_BLURRED * fans.radii)) ** 4)
            weights *= np.where(fans.is_whole, 1, 1e-6)
            order = np.argsort(fans.widths, axis=1)
            widths, weights = (np.take_along_axis(a, order, 1) for a in (fans.widths, weights))
            # The mean of the middle half is as robust as the median, and varies less.
            stops = np.cumsum(weights, axis=1) / weights.sum(axis=1, keepdims=True)
            shares = np.diff(stops.clip(0.25, 0.75), prepend=0.25) / 0.5
            # No outline is found around a line that has left the material.
            return np.maximum(np.sum(shares * widths, axis=1) / 2, 0.5)

        return self._each(paths, radius)

    def flatness(self, paths: Paths) -> Array:
        """At each point, the largest width over the least, as far as blur does not explain it."""

        def ratio(fans: _Fans) -> Array:
            least = fans.widths.min(axis=1, keepdims=True)
            return np.max(fans.widths / np.hypot(least, self.rays.resolution(fans.directions)), 1)

        return self._each(paths, ratio)

    def ends(self, balls: Array, directions: Array) -> tuple[Array, Array]:
        """How far ahead of each ball its tube ends, and whether that is at a wall or the border.

        A flat end lies in its face, and a round one at the centre of its cap.
        """
        points, radii = balls[:, :3], balls[:, 3]
        levels = np.nan_to_num(self.rays.heights(points)) / 2
        limits = 2 * _REACH * radii + self.rays.sides.max()
        ring = _RING * radii[:, None] * self._across(directions).swapaxes(0, 1)
        axial, *others = (
            self.rays.to_level(points + offsets, directions[:, None], levels, limits)[:, 0]
            for offsets in (0, *ring, *-ring)
        )
        caps = np.clip((axial - np.median(np.abs(others), axis=0)) / _ROUND_DROP, 0, radii)
        return np.where(axial < 0, -axial, axial - caps), axial < 0

    def _each(self, paths: Paths, judge: Callable[[_Fans], Array]) -> Array:
        levels = paths.steadied(np.nan_to_num(self.rays.heights(paths.points))) / 2
        tangents, parts = paths.tangents(), []
        for start in range(0, len(levels), _AT_ONCE):
            self.pulse()
            part = slice(start, start + _AT_ONCE)
            directions, radii = self._across(tangents[part]), paths.radii[part]
            limits = _REACH * radii + self.rays.sides.max()
            ahead, behind = (
                self.rays.to_level(paths.points[part], each, levels[part], limits)
                for each in (directions, -directions)
            )
            parts.append(judge(_Fans(directions, ahead, behind, radii[:, None])))
        return np.concatenate(parts)

    def _across(self, tangents: Array) -> Array:
        """Directions over half a turn around each tangent, of which the first is the sharpest."""
        worst = np.eye(3)[np.argmax(self.blur) if self.rays.ndim == 3 else 0]
        first = np.cross(tangents, worst)
        first[~first.any(axis=1)] = np.roll(worst, 1)
        first, count = unit(first)[:, None], _WIDTHS if self.rays.ndim == 3 else 1
        angles = np.linspace(0, np.pi, count, endpoint=False)[:, None]
        return np.cos(angles) * first + np.sin(angles) * np.cross(tangents[:, None], first)
