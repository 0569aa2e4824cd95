"""Small pictures through the middle of a scan, by which a reader can judge its segmentation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._typing import Array, Box
from ..core import Progress, trailing
from ..execution import Piece, Scan, map_boxes, overlap, shape_of, whole, within

#: The grey value of a voxel that took no part: outside the mask or the regions, or padding.
LEFT_OUT = 0

_WIDEST = {2: 1024, 3: 512}  # voxels. Of a wider scan, the middle is shown
_TAIL = 0.002  # the share of the grey values, at each end, that is clipped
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

    @classmethod
    def of(cls, box: Box, cuttings: Iterable[Cutting]) -> Self:
        values, material = np.full(shape_of(box), np.nan), np.zeros(shape_of(box), bool)
        for each in cuttings:
            at = within(each.box, box)
            values[at], material[at] = each.grey, each.material
        is_known, grey = np.isfinite(values), np.full(values.shape, LEFT_OUT, np.uint8)
        if is_known.any():
            known = values[is_known]
            low, high = np.quantile(known, [_TAIL, 1 - _TAIL])
            low, high = (low, high) if low < high else (known.min(), known.max())
            levels = np.clip((known - low) / (high - low or 1), 0, 1)
            # A few very bright structures would leave the rest black.
            bright = np.clip(np.quantile(levels, 0.9), 0.05, _BRIGHT)
            levels **= max(np.log(_BRIGHT) / np.log(bright), 0.5)
            grey[is_known] = np.rint(1 + 254 * levels)
        return cls(box, grey, material)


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


def joined_slices(boxes: Sequence[Box], cuttings: Sequence[Cutting]) -> tuple[Slice, ...]:
    return tuple(
        Slice.of(box, (each for each in cuttings if each.number == number))
        for number, box in enumerate(boxes)
    )


def read_slices(scan: Scan, progress: Progress) -> tuple[Slice, ...]:
    """Those of a scan, with its given material if it has any."""
    boxes = slice_boxes(scan.shape)
    return tuple(map_boxes(scan, _slice_of, boxes, (), progress))


def _slice_of(piece: Piece) -> Slice:
    shape, given = shape_of(piece.box), piece.scan.material
    counted = np.ones(shape, bool) if piece.is_open is None else piece.is_open
    marked = np.zeros(shape, bool) if given is None else np.asarray(given) != 0
    return Slice.of(piece.box, cuttings_of(piece, [piece.box], counted, marked))
