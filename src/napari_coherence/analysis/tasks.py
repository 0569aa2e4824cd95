"""A function of the orientation, run over a whole frame in bounded memory.

A new analysis is one such function. One that gives values per voxel goes to `map_job`, and gets
every output. One that gives anything else, such as sums, goes to `collect`.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .._typing import AnyArray, Array
from ..core.grid import cuts, trailing
from ..core.progress import Progress
from ..core.tensor import Scales
from ..core.threads import ThreadPool
from ..execution import Frame, Job, Output, Piece, Task, TimeSeries, execute, map_boxes, with_stats
from ..execution.tiling import tile, whole
from ..volume import Volume
from .orientation import Orientation
from .scales import scales_for

Result = TypeVar("Result")
#: Gets a piece without a halo, and that piece's orientation.
Analysis: TypeAlias = Callable[[Piece, Orientation], Result]

_SLAB_BYTES = 24  # per voxel of a block: room for walls, and for what is made of its slabs


def tensor_of(scales: Scales, piece: Piece) -> Array:
    """A piece's normalised structure tensor."""
    return piece.block().into_tensor(scales)[trailing(piece.inner)]


def eigensystem_of(scales: Scales, piece: Piece) -> Array:
    """The rows of a piece's `Orientation`."""
    return piece.block().into_eigensystem(scales)[trailing(piece.inner)]


def collect(
    frame: Frame, analysis: Analysis[Result], scales: Scales, progress: Progress
) -> list[Result]:
    """What `analysis` gives for pieces that tile the frame."""
    frame = with_stats(frame, progress.part(0, 0.1))
    boxes = tile(frame.shape, scales.reach, frame.voxels_at_once(_SLAB_BYTES)).boxes
    function = partial(_slab_by_slab, analysis, scales)
    results = map_boxes(frame, function, boxes, scales.reach, progress.part(0.1, 1))
    return [result for slabs in results for result in slabs]


def map_job(
    series: TimeSeries, analysis: Analysis[Array], settings: dict[str, Any], like: Volume
) -> Job:
    """The job whose result has the rows that `analysis` gives. `settings` has `settled_scales`."""
    scales = scales_for(series.first, settings["sigma"], settings["rho"])

    def work(frame: Frame, output: Output, progress: Progress) -> tuple[AnyArray, None]:
        frame = with_stats(frame, progress.part(0, 0.05))
        # One voxel tells how many rows there are, and whether extreme values need float64.
        m = len(frame.shape)
        voxel = frame.map(lambda array: np.zeros((*array.shape[:-m], *[1] * m), array.dtype))
        flat = _orientation(np.zeros((3 * m, *[1] * m), np.float32), frame)
        probe = analysis(Piece.of(voxel, ThreadPool()), flat)
        extra, function = _SLAB_BYTES + 3 * probe.nbytes, partial(_joined, analysis, scales)
        task = Task(function, scales.reach, len(probe), extra, probe.dtype)
        output = output / "maps" if isinstance(output, Path) else output
        return execute(frame, task, output, progress.part(0.05, 1)), None

    return Job(series, work, like, lambda _: {"orientation": settings})


def _orientation(rows: Array, frame: Frame) -> Orientation:
    return Orientation(rows, frame.scaling.scale, frame.result_type)


def _slab_by_slab(analysis: Analysis[Result], scales: Scales, piece: Piece) -> list[Result]:
    """Thin slabs keep the analysis in the cache, on every core, and easy to cancel."""
    inner, (first, *others) = piece.frame.crop(piece.inner), piece.box
    rows = eigensystem_of(scales, piece)

    def one(cut: tuple[int, int]) -> Result:
        slab = inner.crop((slice(*cut), *whole(inner.shape[1:])))
        box = (slice(first.start + cut[0], first.start + cut[1]), *others)
        found = _orientation(rows[:, slice(*cut)], slab)
        return analysis(Piece(slab, box, whole(slab.shape), piece.pool), found)

    return piece.pool.map(one, cuts(rows.shape[1], rows[0].size // 2**19))


def _joined(analysis: Analysis[Array], scales: Scales, piece: Piece) -> Array:
    return np.concatenate(_slab_by_slab(analysis, scales, piece), axis=1)
