"""Tasks as Dask graphs whose memory grows with neither the volume nor the number of rounds.

A block is needed until all its neighbours are done, so Dask would hold most of each round. Here it
holds a handle to a temporary file instead.
"""

import itertools
import math
import os
import tempfile
import threading
import weakref
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import DTypeLike

from .._forking import after_fork
from .._typing import Array, Box
from ..core import ThreadPool, trailing
from ..volume import as_dask
from .budget import MODEST_MEMORY
from .scan import Piece, Scan
from .tiling import Tiling, grow, overlap, tile, within
from .workers import Task, own_threads

_AT_ONCE = 2  # blocks in a process, so that one reads or writes while the other computes
_TURN = threading.Semaphore(_AT_ONCE)
after_fork(lambda: globals().update(_TURN=threading.Semaphore(_AT_ONCE)))
_IN_MEMORY = 1 / 16  # of the budget: a volume up to this size needs no files
_PARKED, _FETCHED = "napari-coherence-", "fetch-"


class _Parked:
    """An array in a temporary file, for as long as this lives. It is pickled with its values."""

    def __init__(self, values: Array) -> None:
        folder = dask.config.get("temporary-directory", None)
        handle, self._path = tempfile.mkstemp(prefix="napari-coherence-", dir=folder)
        weakref.finalize(self, _remove, self._path, os.getpid())
        self.shape, self.dtype, self.nbytes = values.shape, values.dtype, values.nbytes
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(np.ascontiguousarray(values).data)
        except OSError as error:
            raise OSError(
                error.errno,
                f"{error.strerror}: a lazy result keeps its blocks in {Path(self._path).parent}; "
                "set Dask's temporary-directory to a larger disk",
            ) from error

    def __getitem__(self, index: Any) -> Array:
        return np.asarray(np.memmap(self._path, self.dtype, "r", shape=self.shape))[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parked, (self[...],)

    def __sizeof__(self) -> int:
        return self.nbytes  # by which a scheduler brings tasks to it, and limits transfers


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # and not a forked child
        with suppress(OSError):
            Path(path).unlink()


def as_graph(scan: Scan, task: Task) -> da.Array:
    """Small chunks are merged: with a halo of 22, chunks of 64³ would do five times the work."""
    share = replace(scan, memory=min(scan.memory, MODEST_MEMORY) // _AT_ONCE)
    tiling = tile(scan.shape, task.halo, share.voxels_at_once(task.extra_bytes))
    is_large = _is_large(scan)
    blank = scan.map(lambda _: None)
    call = partial(_run, task.function, blank, list(scan.arrays), is_large)
    parked = _gather(call, list(scan.arrays.values()), tiling, task.rows, task.dtype, is_large)
    return parked.map_blocks(_fetch, name=_FETCHED + parked.name, meta=meta_from_array(parked))


def regrid(scan: Scan, function: Callable[..., Array], dtype: DTypeLike, *arrays: Any) -> da.Array:
    """A function of results of `as_graph` and other arrays, in the chunks of the scan's values."""
    own = as_dask(scan.values).chunks
    pieces = (itertools.pairwise(itertools.accumulate(axis, initial=0)) for axis in own[1:])
    tiling = Tiling(tuple(map(tuple, pieces)), (0,) * len(scan.shape))
    call = partial(_apply, function)
    return _gather(call, arrays, tiling, len(arrays[0]), dtype, _is_large(scan)).rechunk(own)


def is_graph(array: Any) -> bool:
    """Whether `as_graph` made it."""
    name = getattr(array, "name", "")
    return name.startswith(_FETCHED + _PARKED) and name.removeprefix(_FETCHED) in array.dask.layers


def _is_large(scan: Scan) -> bool:
    return 4 * scan.values.size > _IN_MEMORY * min(scan.memory, MODEST_MEMORY)


def _parked(array: Any, is_large: bool) -> da.Array:
    """An array whose chunks may be handles, so only its keys are of use."""
    if is_graph(array):
        name = array.name.removeprefix(_FETCHED)
        return da.Array(array.dask, name, array.chunks, meta=meta_from_array(array))
    if isinstance(array, np.ndarray) or not is_large:
        return as_dask(array)
    array = as_dask(array)
    return array.map_blocks(_park, meta=meta_from_array(array))


def _gather(
    call: Callable[..., Any],
    arrays: Sequence[Any],
    tiling: Tiling,
    rows: int,
    dtype: DTypeLike,
    is_large: bool,
) -> da.Array:
    """For each box, `call` of it, of its place within its halo, and of a reader for each array."""
    sources: list[Any] = [_parked(array, is_large) for array in arrays]
    name = _PARKED + tokenize(call, [each.name for each in sources], tiling)
    layer = _Tasks(name, call, tiling, sources)
    graph = HighLevelGraph.from_collections(name, layer, dependencies=sources)
    meta = np.empty((0,) * (1 + len(tiling.shape)), dtype)
    return da.Array(graph, name, ((rows,), *tiling.chunks), meta=meta)


class _Tasks(Mapping[Any, Any]):
    """The tasks of `_gather`, each made when Dask asks for it: a terabyte has a million."""

    def __init__(
        self, name: str, call: Callable[..., Any], tiling: Tiling, sources: Sequence[da.Array]
    ) -> None:
        self._call, self._tiling = call, tiling
        self._key_parts = (name,), range(1), *(range(len(axis)) for axis in tiling.pieces)
        self._sources = [
            (each.name, each.dtype, [[0, *itertools.accumulate(axis)] for axis in each.chunks])
            for each in sources
        ]

    def __len__(self) -> int:
        return math.prod(map(len, self._key_parts))

    def __iter__(self) -> Iterator[Any]:
        return itertools.product(*self._key_parts)

    def __contains__(self, key: object) -> bool:
        if not isinstance(key, tuple) or len(key) != len(self._key_parts):
            return False
        return all(part in known for part, known in zip(key, self._key_parts, strict=True))

    def __getitem__(self, key: Any) -> Any:
        if key not in self:
            raise KeyError(key)
        tiling, readers = self._tiling, []
        box = tuple(slice(*axis[k]) for axis, k in zip(tiling.pieces, key[2:], strict=True))
        outer = grow(box, tiling.halo, tiling.shape)
        for name, dtype, edges in self._sources:
            wanted = (*(slice(0, axis[-1]) for axis in edges[: -len(box)]), *outer)
            spans = [
                range(bisect_right(axis, side.start) - 1, bisect_left(axis, side.stop))
                for axis, side in zip(edges, wanted, strict=True)
            ]
            near = [axis[s.start : s.stop + 1] for axis, s in zip(edges, spans, strict=True)]
            keys = [(name, *cell) for cell in itertools.product(*spans)]
            readers.append((partial(_reader, wanted, near, dtype), keys))
        return partial(self._call, box, within(box, outer)), *readers


def _reader(box: Box, edges: list[list[int]], dtype: Any, chunks: list[Any]) -> Callable[[], Array]:
    """What joins the box from the chunks between `edges`, once it is the block's turn."""

    def read() -> Array:
        out = np.empty([side.stop - side.start for side in box], dtype)
        spans = ([slice(*pair) for pair in itertools.pairwise(axis)] for axis in edges)
        for place, chunk in zip(itertools.product(*spans), chunks, strict=True):
            part = overlap(place, box)
            out[within(part, box)] = chunk[within(part, place)]
        return out

    return read


def _run(
    function: Callable[[Piece], Array],
    blank: Scan,
    names: list[str],
    is_large: bool,
    box: Box,
    inner: Box,
    *readers: Callable[[], Array],
) -> Any:
    with _TURN:
        scan = replace(blank, **{n: read() for n, read in zip(names, readers, strict=True)})  # type: ignore[arg-type]
        with ThreadPool(size=own_threads()) as pool:
            result = function(Piece(scan, box, inner, pool))
        return _Parked(result) if is_large else np.ascontiguousarray(result)


def _apply(function: Callable[..., Array], box: Box, inner: Box, *readers: Any) -> Array:
    return function(*(read()[trailing(inner)] for read in readers))


def _park(values: Array) -> Any:
    return _Parked(np.asarray(values)) if values.size else values


def _fetch(chunk: Any) -> Array:
    return np.array(chunk[...]) if isinstance(chunk, _Parked) else chunk
