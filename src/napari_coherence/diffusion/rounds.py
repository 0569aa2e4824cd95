"""A diffusion, round by round, with halos exchanged in between.

Between rounds a volume is a *state*: normalised float32, with NaN for its walls.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._typing import AnyArray, Array
from ..core import SCHEMES, Block, Evolution, Progress, Round, Scaling, ThreadPool, cuts
from ..execution import Piece, Scan, Sink, Task, execute, tile, whole
from ..execution.executor import fill
from ..volume import as_dask

_FEEDBACK_BYTES = 4
_WALL_BYTES = 8  # a voxel: the masks, and the weights of the Gaussians


@dataclass(frozen=True)
class Advance:
    """The task that takes a piece through one round, or without one makes it a state."""

    evolution: Evolution
    round: Round | None

    def __call__(self, piece: Piece) -> Array:
        block = piece.block(SCHEMES[self.evolution.scheme].on_cells, borrowed=True)
        given = piece.scan.arrays.get("tensor")
        rounds = [self.round] if self.round else []
        block.wanted = piece.inner
        self.evolution.within(piece.outer).run(block, rounds, Progress(), given)
        shape = piece.scan.channels, *(side.stop - side.start for side in piece.box)
        return block.export(block.wanted, None, np.empty(shape, np.float32))


def round_task(scan: Scan, evolution: Evolution, round: Round | None) -> Task:
    """The task that makes the next state of a scan."""
    halo = evolution.halo(round) if round else (0,) * len(scan.shape)
    extra = _extra_bytes(scan, evolution.scheme)
    return Task(Advance(evolution, round), halo, scan.channels, extra)


def _extra_bytes(scan: Scan, scheme: str) -> int:
    """What a block needs per voxel, beyond its own fields."""
    spare = _WALL_BYTES if scan.scaling.has_walls else _FEEDBACK_BYTES
    return SCHEMES[scheme].extra_bytes + spare


def fits_one_block(scan: Scan, scheme: str) -> bool:
    """Whether a volume in memory can be worked on whole."""
    voxels = scan.voxels_at_once(_extra_bytes(scan, scheme))
    fits = all(len(axis) == 1 for axis in tile(scan.shape, (), voxels).pieces)
    return fits and all(isinstance(array, np.ndarray) for array in scan.arrays.values())


def run(
    scan: Scan,
    evolution: Evolution,
    rounds: list[Round],
    progress: Progress,
    block: Block | None = None,
    as_state: bool = False,
) -> AnyArray:
    """The result, lazy for a lazy scan. A fresh `block` of the whole volume saves making one."""
    if not rounds and as_state:
        return execute(scan, round_task(scan, evolution, None), None, progress)
    if not rounds:
        return scan.values.astype(scan.result_type)
    state = scan
    if scan.is_lazy:
        for round in rounds:
            task = round_task(state, evolution, round)
            state = scan.after(execute(state, task, "graph", progress))
        return state.values if as_state else chunked_like(scan, restore(scan, state.values))

    with ThreadPool(progress.pulse) as pool:
        if block is None and fits_one_block(scan, evolution.scheme):
            block = Piece.of(scan, pool).block(SCHEMES[evolution.scheme].on_cells)
        out: Array = np.empty(scan.values.shape, scan.result_type)
        if block is not None:
            evolution.run(block, rounds, progress, scan.arrays.get("tensor"))
            block.export(whole(scan.shape), None if as_state else scan.scaling, out)
            return out if as_state else _with_walls(out, scan.values, scan.scaling)
        for index, round in enumerate(rounds):
            share = progress.share(index, len(rounds))
            state = scan.after(fill(state, round_task(scan, evolution, round), out, share, pool))
    return out if as_state else restore(scan, out, out)


def chunked_like(scan: Scan, result: AnyArray) -> AnyArray:
    """A lazy result in the chunks of its scan."""
    is_lazy = not isinstance(result, np.ndarray)
    return as_dask(result).rechunk(as_dask(scan.values).chunks) if is_lazy else result


def restore(scan: Scan, state: Any, out: Array | None = None) -> AnyArray:
    """A state in the units of its scan, with the walls' own values."""
    convert = partial(_restore, scan.scaling, scan.result_type)
    if isinstance(state, np.ndarray):
        out = np.empty(state.shape, scan.result_type) if out is None else out
        for start, stop in cuts(state.shape[1], state.size // 2**20):
            out[:, start:stop] = convert(state[:, start:stop], scan.values[:, start:stop])
        return out

    import dask.array as da

    from ..execution.graph import is_graph, regrid

    if is_graph(state):
        originals = [scan.values] if scan.scaling.has_walls else []
        return regrid(scan, convert, scan.result_type, state, *originals)
    walls = [as_dask(scan.values).rechunk(state.chunks)] if scan.scaling.has_walls else []
    meta = np.empty((0,) * state.ndim, scan.result_type)
    channels = da.arange(len(state), chunks=state.chunks[:1])[:, *[None] * len(scan.shape)]
    rows = partial(_restore_rows, scan.scaling, scan.result_type)
    return da.map_blocks(rows, state, channels, *walls, meta=meta)


def into_sink(sink: Sink | None, scan: Scan, parent: Scan, task: Task, progress: Progress) -> bool:
    """Run a task that gives the scan's last state straight into a sink, if that can be done.

    Walls would need the input's own values beside the state.
    """
    if sink is None or scan.scaling.has_walls:
        return False
    convert = partial(_restore_channel, scan.scaling, scan.result_type)
    return sink.fill(parent, task, progress, convert)


def _restore_channel(scaling: Scaling, dtype: type, state: Array, channel: int) -> Array:
    out: Array = np.empty(state.shape, dtype)
    scaling.restore(state, channel, out)
    return out


def _restore(scaling: Scaling, dtype: type, state: Array, values: Array | None = None) -> Array:
    return _restore_rows(scaling, dtype, state, np.arange(len(state)), values)


def _restore_rows(
    scaling: Scaling, dtype: type, state: Array, channels: Array, values: Array | None = None
) -> Array:
    out: Array = np.empty(state.shape, dtype)
    for row, channel in enumerate(channels.flat):
        scaling.restore(state[row], channel, out[row])
    return _with_walls(out, values, scaling)


def _with_walls(out: Array, values: AnyArray | None, scaling: Scaling) -> Array:
    if values is not None and scaling.has_walls:
        np.copyto(out, values, where=np.isnan(out), casting="unsafe")
    return out
