"""From the structure tensor to the diffusion tensor, in place.

The result is in voxel units: entry ij is divided by the voxel sides i and j.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .eigen import (
    AT_ONCE,
    TIE,
    analyse,
    compose,
    eigenvalues,
    load_matrix,
    scaled,
    side_by_side,
    store_matrix,
)
from .four import eigen as eigen_4d, steering as steering_4d
from .grid import Array, Field, Slab, pairs
from .jit import kernel
from .models import diffusivities
from .simd import LANES, load
from .workspace import Workspace


@dataclass(frozen=True)
class Formula:
    """A built-in model and its numbers."""

    code: int
    level: float
    alpha: float
    exponent: float

    def steer(self, space: Workspace, tensor: list[Field]) -> None:
        """Turn `tensor` from J into D."""
        grid, numbers = space.grid, (self.code, self.level, self.alpha, self.exponent)
        if grid.ndim == 4:
            space.run(steering_4d.steer, tuple(tensor), space.per_voxel, *numbers, (*tensor[:4],))
        else:
            space.run(_steer, grid.six(tensor), grid.ndim == 3, space.per_voxel, *numbers)


@dataclass(frozen=True)
class UserFunction:
    """A user's model. It sees eigenvalues of the input, which is `scale` times the block."""

    function: Callable[[Array], Array]
    scale: float

    def steer(self, space: Workspace, tensor: list[Field]) -> None:
        """Turn `tensor` from J into D."""
        grid = space.grid
        fields = grid.fields(grid.ndim)
        values = grid.triple(tuple(fields), fields[1])
        layout: tuple[Any, ...]
        if grid.ndim == 4:
            layout, no_model = (tuple(tensor),), [-1, 0.0, 0.0, 0.0]
            analysis, steer = eigen_4d.eigenvalues, steering_4d.steer
        else:
            layout, no_model = (grid.six(tensor), grid.ndim == 3), []
            analysis, steer = eigenvalues, _steer_by

        def steer_slab(slab: Slab) -> None:
            analysis(slab.start, slab.stop, *layout, values)
            part = grid.view(fields, grid.tensor_shape)[:, slab.planes]
            part[...] = self._call(part.astype(np.float64) * self.scale * self.scale)
            steer(slab.start, slab.stop, *layout, space.per_voxel, *no_model, values)

        space.pool.map(steer_slab, grid.slabs)

    def _call(self, values: Array) -> Array:
        answer = self.function(values)
        if isinstance(answer, list | tuple) and len(answer) == len(values):
            answer = [np.broadcast_to(row, values.shape[1:]) for row in answer]
        result = np.asarray(answer)
        if result.shape != values.shape:
            raise ValueError(
                f"model must return one diffusivity for each eigenvalue, shape {values.shape}; "
                f"got shape {result.shape}"
            )
        if not (result.min() >= 0 and result.max() <= 1 + 1e-6):
            raise ValueError(
                "model must return diffusivities from 0 to 1, also where all eigenvalues are 0; "
                f"got values from {result.min():g} to {result.max():g}"
            )
        return result


def adopt(space: Workspace, given: Array, divisor: float, tensor: list[Field]) -> None:
    """Fill `tensor` with a given diffusion tensor field; a cell takes the mean of its corners."""
    grid = space.grid
    for field, values, (i, j) in zip(tensor, given, pairs(grid.ndim), strict=True):
        values = values / (divisor * space.spacing[i] * space.spacing[j])
        for axis in range(grid.ndim if grid.cells else 0):
            cells = np.arange(grid.tensor_shape[axis])
            values = 0.5 * sum(values.take(cells - k, axis, mode="clip") for k in (0, 1))
        grid.view(field, grid.tensor_shape)[...] = values


@kernel
def _steer(
    start: int,
    stop: int,
    tensor: tuple[Field, ...],
    solid: bool,
    per_voxel: tuple[float, ...],
    model: int,
    level: float,
    alpha: float,
    exponent: float,
) -> None:
    """D = Σ λᵢ(μ)·eᵢeᵢᵀ."""
    for at in range(start, stop, AT_ONCE):
        p = side_by_side(at, stop)
        mu, frame = analyse(load_matrix(tensor, p), solid)
        values = diffusivities(model, mu, solid, level, alpha, exponent)
        matrix = compose(values, frame, TIE * mu[0], solid)
        store_matrix(tensor, p, scaled(matrix, per_voxel), solid)


@kernel
def _steer_by(
    start: int,
    stop: int,
    tensor: tuple[Field, ...],
    solid: bool,
    per_voxel: tuple[float, ...],
    given: tuple[Field, ...],
) -> None:
    """D = Σ λᵢ·eᵢeᵢᵀ for given λᵢ."""
    for p in range(start, stop, LANES):
        mu, frame = analyse(load_matrix(tensor, p), solid)
        values = load(given[0], p), load(given[1], p), load(given[2], p)
        matrix = compose(values, frame, TIE * mu[0], solid)
        store_matrix(tensor, p, scaled(matrix, per_voxel), solid)
