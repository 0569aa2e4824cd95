"""Samples of a volume's structure tensor and of its noise, from which settings are chosen.

Walls, flat voxels and the rim of padding are left out, so that empty regions decide nothing.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..core.block import Block
from ..core.eigen import eigenvalues_of
from ..core.grid import Array, pairs
from ..core.progress import Progress
from ..core.tensor import Scales
from ..execution import Piece, Scan, map_boxes, tile
from ..execution.lattice import Lattice, inside, lattice, pick
from .padding import beside_padding

READ_WHOLE = 2**23  # voxels; larger volumes are sampled in patches, without a pass over the rest
_POINTS = 2**15
_PATCHES = 64
_LEAST_BOX = 2**13  # voxels; smaller ones save no memory worth their calls
_PATCH_RADIUS = {2: 32, 3: 6}
_FLAT = 1e-4  # of a large step between neighbours: less than this is rounding
_LEAST_PADDING = 0.05  # of the points
_LEAST_INLAND = 0.1  # of the points that are not flat

# Gives rows of numbers for the points of a piece, and one number for all of the piece.
Probe: TypeAlias = Callable[[Piece, Lattice], tuple[Array, float]]


@dataclass(frozen=True, eq=False)
class TensorSample:
    """Structure tensors of the normalised volume, as components by points."""

    scales: Scales
    tensors: Array
    largest_trace: float

    @cached_property
    def eigenvalues(self) -> Array:
        """Largest first."""
        return eigenvalues_of(self.tensors).astype(np.float64)

    @property
    def coherence(self) -> Array:
        """κ = m·‖J − mean·I‖², which needs no eigenvalues."""
        entries = dict(zip(pairs(len(self.scales.rho)), self.tensors, strict=True))
        diagonal = [entries.pop((i, i)) for i in range(len(self.scales.rho))]
        mixed = sum(np.square(entry) for entry in entries.values())
        unequal = sum(np.square(a - b) for a, b in itertools.combinations(diagonal, 2))
        return np.asarray(unequal + 2 * len(diagonal) * mixed)


def sample_tensor(
    scan: Scan, scales: Scales, with_trace: bool, progress: Progress, block: Block | None = None
) -> TensorSample:
    """Sample the tensor; `with_trace` also finds its largest trace, which takes a full pass.

    A `block` that holds the whole volume is used instead of a new one, and keeps the tensor.
    """
    block = block if scan.size <= READ_WHOLE else None
    probe = partial(_probe_tensor, scales, with_trace, block)
    rows, trace, _ = _sample(scan, probe, scales.reach, with_trace, progress, block is not None)
    return TensorSample(scales, rows, trace)


class WhiteNoise(NamedTuple):
    """Each normalised channel's variance where the volume is not flat, and that part's share."""

    variances: Array
    share: float


def white_noise(scan: Scan, progress: Progress) -> WhiteNoise:
    """Estimate the noise that differs from voxel to voxel."""
    details, _, share = _sample(scan, _probe_noise, (2,) * len(scan.shape), False, progress)
    details = np.abs(details[:, ~np.isnan(details).any(axis=0)])
    if not details.size:
        return WhiteNoise(np.zeros(scan.channels), 0.0)
    # Corners and hot voxels are clipped, gently enough to keep noise that varies with the signal.
    ceiling = 3 * np.quantile(details, 0.85, axis=1, keepdims=True)
    return WhiteNoise(np.mean(np.minimum(details, ceiling) ** 2, axis=1), share)


def _sample(
    scan: Scan,
    probe: Probe,
    halo: tuple[int, ...],
    everywhere: bool,
    progress: Progress,
    one_box: bool = False,
) -> tuple[Array, float, float]:
    """The rows of the points that are not flat, the largest number, and those points' share."""
    shape = scan.shape
    near = tuple(depth // 2 for depth in halo)  # the far half changes no quantile
    if scan.size > READ_WHOLE and not everywhere:
        radius = _PATCH_RADIUS[len(shape)]
        sides = [
            [slice(max(k - radius, 0), min(k + radius + 1, n)) for k in centres.tolist()]
            for centres, n in zip(lattice(shape, _PATCHES), shape, strict=True)
        ]
        task, patches = partial(_probe_piece, probe, shape, None), list(itertools.product(*sides))
        found = _merge(map_boxes(scan, task, patches, near, progress), shape, near)
        if found[0].shape[1] >= _POINTS // 16:  # or the patches have mostly missed the content
            return found
    voxels = max(scan.voxels_at_once(), _LEAST_BOX) if not one_box else 2**62
    points = lattice(shape, max(_POINTS, min(scan.size // 256, 2**21)))
    task = partial(_probe_piece, probe, shape, points)
    boxes = tile(shape, halo, voxels).boxes
    return _merge(map_boxes(scan, task, boxes, halo, progress), shape, near)


def _merge(
    parts: list[tuple[Array, float]], shape: tuple[int, ...], near: tuple[int, ...]
) -> tuple[Array, float, float]:
    table = np.concatenate([rows for rows, _ in parts], axis=1)
    steps = table[0]
    varied = steps > (_FLAT * np.quantile(steps[steps > 0], 0.9) if steps.any() else 0)
    share = varied.sum() / max(steps.size, 1)
    if 0 < share < 1 - _LEAST_PADDING:
        positions = np.unravel_index(table[1].astype(np.int64), shape)
        inland = varied & ~beside_padding(positions, ~varied, near)
        # Thin structures on an empty background are all rim, and are all there is to go by.
        varied = inland if inland.sum() >= max(_LEAST_INLAND * varied.sum(), 100) else varied
    return table[2:].compress(varied, axis=1), max(number for _, number in parts), share


def _probe_piece(
    probe: Probe, shape: tuple[int, ...], points: Lattice | None, piece: Piece
) -> tuple[Array, float]:
    """For each open point, its largest step to a neighbour, its flat index, the probe's rows."""
    if points is None:  # a patch: every other voxel, counted from both ends
        spans = [np.arange(side.start, side.stop) for side in piece.inner]
        points = tuple(np.union1d(span[::2], span[::-2]) for span in spans)
    else:
        points = inside(points, piece.box, piece.inner)
    rows, number = probe(piece, points)
    centre = _values_at(piece, points)
    steps = np.zeros(centre.shape[1], np.float32)
    for axis, shift in itertools.product(range(len(points)), (-1, 1)):
        moved = np.clip(points[axis] + shift, 0, piece.scan.shape[axis] - 1)
        neighbour = _values_at(piece, (*points[:axis], moved, *points[axis + 1 :]))
        steps = np.fmax(steps, np.abs(neighbour - centre).max(axis=0))
    shifts = (a.start - b.start for a, b in zip(piece.box, piece.inner, strict=True))
    index = np.ravel_multi_index(np.ix_(*map(np.add, points, shifts)), shape).ravel()
    return np.vstack([steps, index, rows]).compress(~np.isnan(centre[0]), axis=1), number


def _values_at(piece: Piece, points: Lattice) -> Array:
    """Normalised values, NaN on walls."""
    is_open = None if piece.is_open is None else pick(piece.is_open, points)
    return piece.scan.scaling.normalised(pick(piece.values, points), is_open)


def _probe_tensor(
    scales: Scales, with_trace: bool, block: Block | None, piece: Piece, points: Lattice
) -> tuple[Array, float]:
    block = block or piece.block()
    block.measure(scales)
    fields = [block.grid.view(field) for field in block.tensor]
    largest = 0.0
    if with_trace:
        diagonal = [f for f, (i, j) in zip(fields, pairs(len(points)), strict=True) if i == j]
        trace = sum(field[piece.inner] for field in diagonal)
        is_open = True if piece.is_open is None else piece.is_open[piece.inner]
        largest = float(np.max(trace, where=is_open, initial=0))
    return np.array([pick(field, points) for field in fields]), largest


def _probe_noise(piece: Piece, points: Lattice) -> tuple[Array, float]:
    return second_difference(partial(_values_at, piece), points, piece.scan.shape), 0.0


def second_difference(
    values_at: Callable[[tuple[Array, ...]], Array], index: Sequence[Array], shape: Sequence[int]
) -> Array:
    """Along every axis at once. It passes white noise unchanged, and little else."""
    taps = [
        [(np.clip(axis, 1, n - 2) + k, w / math.sqrt(6)) for k, w in ((-1, 1), (0, -2), (1, 1))]
        if n >= 3
        else [(axis, 1.0)]
        for axis, n in zip(index, shape, strict=True)
    ]
    detail = np.zeros(())
    for combination in itertools.product(*taps):
        moved, weights = zip(*combination, strict=True)
        detail = detail + math.prod(weights) * values_at(moved).astype(np.float64)
    return detail
