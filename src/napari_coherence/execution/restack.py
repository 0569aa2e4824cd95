"""Copying a volume once, where its own chunks would make every block read far too much."""

import math
from dataclasses import replace
from pathlib import Path

from .._typing import Array
from ..core import Progress
from .checkpoint import CheckpointedArray
from .scan import Piece, Scan
from .stats import chunks_of
from .tiling import tile
from .workers import Task

_MOST_REREADS = 4
_COPIES = 6  # of a box: in pieces, joined, and on its way to the disk, beside the next


def rereads(scan: Scan) -> bool:
    """Whether boxes would read the scan many times over, as with one chunk a large slice."""
    boxes = tile(scan.shape, (1,) * len(scan.shape), scan.voxels_at_once() // 2).chunks
    own = chunks_of(scan)[1:]
    return math.prod(max(c / max(b), 1) for c, b in zip(own, boxes, strict=True)) > _MOST_REREADS


def restack(scan: Scan, folder: Path, progress: Progress) -> Scan:
    """The scan, copied once in the order of its own chunks to a store with smaller ones."""
    own = list(chunks_of(scan)[1:])
    voxel_bytes = scan.channels * scan.values.dtype.itemsize
    # One chunk must be read at once in any case, but not one of each of many channels.
    most = max(math.prod(own) // scan.channels, scan.memory // _COPIES // voxel_bytes, 1)
    while math.prod(own) > most:
        own[own.index(max(own))] = -(-max(own) // 2)
    voxels = max(scan.voxels_at_once(), math.prod(own))
    depth = min(voxels // math.prod(own), 32)
    chunks = tuple(
        min(c, 128) if c > 32 else min(n, depth) for c, n in zip(own, scan.shape, strict=True)
    )
    unit = tuple(-(-a // b) * b for a, b in zip(own, chunks, strict=True))
    task = Task(_as_it_is, (0,) * len(own), scan.channels, 0, scan.values.dtype.newbyteorder("="))
    layout = tile(scan.shape, task.halo, voxels, unit), chunks
    store = CheckpointedArray(folder)
    store.compute(replace(scan, mask=None), task, progress, layout)
    copy = store.as_dask(by_row=scan.channels == 1)
    # An earlier release's copy of a single slice has three axes.
    return replace(scan, values=copy.reshape(scan.values.shape))


def _as_it_is(piece: Piece) -> Array:
    return piece.values
