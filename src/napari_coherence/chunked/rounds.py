"""A diffusion, round by round, with halos exchanged in between.

Between rounds a volume is a *state*: normalised float32, with NaN for its walls.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core.block import Block, Scaling
from ..core.evolution import Evolution, Round
from ..core.grid import Array, cuts
from ..core.progress import Progress
from ..core.schemes import SCHEMES
from ..core.threads import ThreadPool
from .assemble import fill, graph
from .source import Piece, Source
from .tiling import Tiling, extent, tile, whole

_FEEDBACK_BYTES = 4
_WALL_BYTES = 8  # a voxel: the masks, and the weights of the Gaussians


@dataclass(frozen=True)
class Advance:
    """The task that takes a piece through one round, or without one makes it a state.

    Its result lasts only until the pool's next one.
    """

    evolution: Evolution
    round: Round | None

    def __call__(self, piece: Piece, pool: ThreadPool) -> Array:
        block = piece.block(pool, SCHEMES[self.evolution.scheme].on_cells, borrowed=True)
        self.evolution.run(
            block, [self.round] if self.round else [], Progress(), piece.source.tensor
        )
        shape = piece.source.channels, *extent(piece.box)
        return block.export(
            piece.inner, None, pool.borrow("result", math.prod(shape)).reshape(shape)
        )

    def halo(self, source: Source) -> tuple[int, ...]:
        """The halo that it needs."""
        return self.evolution.halo(self.round) if self.round else (0,) * len(source.shape)

    def tiling(self, source: Source, unit: tuple[int, ...] | None = None) -> Tiling:
        """Boxes within the memory budget."""
        voxels = source.voxels_at_once(extra_bytes(source, self.evolution.scheme))
        return tile(source.shape, self.halo(source), voxels, unit)


def extra_bytes(source: Source, scheme: str) -> int:
    """What a block needs beyond its own fields, a voxel."""
    has_walls = source.scaling is None or source.scaling.has_walls
    return SCHEMES[scheme].extra_bytes + (_WALL_BYTES if has_walls else _FEEDBACK_BYTES)


def fits_one_block(source: Source, scheme: str) -> bool:
    """Whether a volume in memory can be worked on whole."""
    no_halo = (0,) * len(source.shape)
    fits = len(
        tile(source.shape, no_halo, source.voxels_at_once(extra_bytes(source, scheme))).boxes
    )
    return fits == 1 and all(isinstance(a, np.ndarray) for a in source.arrays.values())


def run(
    source: Source,
    evolution: Evolution,
    rounds: list[Round],
    progress: Progress,
    block: Block | None = None,
) -> Any:
    """The result, lazy for a lazy source. A fresh `block` of the whole volume saves making one."""
    if not rounds:
        return source.values.astype(source.result_type)
    if source.is_lazy:
        state = source
        for round in rounds:
            state = source.after(lazy_state(state, Advance(evolution, round)))
        return restore(source, state.values)

    new_result = partial(np.empty, source.values.shape, source.result_type)
    if block is not None:
        evolution.run(block, rounds, progress, source.tensor)
        out: Array = new_result()
        _put_back_walls(
            block.export(whole(source.shape), source.scaling, out), source.values, source.scaling
        )
    elif fits_one_block(source, evolution.scheme):
        with ThreadPool(progress.pulse) as pool:
            block = Piece.of(source).block(pool, SCHEMES[evolution.scheme].on_cells)
            return run(source, evolution, rounds, progress, block)
    else:
        state, out = source, new_result()
        with ThreadPool(progress.pulse) as pool:
            for index, round in enumerate(rounds):
                task, share = Advance(evolution, round), progress.share(index, len(rounds))
                fill(state, task, task.tiling(source), out, share, pool)
                state = source.after(out)
        restore(source, out, out)
    return out


def lazy_state(source: Source, task: Advance) -> Any:
    """The next state as a Dask array."""
    extra = extra_bytes(source, task.evolution.scheme)
    return graph(source, task, task.halo(source), source.channels, extra)


def restore(source: Source, state: Any, out: Array | None = None) -> Any:
    """A state in the units of its source, with the walls' own values."""
    assert source.scaling is not None
    convert = partial(_restore, source.scaling, source.result_type)
    if isinstance(state, np.ndarray):
        out = np.empty(state.shape, source.result_type) if out is None else out
        for start, stop in cuts(state.shape[1], state.size // 2**20):
            out[:, start:stop] = convert(state[:, start:stop], source.values[:, start:stop])
        return out

    import dask.array as da

    walls = [da.asarray(source.values).rechunk(state.chunks)] if source.scaling.has_walls else []
    meta = np.empty((0,) * state.ndim, source.result_type)
    return da.map_blocks(convert, state, *walls, meta=meta, token="restore")


def _restore(scaling: Scaling, dtype: type, state: Array, values: Array | None = None) -> Array:
    out: Array = np.empty(state.shape, dtype)
    for channel in range(len(state)):
        scaling.restore(state[channel], channel, out[channel])
    _put_back_walls(out, values, scaling)
    return out


def _put_back_walls(out: Array, values: Array | None, scaling: Scaling | None) -> None:
    if values is not None and scaling is not None and scaling.has_walls:
        np.copyto(out, values, where=np.isnan(out), casting="unsafe")
