"""Small pictures through the middle of a scan, by which a reader can judge its segmentation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._typing import Array, Box
from ..core import Progress, trailing
from ..execution import Piece, Scan, map_boxes, overlap, shape_of, whole, within

#: The grey value of a voxel that took no part: outside the mask or the regions, or padding.
LEFT_OUT = 0

_WIDEST = {2: 1024, 3: 512}  # voxels. Of a wider scan, the middle is shown
_TAIL = 0.002  # the share of the grey values, at each end, that is clipped
_SAMPLE = 2**16  # values that the greys are chosen by
_BRIGHT = 0.6  # the level that a tenth of a picture should reach


class Cutting(NamedTuple):
    """What one piece of a scan holds of the slice of that `number`."""

    number: int
    box: Box
    grey: Array
    material: Array


@dataclass(frozen=True, eq=False)
class Slice:
    """`grey` and `material` have the shape of `box`, which in 3-D is one voxel thick."""

    box: Box
    grey: Array
    material: Array


def slice_boxes(shape: tuple[int, ...], parts: Sequence[Box] = ()) -> list[Box]:
    """One across each axis of a volume, or all of a plane; in the middle of the `parts`."""
    parts, widest, window, middles = parts or [whole(shape)], _WIDEST[len(shape)], [], []
    for axis, length in enumerate(shape):
        first, last = min(box[axis].start for box in parts), max(box[axis].stop for box in parts)
        middles.append(middle := (first + last) // 2)
        start = max(min(middle - widest // 2, length - widest), 0)
        window.append(slice(start, min(start + widest, length)))
    if len(shape) == 2:
        return [tuple(window)]
    return [(*window[:k], slice(at, at + 1), *window[k + 1 :]) for k, at in enumerate(middles)]


def cuttings_of(piece: Piece, boxes: Sequence[Box], counted: Array, marked: Array) -> list[Cutting]:
    """`counted` and `marked` are masks over the piece's box."""
    found = []
    for number, box in enumerate(boxes):
        if part := overlap(box, piece.box):
            grey = piece.values[trailing(within(part, piece.outer))].mean(axis=0, dtype=float)
            at = within(part, piece.box)
            grey[~counted[at]] = np.nan
            found.append(Cutting(number, part, grey, marked[at] & counted[at]))
    return found


def joined_slices(boxes: Sequence[Box], cuttings: Sequence[Cutting]) -> list[Slice]:
    """All in the same greys."""
    values = [np.full(shape_of(box), np.nan) for box in boxes]
    materials = [np.zeros(shape_of(box), bool) for box in boxes]
    for number, part, grey, material in cuttings:
        at = within(part, boxes[number])
        values[number][at], materials[number][at] = grey, material
    known = np.concatenate([[], *(each[np.isfinite(each)] for each in values)])
    greys = [_greys(each, known[:: len(known) // _SAMPLE | 1]) for each in values]
    return list(map(Slice, boxes, greys, materials))


def read_slices(scan: Scan, progress: Progress) -> list[Slice]:
    """Those of a scan, with its given material if it has any."""
    boxes = slice_boxes(scan.shape)
    found = map_boxes(scan, _cutting_of, boxes, (), progress)
    return joined_slices(boxes, [each._replace(number=k) for k, each in enumerate(found)])


def _cutting_of(piece: Piece) -> Cutting:
    shape, given = shape_of(piece.box), piece.scan.material
    counted = np.ones(shape, bool) if piece.is_open is None else piece.is_open
    marked = np.zeros(shape, bool) if given is None else np.asarray(given) != 0
    return cuttings_of(piece, [piece.box], counted, marked)[0]


def _greys(values: Array, sample: Array) -> Array:
    """From 1 to 255, and `LEFT_OUT` for NaN."""
    low, bright, high = np.quantile(sample, [_TAIL, 0.9, 1 - _TAIL]) if sample.size else (0, 0, 0)
    if sample.size and low == high:
        low, high = sample.min(), sample.max()
    span = high - low or 1
    # A few very bright structures would leave the rest black.
    gamma = max(np.log(_BRIGHT) / np.log(np.clip((bright - low) / span, 0.05, _BRIGHT)), 0.5)
    levels = np.rint(1 + 254 * np.clip((values - low) / span, 0, 1) ** gamma)
    return np.nan_to_num(levels, nan=LEFT_OUT).astype(np.uint8)
