"""Copying a volume once, where its own chunks would make every block read far too much."""

import math
from dataclasses import replace
from pathlib import Path

from ..core.grid import Array
from ..core.progress import Progress
from ..core.threads import ThreadPool
from .source import Piece, Source
from .stores import CheckpointedArray, as_dask
from .tiling import tile

_MOST_REREADS = 4


def rereads(source: Source) -> bool:
    """Whether boxes would read the source many times over, as with one chunk a large slice."""
    boxes = tile(source.shape, (1,) * len(source.shape), source.voxels_at_once() // 2).chunks
    own = source.values.chunksize[1:]
    return math.prod(max(c / max(b), 1) for c, b in zip(own, boxes, strict=True)) > _MOST_REREADS


def restack(source: Source, folder: Path, progress: Progress) -> Source:
    """The source, copied once in the order of its own chunks to a store with smaller ones."""
    own = source.values.chunksize[1:]
    voxels = max(source.voxels_at_once(), math.prod(own))
    depth = min(voxels // math.prod(own), 32)
    chunks = tuple(min(n, 128 if c > 32 else depth) for c, n in zip(own, source.shape, strict=True))
    unit = tuple(-(-a // b) * b for a, b in zip(own, chunks, strict=True))
    layout = tile(source.shape, (0,) * len(own), voxels, unit), chunks
    dtype = source.values.dtype.newbyteorder("=")
    bare = replace(source, mask=None)
    copy = CheckpointedArray(folder).run(bare, _as_it_is, layout, source.channels, progress, dtype)
    return replace(source, values=as_dask(copy))


def _as_it_is(piece: Piece, pool: ThreadPool) -> Array:
    return piece.source.values
