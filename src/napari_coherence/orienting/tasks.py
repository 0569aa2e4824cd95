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
from ..core import Progress, Scales, ThreadPool, cuts, trailing
from ..estimate.material import MaterialRule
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
    map_tiles,
    with_stats,
)
from ..execution.tiling import whole
from ..volume import Volume
from .criteria import Criteria, drawn_voxels
from .orientation import Orientation

Result = TypeVar("Result")
#: Gets a piece without a halo, and that piece's orientation. Where `Criteria` are given, the
#: piece's `scan.material` says which of its voxels are material.
Analysis: TypeAlias = Callable[[Piece, Orientation], Result]

_SLAB_BYTES = 24  # per voxel of a block: room for walls, and for what is made of its slabs
_MASK_BYTES = 24  # for finding the material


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
    scan, rule = criteria.apply(scan, progress.part(0, 0.3))
    voxels = scan.voxels_at_once(_SLAB_BYTES + _MASK_BYTES)
    function = partial(_slab_by_slab, analysis, scales, rule)
    results = map_tiles(scan, function, voxels, progress.part(0.3, 1), _halo(scan, scales, rule))
    return [result for slabs in results for result in slabs]


def map_job(
    series: TimeSeries,
    analysis: Callable[..., Array],
    settings: dict[str, Any],
    like: Volume,
    criteria: Criteria | None = None,
    first_argument: Callable[[Scan, Progress], Any] | None = None,
) -> Job:
    """The job whose result has the rows that `analysis` gives. `settings` has `settled_scales`.

    An analysis that differs between time points gets its `first_argument` from each.
    """
    scales = scales_for(series.first, settings["sigma"], settings["rho"])

    def work(
        scan: Scan, output: Output, sink: Sink | None, progress: Progress
    ) -> tuple[AnyArray | None, None]:
        own = analysis
        if first_argument is not None:
            own = partial(analysis, first_argument(scan, progress.part(0, 0)))
        scan, rule = criteria.apply(scan, progress.part(0, 0.3)) if criteria else (scan, None)
        scan = with_stats(scan, progress.part(0, 0.05))
        # One voxel tells how many rows there are, and whether extreme values need float64.
        m = len(scan.shape)
        voxel = scan.map(lambda array: np.zeros((*array.shape[:-m], *[1] * m), array.dtype))
        flat = _orientation(np.zeros((3 * m, *[1] * m), np.float32), scan)
        voxel = replace(voxel, material=np.ones([1] * m, bool)) if rule else voxel
        probe = own(Piece.of(voxel, ThreadPool()), flat)
        extra = _SLAB_BYTES + 3 * probe.nbytes + (_MASK_BYTES if rule else 0)
        function = partial(_joined, own, scales, rule)
        task = Task(function, _halo(scan, scales, rule), len(probe), extra, probe.dtype)
        output = output / "maps" if isinstance(output, Path) else output
        rest = progress.part(0.3 if rule else 0.05, 1)
        is_begun = isinstance(output, Path) and output.exists()
        if sink is not None and not is_begun and sink.fill(scan, task, rest):
            return None, None
        return execute(scan, task, output, rest), None

    return Job(series, work, like, lambda _: {"orientation": settings})


def _halo(scan: Scan, scales: Scales, rule: MaterialRule | None) -> tuple[int, ...]:
    if rule is None:
        return scales.reach
    reach = np.maximum(scales.reach, rule.scales(scan).reach)
    return tuple(np.maximum(reach, rule.halo(scan.spacing)).tolist())


def _orientation(rows: Array, scan: Scan) -> Orientation:
    return Orientation(rows, scan.scaling.scale, scan.result_type)


def _slab_by_slab(
    analysis: Analysis[Result], scales: Scales, rule: MaterialRule | None, piece: Piece
) -> list[Result]:
    """Thin slabs keep the analysis in the cache, on every core, and easy to cancel."""
    inner, (first, *others) = piece.scan.crop(piece.inner), piece.box
    # The maps of a series all have the first volume's scales, but each volume has its own rule.
    known = eigensystem_of(scales, piece) if rule and rule.scales(inner) == scales else None
    if rule is not None:
        inner = replace(inner, material=drawn_voxels(rule, piece, known))
    rows = eigensystem_of(scales, piece) if known is None else known

    def one(cut: tuple[int, int]) -> Result:
        slab = inner.crop((slice(*cut), *whole(inner.shape[1:])))
        box = (slice(first.start + cut[0], first.start + cut[1]), *others)
        found = _orientation(rows[:, slice(*cut)], slab)
        return analysis(Piece(slab, box, whole(slab.shape), piece.pool), found)

    return piece.pool.map(one, cuts(rows.shape[1], rows[0].size // 2**19))


def _joined(
    analysis: Analysis[Array], scales: Scales, rule: MaterialRule | None, piece: Piece
) -> Array:
    return np.concatenate(_slab_by_slab(analysis, scales, rule, piece), axis=1)
