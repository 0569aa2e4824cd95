"""Mean curvature motion (Weickert 1999, eq. 3), as ∂u/∂t = Δu − nᵀHn, in explicit steps.

H is the Hessian by central differences, and n the unit gradient. A central gradient vanishes on a
ridge and at a peak, so nnᵀ is instead the mean of ∇u∇uᵀ over the cells around a voxel, divided by
its trace. A new value stays within the range of its neighbours, as it does in the equation.
"""

from .block import Block
from .elementary import TINY
from .grid import DOWN, UP, Array, Field, Strides
from .jit import inline, kernel
from .simd import LANES, Floats, has_bits, larger, load, smaller, spread, store, where


def stable_step(ndim: int) -> float:
    """Half the limit for diffusion in ndim − 1 directions, so that no pattern oscillates."""
    return 0.25 / (ndim - 1)


def flow(block: Block, steps: int, step: float) -> None:
    """Advance each channel of the block. A step reaches exactly one voxel."""
    space, channels, spare = block.space, block.channels, block.spare
    layout = space.links, block.grid.strides, space.per_voxel
    for index in range(len(channels)):
        for _ in range(steps):
            space.run(_take_step, channels[index], *layout, step, spare[0])
            channels[index], spare[0] = spare[0], channels[index]


@inline
def _edge(u: Field, links: Array, p: int, x: int, bit: int) -> tuple[Floats, Floats]:
    """u at p and at p + x. Where the link is missing, the second mirrors the first."""
    here = load(u, p)
    return here, where(has_bits(links, p, bit), load(u, p + x), here)


@inline
def _face(u: Field, links: Array, p: int, sy: int, sx: int, stride: int) -> tuple[Floats, ...]:
    """u at the corners of the square that leads from p in the directions sy and sx."""
    along_x = (UP if sx > 0 else DOWN) << 2
    a, b = _edge(u, links, p, sx, along_x)
    c, d = _edge(u, links, p + sy * stride, sx, along_x)
    is_linked = has_bits(links, p, (UP if sy > 0 else DOWN) << 1)
    return a, b, where(is_linked, c, a), where(is_linked, d, b)


@kernel
def _take_step(
    start: int,
    stop: int,
    u: Field,
    links: Array,
    strides: Strides,
    per_voxel: tuple[float, ...],
    step: float,
    out: Field,
) -> None:
    kz, ky, kx = per_voxel
    cells = 8 if strides[1] else 4
    for p in range(start, stop, LANES):
        here = low = high = load(u, p)
        hzz = hyy = hxx = hzy = hzx = hyx = gzy = gzx = gyx = spread(0)
        gzz, gyy, gxx = spread(TINY), spread(TINY if strides[1] else 0.0), spread(TINY)
        for cell in range(cells):
            sz, sx, sy = 2 * (cell & 1) - 1, (cell & 2) - 1, (cell >> 2) * 2 - 1
            a, b, c, d = _face(u, links, p, sy, sx, strides[1])
            e, f, g, h = _face(u, links, p + sz * strides[0], sy, sx, strides[1])
            is_linked = has_bits(links, p, UP if sz > 0 else DOWN)
            e, f = where(is_linked, e, a), where(is_linked, f, b)
            g, h = where(is_linked, g, c), where(is_linked, h, d)
            for corner in (b, c, d, e, f, g, h):
                low, high = smaller(low, corner), larger(high, corner)

            z, y, x = sz * kz, sy * ky, sx * kx
            dz = z * (((e - a) + (f - b)) + ((g - c) + (h - d)))
            dy = y * (((c - a) + (d - b)) + ((g - e) + (h - f)))
            dx = x * (((b - a) + (d - c)) + ((f - e) + (h - g)))
            gzz, gyy, gxx = gzz + dz * dz, gyy + dy * dy, gxx + dx * dx
            gzy, gzx, gyx = gzy + dz * dy, gzx + dz * dx, gyx + dy * dx
            hzz, hyy, hxx = hzz + z * z * (e - a), hyy + y * y * (c - a), hxx + x * x * (b - a)
            hzy += z * y * ((g - e) - (c - a))
            hzx += z * x * ((f - e) - (b - a))
            hyx += y * x * ((d - c) - (b - a))

        # Over the cells, the sums hold Hᵢᵢ·cells/2 and Hᵢⱼ·cells.
        along = 2 * (hzz * (gyy + gxx) + hyy * (gzz + gxx) + hxx * (gzz + gyy))
        mixed = 2 * (hzy * gzy + hzx * gzx + hyx * gyx)
        moved = here + step / cells * (along - mixed) / (gzz + gyy + gxx)
        store(out, p, smaller(larger(moved, low), high))
