"""An even sample of the voxels of each region, judged for many regions at once."""

from bisect import bisect
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import accumulate, chain, pairwise
from operator import getitem
from typing import NamedTuple, TypeVar

import numpy as np

from ..._typing import Array, Box
from ...core import Progress, ThreadPool
from ...execution import Piece, Scan, overlap, shape_of, size_of, tile, whole, within
from ...execution.lattice import inside, lattice
from ..canvas import Canvas, Request, map_regions, modest, on_canvases
from ..ragged import packed
from ..regions import Region, members
from .points import POINTS, Points

Item = TypeVar("Item")
Result = TypeVar("Result")

_EXTRA_BYTES = 52  # per voxel, for the smoothed images and their temporary copies
_HELD = 6 * 2**20  # about the most points whose rows are kept until they are judged
_JUDGED = 2**17  # and those that are judged in one go
_FEWEST = 512  # points that a small region is thinned out to


class Density(NamedTuple):
    """How many points a question needs."""

    large: int = 1  # times `POINTS`
    small: float = 1 / 4  # a share of the voxels

    def in_box(self, region: Region) -> int:
        """Of a lattice over the region's box."""
        size = size_of(region.box)
        if region.is_small:
            return int(size * max(self.small, _FEWEST / region.voxels))
        return POINTS * size // max(region.voxels // self.large, 1)

    def within(self, region: Region) -> int:
        return min(self.in_box(region) * region.voxels // size_of(region.box), region.voxels)


_USUAL = Density()


class Samples(NamedTuple):
    """What a probe found in some regions, as the lines of `ragged`."""

    regions: Sequence[Region]
    rows: Array
    positions: Array  # a row for each axis
    is_point: Array

    def only(self, places: Sequence[int]) -> "Samples":
        """Those of some of the regions."""
        if len(places) == len(self.regions):
            return self
        regions = [self.regions[k] for k in places]
        return Samples(regions, *(each.take(places, axis=-2) for each in self[1:]))

    def where(self, mask: Array) -> "Samples":
        """Some of the points."""
        is_point, rows, positions = packed(mask & self.is_point, self.rows, self.positions)
        return Samples(self.regions, rows, positions, is_point)


class _Found(NamedTuple):
    region: Region
    rows: Array
    positions: Array


def sample_regions(
    scan: Scan,
    requests: Sequence[Request],
    judge: Callable[[Samples], Sequence[Result]],
    progress: Progress,
    density: Density = _USUAL,
    kind: Callable[[Region], Hashable] = lambda _: None,
) -> dict[int, Result]:
    """What `judge` makes of the rows that probes give, by label.

    A request's settings are its probe: a function of a piece and of points, which gives rows with a
    column for each point. The points depend on the region alone, so they are the same in any image.
    The judge gets regions of one `kind` together.
    """

    def judged(some: list[_Found]) -> Iterable[tuple[int, Result]]:
        return zip([each.region.label for each in some], judge(_lined_up(some)), strict=True)

    results: dict[int, Result] = {}
    groups = _neighbours(requests, density, scan.shape)
    for index, some in enumerate(groups):
        alike = defaultdict(list)
        for found in _sampled(scan, some, density, progress.share(index, len(groups))):
            alike[len(found.rows), kind(found.region)].append(found)
        runs = [
            run
            for each in alike.values()
            for run in _runs(sorted(each, key=_length), _length, _JUDGED)
        ]
        with ThreadPool(progress.pulse) as pool:
            results.update(chain(*pool.map(judged, runs)))
    return {request.region.label: results[request.region.label] for request in requests}


def _length(found: _Found) -> int:
    return found.rows.shape[1]


def _neighbours(
    requests: Sequence[Request], density: Density, shape: tuple[int, ...]
) -> list[list[Request]]:
    """Groups whose rows can be held together. Each lies in a compact part of the scan."""

    def points_of(*some: Request) -> int:
        return sum(density.within(each.region) for each in some)

    starts = [[start for start, _ in axis] for axis in tile(shape, (), _HELD).pieces]
    cells = defaultdict(list)
    for each in requests:
        middles = ((side.start + side.stop) // 2 for side in each.region.box)
        cells[tuple(map(bisect, starts, middles))].append(each)
    joined = _runs([cells[k] for k in sorted(cells)], lambda some: points_of(*some), _HELD // 2)
    return [run for some in joined for run in _runs(list(chain(*some)), points_of, 2 * _HELD)]


def _runs(items: Sequence[Item], size: Callable[[Item], int], most: int) -> Iterator[list[Item]]:
    """The items in their order, in runs that are just over the size `most`."""
    run, filled = [], 0
    for item in items:
        run.append(item)
        if (filled := filled + size(item)) >= most:
            yield run
            run, filled = [], 0
    if run:
        yield run


def _sampled(
    scan: Scan, requests: list[Request], density: Density, progress: Progress
) -> Iterator[_Found]:
    work, voxels = partial(_probe_piece, requests, density), scan.voxels_at_once(_EXTRA_BYTES)
    voxels = voxels if scan.labels is None else modest(scan, requests, voxels)
    parts = defaultdict(list)
    for found in chain(*map_regions(scan, requests, work, voxels, progress)):
        parts[found.region.label].append(found)
    for request in requests:
        _, rows, positions = zip(*(own := parts.pop(request.region.label)), strict=True)
        yield (
            own[0] if len(own) == 1 else _Found(request.region, *map(np.hstack, (rows, positions)))
        )


def _probe_piece(requests: list[Request], density: Density, piece: Piece) -> list[_Found]:
    outer = piece.outer

    def probe(canvas: Canvas) -> Iterable[_Found]:
        regions = [request.region for request in canvas.requests]
        boxes = [overlap(region.box, piece.box) for region in regions]
        own = [
            _points_in(piece, within(box, outer), within(box, region.box), region, density)
            for region, box in zip(regions, boxes, strict=True)
        ]
        counts, corners = [len(each[0]) for each in own], [[s.start for s in box] for box in boxes]
        points = np.array([np.concatenate(axis) for axis in zip(*own, strict=True)])
        points += np.repeat(np.transpose(corners), counts, axis=1)
        positions = points.astype(np.float32)
        points += np.repeat(np.transpose(canvas.shifts), counts, axis=1)
        rows = canvas.requests[0].settings(canvas.piece, points)
        ends = zip(regions, pairwise(accumulate(counts, initial=0)), strict=True)
        return [_Found(region, rows[:, a:b], positions[:, a:b]) for region, (a, b) in ends]

    return list(chain(*on_canvases(requests, probe, piece)))


def _points_in(piece: Piece, index: Box, part: Box, region: Region, density: Density) -> Points:
    """The region's, from the corner of a `part` of its box that lies at `index` of a piece."""
    if (count := density.in_box(region)) >= size_of(region.box):
        return members(piece, region.label, index).nonzero()
    lines = _lattice(shape := shape_of(region.box), count)
    lines = lines if shape_of(part) == shape else inside(lines, part, whole(shape_of(part)))
    places = zip(lines, index, reversed(range(len(shape))), strict=True)
    grid = tuple((line + side.start).reshape(-1, *[1] * after) for line, side, after in places)
    return tuple(map(getitem, lines, members(piece, region.label, grid).nonzero()))


_lattice = lru_cache(1024)(lattice)


def _lined_up(some: list[_Found]) -> Samples:
    lengths = np.array([_length(each) for each in some])
    is_point = np.arange(max(lengths.max(), 1)) < lengths[:, None]
    rows, positions = (np.zeros((len(each), *is_point.shape), np.float32) for each in some[0][1:])
    for place, (found, length) in enumerate(zip(some, lengths.tolist(), strict=True)):
        for lines, own in zip((rows, positions), found[1:], strict=True) if length else ():
            lines[:, place, :length], lines[:, place, length:] = own, own[:, :1]
    return Samples([each.region for each in some], rows, positions, is_point)
