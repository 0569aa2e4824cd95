"""What every stage needs to work on a block: its layout, its links, threads and scratch memory."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .grid import Field, Grid
from .simd import LANES
from .threads import ThreadPool


class Workspace:
    """A grid whose voxels take part where `is_open`, or everywhere, and a pool to work on it."""

    def __init__(
        self,
        grid: Grid,
        spacing: tuple[float, ...],
        pool: ThreadPool,
        is_open: NDArray[np.bool_] | None = None,
    ) -> None:
        self.grid = grid
        self.spacing = spacing
        self.pool = pool
        self.is_open = is_open
        self.per_voxel = grid.triple(tuple(1 / side for side in spacing), 0.0)

    @cached_property
    def links(self) -> NDArray[np.uint8]:
        """With which neighbours each voxel exchanges flux."""
        return self.grid.links(self.is_open)

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Call `kernel(start, stop, *arguments)` on every slab."""
        return self.pool.map(
            lambda slab: kernel(slab.start, slab.stop, *arguments), self.grid.slabs
        )

    def scratch(self, size: int) -> Field:
        """At least `size` aligned, finite floats that belong to the calling thread."""
        local = self.pool.local
        if len(getattr(local, "scratch", ())) < size:
            memory = np.zeros(size + LANES, np.float32)
            local.scratch = memory[-memory.ctypes.data // memory.itemsize % LANES :]
        return local.scratch
