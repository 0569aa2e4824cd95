"""The products ∇u ∇uᵀ in 4-D, with the stencils that `core.tensor` has for three axes."""

from typing import TypeAlias

from ..elementary import unless_flat
from ..grid import Field
from ..jit import inline, kernel
from ..simd import LANES, lane_numbers, load, spread, store, where
from .eigen import ENTRY, Four

#: For the voxels from one before on: their weights in a mean, and in a derivative.
Stencil: TypeAlias = tuple[tuple[float, ...], tuple[float, ...]]


def stencil_for(cells: bool, side: float) -> Stencil:
    """A cell's two corners along an axis, or a voxel and its neighbours."""
    return ((0.5, 0.5), (-1.0, 1.0)) if cells else ((side, 1 - 2 * side, side), (-0.5, 0.0, 0.5))


@inline
def _column(
    u: Field, row: int, x: int, shape: tuple[int, ...], strides: tuple[int, ...], stencil: Stencil
) -> Four:
    """The derivatives along t, z and y, and the mean, over the rows around a row."""
    t, z, y = row // strides[0], row % strides[0] // strides[1], row % strides[1] // strides[2]
    mean, slope = stencil
    dt = dz = dy = total = spread(0)
    for i in range(len(mean)):
        frame = min(max(t + i - 1, 0), shape[0] - 1) * strides[0] + x
        along_z = along_y = in_frame = spread(0)
        for j in range(len(mean)):
            plane = frame + min(max(z + j - 1, 0), shape[1] - 1) * strides[1]
            change = in_plane = spread(0)
            for k in range(len(mean)):
                value = load(u, plane + min(max(y + k - 1, 0), shape[2] - 1) * strides[2])
                change, in_plane = change + slope[k] * value, in_plane + mean[k] * value
            along_z, along_y = along_z + slope[j] * in_plane, along_y + mean[j] * change
            in_frame += mean[j] * in_plane
        dt, total = dt + slope[i] * in_frame, total + mean[i] * in_frame
        dz, dy = dz + mean[i] * along_z, dy + mean[i] * along_y
    return dt, dz, dy, total


@kernel
def products(
    start: int,
    stop: int,
    u: Field,
    shape: tuple[int, ...],
    strides: tuple[int, ...],
    factors: tuple[float, ...],
    stencil: Stencil,
    tensor: tuple[Field, ...],
    add: bool,
    gains: Field,
    has_gains: bool,
    scratch: Field,
) -> None:
    """Write or `add` them. `scratch` holds four rows, each two vectors longer than the grid's."""
    (mean, slope), pitch, length = stencil, strides[2], shape[3]
    gap = pitch + 2 * LANES
    for row in range(start, stop, pitch):
        for x in range(0, pitch, LANES):
            for k, values in enumerate(_column(u, row, x, shape, strides, stencil)):
                store(scratch, LANES + k * gap + x, values)
        for at in range(LANES, 4 * gap, gap):
            scratch[at - 1], scratch[at + length] = scratch[at], scratch[at + length - 1]
        for x in range(0, pitch, LANES):
            dt = dz = dy = dx = spread(0)
            for k in range(len(mean)):
                at = LANES + x + k - 1
                dt, dz = dt + mean[k] * load(scratch, at), dz + mean[k] * load(scratch, at + gap)
                dy += mean[k] * load(scratch, at + 2 * gap)
                dx += slope[k] * load(scratch, at + 3 * gap)
            p, gradient = row + x, (dt, dz, dy, dx)
            gain = load(gains, p) if has_gains else spread(1)
            gain = where(lane_numbers() <= length + 2 - len(mean) - x, gain, 0)  # in the padding
            for i in range(4):
                first = unless_flat(gradient[i] * gain * factors[i])
                for j in range(i, 4):
                    field = tensor[ENTRY[i][j]]
                    value = first * unless_flat(gradient[j] * gain * factors[j])
                    store(field, p, value + load(field, p) if add else value)
