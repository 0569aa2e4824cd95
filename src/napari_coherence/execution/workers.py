"""Running a task on boxes of a volume, here or on the active dask.distributed cluster."""

import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from .._forking import active_client, after_fork
from .._typing import Array, Box
from ..core import Progress, ThreadPool, thread_count
from .cropping import Cropper
from .disk import result_of
from .scan import Piece, Scan
from .tiling import Halo, grow, tile, within

Result = TypeVar("Result")
BlockFunction: TypeAlias = Callable[[Piece], Result]

_ONE_BLOCK = threading.Lock()  # the scheduler may give a worker with several threads two boxes
after_fork(lambda: globals().update(_ONE_BLOCK=threading.Lock()))  # a thread may have held it


@dataclass(frozen=True)
class Task:
    """A function that gives `rows` values per voxel of a piece, and what it needs for that."""

    function: BlockFunction[Array]
    halo: Halo
    rows: int
    extra_bytes: int = 0  # per voxel, beyond a block's own fields
    dtype: DTypeLike = np.float32
    summary: Callable[[Array], Array] | None = None  # of a result; a store adds these up


def computed(array: Any, pulse: Callable[[], object]) -> Any:
    """A Dask array's values, with `pulse` before each of its tasks."""
    if not hasattr(array, "dask"):
        return array
    if active_client() is not None:
        return np.asarray(array)
    before_each_task = (None, None, lambda *_: pulse(), None, None)
    return np.asarray(array.compute(callbacks=[before_each_task], num_workers=thread_count()))


def load(scan: Scan, progress: Progress) -> Scan:
    """A scan with its Dask arrays computed."""
    arrays = {name: computed(array, progress.pulse) for name, array in scan.arrays.items()}
    return replace(scan, **arrays)


def each_box(
    scan: Scan,
    task: BlockFunction[Result],
    boxes: Sequence[Box],
    halo: Halo,
    progress: Progress,
    pool: ThreadPool | None = None,
) -> Iterator[tuple[int, Result]]:
    """The index and the result of each box as it is done: in their order, except on a cluster."""
    outers = [grow(box, halo, scan.shape) for box in boxes]
    if runs_on_cluster(scan):
        delayed = partial(_delayed, Cropper(scan), task, boxes, outers)
        yield from _on_cluster(delayed, len(boxes), progress)
        return
    with (
        ThreadPool(progress.pulse) if pool is None else nullcontext(pool) as pool,
        closing(_parts(scan, outers, progress)) as parts,
    ):
        for index, (box, outer) in enumerate(zip(boxes, outers, strict=True)):
            yield index, task(Piece(next(parts), box, within(box, outer), pool))
            progress((index + 1) / len(boxes))


def _parts(scan: Scan, boxes: Sequence[Box], progress: Progress) -> Generator[Scan, None, None]:
    """Each box of the scan in memory. The next is read while the caller works on one."""
    if len(boxes) == 1 or all(isinstance(array, np.ndarray) for array in scan.arrays.values()):
        yield from (load(scan.crop(box), progress) for box in boxes)
        return
    is_over, cropper = threading.Event(), Cropper(scan)

    def unless_over() -> None:
        if is_over.is_set():
            raise CancelledError

    def read(box: Box) -> Scan:
        return cropper.crop(box).map(lambda part: np.asarray(computed(part, unless_over)))

    with ThreadPoolExecutor(1, "napari-coherence-reader") as reader:
        try:
            reading = [reader.submit(read, box) for box in boxes[:1]]
            for index in range(1, len(boxes) + 1):
                result_of(reading[0], progress.pulse)
                reading += [reader.submit(read, box) for box in boxes[index : index + 1]]
                yield reading.pop(0).result()
        finally:
            is_over.set()


def each_call(
    function: Callable[[Box], Result], boxes: Sequence[Box], is_remote: bool, progress: Progress
) -> Iterator[Result]:
    """`function` of each box, which reads for itself; here or on the cluster, in any order."""
    if is_remote:
        import dask

        def delayed(index: int) -> Any:
            return dask.delayed(partial(function, boxes[index]), name="napari-coherence")()

        yield from (result for _, result in _on_cluster(delayed, len(boxes), progress))
        return
    for done, box in enumerate(boxes, 1):
        yield function(box)
        progress(done / len(boxes))


def map_boxes(
    scan: Scan,
    task: BlockFunction[Result],
    boxes: Sequence[Box],
    halo: Halo,
    progress: Progress,
) -> list[Result]:
    """The results of the boxes, in their order."""
    results = dict(each_box(scan, task, boxes, halo, progress))
    return [results[index] for index in range(len(boxes))]


def map_tiles(
    scan: Scan, task: BlockFunction[Result], voxels: int, progress: Progress, halo: Halo = ()
) -> list[Result]:
    """The results of boxes that tile the scan, each of at most so many voxels with its halo."""
    return map_boxes(scan, task, tile(scan.shape, halo, voxels).boxes, halo, progress)


def runs_on_cluster(scan: Scan) -> bool:
    return scan.is_lazy and active_client() is not None


def worker_memory() -> int | None:
    """The least limit of a worker: 0 if none has one or has joined, and None without a client."""
    if (client := active_client()) is None:
        return None
    limits = (each.get("memory_limit") for each in client.scheduler_info()["workers"].values())
    return min(filter(None, limits), default=0)


def own_threads() -> int:
    """Those of the worker that this runs on, or else of the process."""
    with suppress(KeyError, AttributeError, ValueError):
        return int(sys.modules["distributed"].get_worker().state.nthreads)
    return thread_count()


def _delayed(
    cropper: Cropper, task: BlockFunction[Any], boxes: Sequence[Box], outers: list[Box], index: int
) -> Any:
    import dask

    box, outer = boxes[index], outers[index]
    call = partial(_on_worker, task, cropper.blank, box, within(box, outer))
    return dask.delayed(call, name="napari-coherence")(**cropper.parts(outer))


def _on_cluster(
    delayed: Callable[[int], Any], count: int, progress: Progress
) -> Iterator[tuple[int, Any]]:
    """One call a worker at a time, so that the memory budget holds for each of them."""
    import distributed

    client, submitted, done = active_client(), 0, 0
    running: dict[Any, int] = {}
    try:
        while done < count:
            for _ in range(min(max(len(client.nthreads()), 1) - len(running), count - submitted)):
                running[client.compute(delayed(submitted))] = submitted
                submitted += 1
            progress.pulse()
            try:
                finished = distributed.wait(list(running), 0.2, "FIRST_COMPLETED").done
            except TimeoutError:
                continue
            for future in finished:
                yield running.pop(future), future.result()
                done += 1
                progress(done / count)
    except distributed.KilledWorker as error:
        raise MemoryError(
            "workers died again and again on one block, most likely for lack of memory. Give a "
            "lower memory= (--memory on the command line), or give the workers more; finished "
            "blocks are kept"
        ) from error
    finally:
        client.cancel(list(running))


def _on_worker(task: BlockFunction[Any], blank: Scan, box: Box, inner: Box, **arrays: Any) -> Any:
    with _ONE_BLOCK, ThreadPool(size=own_threads()) as pool:
        return task(Piece(replace(blank, **arrays).map(np.asarray), box, inner, pool))
