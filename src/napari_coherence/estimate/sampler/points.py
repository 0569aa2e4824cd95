"""Numbers from an even sample of the voxels of a scan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from ..._typing import Array
from ...core import Progress, trailing
from ...execution import Halo, Piece, Scan, map_boxes, map_tiles
from ...execution.lattice import Lattice, inside, lattice
from ..padding import Padding, largest_step
from ..regions import members
from . import boxes

#: Some voxels of a piece, as an array of indices for each axis.
Points: TypeAlias = tuple[Array, ...]
#: Gives rows of numbers with a column for each point, and one number for all of the piece.
ScanProbe: TypeAlias = Callable[[Piece, Points], tuple[Array, float]]

POINTS = 2**15
_LEAST_BOX = 2**13  # voxels; smaller ones save no memory worth their calls
_FLAT = 1e-4  # of a large step between neighbours: less than this is rounding
_LEAST_PADDING = 0.05  # of the points
_LEAST_INLAND = 0.1  # of the points that are not flat


def _points(piece: Piece, lines: Lattice) -> Points:
    """Those of a lattice that are not walls."""
    hits = np.nonzero(members(piece, None, np.ix_(*lines)))
    return tuple(line[hit] for line, hit in zip(lines, hits, strict=True))


@dataclass(frozen=True, eq=False)
class ScanSample:
    """What a probe found in a whole scan. Walls are not in it."""

    rows: Array
    largest: float  # of the numbers for the pieces
    positions: Array  # a row for each axis
    steps: Array  # each point's `largest_step`

    @cached_property
    def is_flat(self) -> Array:
        large = np.quantile(self.steps[self.steps > 0], 0.9) if self.steps.any() else 0
        return self.steps <= _FLAT * large

    @property
    def share(self) -> float:
        """Of the points that are not flat."""
        return np.count_nonzero(~self.is_flat) / max(self.steps.size, 1)

    def padding(self) -> tuple[Padding, Points]:
        """On the lattice of the points; and where each point lies in that."""
        axes = [np.unique(axis, return_inverse=True) for axis in self.positions]
        lines, index = zip(*axes, strict=True)
        is_flat = np.zeros([len(line) for line in lines], bool)
        is_flat[index] = self.is_flat
        return Padding.on_lattice(is_flat, lines), index

    def inland(self, reach: Sequence[int]) -> Array:
        """The rows without flat points, and without those that have padding within `reach`."""
        kept = ~self.is_flat
        if 0 < self.share < 1 - _LEAST_PADDING:
            padding, index = self.padding()
            inland = kept & ~padding.beside(reach)[index]
            # Thin structures on an empty background are all rim, and are all there is to go by.
            if inland.sum() >= max(_LEAST_INLAND * kept.sum(), 100):
                kept = inland
        return self.rows.compress(kept, axis=1)


def sample_scan(
    scan: Scan,
    probe: ScanProbe,
    halo: Halo,
    progress: Progress,
    everywhere: bool = False,
    one_box: bool = False,
    count: int | None = None,
) -> ScanSample:
    """At about `count` points. A large scan is read only in patches, unless `everywhere`."""
    shape = scan.shape
    if boxes.is_large(scan) and not everywhere:
        task, near = partial(_probe_scan, probe, None), tuple(depth // 2 for depth in halo)
        found = _joined(map_boxes(scan, task, boxes.patches(shape), near, progress))
        if found.inland(near).shape[1] >= POINTS // 16:  # or they have mostly missed the content
            return found
    voxels = 2**62 if one_box else max(scan.voxels_at_once(), _LEAST_BOX)
    points = lattice(shape, count or max(POINTS, min(scan.size // 256, 2**21)))
    task = partial(_probe_scan, probe, points)
    return _joined(map_tiles(scan, task, voxels, progress, halo))


def find_padding(scan: Scan, progress: Progress) -> Padding:
    """On a denser lattice, in a pass over all of the scan."""
    halo = (1,) * len(scan.shape)
    return sample_scan(scan, _nothing, halo, progress, True, count=8 * POINTS).padding()[0]


def _nothing(piece: Piece, points: Points) -> tuple[Array, float]:
    return np.empty((0, len(points[0]))), 0.0


def _probe_scan(probe: ScanProbe, lines: Lattice | None, piece: Piece) -> ScanSample:
    if lines is None:  # a patch: every other voxel, counted from both ends
        spans = [np.arange(side.start, side.stop) for side in piece.inner]
        points = _points(piece, tuple(np.union1d(span[::2], span[::-2]) for span in spans))
    else:
        points = _points(piece, inside(lines, piece.box, piece.inner))
    shifts = (a.start - b.start for a, b in zip(piece.box, piece.inner, strict=True))
    positions = np.array(list(map(np.add, points, shifts)), np.int32)
    steps = largest_step(partial(values_at, piece), points, piece.scan.shape)
    return ScanSample(*probe(piece, points), positions, steps)


def _joined(parts: list[ScanSample]) -> ScanSample:
    fields = zip(*((each.rows, each.positions, each.steps) for each in parts), strict=True)
    rows, positions, steps = (np.concatenate(field, axis=-1) for field in fields)
    return ScanSample(rows, max(each.largest for each in parts), positions, steps)


def values_at(piece: Piece, points: Points) -> Array:
    """The normalised channels, with NaN on walls."""
    is_open = None if piece.is_open is None else piece.is_open[points]
    return piece.scan.scaling.normalised(piece.values[trailing(points)], is_open)
