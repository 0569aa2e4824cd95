"""A task over a whole frame, with its result in memory, as a Dask graph, or in a store."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

from .._typing import AnyArray, Array, Box, DaskArray
from ..core.grid import cuts, trailing
from ..core.progress import Progress
from ..core.threads import ThreadPool, thread_count
from .checkpoint import CheckpointedArray
from .frame import Frame, Piece
from .tiling import Tiling, grow, tile, within
from .workers import Task, each_box, map_boxes

#: Where a result goes. A path is the folder of a `CheckpointedArray`. None is a graph for a lazy
#: frame, and otherwise an array.
Output: TypeAlias = Literal["array", "graph"] | Path | None

_GRAPH_SHARE = 4  # Dask runs several blocks at once, so each gets this fraction of the budget


def execute(frame: Frame, task: Task, output: Output, progress: Progress) -> AnyArray:
    """The task's result for every voxel, shape `(rows, *frame.shape)`."""
    if isinstance(output, Path):
        return CheckpointedArray(output).compute(frame, task, progress)
    voxels = frame.voxels_at_once(task.extra_bytes)
    if output == "graph" or (output is None and frame.is_lazy):
        return _graph(frame, task, tile(frame.shape, task.halo, voxels // _GRAPH_SHARE))
    if len(boxes := tile(frame.shape, task.halo, voxels).boxes) == 1:
        return map_boxes(frame, task.function, boxes, task.halo, progress)[0]
    with ThreadPool(progress.pulse) as pool:
        return fill(frame, task, np.empty((task.rows, *frame.shape), task.dtype), progress, pool)


def fill(frame: Frame, task: Task, out: Array, progress: Progress, pool: ThreadPool) -> Array:
    """Write every box's result to `out`, which may be the array that the frame reads.

    So the faces of a box that later boxes read as their halo are held back until those are done.
    """
    tiling = tile(frame.shape, task.halo, frame.voxels_at_once(task.extra_bytes))
    boxes, in_place = tiling.boxes, out is frame.values
    held: list[tuple[Box, Array]] = []
    for index, result in each_box(frame, task.function, boxes, tiling.halo, progress, pool):
        box = rest = boxes[index]
        for axis, depth in enumerate(tiling.halo):
            start, stop = box[axis].start, box[axis].stop
            if in_place and stop < frame.shape[axis]:
                cut = max(stop - depth, start)
                face = (*rest[:axis], slice(cut, stop), *rest[axis + 1 :])
                rest = (*rest[:axis], slice(start, cut), *rest[axis + 1 :])
                held.append((face, result[trailing(within(face, box))].copy()))
        _copy(result[trailing(within(rest, box))], out[trailing(rest)], pool)
        while held and (held[0][0][0].stop <= box[0].start - tiling.halo[0] or box is boxes[-1]):
            face, values = held.pop(0)
            _copy(values, out[trailing(face)], pool)
    return out


def _copy(values: Array, out: Array, pool: ThreadPool) -> None:
    parts = [np.s_[:, start:stop] for start, stop in cuts(out.shape[1], out.size // 2**20)]
    pool.map(lambda part: np.copyto(out[part], values[part]), parts)


def _graph(frame: Frame, task: Task, tiling: Tiling) -> DaskArray:
    """Small chunks are merged: with a halo of 22, chunks of 64³ would do five times the work."""
    import dask.array as da

    ndim = len(task.halo)
    depth = [h * (len(pieces) > 1) for h, pieces in zip(task.halo, tiling.pieces, strict=True)]

    def overlapping(array: Any) -> DaskArray:
        array = da.asarray(array)
        chunked = (array if array.ndim > ndim else array[None]).rechunk((-1, *tiling.chunks))
        return da.overlap.overlap(chunked, dict(enumerate([0, *depth])), boundary="none")

    return da.map_blocks(
        _ChunkCall(task, frame, tiling),
        *map(overlapping, frame.arrays.values()),
        chunks=((task.rows,), *tiling.chunks),
        meta=np.empty((0,) * (1 + ndim), task.dtype),
        token="napari-coherence",
    )


class _ChunkCall:
    """A task as Dask calls it: with overlapping chunks and their position."""

    def __init__(self, task: Task, frame: Frame, tiling: Tiling) -> None:
        self._task, self._tiling, self._boxes = task, tiling, len(tiling.boxes)
        self._blank, self._shape = frame.map(lambda _: None), frame.shape
        self._ranks = {name: array.ndim for name, array in frame.arrays.items()}

    def __call__(self, *chunks: Array, block_id: tuple[int, ...] = ()) -> Array:
        named = zip(self._ranks.items(), chunks, strict=True)
        arrays: Any = {name: chunk.reshape(chunk.shape[-rank:]) for (name, rank), chunk in named}
        pieces = zip(self._tiling.pieces, block_id[1:], strict=True)
        box = tuple(slice(*axis[index]) for axis, index in pieces)
        inner = within(box, grow(box, self._tiling.halo, self._shape))
        with ThreadPool(size=-(-thread_count() // self._boxes)) as pool:
            return self._task.function(Piece(replace(self._blank, **arrays), box, inner, pool))
