"""Putting the arrays that a task gives for each box together, in memory or as a Dask graph."""

from typing import Any

import numpy as np

from ..core.grid import Array, Box, cuts, trailing
from ..core.progress import Progress
from ..core.threads import ThreadPool, thread_count
from .source import Piece, Source
from .tiling import Tiling, grow, tile, whole, within
from .workers import Task, each_box

_GRAPH_SHARE = 4  # Dask runs several blocks at once, so each gets this fraction of the budget


def fill(
    source: Source,
    task: Task[Array],
    tiling: Tiling,
    out: Array,
    progress: Progress,
    pool: ThreadPool,
) -> Array:
    """Write every box's result to `out`, which may be the array that the source reads.

    So the faces of a box that later boxes read as their halo are held back until those are done.
    """
    boxes, in_place = tiling.boxes, out is source.values
    held: list[tuple[Box, Array]] = []
    for index, result in each_box(source, task, boxes, tiling.halo, progress, pool):
        box = rest = boxes[index]
        for axis, depth in enumerate(tiling.halo):
            start, stop = box[axis].start, box[axis].stop
            if in_place and stop < source.shape[axis]:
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


def graph(
    source: Source, task: Task[Array], halo: tuple[int, ...], rows: int, extra: int = 0
) -> Any:
    """A Dask array of `rows` float32 values a voxel, in chunks that suit the halo and the budget.

    Small chunks are merged: with a halo of 22, chunks of 64³ would do nearly five times the work.
    """
    import dask.array as da

    tiling = tile(source.shape, halo, source.voxels_at_once(extra) // _GRAPH_SHARE)
    depth = [h if len(pieces) > 1 else 0 for h, pieces in zip(halo, tiling.pieces, strict=True)]

    def overlapping(array: Any) -> Any:
        array = da.asarray(array)
        array = array if array.ndim > len(halo) else array[None]
        chunked = array.rechunk((-1, *tiling.chunks))
        return da.overlap.overlap(chunked, dict(enumerate([0, *depth])), boundary="none")

    blank = source.map(lambda _: None)
    return da.map_blocks(
        _GraphTask(task, blank, tuple(source.arrays), tiling, source.shape),
        *map(overlapping, source.arrays.values()),
        chunks=((rows,), *tiling.chunks),
        meta=np.empty((0,) * (1 + len(halo)), np.float32),
        token="napari-coherence",
    )


def everywhere(
    source: Source,
    task: Task[Array],
    halo: tuple[int, ...],
    rows: int,
    progress: Progress,
    extra: int = 0,
) -> Any:
    """A task's result for a whole volume: lazy for a lazy one, and otherwise computed now."""
    if source.is_lazy:
        return graph(source, task, halo, rows, extra)
    tiling = tile(source.shape, halo, source.voxels_at_once(extra))
    if len(tiling.boxes) == 1:
        return dict(each_box(source, task, [whole(source.shape)], halo, progress))[0]
    with ThreadPool(progress.pulse) as pool:
        return fill(
            source, task, tiling, np.empty((rows, *source.shape), np.float32), progress, pool
        )


class _GraphTask:
    """A task as Dask calls it: with overlapping chunks and their position."""

    def __init__(
        self,
        task: Task[Array],
        source: Source,
        names: tuple[str, ...],
        tiling: Tiling,
        shape: tuple[int, ...],
    ) -> None:
        self._task, self._source, self._names = task, source, names
        self._tiling, self._shape = tiling, shape
        self._boxes = len(tiling.boxes)

    def __call__(self, *chunks: Array, block_id: tuple[int, ...] = ()) -> Array:
        arrays: dict[str, Any] = dict(zip(self._names, chunks, strict=True))
        if "mask" in arrays:
            arrays["mask"] = arrays["mask"][0]
        pieces = zip(self._tiling.pieces, block_id[1:], strict=True)
        box = tuple(slice(*axis[index]) for axis, index in pieces)
        inner = within(box, grow(box, self._tiling.halo, self._shape))
        with ThreadPool(size=-(-thread_count() // self._boxes)) as pool:
            return self._task(Piece(self._source.holding(arrays), box, inner), pool)
