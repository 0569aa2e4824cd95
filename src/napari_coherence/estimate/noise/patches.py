"""The parts of a volume that its noise is measured on, and that settings are tried on.

Their number is fixed, and their places depend on the voxels alone, never on the chunks.
"""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._typing import Array, Box
from ...core import Progress
from ...execution import Piece, Scan, load, map_boxes, shape_of, size_of
from ..padding import padding_in
from ..sampler import boxes
from .cells import order_of

_TRIAL = {2: 200, 3: 31, 4: 18}  # the side of a patch for trials; 32 cells fill two vectors
_TRIED_WHOLE = {2: 2**18, 3: 200_000, 4: 400_000}  # voxels
_STRATA = np.array([0, 0.3, 0.55, 0.75, 0.88, 0.96, 1])  # of the tiles, from quiet to busy
_MARGIN = 3  # voxels beside a cut, where the mirror doubles the noise


class NoisePatch(NamedTuple):
    """Normalised channels with NaN on walls, and the same of a repeat."""

    box: Box
    values: Array
    repeat: Array | None
    has_data: Array  # where there is neither wall nor padding
    is_inland: Array  # away from where it was cut out of the volume

    def data(self, channel: int) -> Array:
        """One channel, with NaN on padding too."""
        return np.where(self.has_data, self.values[channel], np.nan)


class Patches:
    """Those in a scan's `content`, read when first needed. `progress` can cancel that."""

    def __init__(self, scan: Scan, content: Box) -> None:
        self._given, self.content, self.progress = scan, content, Progress()

    @cached_property
    def _scan(self) -> Scan:
        """With any repeat, as it is, in a place where blocks read it along with the values."""
        scan = replace(self._given, diffused=self._given.repeat, gains=None)
        return scan if boxes.is_large(scan) else load(scan, self.progress)

    @cached_property
    def tiles(self) -> list[NoisePatch]:
        """Small ones from all over the volume."""
        found = self._read(boxes.tiles(self.content))
        if len(found) < 8 and size_of(self.content) > boxes.TILED:  # a small specimen
            found = self._read(boxes.fullest_tiles(self._scan, _varies, self.progress))
        return found

    @cached_property
    def background(self) -> list[NoisePatch]:
        """Tiles with NaN outside the scan's background."""
        region: Any = self._scan.background
        marked = replace(self._scan, values=region[None], mask=None, diffused=None)
        return [
            each._replace(has_data=each.has_data & np.asarray(region[each.box], bool))
            for each in self._read(boxes.fullest_tiles(marked, _is_marked, self.progress))
        ]

    @cached_property
    def trials(self) -> list[tuple[NoisePatch, float]]:
        """Larger ones, with their weights. Rare, busy parts weigh more than their share."""
        shape = shape_of(self.content)
        if math.prod(shape) <= _TRIED_WHOLE[len(shape)] or not self.tiles:
            return [(each, 1.0) for each in self._read([self.content] if self.tiles else [])]
        tiles = [each for each in self.tiles if each.has_data.mean() > 0.5] or self.tiles
        tiles.sort(key=lambda each: float(each.values[:, each.has_data].var(axis=1).sum()))
        chosen = ((_STRATA[1:] + _STRATA[:-1]) / 2 * len(tiles)).astype(int)
        sides = boxes.sides_like_cube(shape, _TRIAL[len(shape)])
        found = self._read([self._around(tiles[k], sides) for k in chosen])
        return list(zip(found, np.sqrt(np.diff(_STRATA)).tolist(), strict=False))

    def typical(self, side: int) -> list[Box]:
        """Three boxes as large as cubes of that side, where structure is weak, usual and strong.

        They lie at the quartiles of the structure's energy, so empty parts have no say.
        """
        if not self.tiles:
            return []
        energies = np.array([_energy(each) for each in self.tiles])
        order = order_of(energies)
        sums = np.cumsum(np.maximum(energies[order] - np.median(energies), 0) ** 2)
        sides = boxes.sides_like_cube(shape_of(self.content), side)
        chosen = order[np.searchsorted(sums, sums[-1] * np.array([0.25, 0.5, 0.75]))]
        return [self._around(self.tiles[k], sides) for k in chosen]

    def _around(self, tile: NoisePatch, sides: list[int]) -> Box:
        centre = [(side.start + side.stop) // 2 for side in tile.box]
        return boxes.centred(centre, sides, self.content)

    def _read(self, places: list[Box]) -> list[NoisePatch]:
        """Those of the boxes that hold data."""
        task = partial(_patch, self.content)
        found = map_boxes(self._scan, task, places, (), self.progress.part(0, 0))
        return [each for each in found if each.has_data.any()]


def _patch(content: Box, piece: Piece) -> NoisePatch:
    values, repeat = piece.normalised(piece.values), piece.scan.diffused
    has_data = ~np.isnan(values[0]) & ~padding_in(values)
    is_inland = np.zeros_like(has_data)
    inland = (
        slice(_MARGIN if a.start > b.start else None, -_MARGIN if a.stop < b.stop else None)
        for a, b in zip(piece.box, content, strict=True)
    )
    is_inland[tuple(inland)] = True
    repeat = None if repeat is None else piece.normalised(repeat)
    return NoisePatch(piece.box, values, repeat, has_data, is_inland)


def _energy(tile: NoisePatch) -> float:
    """The variance that neighbours share, which white noise does not add to."""
    values = tile.values.mean(axis=0, dtype=float)
    values = np.where(tile.has_data, values - values[tile.has_data].mean(), 0)
    return float(sum(np.vdot(values, np.roll(values, 1, axis)) for axis in range(values.ndim)))


def _varies(piece: Piece) -> Array:
    differs = np.any(piece.values != np.roll(piece.values, 1, axis=-1), axis=0)
    return np.asarray(differs if piece.is_open is None else differs & piece.is_open)


def _is_marked(piece: Piece) -> Array:
    return np.asarray(piece.values[0], bool)
