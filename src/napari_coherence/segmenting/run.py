"""`segment`: the voxels that the measurements and the maps take for material."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from .._checks import check_range
from .._docs import documented
from .._typing import AnyArray, Array, Blur, Box, ImageLike, Material
from .._warnings import overheard, warn
from ..core import Progress, ProgressCallback
from ..estimate.doubts import Doubt, warn_of
from ..estimate.mask import given_polarity, why_empty
from ..estimate.material import MaterialRule, kind_of, mask_of
from ..estimate.specimen import region_of
from ..estimate.survey import Survey
from ..execution import Job, Output, Piece, Scan, Sink, Task, TimeSeries, execute, map_boxes
from ..io.record import IS_LABELS
from ..orienting.criteria import drawn_voxels
from ..recording.record import RECORD, Noted, RunRecord, choices_of
from ..volume import from_array, numpy_or_dask

_MASK_BYTES = 24  # per voxel, for the top-hat and its temporary copies


@documented
def segment(
    image: ImageLike,
    *,
    material: Material = "auto",
    spacing: Sequence[float] | None = None,
    blur: Blur = "auto",
    channel_axis: int | None = None,
    mask: ImageLike | str | None = None,
    progress: ProgressCallback | None = None,
) -> AnyArray:
    """Find the material of a 2-D or 3-D image: the voxels that `measure` and the maps use.

    Parameters
    ----------
    channel_axis : int, optional
        The axis of channels. Material is found in their mean.
    mask : array or "specimen", optional
        There is no material outside it. "specimen" finds the outline of a specimen in air.

    Returns
    -------
    array of bool
        With the image's spatial shape. It is lazy for Dask or Zarr.

    Warns
    -----
    UserWarning
        If there is no material, or if it is in doubt. The warning names a remedy.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> y, x = np.indices((60, 80))
    >>> bar = abs(y - 30) < 5
    >>> image = np.random.default_rng(0).normal(bar + x / 40, 0.05)  # under uneven light
    >>> float(np.mean(nc.segment(image) == bar).round(2))
    1.0
    """
    volume = from_array(image, spacing, channel_axis)
    series = TimeSeries(volume, region_of(mask), material=mask_of(material), blur=blur)
    return numpy_or_dask(segment_job(series, kind_of(material)).run(None, Progress(progress)).data)


@dataclass(frozen=True)
class Segmentation:
    """A scan as it is measured, and the rule for its material."""

    scan: Scan
    rule: MaterialRule
    doubts: Doubt

    @classmethod
    def of(cls, scan: Scan, kind: str, progress: Progress) -> Self:
        survey = Survey(scan).cleaned(progress.part(0, 0.2))
        rule = survey.rule(progress.part(0.2, 1), kind)
        return cls(survey.scan, rule, survey.doubts(rule, kind))

    def adjusted(self, more: float) -> Self:
        """With more material, up to 1, or with less, down to −1."""
        check_range("more", more, -1, 1)
        return replace(self, rule=replace(self.rule, more=more))

    @property
    def facts(self) -> str:
        """What an unfinished run must agree in to be resumed, whichever release began it."""
        rule = self.rule
        return (
            f"{rule.polarity} {rule.threshold:.3g} {rule.least_peak:.3g} {rule.sigma} {rule.blur}"
        )

    @property
    def task(self) -> Task:
        halo = self.rule.halo(self.scan.spacing)
        if not self.rule.polarity:
            halo = np.maximum(halo, self.rule.scales(self.scan).reach)
        return Task(partial(_voxels, self.rule), tuple(halo.tolist()), 1, _MASK_BYTES, np.uint8)

    def within(self, box: Box, progress: Progress) -> Array:
        """The material in one box of the scan, such as a slice."""
        task = self.task
        return map_boxes(self.scan, task.function, [box], task.halo, progress)[0][0].view(bool)


def checked_segmentation(
    series: TimeSeries, scan: Scan, kind: str, progress: Progress
) -> Segmentation:
    """That of one time point. This warns of any doubts, and of a given material that is empty."""
    found = Segmentation.of(scan, kind, progress)
    if scan.material is not None and given_polarity(found.scan, progress.part(1, 1)) is None:
        if len(series) == 1:
            raise ValueError(why_empty(found.scan))
        warn(f"at time point {scan.index}, {why_empty(found.scan)}")
    warn_of(found.doubts, f"time point {scan.index}" if len(series) > 1 else "the image")
    return found


def segment_job(
    series: TimeSeries,
    kind: str,
    more: float = 0,
    dtype: type = bool,
    completed: Callable[[RunRecord], RunRecord] = lambda run: run,
) -> Job:
    """The job whose result is 1 on the material of each time point, with a `completed` record."""
    side = min(series.volume.spacing[axis] for axis in series.axes)

    def work(
        scan: Scan, output: Output, sink: Sink | None, progress: Progress
    ) -> tuple[AnyArray | None, Noted]:
        with overheard() as heard:
            found = checked_segmentation(series, scan, kind, progress.part(0, 0.6)).adjusted(more)
        note = choices_of(found.rule, found.scan, side), heard
        output = output / "material" if isinstance(output, Path) else output
        is_begun, rest = isinstance(output, Path) and output.exists(), progress.part(0.6, 1)
        if sink is not None and not is_begun and sink.fill(found.scan, found.task, rest):
            return None, note
        voxels = execute(found.scan, found.task, output, rest)
        return (voxels if isinstance(output, Path) else voxels.astype(dtype, copy=False)), note

    def describe(notes: list[Noted]) -> dict[str, Any]:
        run = RunRecord.of_job("segment", series, {"material": kind, "more": more}, notes)
        return {IS_LABELS: True, RECORD: completed(run).to_dict()}

    kept = {k: v for k, v in series.volume.metadata.items() if not k.startswith("recipe")}
    like = series.blank(None, dtype, channels=(), rgb=False, metadata=kept)
    return Job(series, work, like, describe)


def _voxels(rule: MaterialRule, piece: Piece) -> Array:
    return drawn_voxels(rule, piece, None)[None].astype(np.uint8)
