"""The labelled regions of a scan, and work on each of them with its own surroundings."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import chain
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import ndimage

from .._typing import Array, Box
from ..core import Progress
from ..execution import Halo, Piece, Scan, grow, map_boxes, map_tiles, overlap, tile, whole, within

Settings = TypeVar("Settings")
Result = TypeVar("Result")

_EXTRA_BYTES = 52  # per voxel, for the smoothed images and their temporary copies


class Region(NamedTuple):
    """A label, the box around it, and how many of its voxels are not walls."""

    label: int
    box: Box
    voxels: int


class Batch(NamedTuple, Generic[Settings]):
    """Regions that are worked on in one go, with the same `settings`."""

    regions: Sequence[Region]
    halo: Halo
    settings: Settings
    margin: Halo | None = None  # the halo beyond the regions' box, if less is needed there


def whole_numbers(labels: Array) -> Array:
    """Labels as integers."""
    if labels.dtype.kind == "f":
        wrong = labels[~np.isfinite(labels) | (labels != np.rint(labels))]
        if wrong.size:
            raise ValueError(f"labels must be whole numbers, not {wrong[0]:g}")
        if (largest := float(np.abs(labels).max(initial=0))) >= 2**63:
            raise ValueError(f"labels must fit into 64-bit integers, and {largest:g} does not")
    return labels if labels.dtype.kind in "iu" else labels.astype(np.int64)


def members(piece: Piece, labels: Sequence[int] | None, index: Box | tuple[Array, ...]) -> Array:
    """Which of the voxels at `index` of a piece are open, and have one of the `labels`."""
    is_open = piece.is_open
    found = np.broadcast_to(True, piece.scan.shape)[index] if is_open is None else is_open[index]
    if labels is None or piece.scan.labels is None:
        return found
    here = np.asarray(piece.scan.labels)[index]
    return found & (here == labels[0] if len(labels) == 1 else np.isin(here, labels))


def find_regions(scan: Scan, progress: Progress) -> list[Region]:
    """Each label but 0 that has open voxels, in order. Without labels, the one region is 0."""
    everything = [Region(0, whole(scan.shape), scan.size)] if scan.labels is None else []
    if everything and not scan.scaling.has_walls:
        return everything
    found: dict[int, Region] = {}
    for parts in map_tiles(scan, _regions_in, scan.voxels_at_once(), progress):
        for part in parts:
            old = found.get(part.label, part._replace(voxels=0))
            found[part.label] = Region(part.label, around([old, part]), old.voxels + part.voxels)
    return [found[label] for label in sorted(found)] or everything


def _regions_in(piece: Piece) -> list[Region]:
    import pandas as pd  # here, as it would double the start-up of every other function

    given, shape = piece.scan.labels, piece.scan.shape
    labels = whole_numbers(np.zeros(shape, np.int8) if given is None else np.asarray(given))
    counted = members(piece, None, ()) & (given is None or labels != 0)
    numbers = np.zeros(labels.shape, np.int32)
    codes, names = pd.factorize(labels[counted].astype(labels.dtype.newbyteorder("=")))
    numbers[counted] = codes + 1
    start = tuple(slice(-side.start, 0) for side in piece.box)
    parts = zip(names.tolist(), ndimage.find_objects(numbers), np.bincount(codes), strict=True)
    return [Region(name, within(box, start), int(count)) for name, box, count in parts]


def around(regions: Sequence[Region]) -> Box:
    """The box around all of them."""
    axes = zip(*(region.box for region in regions), strict=True)
    return tuple(slice(min(s.start for s in axis), max(s.stop for s in axis)) for axis in axes)


def _merged(planned: Iterable[Batch[Settings]]) -> list[Batch[Settings]]:
    """Batches with the same settings as one, where that covers fewer voxels."""

    def cost(batch: Batch[Settings]) -> int:
        sides = zip(around(batch.regions), batch.margin or batch.halo, strict=True)
        return math.prod(side.stop - side.start + 2 * halo for side, halo in sides)

    groups = defaultdict(list)
    for batch in planned:
        groups[batch.settings].append(batch)
    found = []
    for settings, alike in groups.items():
        margin = tuple(np.max([batch.margin or batch.halo for batch in alike], axis=0).tolist())
        joint = Batch([r for each in alike for r in each.regions], _widest(alike), settings, margin)
        found += [joint] if cost(joint) <= sum(map(cost, alike)) else alike
    return found


def _widest(planned: Sequence[Batch[Settings]]) -> tuple[int, ...]:
    return tuple(np.max([batch.halo for batch in planned], axis=0).tolist())


def map_batches(
    scan: Scan,
    batches: Iterable[Batch[Settings]],
    function: Callable[[Sequence[Region], Settings, Piece], Result],
    progress: Progress,
) -> list[Result]:
    """`function` of pieces that tile each batch's box. The scan is read once for all of them."""
    if not (planned := _merged(batches)):
        return []
    boxes = [around(batch.regions) for batch in planned]
    halo = _widest(planned)
    tiles = tile(scan.shape, halo, scan.voxels_at_once(_EXTRA_BYTES)).boxes
    everything = around([region for batch in planned for region in batch.regions])
    tiles = [overlap(each, everything) for each in tiles if any(overlap(each, b) for b in boxes)]
    work = partial(_batches_in, list(zip(planned, boxes, strict=True)), function)
    return list(chain.from_iterable(map_boxes(scan, work, tiles, halo, progress)))


def _batches_in(
    planned: list[tuple[Batch[Settings], Box]],
    function: Callable[[Sequence[Region], Settings, Piece], Result],
    piece: Piece,
) -> list[Result]:
    results = []
    for batch, box in planned:
        if here := [region for region in batch.regions if overlap(region.box, piece.box)]:
            part = part_of(piece, box, batch.halo, batch.margin)[0]
            results.append(function(here, batch.settings, part))
    return results


def part_of(piece: Piece, box: Box, halo: Halo, margin: Halo | None = None) -> tuple[Piece, Box]:
    """The part of a piece in a box of the scan, with a narrower halo; and where it was cut out.

    Of the halo, no more than the `margin` lies beyond that box.
    """
    whole_box, box = box, overlap(box, piece.box)
    origin = tuple(slice(a.start - b.start, 0) for a, b in zip(piece.box, piece.inner, strict=True))
    inner = within(box, origin)
    outer = grow(inner, halo, piece.scan.shape)
    if margin is not None:
        outer = overlap(outer, grow(within(whole_box, origin), margin, piece.scan.shape))
    return Piece(piece.scan.crop(outer), box, within(inner, outer), piece.pool), outer
