"""Arithmetic on whole fields, voxel by voxel."""

from .elementary import TINY
from .grid import Field
from .jit import kernel
from .simd import LANES, load, store, where


@kernel
def copy(start: int, stop: int, source: Field, target: Field) -> None:
    """target = source."""
    for p in range(start, stop, LANES):
        store(target, p, load(source, p))


@kernel
def divide(start: int, stop: int, field: Field, divisor: Field) -> None:
    """field /= divisor, and 0 where that is 0."""
    for p in range(start, stop, LANES):
        share = load(divisor, p)
        store(field, p, where(share > TINY, load(field, p) / share, 0))


@kernel
def extrapolate(start: int, stop: int, after: Field, before: Field, share: float) -> None:
    """after = before + share·(before − after)."""
    for p in range(start, stop, LANES):
        store(after, p, load(before, p) + share * (load(before, p) - load(after, p)))
