"""One block of an image, in the form that the kernels work on."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from .eigen import eigensystem
from .grid import Array, Box, Field, Grid, Slab, cuts, pairs
from .tensor import Scales, structure_tensor
from .threads import ThreadPool
from .workspace import Workspace

_WORTH_NARROWING = 0.85  # of a block's size


@dataclass(frozen=True)
class Scaling:
    """Kernels see (value − offset)/scale, so that float32 serves every input.

    The scale is a power of two, which costs no rounding. Results are kept within `bounds`.
    """

    offsets: tuple[float, ...]
    scale: float = 1.0
    bounds: tuple[tuple[float, float], ...] | None = None
    has_walls: bool = False

    def normalise(self, values: Array, channel: int, out: Array) -> None:
        """Write the normalised values to `out`."""
        offset, exact = self.offsets[channel], np.result_type(values.dtype, np.float32)
        with np.errstate(all="ignore"):  # walls may hold anything
            if self.scale == 1:
                np.subtract(values, exact.type(offset), out=out, dtype=exact, casting="unsafe")
            else:
                wide = np.divide(values, self.scale, dtype=np.result_type(exact, np.float64))
                np.subtract(wide, offset / self.scale, out=out, casting="unsafe")

    def normalised(self, channels: Array, is_open: Array | None) -> Array:
        """All channels as a new array, with NaN on walls."""
        out = np.empty(channels.shape, np.float32)
        for channel, values in enumerate(channels):
            self.normalise(values, channel, out[channel])
        return out if is_open is None else np.where(is_open, out, np.nan)

    def restore(self, values: Array, channel: int, out: Array) -> None:
        """Undo `normalise`."""
        offset = self.offsets[channel]
        if self.scale == 1:
            np.add(values, offset, out=out, dtype=out.dtype)
        else:
            top = np.finfo(out.dtype).max
            with np.errstate(over="ignore"):
                wide = np.add(values, offset / self.scale, dtype=np.float64) * self.scale
            np.clip(wide, -top, top, out=out, casting="unsafe")
        if self.bounds is not None:
            np.clip(out, *self.bounds[channel], out=out)


def open_voxels(values: Array, mask: Array | None) -> NDArray[np.bool_] | None:
    """Where no channel is NaN and the mask is set, or None if that is everywhere."""
    is_open = None if mask is None else np.asarray(mask, dtype=bool)
    if values.dtype.kind == "f" and np.isnan(values.max()):
        known = np.asarray(~np.isnan(values).any(axis=0))
        is_open = known if is_open is None else is_open & known
    return None if is_open is None or is_open.all() else is_open


class Block:
    """Normalised channels (0 on walls), their tensor field, and two spare fields.

    Schemes swap fields between these lists instead of copying them.
    """

    def __init__(
        self,
        values: Array,
        scaling: Scaling | None,
        spacing: tuple[float, ...],
        pool: ThreadPool,
        is_open: NDArray[np.bool_] | None = None,
        cells: bool = False,
        borrowed: bool = False,
    ) -> None:
        """`values` has its channels first; without `scaling` they are normalised already.

        A `borrowed` block lasts only until the pool's next one.
        """
        grid = self.grid = Grid(values.shape[1:], cells)
        self.space = Workspace(grid, spacing, pool, is_open)
        #: The part that will be exported. The rest is its halo.
        self.wanted: Box = tuple(slice(0, n) for n in grid.shape)
        components = len(pairs(grid.ndim))
        self._is_borrowed = borrowed
        self._more: dict[tuple[tuple[int, ...], int], Array] = {}
        self._memory = self._fields("block", grid, components + 2 + len(values))
        self.tensor: list[Field] = list(self._memory[:components])
        self.spare: list[Field] = list(self._memory[components : components + 2])
        self.channels: list[Field] = list(self._memory[components + 2 :])
        self._measured: Scales | None = None
        self._gains: list[Field] = []
        self._given_gains: Array | None = None
        scaling = scaling or Scaling((0.0,) * len(values))

        def load_slab(slab: Slab) -> None:
            for channel, field in enumerate(self.channels):
                part = grid.view(field)[slab.planes]
                scaling.normalise(values[channel, slab.planes], channel, part)
                if is_open is not None:
                    np.copyto(part, 0, where=~is_open[slab.planes])

        pool.map(load_slab, grid.slabs)

    def _fields(self, purpose: str, grid: Grid, count: int) -> Array:
        zeros = partial(self.space.pool.borrow, purpose) if self._is_borrowed else None
        return grid.fields(count, zeros=zeros)

    def more_fields(self, grid: Grid, count: int) -> Array:
        """Fields that hold any finite values, until the next call. Each round gets the same."""
        if (key := (grid.room, count)) not in self._more:
            self._more = {key: self._fields("more", grid, count)}
        return self._more[key]

    def narrow(self, margin: int) -> tuple[int, ...]:
        """Drop what lies beyond a margin around `wanted`, if that pays. Return the new corner.

        Channels and tensor move within their own memory, and no tensor can be measured after that.
        """
        old, space = self.grid, self.space
        corner = tuple(max(side.start - margin, 0) // 2 * 2 for side in self.wanted)
        ends = (min(side.stop + margin, n) for side, n in zip(self.wanted, old.shape, strict=True))
        box = tuple(map(slice, corner, ends))
        grid = Grid(tuple(side.stop - side.start for side in box), old.cells)
        if grid.size > _WORTH_NARROWING * old.size or grid.plane > old.plane:
            return (0,) * old.ndim

        def move(field: Field) -> None:
            source = old.view(field, old.tensor_shape)[*(slice(k, None) for k in corner)]
            target = grid.view(field[: grid.size], grid.tensor_shape)
            for to, plane in zip(target, source[*map(slice, target.shape)], strict=True):
                to[...] = plane

        space.pool.map(move, self.tensor + self.channels)
        for fields in self.tensor, self.channels, self.spare:
            fields[:] = [field[: grid.size] for field in fields]
        is_open = None if space.is_open is None else space.is_open[box]
        self.grid, self.space = grid, Workspace(grid, space.spacing, space.pool, is_open)
        sides = zip(self.wanted, corner, strict=True)
        self.wanted = tuple(slice(side.start - k, side.stop - k) for side, k in sides)
        return corner

    def set_gains(self, gains: Array) -> None:
        """Take a factor for each channel's gradient at each voxel; see `Scales.ranges`."""
        grid, self._given_gains = self.grid, gains
        self._gains, self._measured = list(grid.fields(len(gains))), None
        for field, values in zip(self._gains, gains, strict=True):
            for axis in range(grid.ndim if grid.cells else 0):  # a cell takes its corners' mean
                lines = np.moveaxis(values, axis, 0)
                lines = np.concatenate([lines[:1], (lines[1:] + lines[:-1]) / 2, lines[-1:]])
                values = np.moveaxis(lines, 0, axis)
            grid.view(field, grid.tensor_shape)[...] = values

    @contextmanager
    def time_point(self, index: int) -> Iterator["Block"]:
        """A block of one index of the first axis, whose channels are copied back afterwards."""
        grid, space = self.grid, self.space
        views = [grid.view(field)[index] for field in self.channels]
        is_open = None if space.is_open is None else space.is_open[index]
        is_open = None if is_open is None or is_open.all() else is_open
        part = Block(np.array(views), None, space.spacing[1:], space.pool, is_open, grid.cells)
        if self._given_gains is not None:
            part.set_gains(self._given_gains[:, index])
        yield part
        self._measured = None
        for view, field in zip(views, part.channels, strict=True):
            view[...] = part.grid.view(field)

    def measure(self, scales: Scales) -> None:
        """Make `tensor` the structure tensor of the channels, unless it is that already."""
        if self._measured != scales:
            gains = self._gains if scales.is_uneven else []
            structure_tensor(self.space, self.channels, scales, self.tensor, self.spare[0], gains)
            self._measured = scales

    def take_tensor(self, scales: Scales) -> list[Field]:
        """The structure tensor, for a caller that goes on to overwrite it or the channels."""
        self.measure(scales)
        self._measured = None
        return self.tensor

    def into_tensor(self, scales: Scales) -> Array:
        """The structure tensor, in the memory of a fresh block. It is 0 on walls."""
        count = len(self.take_tensor(scales))
        self._clear_walls(count)
        return self.grid.view(self._memory[:count])

    def into_eigensystem(self, scales: Scales) -> Array:
        """Eigenvalues, first and last eigenvector as 3m rows, in the memory of a fresh block."""
        grid, m = self.grid, self.grid.ndim
        parts = [self._memory[k * m : (k + 1) * m] for k in range(3)]
        triples = [grid.triple(tuple(part), part[0]) for part in parts]
        self.space.run(eigensystem, grid.six(self.take_tensor(scales)), m == 3, *triples)
        self._clear_walls(m)
        return grid.view(self._memory[: 3 * m])

    def _clear_walls(self, rows: int) -> None:
        if self.space.is_open is not None:
            np.copyto(self.grid.view(self._memory[:rows]), 0, where=~self.space.is_open)

    def export(self, box: Box, scaling: Scaling | None, out: Array) -> Array:
        """Write a box of the channels to `out`, restored by `scaling`, with NaN on walls."""
        scaling = scaling or Scaling((0.0,) * len(out))
        is_open = self.space.is_open

        def export_planes(planes: slice) -> None:
            for channel, field in enumerate(self.channels):
                scaling.restore(self.grid.view(field)[box][planes], channel, out[channel, planes])
            if is_open is not None:
                np.copyto(out[:, planes], np.nan, where=~is_open[box][planes])

        pieces = [slice(*cut) for cut in cuts(out.shape[1], len(self.grid.slabs))]
        self.space.pool.map(export_planes, pieces)
        return out
