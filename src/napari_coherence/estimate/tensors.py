"""A sample of a scan's structure tensor, from which the filter's thresholds are chosen."""

import itertools
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._typing import Array
from ..core import Block, Progress, Scales, pairs
from ..core.eigen import eigenvalues_of
from ..execution import Piece, Scan
from .sampler import Points, boxes, sample_scan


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
    block = None if boxes.is_large(scan) else block
    probe = partial(_probe_tensor, scales, with_trace, block)
    found = sample_scan(scan, probe, scales.reach, progress, with_trace, block is not None)
    near = [depth // 2 for depth in scales.reach]  # the far half changes no quantile
    return TensorSample(scales, found.inland(near).astype(np.float64), found.largest)


def _probe_tensor(
    scales: Scales, with_trace: bool, block: Block | None, piece: Piece, points: Points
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
    return np.array([field[points] for field in fields]), largest
