"""Arithmetic on whole fields, voxel by voxel."""

from .elementary import TINY
from .grid import Field
from .jit import kernel
from .simd import LANES, larger, load, sqrt, store, where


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


@kernel
def stabilise(start: int, stop: int, field: Field, slope: float, reference: float) -> None:
    """Anscombe's transform, for a noise variance in proportion to 1 + slope·(u − reference).

    It divides each gradient by the noise's standard deviation, relative to that at `reference`.
    Beyond the reference, where the variance would fall below 1, it changes nothing.
    """
    for p in range(start, stop, LANES):
        u = load(field, p) - reference
        store(field, p, 2 * u / (1 + sqrt(1 + larger(slope * u, 0))))
