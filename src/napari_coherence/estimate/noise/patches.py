"""The parts of a volume that its noise is measured on, and that settings are tried on.

Their number is fixed, and their places depend on the voxels alone, never on the chunks.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ..._typing import Array, Box
from ...core.grid import cuts
from ...core.progress import Progress
from ...execution import Piece, Scan, load, map_boxes, tile, whole
from ...execution.lattice import lattice
from ..sampling import READ_WHOLE

_TILE = {2: 64, 3: 20}
_VOXELS = 2**20  # in all tiles together
_TRIAL = {2: 200, 3: 32}  # the side of a patch for trials
_TRIED_WHOLE = {2: 2**18, 3: 200_000}  # voxels
_STRATA = np.array([0, 0.3, 0.55, 0.75, 0.88, 0.96, 1])  # of the tiles, from quiet to busy
_MARGIN = 3  # voxels beside a cut, where the mirror doubles the noise
_PADDING = {2: 15, 3: 7}  # the side of the smallest flat box that is not chance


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
    """Those of one scan, read when they are first needed. `progress` can cancel that."""

    def __init__(self, scan: Scan) -> None:
        self._given, self.progress = scan, Progress()

    @cached_property
    def _scan(self) -> Scan:
        """With any repeat, as it is, in a place where blocks read it along with the values."""
        scan = replace(self._given, diffused=self._given.repeat, gains=None)
        return load(scan, self.progress) if scan.size <= READ_WHOLE else scan

    @cached_property
    def _content(self) -> Box:
        return (
            whole(self._scan.shape)
            if self._scan.size > READ_WHOLE
            else _without_padding(self._scan)
        )

    @cached_property
    def tiles(self) -> list[NoisePatch]:
        """Small ones from all over the volume."""
        found = self._read(_spread(self._content))
        if len(found) < 8 and math.prod(_shape(self._content)) > _VOXELS:  # a small specimen
            found = self._read(_fullest(self._scan, _varies, self.progress))
        return found

    @cached_property
    def background(self) -> list[NoisePatch]:
        """Tiles with NaN outside the scan's background."""
        region: Any = self._scan.background
        marked = replace(self._scan, values=region[None], mask=None, diffused=None)
        boxes = _fullest(marked, _is_marked, self.progress)
        return [
            each._replace(has_data=each.has_data & np.asarray(region[each.box], bool))
            for each in self._read(boxes)
        ]

    @cached_property
    def trials(self) -> list[tuple[NoisePatch, float]]:
        """Larger ones, with their weights. Rare, busy parts weigh more than their share."""
        shape = _shape(self._content)
        if math.prod(shape) <= _TRIED_WHOLE[len(shape)] or not self.tiles:
            return [(each, 1.0) for each in self._read([self._content] if self.tiles else [])]
        tiles = [each for each in self.tiles if each.has_data.mean() > 0.5] or self.tiles
        tiles.sort(key=lambda each: float(each.values[:, each.has_data].var(axis=1).sum()))
        chosen = ((_STRATA[1:] + _STRATA[:-1]) / 2 * len(tiles)).astype(int)
        sides = _sides(shape, _TRIAL[len(shape)])
        centres = [[(side.start + side.stop) // 2 for side in tiles[k].box] for k in chosen]
        found = self._read([_around(centre, sides, self._content) for centre in centres])
        return list(zip(found, np.sqrt(np.diff(_STRATA)).tolist(), strict=False))

    def _read(self, boxes: list[Box]) -> list[NoisePatch]:
        """Those of the boxes that hold data."""
        scan = self._scan
        task, no_halo = partial(_patch, self._content), (0,) * len(scan.shape)
        found = map_boxes(scan, task, boxes, no_halo, self.progress.part(0, 0))
        return [each for each in found if each.has_data.any()]


def _shape(box: Box) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in box)


def _sides(shape: tuple[int, ...], side: int) -> list[int]:
    """Those of a box with the voxels of a cube of that side, as far as it fits."""
    voxels, sides = side ** len(shape), list(shape)
    for done, axis in enumerate(np.argsort(shape)):
        sides[axis] = min(shape[axis], round(voxels ** (1 / (len(shape) - done))))
        voxels /= sides[axis]
    return sides


def _around(centre: Sequence[int], sides: Sequence[int], within: Box) -> Box:
    limits = zip(centre, sides, within, strict=True)
    starts = [min(max(k - n // 2, side.start), side.stop - n) for k, n, side in limits]
    return tuple(slice(start, start + n) for start, n in zip(starts, sides, strict=True))


def _spread(content: Box) -> list[Box]:
    """All of a small volume, or a lattice of tiles."""
    shape = _shape(content)
    sides = _sides(shape, _TILE[len(shape)])
    if math.prod(shape) <= _VOXELS:
        parts = (
            [slice(side.start + a, side.start + b) for a, b in cuts(n, n // length)]
            for side, n, length in zip(content, shape, sides, strict=True)
        )
        return list(itertools.product(*parts))
    points = lattice(shape, _VOXELS // math.prod(sides))
    axes = [(axis + side.start).tolist() for axis, side in zip(points, content, strict=True)]
    return [_around(centre, sides, content) for centre in itertools.product(*axes)]


def _without_padding(scan: Scan) -> Box:
    """The box inside any flat layers at the borders."""
    values = np.asarray(scan.values)
    box = [slice(0, n) for n in scan.shape]
    for axis, length in enumerate(scan.shape):

        def varies(index: int, axis: int = axis) -> bool:
            plane = values[(slice(None),) * (1 + axis) + (index,)].reshape(len(values), -1)
            return bool(np.any(np.fmax.reduce(plane, axis=1) > np.fmin.reduce(plane, axis=1)))

        if (start := next(filter(varies, range(length)), None)) is not None:
            box[axis] = slice(start, next(filter(varies, reversed(range(length)))) + 1)
    return tuple(box)


def _patch(content: Box, piece: Piece) -> NoisePatch:
    values, repeat = piece.normalised(piece.values), piece.scan.diffused
    has_data = ~np.isnan(values[0]) & ~np.all([_is_padding(each) for each in values], axis=0)
    is_inland = np.zeros_like(has_data)
    inland = (
        slice(_MARGIN * (a.start > b.start), a.stop - a.start - _MARGIN * (a.stop < b.stop))
        for a, b in zip(piece.box, content, strict=True)
    )
    is_inland[tuple(inland)] = True
    repeat = None if repeat is None else piece.normalised(repeat)
    return NoisePatch(piece.box, values, repeat, has_data, is_inland)


def _is_padding(values: Array) -> Array:
    """Where a flat box of some size fits."""
    side = _PADDING[values.ndim]
    is_level = np.diff(values) == 0
    if is_level.size and not ndimage.minimum_filter1d(is_level, side - 1).any():
        return np.zeros(values.shape, bool)
    is_flat = ndimage.maximum_filter(values, side) == ndimage.minimum_filter(values, side)
    return np.asarray(ndimage.maximum_filter(is_flat, side))


def _varies(piece: Piece) -> Array:
    differs = np.any(piece.values != np.roll(piece.values, 1, axis=-1), axis=0)
    return np.asarray(differs if piece.is_open is None else differs & piece.is_open)


def _is_marked(piece: Piece) -> Array:
    return np.asarray(piece.values[0], bool)


def _fullest(scan: Scan, counts: Callable[[Piece], Array], progress: Progress) -> list[Box]:
    """The tiles in which most voxels count. This reads the whole scan."""
    sides, no_halo = _sides(scan.shape, _TILE[len(scan.shape)]), (0,) * len(scan.shape)
    boxes = tile(scan.shape, no_halo, min(scan.voxels_at_once(), READ_WHOLE), tuple(sides)).boxes
    most = _VOXELS // math.prod(sides)
    found = map_boxes(
        scan, partial(_rank, counts, sides, most), boxes, no_halo, progress.part(0, 0)
    )
    return [
        _around(row[2:], sides, whole(scan.shape)) for row in sorted(itertools.chain(*found))[:most]
    ]


def _rank(
    counts: Callable[[Piece], Array], sides: list[int], most: int, piece: Piece
) -> list[tuple[int, ...]]:
    """The best tiles of a piece: minus the count, a hash that spreads ties, and the centre."""
    sums = counts(piece)
    for axis, side in enumerate(sides):
        sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], side), axis, dtype=np.int32)
    corner = np.array([side.start for side in piece.box]) + np.array(sides) // 2
    centres = map(tuple, (np.argwhere(sums) * sides + corner).tolist())
    rows = zip(sums[sums > 0].tolist(), centres, strict=True)
    return sorted((-count, hash(centre), *centre) for count, centre in rows)[:most]
