"""The voxels of the material: where a rule holds, or where a user says that it is.

`segment`, the maps, the lines and the measurements all take theirs from `MaterialMask`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._typing import Array, Box
from ..core import Progress
from ..execution import Piece, Scan, map_tiles, whole
from .canvas import moved, slabs_of
from .material import MaterialRule
from .outline import smoothed_for_steps, steepness
from .regions import members
from .tophat import Relief, TopHat, grey_values


class MaterialVoxels(NamedTuple):
    """Masks of the material, of the part that has a direction, and of its surroundings."""

    material: Array
    measured: Array
    surface: Array


class MaterialMask:
    """A rule at work on a piece. With a polarity it needs the piece's `relief`."""

    def __init__(self, rule: MaterialRule, piece: Piece, relief: Relief | None) -> None:
        self.rule, self.piece, shape = rule, piece, piece.scan.shape
        self._smoothed = smoothed_for_steps(piece) if rule.structure.step and not relief else None
        if relief is None:
            return
        self.heights = np.empty(shape, np.float32)
        self._inside, self._near = np.empty(shape, bool), np.ones(shape, bool)
        outer, cutoff = piece.outer, rule.cutoff

        def fill(at: Box) -> None:
            box = moved(at, [side.start for side in outer])
            self.heights[at], peaks = rule.levels.heights(Relief(*(a[at] for a in relief)), box)
            if (ends := rule.structure.ends) is None:
                self._inside[at] = cutoff.holds(self.heights[at], peaks)
                self._near[at] = peaks > cutoff.least_peak
            else:
                grey = grey_values(replace(piece, scan=piece.scan.crop(at)))
                self._inside[at] = (grey > sum(ends) / 2) == (rule.polarity > 0)

        piece.pool.map(fill, slabs_of(whole(shape)))

    def solid(self) -> Array:
        """The material that has a polarity, in all of the piece."""
        everywhere = whole(self.piece.scan.shape)
        counted = members(self.piece, None, everywhere)
        given = given_material(self.piece, everywhere, counted)
        return self._inside & (counted if given is None else given)

    def voxels(self, index: Box, counted: Array, is_textured: Array) -> MaterialVoxels:
        """Among the `counted` at `index`. A texture is where the trace is above `least_trace`."""
        rule = self.rule
        if rule.polarity:
            inside, surface = counted & self._inside[index], counted & self._near[index]
        else:
            inside = surface = counted & is_textured
        if self._smoothed is not None:
            at = tuple(k + side.start for k, side in zip(inside.nonzero(), index, strict=True))
            inside[inside] = steepness(self._smoothed, at, self.piece) < rule.structure.step
        if (given := given_material(self.piece, index, counted)) is None:
            return MaterialVoxels(inside, inside, surface)
        return MaterialVoxels(given, given if rule.polarity else given & inside, surface)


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
