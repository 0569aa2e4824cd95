"""Copying a volume once, where its own chunks would make every block read far too much."""

import math
from dataclasses import replace
from pathlib import Path

from .._typing import Array
from ..core.progress import Progress
from ..volume import as_dask
from .checkpoint import CheckpointedArray
from .frame import Frame, Piece
from .tiling import tile
from .workers import Task

_MOST_REREADS = 4
_COPIES = 6  # of a box: in pieces, joined, and on its way to the disk, beside the next


def rereads(frame: Frame) -> bool:
    """Whether boxes would read the frame many times over, as with one chunk a large slice."""
    boxes = tile(frame.shape, (1,) * len(frame.shape), frame.voxels_at_once() // 2).chunks
    own = _chunk_shape(frame)
    return math.prod(max(c / max(b), 1) for c, b in zip(own, boxes, strict=True)) > _MOST_REREADS


def restack(frame: Frame, folder: Path, progress: Progress) -> Frame:
    """The frame, copied once in the order of its own chunks to a store with smaller ones."""
    own = list(_chunk_shape(frame))
    voxel_bytes = frame.channels * frame.values.dtype.itemsize
    # One chunk must be read at once in any case, but not one of each of many channels.
    most = max(math.prod(own) // frame.channels, frame.memory // _COPIES // voxel_bytes, 1)
    while math.prod(own) > most:
        own[own.index(max(own))] = -(-max(own) // 2)
    voxels = max(frame.voxels_at_once(), math.prod(own))
    depth = min(voxels // math.prod(own), 32)
    chunks = tuple(
        min(c, 128) if c > 32 else min(n, depth) for c, n in zip(own, frame.shape, strict=True)
    )
    unit = tuple(-(-a // b) * b for a, b in zip(own, chunks, strict=True))
    task = Task(_as_it_is, (0,) * len(own), frame.channels, 0, frame.values.dtype.newbyteorder("="))
    layout = tile(frame.shape, task.halo, voxels, unit), chunks
    store = CheckpointedArray(folder)
    store.compute(replace(frame, mask=None), task, progress, layout)
    copy = store.as_dask(by_row=frame.channels == 1)
    # An earlier release's copy of a single slice has three axes.
    return replace(frame, values=copy.reshape(frame.values.shape))


def _chunk_shape(frame: Frame) -> tuple[int, ...]:
    return tuple(map(int, as_dask(frame.values).chunksize[1:]))


def _as_it_is(piece: Piece) -> Array:
    return piece.values
