"""One time point of a volume, and the pieces of it that blocks are made from."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._typing import AnyArray, Array, Box
from ..core import Block, Scaling, ThreadPool, pairs, trailing
from ..core.block import open_voxels
from .disk import DiskQueue
from .tiling import whole

BLOCK_SHARE = 0.88  # of the budget; the rest is for margins, scratch and halos held back


@dataclass(frozen=True)
class IntensityStats:
    """How to normalise a scan, each channel's lowest and highest open value, and a digest."""

    scaling: Scaling
    bounds: tuple[tuple[float, float], ...]
    fingerprint: str | None


@dataclass(frozen=True, eq=False)
class Scan:
    """Arrays on one 2-D or 3-D grid. Those that are no regions have a leading axis.

    One that `has_time` is a whole series, whose grid has the time as a further, first axis.
    """

    values: AnyArray
    spacing: tuple[float, ...]  # in units of the finest side
    mask: AnyArray | None = None
    labels: AnyArray | None = None
    material: AnyArray | None = None  # where a user says that it is
    inside: AnyArray | None = None  # the side of a surface on which distances are negative
    tensor: AnyArray | None = None  # a given diffusion tensor field
    diffused: AnyArray | None = None  # the state after a diffusion, normalised
    gains: AnyArray | None = None  # factors for each channel's gradient, that even out its noise
    # These two only guide the settings, so they are not among the `arrays` that blocks read.
    background: AnyArray | None = None  # where there is nothing but noise
    repeat: AnyArray | None = None  # like `values`, with other noise
    blur: tuple[float, ...] | None = None  # the FWHM in finest voxel sides; None: to be estimated
    stats: IntensityStats | None = None  # None: not read yet, or normalised already
    surveys: dict[Any, Any] | None = None  # where a layer keeps what was found out about it
    memory: int = 2**31  # the budget for working on it, in bytes
    index: int = 0  # its time point
    has_time: bool = False
    lone_axis: int | None = None  # the axis that a single slice has lost
    disk: DiskQueue | None = None  # that of a job from file to file

    @property
    def scaling(self) -> Scaling:
        """From its values to those that the kernels see."""
        return self.stats.scaling if self.stats else Scaling((0.0,) * self.channels, has_walls=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The spatial shape."""
        return tuple(self.values.shape[1:])

    @property
    def sides_in_space(self) -> tuple[float, ...]:
        """The spacing for smoothing that leaves time points apart."""
        return (math.inf, *self.spacing[1:]) if self.has_time else self.spacing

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
        """Those of its arrays that it has."""
        names = "values", "mask", "labels", "material", "inside", "tensor", "diffused", "gains"
        found = {name: getattr(self, name) for name in names}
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

    @property
    def bytes_read(self) -> int:
        """For each voxel, from all its `arrays`."""
        return sum(a.dtype.itemsize * (a.size // self.size) for a in self.arrays.values())

    def bytes_per_voxel(self, extra: int = 0) -> int:
        """What a block of it needs: its fields and links, and copies on the way in and out."""
        fields = len(pairs(len(self.shape))) + 2 + self.channels * (1 + (self.gains is not None))
        if len(self.shape) == 4:  # a layer after each axis counts where those are short
            fields = math.ceil(fields * math.prod(1 + 1 / min(n, 24) for n in self.shape[:-1]))
        # Meanwhile the next block is read and the last written. One channel has room for that.
        beside = (self.channels - 1) * (4 + self.values.dtype.itemsize)
        copies = 2 * self.bytes_read + beside if self.is_lazy else 0
        return 4 * fields + 1 + extra + 4 * self.channels + copies

    def voxels_at_once(self, extra: int = 0) -> int:
        """How large a block the memory budget allows."""
        return int(BLOCK_SHARE * self.memory / self.bytes_per_voxel(extra))

    def map(self, function: Callable[[Any], Any]) -> "Scan":
        """The scan with a function applied to each of its `arrays`, and nothing else of size."""
        arrays = {name: function(array) for name, array in self.arrays.items()}
        return replace(self, background=None, repeat=None, surveys=None, disk=None, **arrays)

    def crop(self, box: Box) -> "Scan":
        """The part in a box. This reads Zarr arrays, but not Dask ones."""
        return self.map(lambda array: array[trailing(box)])

    def time_point(self, index: int) -> "Scan":
        """One of a scan that `has_time`, normalised as that is."""
        arrays = self.arrays | {"background": self.background, "repeat": self.repeat}
        at = trailing((index, *[slice(None)] * (len(self.shape) - 1)))
        parts: dict[str, Any] = {name: a[at] for name, a in arrays.items() if a is not None}
        return replace(self, **parts, spacing=self.spacing[1:], index=index, has_time=False)

    def clipped(self) -> "Scan":
        """The scan, with its results kept within the range of its values."""
        assert self.stats is not None
        scaling = replace(self.scaling, bounds=self.stats.bounds)
        return replace(self, stats=replace(self.stats, scaling=scaling))

    def walled(self, is_open: Array | None) -> "Scan":
        """The scan with another mask, and normalised as before."""
        assert self.stats is not None
        stats = replace(self.stats, scaling=replace(self.scaling, has_walls=True))
        return replace(self, mask=is_open, stats=stats)

    def after(self, state: AnyArray) -> "Scan":
        """The same volume at a later time: normalised, with NaN for its walls."""
        return replace(self, values=state, mask=None, stats=None, surveys=None)


@dataclass(frozen=True, eq=False)
class Piece:
    """A box of a volume, read with its halo. `inner` is where the box lies in `scan`."""

    scan: Scan
    box: Box
    inner: Box
    pool: ThreadPool

    @classmethod
    def of(cls, scan: Scan, pool: ThreadPool) -> "Piece":
        """A whole volume in memory as one piece."""
        return cls(scan, whole(scan.shape), whole(scan.shape), pool)

    @property
    def outer(self) -> Box:
        """Where it lies in the volume, halo included."""
        starts = (a.start - b.start for a, b in zip(self.box, self.inner, strict=True))
        return tuple(slice(k, k + n) for k, n in zip(starts, self.scan.shape, strict=True))

    @property
    def values(self) -> Array:
        """The voxels, halo included, with their channels first."""
        return np.asarray(self.scan.values)

    @cached_property
    def is_open(self) -> Array | None:
        """Where there is no wall, or None if that is everywhere."""
        if not self.scan.scaling.has_walls:
            return None
        return open_voxels(self.values, self.scan.arrays.get("mask"))

    def block(self, cells: bool = False, borrowed: bool = False) -> Block:
        """The piece, ready for the kernels."""
        scan, pool = self.scan, self.pool
        block = Block(self.values, scan.scaling, scan.spacing, pool, self.is_open, cells, borrowed)
        if scan.gains is not None:
            block.set_gains(np.asarray(scan.gains))
        return block

    def normalised(self, values: AnyArray) -> Array:
        """An array like its values in the kernels' units, with NaN on walls."""
        return self.scan.scaling.normalised(np.asarray(values), self.is_open)
