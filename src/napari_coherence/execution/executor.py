"""A task over a whole scan, with its result in memory, as a Dask graph, or in a store."""

from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np

from .._typing import AnyArray, Array, Box
from ..core import Progress, ThreadPool, cuts, trailing
from .checkpoint import CheckpointedArray
from .scan import Scan
from .tiling import tile, within
from .workers import Task, each_box, map_boxes

#: Where a result goes. A path is the folder of a `CheckpointedArray`. None is a graph for a lazy
#: scan, and otherwise an array.
Output: TypeAlias = Literal["array", "graph"] | Path | None


def execute(scan: Scan, task: Task, output: Output, progress: Progress) -> AnyArray:
    """The task's result for every voxel, shape `(rows, *scan.shape)`."""
    if isinstance(output, Path):
        return CheckpointedArray(output).compute(scan, task, progress)
    if output == "graph" or (output is None and scan.is_lazy):
        from .graph import as_graph

        return as_graph(scan, task)
    voxels = scan.voxels_at_once(task.extra_bytes)
    if len(boxes := tile(scan.shape, task.halo, voxels).boxes) == 1:
        return map_boxes(scan, task.function, boxes, task.halo, progress)[0]
    with ThreadPool(progress.pulse) as pool:
        return fill(scan, task, np.empty((task.rows, *scan.shape), task.dtype), progress, pool)


def fill(scan: Scan, task: Task, out: Array, progress: Progress, pool: ThreadPool) -> Array:
    """Write every box's result to `out`, which may be the array that the scan reads.

    So the faces of a box that later boxes read as their halo are held back until those are done.
    """
    tiling = tile(scan.shape, task.halo, scan.voxels_at_once(task.extra_bytes))
    boxes, in_place = tiling.boxes, out is scan.values
    held: list[tuple[Box, Array]] = []
    for index, result in each_box(scan, task.function, boxes, tiling.halo, progress, pool):
        box = rest = boxes[index]
        for axis, depth in enumerate(tiling.halo):
            start, stop = box[axis].start, box[axis].stop
            if in_place and stop < scan.shape[axis]:
                cut = max(stop - depth, start)
                face = (*rest[:axis], slice(cut, stop), *rest[axis + 1 :])
                rest = (*rest[:axis], slice(start, cut), *rest[axis + 1 :])
                held.append((face, result[trailing(within(face, box))].copy()))
        _copy(result[trailing(within(rest, box))], out[trailing(rest)], pool)
        del result
        while held and (held[0][0][0].stop <= box[0].start - tiling.halo[0] or box is boxes[-1]):
            face, values = held.pop(0)
            _copy(values, out[trailing(face)], pool)
    return out


def _copy(values: Array, out: Array, pool: ThreadPool) -> None:
    parts = [np.s_[:, start:stop] for start, stop in cuts(out.shape[1], out.size // 2**20)]
    pool.map(lambda part: np.copyto(out[part], values[part]), parts)
