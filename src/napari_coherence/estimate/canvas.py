"""One pass of a filter for many regions, each of which still sees only its own surroundings.

Regions that need the same filter share a *canvas*: the box around them all, or else a *strip* in
which their own surroundings lie end to end.
"""

import math
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._typing import Array, Box
from ..core import Progress, ThreadPool, cuts, trailing
from ..execution import (
    Halo,
    Piece,
    Scan,
    map_boxes,
    overlap,
    shape_of,
    size_of,
    tile,
    whole,
    within,
)
from .regions import Region, around

Result = TypeVar("Result")

#: The label of a region on a canvas that shows it alone.
OWN = 1

_STRIP = 2**19  # voxels: enough to outweigh the calls, and few enough for the cache
_SLAB = 2**18
_BUSY_BYTES = 200  # per voxel of a job: twice its needs, as the piece has fields of its own
_MODEST, _OVERLAP = 2**22, 1.2  # the voxels of a piece; and of all, as a share of the scan


class Request(NamedTuple):
    """What a region needs of a filter. Those with equal `settings` can share a canvas."""

    region: Region
    settings: Any
    halo: Halo
    margin: Halo | None = None  # the halo beyond the region's box, if less is needed there
    is_alone: bool = False  # whether the filter takes all else for a wall


class Canvas(NamedTuple):
    """A piece to filter as a whole. Its `shifts` lead from indices of the scan to its own."""

    piece: Piece
    requests: Sequence[Request]
    shifts: Sequence[tuple[int, ...]]


def moved(box: Box, shift: Sequence[int]) -> Box:
    return tuple(slice(side.start + k, side.stop + k) for side, k in zip(box, shift, strict=True))


def slabs_of(box: Box) -> list[Box]:
    """Parts of it that fit into the cache, with whole rows."""
    if (count := size_of(box) // _SLAB) < 2:
        return [box]
    shape, starts = shape_of(box), [side.start for side in box]
    planes = cuts(shape[0], count)
    rows = cuts(shape[1], count // len(planes))
    return [moved((slice(*a), slice(*b), *whole(shape[2:])), starts) for a in planes for b in rows]


def surroundings(piece: Piece, outer: Box, box: Box, halo: Halo, margin: Halo | None = None) -> Box:
    """Of the part of a box in a piece, whose `outer` box they stay in.

    Of the halo, no more than the `margin` lies beyond the whole box.
    """
    sides = []
    for own, core, end, depth, beyond in zip(
        box, piece.box, outer, halo, margin or halo, strict=True
    ):
        # As for `grow`, it is two halos deep at a border.
        start = min(max(own.start, core.start), end.stop - depth) - depth
        stop = max(min(own.stop, core.stop), depth) + depth
        start = max(start, min(own.start, end.stop - beyond) - beyond, end.start)
        sides.append(slice(start, min(stop, max(own.stop, beyond) + beyond, end.stop)))
    return tuple(sides)


def part_of(piece: Piece, box: Box, outer: Box, pool: ThreadPool) -> Piece:
    """The part of a piece in a box of the scan, with the surroundings `outer`."""
    box = overlap(box, piece.box)
    return Piece(piece.scan.crop(within(outer, piece.outer)), box, within(box, outer), pool)


@dataclass(frozen=True)
class Strip:
    """Boxes end to end along an `axis`. Where one meets the border, it meets the strip's too."""

    axis: int
    shape: tuple[int, ...]
    places: dict[int, Box]  # by the number of the box

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def joined(self, parts: Sequence[Array]) -> Array:
        """Arrays like the boxes as one. Beside each, its first voxel is repeated."""
        if len(parts) == 1:
            return parts[0]
        m = len(self.shape)
        strip = np.empty((*parts[0].shape[:-m], *self.shape), parts[0].dtype)
        first, slot = trailing(whole((1,) * m)), list(whole(self.shape))
        for place, part in zip(self.places.values(), parts, strict=True):
            slot[self.axis] = place[self.axis]
            if tuple(slot) != place:
                strip[trailing(tuple(slot))] = part[first]
            strip[trailing(place)] = part
        return strip


def strips_of(boxes: Sequence[Box], outer: Box) -> list[Strip]:
    """For boxes within `outer` that have their halos, wherever they do not meet its border."""
    most, shapes = min(_STRIP, size_of(outer)), [shape_of(box) for box in boxes]
    runs: list[tuple[int, list[int]]] = []
    by_axis = defaultdict(list)
    for number, box in enumerate(boxes):
        sides = enumerate(zip(box, outer, strict=True))
        free = [axis for axis, (a, b) in sides if a.start > b.start and a.stop < b.stop]
        if free:
            by_axis[free[0]].append(number)
        else:
            runs.append((0, [number]))
    for axis, numbers in by_axis.items():
        shape: list[int] = []
        # In the order of their cross-sections, so that little is left empty beside them.
        for k in sorted(numbers, key=lambda k: shapes[k][:axis] + shapes[k][axis + 1 :]):
            if shape:
                length, shape = shape[axis] + shapes[k][axis], list(map(max, shape, shapes[k]))
                shape[axis] = length
            if not shape or math.prod(shape) > most:
                shape = list(shapes[k])
                runs.append((axis, []))
            runs[-1][1].append(k)
    return [_strip(axis, {k: boxes[k] for k in run}, outer) for axis, run in runs]


def _strip(axis: int, boxes: dict[int, Box], outer: Box) -> Strip:
    shapes = np.array([shape_of(box) for box in boxes.values()])
    shape, ends = shapes.max(axis=0), np.cumsum(shapes[:, axis])
    is_last = [
        [a.stop == b.stop for a, b in zip(box, outer, strict=True)] for box in boxes.values()
    ]
    stops = np.where(is_last, shape, shapes)
    stops[:, axis], shape[axis] = ends, ends[-1]
    sides = zip(boxes, (stops - shapes).tolist(), stops.tolist(), strict=True)
    return Strip(axis, tuple(shape.tolist()), {k: tuple(map(slice, a, b)) for k, a, b in sides})


def shared_out(
    jobs: Sequence[tuple[int, Callable[[ThreadPool], Result]]], piece: Piece
) -> list[Result]:
    """The results of jobs on so many voxels, in any order. Small ones get a thread each."""

    pool, alone = piece.pool, threading.local()

    def on_one_thread(job: Callable[[ThreadPool], Result]) -> Result:
        if not hasattr(alone, "pool"):  # its memory serves job after job
            alone.pool = pool if pool.size == 1 else ThreadPool(size=1)
        return job(alone.pool)

    # As many as there are threads must fit into the piece's own memory, or into the budget.
    spare = piece.scan.voxels_at_once(_BUSY_BYTES) if len(jobs) >= 2 * pool.size else 0
    most = max(max(piece.scan.size, spare) // pool.size, _STRIP) if len(jobs) > 1 else 0
    small = [job for size, job in sorted(jobs, key=lambda each: -each[0]) if size <= most]
    return [job(pool) for size, job in jobs if size > most] + pool.map(on_one_thread, small)


def on_canvases(
    requests: Sequence[Request], function: Callable[[Canvas], Result], piece: Piece
) -> list[Result]:
    """`function` of canvases that together meet the requests of the regions in a piece's box."""
    groups: dict[tuple[Hashable, bool], list[Request]] = defaultdict(list)
    for request in requests:
        if overlap(request.region.box, piece.box):
            groups[request.settings, request.is_alone].append(request)

    def in_box(alike: list[Request], outer: Box, pool: ThreadPool) -> Result:
        part = part_of(piece, around(each.region.box for each in alike), outer, pool)
        return function(Canvas(part, alike, [tuple(-side.start for side in outer)] * len(alike)))

    def in_strip(alike: list[Request], boxes: list[Box], strip: Strip, pool: ThreadPool) -> Result:
        return function(_in_strip(piece, alike, boxes, strip, pool))

    jobs, known = [], piece.outer
    for (_, is_alone), alike in groups.items():
        boxes = [surroundings(piece, known, r.region.box, r.halo, r.margin) for r in alike]
        outer = around(boxes)
        if not is_alone and size_of(outer) <= sum(map(size_of, boxes)):
            jobs.append((size_of(outer), partial(in_box, alike, outer)))
        else:
            strips = strips_of(boxes, known)
            jobs += [(strip.size, partial(in_strip, alike, boxes, strip)) for strip in strips]
    return shared_out(jobs, piece)


def _in_strip(
    piece: Piece, requests: list[Request], boxes: list[Box], strip: Strip, pool: ThreadPool
) -> Canvas:
    requests, boxes = [requests[k] for k in strip.places], [boxes[k] for k in strip.places]
    outer = piece.outer
    arrays: dict[str, Any] = {}
    crops = [trailing(within(box, outer)) for box in boxes]
    for name, array in piece.scan.arrays.items():
        parts = [np.asarray(array)[crop] for crop in crops]
        if name == "labels" and requests[0].is_alone:
            parts = [part == r.region.label for part, r in zip(parts, requests, strict=True)]
        arrays[name] = strip.joined(parts)
    shifts = [
        tuple(a.start - b.start for a, b in zip(place, box, strict=True))
        for place, box in zip(strip.places.values(), boxes, strict=True)
    ]
    return Canvas(Piece.of(replace(piece.scan, **arrays), pool), requests, shifts)


def between_walls(halo: Halo) -> Halo:
    """The margin of a region that is seen alone. The next one, or its mirror image, has one too."""
    return tuple(depth // 2 + 1 for depth in halo)


def map_regions(
    scan: Scan,
    requests: Sequence[Request],
    function: Callable[[Piece], Result],
    voxels: int,
    progress: Progress,
) -> list[Result]:
    """`function` of pieces of so many voxels that cover the regions. The scan is read once."""
    if not requests:
        return []
    halo, boxes = _widest(requests), [request.region.box for request in requests]
    everything, tiles = around(boxes), tile(scan.shape, halo, voxels).boxes
    tiles = [overlap(t, everything) for t in tiles if any(overlap(t, box) for box in boxes)]
    return map_boxes(scan, function, tiles, halo, progress)


def modest(scan: Scan, requests: Sequence[Request], voxels: int) -> int:
    """The voxels of a piece: fewer than a budget allows, where their halos cost little.

    Piece after piece reuses its memory, and fresh pages can cost as much as the work on them.
    """
    fewer, halo = _MODEST, _widest(requests)
    while fewer < voxels and tile(scan.shape, halo, fewer).total > _OVERLAP * scan.size:
        fewer *= 2
    return min(fewer, voxels)


def _widest(requests: Sequence[Request]) -> Halo:
    return tuple(map(max, zip(*(request.halo for request in requests), strict=True)))
