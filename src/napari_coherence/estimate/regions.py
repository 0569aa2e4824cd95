"""The labelled regions of a scan."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._typing import Array, Box
from ..core import Progress
from ..execution import Piece, Scan, map_tiles, whole, within

_SMALL = 2**15  # voxels


class Region(NamedTuple):
    """A label, the box around it, and how many of its voxels are not walls."""

    label: int
    box: Box
    voxels: int

    @property
    def is_small(self) -> bool:
        """Whether it is a label too small to fix its scales closely. Such come in thousands."""
        return bool(self.label) and self.voxels <= _SMALL


def whole_numbers(labels: Array) -> Array:
    """Labels as integers."""
    if labels.dtype.kind == "f":
        wrong = labels[~np.isfinite(labels) | (labels != np.rint(labels))]
        if wrong.size:
            raise ValueError(f"labels must be whole numbers, not {wrong[0]:g}")
        if (largest := float(np.abs(labels).max(initial=0))) >= 2**63:
            raise ValueError(f"labels must fit into 64-bit integers, and {largest:g} does not")
    return labels if labels.dtype.kind in "iu" else labels.astype(np.int64)


def members(piece: Piece, label: int | None, index: Box | tuple[Array, ...]) -> Array:
    """Which of the voxels at `index` of a piece are open, and have the `label` if one is given."""
    is_open = piece.is_open
    if label is None or piece.scan.labels is None:
        return np.broadcast_to(True, piece.scan.shape)[index] if is_open is None else is_open[index]
    found: Array = np.asarray(piece.scan.labels)[index] == label
    return found if is_open is None else found & is_open[index]


def find_regions(scan: Scan, progress: Progress) -> list[Region]:
    """Each label but 0 that has open voxels, in order. Without labels, the one region is 0."""
    everything = [Region(0, whole(scan.shape), scan.size)] if scan.labels is None else []
    if everything and not scan.scaling.has_walls:
        return everything
    found: dict[int, Region] = {}
    for parts in map_tiles(scan, _regions_in, scan.voxels_at_once(), progress):
        for part in parts:
            old = found.get(part.label, part._replace(voxels=0))
            box = around([old.box, part.box])
            found[part.label] = Region(part.label, box, old.voxels + part.voxels)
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


def around(boxes: Iterable[Box]) -> Box:
    """The box around all of them."""
    axes = zip(*boxes, strict=True)
    return tuple(slice(min(s.start for s in axis), max(s.stop for s in axis)) for axis in axes)
