"""`thickness`: the diameter of the largest ball that fits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._docs import documented
from .._typing import AnyArray, Array, ImageLike
from .._warnings import overheard, warn
from ..core import Progress, ProgressCallback
from ..estimate.regions import members
from ..execution import Job, Output, Piece, Scan, Sink, Task, TimeSeries, map_tiles, whole
from ..execution.series import check_aspect
from ..io.record import IS_LABELS
from ..recording.record import RECORD, Noted, RunRecord, Values, choices_of
from ..segmenting.run import checked_segmentation
from ..volume import Volume, as_array, from_array, numpy_or_dask
from ..volume.units import SYMBOLS
from .phases import MATERIAL, PORES, Phases

#: In place of a kind of material: the image is a mask, or labels that all count as one.
MASK, LABELS = "mask", "labels"
#: The stores that a run keeps beside its result, in units of that.
SPARE_STORES = 3


@documented
def thickness(
    mask: ImageLike,
    *,
    spacing: Sequence[float] | None = None,
    progress: ProgressCallback | None = None,
) -> AnyArray:
    """Give each voxel of a mask the diameter of the largest ball that fits and holds it.

    This is the local thickness of [Hildebrand]_. That of the inverse mask is the size of the pores.
    The image's border is no surface: a ball has its centre inside, but may reach beyond it.

    Parameters
    ----------
    mask : array
        A 2-D or 3-D NumPy, Dask or Zarr array, such as that of `segment`. It has 0 outside, and one
        other value inside. NaN voxels are unknown, like those beyond the border.
    spacing : sequence of float, optional
        The voxel sides. The result has their unit.

    Returns
    -------
    array of float32
        NaN outside the mask. It is lazy for Dask or Zarr, though the mask is read at once to find
        how large the blocks must be.

    Raises
    ------
    ValueError
        For a grey image or labels.
    MemoryError
        Before it starts, if a block for the largest ball exceeds the memory budget.

    Warns
    -----
    UserWarning
        If the mask is empty or full. All of the result is NaN then.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> bar = abs(np.indices((40, 60))[0] - 20) < 3  # 5 pixels wide
    >>> found = nc.thickness(bar, spacing=(0.5, 0.5))
    >>> float(found[18, 30]), float(found[0, 30])
    (2.5, nan)
    """
    if (array := as_array("mask", mask)).ndim not in (2, 3):
        raise ValueError(f"mask must have 2 or 3 axes; got shape {array.shape}")
    series = TimeSeries(from_array(array, spacing))
    return numpy_or_dask(thickness_job(series, MASK).run(None, Progress(progress)).data)


def finest_side(volume: Volume) -> float:
    return min(side for axis, side in enumerate(volume.spacing) if axis != volume.lone_axis)


def title_of(pores: bool, unit: str | None) -> str:
    word = "pore size" if pores else "thickness"
    return f"{word} ({SYMBOLS[unit]})" if unit else word


def thickness_job(series: TimeSeries, kind: str, pores: bool = False, more: float = 0) -> Job:
    """The job whose result is the thickness of a `kind` of material, or that of its pores."""
    phase, side = PORES if pores else MATERIAL, finest_side(series.volume)
    check_aspect(series.first.spacing)

    def work(
        scan: Scan, output: Output, sink: Sink | None, progress: Progress
    ) -> tuple[AnyArray, Noted]:
        with overheard() as heard:
            values, choices = mapped(scan, output, progress)
        return values, (choices, heard)

    def mapped(scan: Scan, output: Output, progress: Progress) -> tuple[AnyArray, Values]:
        if output is None:
            output = "graph" if scan.is_lazy else "array"
        task, done = Task(_painted, (0,) * len(scan.shape), 1), 0.05
        choices = {}
        if kind == MASK:
            _check_mask(scan, progress.part(0, 0.02))
        elif kind != LABELS:
            found = checked_segmentation(series, scan, kind, progress.part(0, 0.2)).adjusted(more)
            scan, task, done = found.scan, found.task, 0.3
            choices = choices_of(found.rule, scan, side)
        phases = Phases.of(scan, task, output, progress.part(done * 2 / 3, done))
        if not (phases.has(MATERIAL) and phases.has(PORES)):
            when = f"at time point {scan.index}, " if len(series) > 1 else ""
            fault = "every voxel" if phases.has(MATERIAL) else "no voxel"
            warn(f"{when}{fault} is material, so there is no surface, and the thickness is NaN")
        halo = phases.halo(phase, output)
        return phases.thickness(phase, halo, side, output, progress.part(done, 1)), choices

    def describe(notes: list[Noted]) -> dict[str, Any]:
        asked = {"material": kind, "more": more, "pores": pores}
        return {RECORD: RunRecord.of_job("thickness", series, asked, notes).to_dict()}

    kept = {k: v for k, v in series.volume.metadata.items() if not k.startswith("recipe")}
    kept.pop(IS_LABELS, None)
    like = series.blank(None, np.float32, channels=(), rgb=False, metadata=kept)
    return Job(series, work, like, describe)


def _painted(piece: Piece) -> Array:
    return np.asarray(piece.values.any(axis=0, keepdims=True))


def _check_mask(scan: Scan, progress: Progress) -> None:
    if scan.values.dtype == bool:
        return
    ends = np.concatenate(map_tiles(scan, _extremes, scan.voxels_at_once(), progress))
    if len(ends) and (ends.min() != ends.max() or np.isinf(ends[0])):
        raise ValueError(
            f"a mask has 0 and one other, finite value, but this has others from {ends.min():g} to "
            f"{ends.max():g}. For a grey image, segment it first (--material auto). For labels, "
            "take labels > 0 (--material 1), or one of them"
        )


def _extremes(piece: Piece) -> Array:
    values = piece.values[(piece.values != 0) & members(piece, None, whole(piece.scan.shape))]
    return np.array([values.min(), values.max()]) if values.size else values
