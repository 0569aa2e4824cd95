"""A function of the orientation, run over a whole scan in bounded memory.

A new analysis is one such function. One that gives values per voxel goes to `map_job`, and gets
every output. One that gives anything else, such as sums, goes to `collect`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .._typing import AnyArray, Array
from ..core.grid import cuts, trailing
from ..core.progress import Progress
from ..core.tensor import Scales
from ..core.threads import ThreadPool
from ..estimate.scales import scales_for
from ..execution import (
    Job,
    Output,
    Piece,
    Scan,
    Sink,
    Task,
    TimeSeries,
    execute,
    map_boxes,
    with_stats,
)
from ..execution.tiling import tile, whole
from ..volume import Volume
from .footprint import Criteria, Footprint
from .orientation import Orientation

Result = TypeVar("Result")
#: Gets a piece without a halo, and that piece's orientation. Where `Criteria` are given, the
#: piece's `scan.material` says which of its voxels are material.
Analysis: TypeAlias = Callable[[Piece, Orientation], Result]

_SLAB_BYTES = 24  # per voxel of a block: room for walls, and for what is made of its slabs
_RELIEF_BYTES = 24  # for finding the material


def tensor_of(scales: Scales, piece: Piece) -> Array:
    """A piece's normalised structure tensor."""
    return piece.block().into_tensor(scales)[trailing(piece.inner)]


def eigensystem_of(scales: Scales, piece: Piece) -> Array:
    """The rows of a piece's `Orientation`."""
    return piece.block().into_eigensystem(scales)[trailing(piece.inner)]


def collect(
    scan: Scan, analysis: Analysis[Result], scales: Scales, criteria: Criteria, progress: Progress
) -> list[Result]:
    """What `analysis` gives for pieces that tile the scan."""
    scan = with_stats(scan, progress.part(0, 0.05))
    footprint = Footprint.of(scan, criteria, scales, progress.part(0.05, 0.3))
    halo = _halo(scan, scales, footprint)
    boxes = tile(scan.shape, halo, scan.voxels_at_once(_SLAB_BYTES + _RELIEF_BYTES)).boxes
    function = partial(_slab_by_slab, analysis, scales, footprint)
    results = map_boxes(scan, function, boxes, halo, progress.part(0.3, 1))
    return [result for slabs in results for result in slabs]


def map_job(
    series: TimeSeries,
    analysis: Analysis[Array],
    settings: dict[str, Any],
    like: Volume,
    criteria: Criteria | None = None,
) -> Job:
    """The job whose result has the rows that `analysis` gives. `settings` has `settled_scales`."""
    scales = scales_for(series.first, settings["sigma"], settings["rho"])

    def work(
        scan: Scan, output: Output, sink: Sink | None, progress: Progress
    ) -> tuple[AnyArray | None, None]:
        scan, footprint = with_stats(scan, progress.part(0, 0.05)), None
        if criteria is not None:
            footprint = Footprint.of(scan, criteria, scales, progress.part(0.05, 0.3))
        # One voxel tells how many rows there are, and whether extreme values need float64.
        m = len(scan.shape)
        voxel = scan.map(lambda array: np.zeros((*array.shape[:-m], *[1] * m), array.dtype))
        flat = _orientation(np.zeros((3 * m, *[1] * m), np.float32), scan)
        voxel = replace(voxel, material=np.ones([1] * m, bool)) if footprint else voxel
        probe = analysis(Piece.of(voxel, ThreadPool()), flat)
        extra = _SLAB_BYTES + 3 * probe.nbytes + _RELIEF_BYTES * bool(footprint)
        function = partial(_joined, analysis, scales, footprint)
        task = Task(function, _halo(scan, scales, footprint), len(probe), extra, probe.dtype)
        output = output / "maps" if isinstance(output, Path) else output
        rest = progress.part(0.3 if footprint else 0.05, 1)
        is_begun = isinstance(output, Path) and output.exists()
        if sink is not None and not is_begun and sink.fill(scan, task, rest):
            return None, None
        return execute(scan, task, output, rest), None

    return Job(series, work, like, lambda _: {"orientation": settings})


def _halo(scan: Scan, scales: Scales, footprint: Footprint | None) -> tuple[int, ...]:
    return tuple(
        np.maximum(scales.reach, footprint.halo(scan.spacing) if footprint else 0).tolist()
    )


def _orientation(rows: Array, scan: Scan) -> Orientation:
    return Orientation(rows, scan.scaling.scale, scan.result_type)


def _slab_by_slab(
    analysis: Analysis[Result], scales: Scales, footprint: Footprint | None, piece: Piece
) -> list[Result]:
    """Thin slabs keep the analysis in the cache, on every core, and easy to cancel."""
    inner, (first, *others) = piece.scan.crop(piece.inner), piece.box
    rows = eigensystem_of(scales, piece)
    if footprint is not None:
        inner = replace(inner, material=footprint.within(piece, rows[: len(piece.box)]))

    def one(cut: tuple[int, int]) -> Result:
        slab = inner.crop((slice(*cut), *whole(inner.shape[1:])))
        box = (slice(first.start + cut[0], first.start + cut[1]), *others)
        found = _orientation(rows[:, slice(*cut)], slab)
        return analysis(Piece(slab, box, whole(slab.shape), piece.pool), found)

    return piece.pool.map(one, cuts(rows.shape[1], rows[0].size // 2**19))


def _joined(
    analysis: Analysis[Array], scales: Scales, footprint: Footprint | None, piece: Piece
) -> Array:
    return np.concatenate(_slab_by_slab(analysis, scales, footprint, piece), axis=1)
