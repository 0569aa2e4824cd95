"""An even sample of the voxels of each region, judged for many regions at once."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from ..._typing import Array
from ...core import Progress, ThreadPool, cuts
from ...execution import Piece, Scan, overlap, shape_of, within
from ...execution.lattice import inside, lattice
from ..canvas import Canvas, Request, map_regions, on_canvases
from ..ragged import packed
from ..regions import Region, members
from .points import POINTS, Points, points_on

Item = TypeVar("Item")
Result = TypeVar("Result")
#: Gives rows of numbers, with a column for each of the points.
Probe: TypeAlias = Callable[[Piece, Points], Array]

_EXTRA_BYTES = 52  # per voxel, for the smoothed images and their temporary copies
_HELD = 2**22  # points whose rows are kept until they are judged
_JUDGED = 2**17  # and those that are judged in one go
_RUN = 2**15  # points that are looked up in one go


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


def sample_regions(
    scan: Scan,
    requests: Sequence[Request],
    judge: Callable[[Samples], Sequence[Result]],
    progress: Progress,
    kind: Callable[[Region], Hashable] = lambda _: None,
    density: int = 1,
) -> dict[int, Result]:
    """What `judge` makes of the rows that each request's `Probe` gives, by label.

    It gets regions of one `kind` together. The points depend on the region alone, so they are the
    same in any image.
    """

    def judged(samples: list[tuple[Region, Array]]) -> Iterable[tuple[int, Result]]:
        labels = [region.label for region, _ in samples]
        return zip(labels, judge(_lined_up(samples, len(scan.shape))), strict=True)

    results: dict[int, Result] = {}
    by_place = sorted(requests, key=lambda each: [side.start for side in each.region.box])
    groups = list(_runs(by_place, lambda each: min(each.region.voxels, density * POINTS), _HELD))
    for index, some in enumerate(groups):
        alike = defaultdict(list)
        for region, rows in _sampled(scan, some, density, progress.share(index, len(groups))):
            alike[len(rows), kind(region)].append((region, rows))
        runs = [
            run
            for each in alike.values()
            for run in _runs(sorted(each, key=_length), _length, _JUDGED)
        ]
        with ThreadPool(progress.pulse) as pool:
            results.update(chain(*pool.map(judged, runs)))
    return {request.region.label: results[request.region.label] for request in requests}


def in_runs(function: Callable[[Points], Array], points: Points, piece: Piece) -> Array:
    """The columns that a function gives for the points, from runs that fit into the cache."""
    count = len(points[0])
    runs = [tuple(line[a:b] for line in points) for a, b in cuts(count, count // _RUN)]
    return np.concatenate(piece.pool.map(function, runs), axis=-1)


def _length(sample: tuple[Region, Array]) -> int:
    return sample[1].shape[1]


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


def _sampled(scan: Scan, requests: list[Request], density: int, progress: Progress) -> list[tuple[Region, Array]]:
    """Each region's rows, and below those the positions."""
    work, voxels = partial(_probe_piece, requests, density), scan.voxels_at_once(_EXTRA_BYTES)
    parts = defaultdict(list)
    for label, rows in chain(*map_regions(scan, requests, work, voxels, progress)):
        parts[label].append(rows)
    found = ((each.region, parts.pop(each.region.label)) for each in requests)
    return [(region, np.hstack(own) if len(own) > 1 else own[0]) for region, own in found]


def _probe_piece(requests: list[Request], density: int, piece: Piece) -> list[tuple[int, Array]]:
    return list(chain(*on_canvases(requests, partial(_probe_canvas, piece, density), piece)))


def _probe_canvas(piece: Piece, density: int, canvas: Canvas) -> list[tuple[int, Array]]:
    own = [_positions(piece, request.region, density) for request in canvas.requests]
    counts = [each.shape[1] for each in own]
    positions = np.hstack(own)
    points = positions + np.repeat(np.transpose(canvas.shifts), counts, axis=1)
    found = canvas.requests[0].settings(canvas.piece, tuple(points))
    rows = np.concatenate([found, positions], dtype=np.float32)
    parts = zip(canvas.requests, np.split(rows, np.cumsum(counts)[:-1], axis=1), strict=True)
    return [(request.region.label, part) for request, part in parts]


def _positions(piece: Piece, region: Region, density: int) -> Array:
    """Those in the scan of the region's points within a piece's box, with a row for each axis."""
    if (voxels := region.voxels // density) <= POINTS:
        box = overlap(region.box, piece.box)
        points = members(piece, region.label, within(box, piece.outer)).nonzero()
    else:
        shape, box = shape_of(region.box), piece.outer
        even = lattice(shape, POINTS * math.prod(shape) // voxels)
        lines = tuple(axis + side.start for axis, side in zip(even, region.box, strict=True))
        points = points_on(piece, inside(lines, piece.box, piece.inner), region.label)
    return np.add(points, [[side.start] for side in box])


def _lined_up(samples: list[tuple[Region, Array]], ndim: int) -> Samples:
    lengths = np.array([_length(each) for each in samples])
    rows = np.zeros((len(samples[0][1]), len(samples), max(lengths.max(), 1)), np.float32)
    for place, (_, own) in enumerate(samples):
        if length := own.shape[1]:
            rows[:, place, :length], rows[:, place, length:] = own, own[:, :1]
    is_point = np.arange(rows.shape[-1]) < lengths[:, None]
    return Samples([region for region, _ in samples], rows[:-ndim], rows[-ndim:], is_point)
