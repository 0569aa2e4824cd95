"""`napari-coherence segment`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._typing import Blur
from ..core import Progress, ProgressCallback
from ..estimate.material import kind_of
from ..estimate.specimen import region_of
from ..execution import Scan, TimeSeries, with_stats
from ..io import Volume
from ..io.job import write_job
from ..io.protection import protect
from ..io.record import IS_LABELS
from ..io.unfinished import WorkFolder
from ..io.urls import Url
from ..io.writing import check_target
from ..segmenting.run import Segmentation, segment_job
from . import batch


def run(options: Namespace) -> int:
    kind, material = kind_of(options.material), batch.open_material(options.material)

    def job(
        volume: Volume,
        target: Path,
        *,
        mask: Volume | str | None,
        memory: int | None,
        overwrite: bool,
        ome_version: str,
        progress: ProgressCallback,
    ) -> None:
        series = series_of(volume, target, mask, material, memory, options.blur)
        work = segment_job(series, kind, dtype=np.uint8)
        work, report = replace(work, describe=lambda _: {IS_LABELS: True}), Progress(progress)
        if not WorkFolder(target).path.exists():  # refuse before the image is read
            check_target(work.like, target, overwrite=overwrite, ome_version=ome_version)

        identity = identity_of(series, options.material, report.part(0, 0.2))
        write_job(work, target, identity, report.part(0.2, 1), overwrite, ome_version=ome_version)

    return batch.convert(options, job, [options.material])


def series_of(
    volume: Volume, target: Path, mask: Any, material: Any, memory: int | None, blur: Blur
) -> TimeSeries:
    """That of a job which finds the material, and whose `target` must be none of its inputs."""
    inputs = [each for each in (volume, mask, material) if isinstance(each, Volume)]
    protect([file for each in inputs for file in each._details.members], [target])
    volume = replace(volume, _surveys={})  # so that the job finds the rule of `identity_of`
    return TimeSeries(
        volume, region_of(mask), memory=memory, lazy=True, material=material, blur=blur
    )


def identity_of(series: TimeSeries, material: Any, progress: Progress) -> dict[str, Any]:
    """All that decides the voxels for a --material, so that only the same run resumes this one."""
    found = Segmentation.of(series.first, kind_of(material), progress)
    if isinstance(material, Path | Url):
        material = series.map(_fingerprint, progress.part(1, 1))
    return {"material": repr(material), "blur": series.first.blur, "threshold": found.facts}


def _fingerprint(scan: Scan, progress: Progress) -> str | None:
    """That of its mask of the material."""
    mask: Any = scan.material
    alone = Scan(mask[None], scan.spacing, memory=scan.memory)
    stats = with_stats(alone, progress, getattr(alone.values, "chunksize", ())).stats
    return stats.fingerprint if stats else None
