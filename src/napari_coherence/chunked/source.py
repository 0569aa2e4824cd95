"""A checked volume, wherever it is held, and the pieces of it that blocks are made from."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core.block import Block, Scaling, open_voxels
from ..core.grid import Array, Box, pairs, trailing
from ..core.threads import ThreadPool
from .tiling import whole

DEFAULT_MEMORY = 2 * 2**30
BLOCK_SHARE = 0.88  # of the budget; the rest is for margins, scratch and halos held back


@dataclass(frozen=True, eq=False)
class Source:
    """Arrays on one grid: NumPy, Dask or Zarr. `values` and `tensor` have a leading axis."""

    values: Any
    spacing: tuple[float, ...]
    mask: Any = None
    tensor: Any = None  # a given diffusion tensor field
    scaling: Scaling | None = None  # None: the values are normalised already
    memory: int = DEFAULT_MEMORY  # the budget for working on it, in bytes

    @property
    def shape(self) -> tuple[int, ...]:
        """The spatial shape."""
        return tuple(self.values.shape[1:])

    @property
    def channels(self) -> int:
        """The number of channels."""
        return int(self.values.shape[0])

    @property
    def size(self) -> int:
        """The number of voxels."""
        return math.prod(self.shape)

    @property
    def arrays(self) -> dict[str, Any]:
        """Those of the three arrays that there are."""
        found = {"values": self.values, "mask": self.mask, "tensor": self.tensor}
        return {name: array for name, array in found.items() if array is not None}

    @property
    def is_lazy(self) -> bool:
        """Whether the values must be read before use."""
        return not isinstance(self.values, np.ndarray)

    @property
    def result_type(self) -> type:
        """float64 for float64 values and wider ones, else float32."""
        dtype = self.values.dtype
        return np.float64 if dtype.kind == "f" and dtype.itemsize >= 8 else np.float32

    def bytes_per_voxel(self, extra: int = 0) -> int:
        """What a block of it needs: its fields and links, and copies on the way in and out."""
        fields = len(pairs(len(self.shape))) + 2 + self.channels
        read = sum(a.dtype.itemsize * (a.size // self.size) for a in self.arrays.values())
        return 4 * fields + 1 + extra + 4 * self.channels + 2 * read * self.is_lazy

    def voxels_at_once(self, extra: int = 0) -> int:
        """How large a block the memory budget allows."""
        return int(BLOCK_SHARE * self.memory / self.bytes_per_voxel(extra))

    def map(self, function: Callable[[Any], Any]) -> "Source":
        """The source with a function applied to each of its arrays."""
        return self.holding({name: function(array) for name, array in self.arrays.items()})

    def holding(self, arrays: dict[str, Any]) -> "Source":
        """The source with other arrays."""
        return replace(self, **arrays)

    def crop(self, box: Box) -> "Source":
        """The part in a box. This reads Zarr arrays, but not Dask ones."""
        return self.map(lambda array: array[trailing(box)])

    def after(self, state: Any) -> "Source":
        """The same volume at a later time: normalised, with NaN for its walls."""
        return replace(self, values=state, mask=None, scaling=None)


@dataclass(frozen=True, eq=False)
class Piece:
    """A box of a volume, read with its halo. `inner` is where the box lies in `source`."""

    source: Source
    box: Box
    inner: Box

    @classmethod
    def of(cls, source: Source) -> "Piece":
        """A whole volume in memory as one piece."""
        return cls(source, whole(source.shape), whole(source.shape))

    @cached_property
    def is_open(self) -> Array | None:
        """Where there is no wall, or None if that is everywhere."""
        scaling = self.source.scaling
        if scaling is not None and not scaling.has_walls:
            return None
        return open_voxels(self.source.values, self.source.mask)

    def block(self, pool: ThreadPool, cells: bool = False, borrowed: bool = False) -> Block:
        """The piece, ready for the kernels."""
        source = self.source
        return Block(
            source.values, source.scaling, source.spacing, pool, self.is_open, cells, borrowed
        )
