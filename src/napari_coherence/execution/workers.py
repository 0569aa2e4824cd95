"""Running a task on boxes of a volume, here or on the active dask.distributed cluster."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from ..core.grid import Array, Box, trailing
from ..core.progress import Progress
from ..core.threads import ThreadPool
from .frame import Frame, Piece
from .tiling import grow, within

Result = TypeVar("Result")
BlockFunction: TypeAlias = Callable[[Piece], Result]


@dataclass(frozen=True)
class Task:
    """A function that gives `rows` values per voxel of a piece, and what it needs for that."""

    function: BlockFunction[Array]
    halo: tuple[int, ...]
    rows: int
    extra_bytes: int = 0  # per voxel, beyond a block's own fields
    dtype: DTypeLike = np.float32
    summary: Callable[[Array], Array] | None = None  # of a result; a store adds these up


def load(frame: Frame, progress: Progress) -> Frame:
    """A frame with its Dask arrays computed."""

    def computed(array: Any) -> Any:
        if not hasattr(array, "dask"):
            return array
        if _client() is not None:
            return np.asarray(array)
        before_each_task = (None, None, lambda *_: progress.pulse(), None, None)
        return np.asarray(array.compute(callbacks=[before_each_task]))

    return replace(frame, **{name: computed(array) for name, array in frame.arrays.items()})


def each_box(
    frame: Frame,
    task: BlockFunction[Result],
    boxes: Sequence[Box],
    halo: tuple[int, ...],
    progress: Progress,
    pool: ThreadPool | None = None,
) -> Iterator[tuple[int, Result]]:
    """The index and the result of each box as it is done: in their order, except on a cluster."""
    client = _client() if frame.is_lazy else None
    if client is not None:
        yield from _on_cluster(client, frame, task, boxes, halo, progress)
        return
    with ThreadPool(progress.pulse) if pool is None else nullcontext(pool) as pool:
        for index, box in enumerate(boxes):
            outer = grow(box, halo, frame.shape)
            part = load(frame.crop(outer), progress)
            yield index, task(Piece(part, box, within(box, outer), pool))
            progress((index + 1) / len(boxes))


def map_boxes(
    frame: Frame,
    task: BlockFunction[Result],
    boxes: Sequence[Box],
    halo: tuple[int, ...],
    progress: Progress,
) -> list[Result]:
    """The results of the boxes, in their order."""
    results = dict(each_box(frame, task, boxes, halo, progress))
    return [results[index] for index in range(len(boxes))]


def _client() -> Any:
    """The active client, if any. There is none unless the user has imported `distributed`."""
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, AttributeError, ValueError):
        return None


def _on_cluster(
    client: Any,
    frame: Frame,
    task: BlockFunction[Result],
    boxes: Sequence[Box],
    halo: tuple[int, ...],
    progress: Progress,
) -> Iterator[tuple[int, Result]]:
    """One box a worker at a time, so that the memory budget holds for each of them."""
    import dask
    import distributed

    def submit(box: Box) -> Any:
        outer = grow(box, halo, frame.shape)
        at = trailing(outer)
        arrays = {  # a worker reads its part of a Zarr array itself
            name: array[at] if hasattr(array, "__array_ufunc__") else _Part(array, at)
            for name, array in frame.arrays.items()
        }
        call = partial(_on_worker, task, frame.map(lambda _: None), box, within(box, outer))
        return client.compute(dask.delayed(call, name="napari-coherence")(**arrays))

    waiting, done = list(enumerate(boxes))[::-1], 0
    running: dict[Any, int] = {}
    try:
        while waiting or running:
            while waiting and len(running) < max(len(client.nthreads()), 1):
                index, box = waiting.pop()
                running[submit(box)] = index
            progress.pulse()
            try:
                finished = distributed.wait(list(running), 0.2, "FIRST_COMPLETED").done
            except TimeoutError:
                continue
            for future in finished:
                yield running.pop(future), future.result()
                done += 1
                progress(done / len(boxes))
    finally:
        client.cancel(list(running))


class _Part:
    """Part of a stored array, read when NumPy asks."""

    def __init__(self, array: Any, at: tuple[Any, ...]) -> None:
        self._array, self._at = array, at

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return self._array[self._at]


def _on_worker(task: BlockFunction[Any], blank: Frame, box: Box, inner: Box, **arrays: Any) -> Any:
    import distributed

    with ThreadPool(size=distributed.get_worker().state.nthreads) as pool:
        return task(Piece(replace(blank, **arrays).map(np.asarray), box, inner, pool))
