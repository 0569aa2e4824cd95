"""The structure tensor J = K_ρ * Σ w·∇u_σ ∇u_σᵀ (Weickert 1999, eq. 4; colour paper, eq. 10)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .elementary import unless_flat
from .four import tensor as four
from .gaussian import half_kernel, smooth
from .grid import Field, Strides
from .jit import inline, kernel
from .pointwise import copy, divide, stabilise
from .simd import LANES, Floats, lane_numbers, load, spread, store, where
from .workspace import Workspace

# A central difference underrates fine detail, which tilts directions towards the axes. Smoothing
# the other axes by (s, 1 − 2s, s) underrates it alike: the ratio stays within 1% of the true
# derivative down to a period of 4 voxels.
_SIDE = 0.18
_STENCIL_VARIANCE = 1 / 3  # what that stencil adds to σ², in voxels
_NEAREST = 0.2  # a Gaussian this narrow only hands each wall voxel its open neighbours' value
_LEAST_TRUST = 1e-4  # keeps thin masks clear of float32's underflow


@dataclass(frozen=True)
class Scales:
    """Everything that defines the tensor. Lengths are in units of the finest voxel side."""

    sigma: tuple[float, ...]
    rho: tuple[float, ...]
    spacing: tuple[float, ...]
    weights: tuple[float, ...] = (1.0,)
    trims_border: bool = True  # see `insets`
    curves: tuple[tuple[float, float], ...] = ()  # for each channel; see `pointwise.stabilise`
    ranges: tuple[tuple[float, float], ...] = ()  # and the least and most deviation of its noise

    @property
    def is_uneven(self) -> bool:
        """Whether the noise varies with the place, so that a block's gains apply."""
        return any(high > low > 0 for low, high in self.ranges)

    @property
    def side(self) -> float:
        """The gradient stencil's side weight: no more than K_σ itself gives a neighbour."""
        weights = half_kernel(min(max(self.sigma), 1), truncate=4)
        return min(_SIDE, float(weights[1])) if len(weights) > 1 else 0.0

    def noise_kernels(self, stencil_variance: float = _STENCIL_VARIANCE) -> list[Field]:
        """K_σ for each axis, less the smoothing that the gradient stencil does itself."""
        return [
            half_kernel(math.sqrt(max((sigma / side) ** 2 - stencil_variance, 0)), truncate=4)
            for sigma, side in zip(self.sigma, self.spacing, strict=True)
        ]

    @cached_property
    def integration_kernels(self) -> list[Field]:
        """K_ρ for each axis."""
        return [
            half_kernel(rho / side, truncate=3)
            for rho, side in zip(self.rho, self.spacing, strict=True)
        ]

    def insets(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """How many border layers K_ρ leaves out on each axis.

        The mirror flattens their gradients, which would tilt directions as far as K_ρ reaches.
        """
        if not self.trims_border:
            return (0,) * len(shape)
        return tuple(
            min(round(1 + 0.7 * sigma / side), int(rho / side / 2 + 0.5), (n - 1) // 4)
            for sigma, rho, side, n in zip(self.sigma, self.rho, self.spacing, shape, strict=True)
        )

    @cached_property
    def reach(self) -> tuple[int, ...]:
        """How many voxels away, along each axis, the image still bears on a voxel's tensor."""
        kernels = zip(self.noise_kernels(0), self.integration_kernels, strict=True)
        return tuple(max(len(noise), 2) + len(integration) - 1 for noise, integration in kernels)

    @cached_property
    def white_noise(self) -> tuple[float, ...]:
        """The diagonal of the tensor that white noise of variance 1 has on average."""
        along, across = [], []
        for half, side in zip(self.noise_kernels(), self.spacing, strict=True):
            whole = np.concatenate([half[:0:-1], half])
            along.append(np.sum(np.convolve(whole, [0.5, 0, -0.5]) ** 2) / side**2)
            across.append(
                np.sum(np.convolve(whole, [self.side, 1 - 2 * self.side, self.side]) ** 2)
            )
        return tuple(float(a / b * math.prod(across)) for a, b in zip(along, across, strict=True))


def structure_tensor(
    space: Workspace,
    channels: Sequence[Field],
    scales: Scales,
    tensor: list[Field],
    spare: Field,
    gains: Sequence[Field],
) -> None:
    """Fill `tensor` from channels that are 0 on walls. `spare` is overwritten.

    Near walls, each Gaussian averages over the open voxels alone.
    """
    grid = space.grid
    kernels = scales.noise_kernels(0 if grid.cells else _STENCIL_VARIANCE)
    if space.is_open is not None:
        kernels = [k if len(k) > 1 else half_kernel(_NEAREST, truncate=5) for k in kernels]
        coverage = grid.fields(1)[0]
        grid.view(coverage)[...] = space.is_open
        smooth(space, [coverage], kernels, grid.shape)

    def products_of(index: int) -> Callable[[int, int], None]:
        """Smooth a channel, and return what adds its products to a slab of the tensor."""
        smooth(
            space,
            [spare],
            kernels,
            grid.shape,
            fill=lambda *slab: copy(*slab, channels[index], spare),
        )
        if space.is_open is not None:
            space.run(divide, spare, coverage)
        if scales.curves and scales.curves[index][0]:
            space.run(stabilise, spare, *scales.curves[index])
        factors = tuple(math.sqrt(scales.weights[index]) * f for f in space.per_voxel)
        gain = (gains[index], True) if gains else (spare, False)
        if grid.ndim == 4:
            taps, size = four.stencil_for(grid.cells, scales.side), 4 * (grid.pitch + 2 * LANES)
            given = spare, grid.shape, grid.strides, factors, taps, tuple(tensor), index > 0, *gain
            return lambda start, stop: four.products(start, stop, *given, space.scratch(size))
        products = _cell_products if grid.cells else _voxel_products
        layout = grid.triple(grid.shape, 1), grid.strides, grid.pitch
        stencil = factors, scales.side, grid.six(tensor), index > 0
        return lambda start, stop: products(start, stop, spare, *layout, *stencil, *gain)

    for index in range(len(channels) - 1):
        space.run(products_of(index))
    add_last = products_of(len(channels) - 1)
    integration = scales.integration_kernels, grid.tensor_shape, scales.insets(grid.shape)
    if space.is_open is None:
        smooth(space, tensor, *integration, fill=add_last)
    else:
        space.run(add_last)
        _weigh_between_walls(space, coverage, spare)
        space.pool.map(lambda field: np.multiply(field, spare, out=field), tensor)
        smooth(space, [*tensor, spare], *integration)
        for field in tensor:
            space.run(divide, field, spare)


def _weigh_between_walls(space: Workspace, coverage: Field, weights: Field) -> None:
    """Walls weigh nothing under K_ρ, and their neighbours little, for the reason in `insets`."""
    grid = space.grid
    trust = grid.view(coverage)
    trust *= space.is_open
    for _ in range(3):  # the eighth power: 0.1 beside a flat wall, for σ = 1
        trust *= trust
    np.maximum(trust, _LEAST_TRUST, out=trust, where=np.asarray(space.is_open))
    weights[:] = 0
    for corner in np.ndindex((1 + grid.cells,) * grid.ndim):  # a cell adds up its corners
        box = tuple(slice(k, k + n) for k, n in zip(corner, grid.shape, strict=True))
        grid.view(weights, grid.tensor_shape)[box] += trust


@kernel
def _voxel_products(
    start: int,
    stop: int,
    u: Field,
    shape: tuple[int, ...],
    strides: Strides,
    pitch: int,
    factors: tuple[float, ...],
    side: float,
    tensor: tuple[Field, ...],
    add: bool,
    gains: Field,
    has_gains: bool,
) -> None:
    """∇u ∇uᵀ at voxels, by central differences smoothed across the other axes."""
    for row in range(start, stop, pitch):
        z, y = row // strides[0], row % strides[0] // pitch
        below = -strides[0] * (z > 0), -strides[1] * (y > 0)
        above = strides[0] * (z < shape[0] - 1), strides[1] * (y < shape[1] - 1)
        for x in range(0, pitch, LANES):
            p = row + x
            has_left, has_right = lane_numbers() > -x, lane_numbers() < shape[2] - 1 - x
            lz, ly, left = _across_column(u, p - 1, below, above, side)
            cz, cy, centre = _across_column(u, p, below, above, side)
            rz, ry, right = _across_column(u, p + 1, below, above, side)
            gz = _blend(where(has_left, lz, cz), cz, where(has_right, rz, cz), side)
            gy = _blend(where(has_left, ly, cy), cy, where(has_right, ry, cy), side)
            gx = where(has_right, right, centre) - where(has_left, left, centre)
            gain = load(gains, p) if has_gains else spread(1)
            _put_products(tensor, p, (gain * gz, gain * gy, gain * gx), factors, 0.5, add)


@inline
def _blend(before: Floats, centre: Floats, after: Floats, side: float) -> Floats:
    return (1 - 2 * side) * centre + side * (before + after)


@inline
def _across_column(
    u: Field, p: int, below: tuple[int, int], above: tuple[int, int], side: float
) -> tuple[Floats, Floats, Floats]:
    """The z difference, the y difference and the value, from the 3 × 3 voxels around p in z, y."""
    low, high = p + below[0], p + above[0]
    l0, l1, l2 = load(u, low + below[1]), load(u, low), load(u, low + above[1])
    c0, c1, c2 = load(u, p + below[1]), load(u, p), load(u, p + above[1])
    h0, h1, h2 = load(u, high + below[1]), load(u, high), load(u, high + above[1])
    v0, v1, v2 = _blend(l0, c0, h0, side), _blend(l1, c1, h1, side), _blend(l2, c2, h2, side)
    return _blend(h0 - l0, h1 - l1, h2 - l2, side), v2 - v0, _blend(v0, v1, v2, side)


@kernel
def _cell_products(
    start: int,
    stop: int,
    u: Field,
    shape: tuple[int, ...],
    strides: Strides,
    pitch: int,
    factors: tuple[float, ...],
    side: float,
    tensor: tuple[Field, ...],
    add: bool,
    gains: Field,
    has_gains: bool,
) -> None:
    """∇u ∇uᵀ at cell centres, by the mean difference along each axis (Welk 2006, eq. 3)."""
    for row in range(start, stop, pitch):
        z, y = row // strides[0], row % strides[0] // pitch
        z0, z1 = max(z - 1, 0) * strides[0], min(z, shape[0] - 1) * strides[0]
        y0, y1 = max(y - 1, 0) * strides[1], min(y, shape[1] - 1) * strides[1]
        for x in range(0, pitch, LANES):
            s00, d00 = _edge(u, z0 + y0, x, shape[2])
            s01, d01 = _edge(u, z0 + y1, x, shape[2])
            s10, d10 = _edge(u, z1 + y0, x, shape[2])
            s11, d11 = _edge(u, z1 + y1, x, shape[2])
            gz, gy, gx = (s10 + s11) - (s00 + s01), (s01 + s11) - (s00 + s10), d00 + d01 + d10 + d11
            gain = load(gains, row + x) if has_gains else spread(1)
            _put_products(tensor, row + x, (gain * gz, gain * gy, gain * gx), factors, 0.25, add)


@inline
def _edge(u: Field, row: int, x: int, length: int) -> tuple[Floats, Floats]:
    """Sum and difference of the voxels x − 1 and x of a row, mirrored at its ends."""
    left, right = load(u, row + x - 1), load(u, row + x)
    left = where(lane_numbers() > -x, left, right)
    right = where(lane_numbers() < length - x, right, left)
    return left + right, right - left


@inline
def _put_products(
    tensor: tuple[Field, ...],
    p: int,
    differences: tuple[Floats, ...],
    factors: tuple[float, ...],
    scale: float,
    add: bool,
) -> None:
    gz = unless_flat(differences[0] * (factors[0] * scale))
    gy = unless_flat(differences[1] * (factors[1] * scale))
    gx = unless_flat(differences[2] * (factors[2] * scale))
    _put(tensor[0], p, gz * gz, add)
    _put(tensor[2], p, gz * gx, add)
    _put(tensor[5], p, gx * gx, add)
    if factors[1] != 0:
        _put(tensor[1], p, gz * gy, add)
        _put(tensor[3], p, gy * gy, add)
        _put(tensor[4], p, gy * gx, add)


@inline
def _put(field: Field, p: int, value: Floats, add: bool) -> None:
    store(field, p, value + load(field, p) if add else value)
