"""How the structures of a volume run: eigenvalues, eigenvectors and maps made from them."""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..chunked.source import Piece
from ..core.grid import Array, Box, cuts, trailing
from ..core.tensor import Scales
from ..core.threads import ThreadPool

Result = TypeVar("Result")

SLAB_BYTES = 24  # a voxel of a block: room for walls, and for what callers make of its slabs
MAPS = ("coherence", "anisotropy", "linearity", "planarity", "energy")


def in_input_units(values: Any, scale: float, power: int, dtype: type) -> Any:
    """Normalised values times scaleᵖ, as `dtype`, or as float64 where float32 cannot hold them."""
    if scale == 1:
        return values if values.dtype == dtype else values.astype(dtype)
    exponent = power * round(np.log2(scale))
    top = np.finfo(np.float64).max
    ceiling = np.ldexp(top, -exponent) if exponent > 0 else top
    wide = np.ldexp(np.clip(values.astype(np.float64), -ceiling, ceiling), exponent)
    return wide.astype(dtype) if abs(exponent) <= 100 else wide


class Orientation:
    """The eigen-analysis of a structure tensor, as `orientation` returns it.

    Vectors have their components on the first axis, in array order, and unit length in physical
    space. Their sign means nothing. Eigenvalues and maps are 0 on flat regions and on walls.
    """

    def __init__(self, rows: Any, scale: float, dtype: type) -> None:
        m = len(rows) // 3
        self._mu, self._normal, self._direction = rows[:m], rows[m : 2 * m], rows[2 * m :]
        self._scale, self._dtype = scale, dtype

    def __repr__(self) -> str:
        return f"<Orientation of an image of shape {self._mu.shape[1:]}>"

    def _scaled(self, values: Any, power: int = 0) -> Any:
        return in_input_units(values, self._scale if power else 1, power, self._dtype)

    def _share(self, upper: int, lower: int) -> Any:
        difference = self._mu[upper] - self._mu[lower]
        return self._scaled(np.maximum(difference, 0) / np.maximum(self._mu[0], np.float32(1e-37)))

    @cached_property
    def eigenvalues(self) -> Any:
        """μ₁ ≥ … ≥ μₘ, shape `(m, *image)`."""
        return self._scaled(self._mu, 2)

    @cached_property
    def normal(self) -> Any:
        """The first eigenvector: where the image varies most, as across a membrane."""
        return self._scaled(self._normal)

    @cached_property
    def direction(self) -> Any:
        """The last eigenvector: where the image varies least, as along a fibre."""
        return self._scaled(self._direction)

    @cached_property
    def eigenvectors(self) -> Any:
        """All of them, shape `(m, m, *image)`, indexed [which, component]."""
        a, b = self.direction, self.normal
        if len(a) == 2:
            return np.stack([b, a])
        middle = np.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])
        return np.stack([b, middle, a])

    @cached_property
    def coherence(self) -> Any:
        """κ = Σᵢ<ⱼ (μᵢ − μⱼ)², in the fourth power of the image's unit."""
        return self._scaled(sum((a - b) ** 2 for a, b in itertools.combinations(self._mu, 2)), 4)

    @cached_property
    def anisotropy(self) -> Any:
        """(μ₁ − μₘ)/μ₁, from 0 to 1: high for fibres and for sheets."""
        return self._share(0, -1)

    @cached_property
    def linearity(self) -> Any:
        """(μₘ₋₁ − μₘ)/μ₁, from 0 to 1: high for fibres."""
        return self._share(-2, -1)

    @cached_property
    def planarity(self) -> Any:
        """(μ₁ − μ₂)/μ₁, from 0 to 1: high for sheets. A 2-D image has none."""
        return self._share(0, -2)

    @cached_property
    def energy(self) -> Any:
        """Σ μᵢ, the mean squared gradient."""
        return self._scaled(self._mu.sum(axis=0), 2)


def tensor_of(scales: Scales, piece: Piece, pool: ThreadPool) -> Array:
    """The task that gives a piece's normalised structure tensor."""
    return piece.block(pool).into_tensor(scales)[trailing(piece.inner)]


def eigensystem_of(scales: Scales, piece: Piece, pool: ThreadPool) -> Array:
    """The task that gives the rows of a piece's `Orientation`."""
    return piece.block(pool).into_eigensystem(scales)[trailing(piece.inner)]


def slab_by_slab(
    function: Callable[[Box, Orientation], Result], scales: Scales, piece: Piece, pool: ThreadPool
) -> list[Result]:
    """The task that hands a piece's orientation to `function`.

    Thin slabs keep that function's arithmetic in the cache, on every core, and easy to cancel.
    """
    source, (first, *others) = piece.source, piece.box
    assert source.scaling is not None
    rows, scale = eigensystem_of(scales, piece, pool), source.scaling.scale

    def one(cut: tuple[int, int]) -> Result:
        box = (slice(first.start + cut[0], first.start + cut[1]), *others)
        return function(box, Orientation(rows[:, slice(*cut)], scale, source.result_type))

    return pool.map(one, cuts(rows.shape[1], rows[0].size // 2**19))
