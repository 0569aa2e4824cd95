"""Segmenting from file to file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._typing import Blur
from ..core import Progress
from ..estimate.material import kind_of
from ..estimate.specimen import region_of
from ..execution import Scan, TimeSeries, with_stats
from ..io import Volume
from ..io.job import write_job
from ..io.protection import protect
from ..io.unfinished import WorkFolder
from ..io.urls import Url
from ..io.writing import NEWEST_OME, check_target
from .run import Segmentation, segment_job


def write_mask(
    series: TimeSeries,
    target: Path,
    material: Any,
    more: float,
    progress: Progress,
    overwrite: bool = False,
    ome_version: str = NEWEST_OME,
) -> Volume:
    """For a `series_of` the `material`, which is a kind, a pair of grey values or a path."""
    work = segment_job(series, kind_of(material), more, np.uint8)
    if not WorkFolder(target).path.exists():  # refuse before the image is read
        check_target(work.like, target, overwrite=overwrite, ome_version=ome_version)
    identity = identity_of(series, material, progress.part(0, 0.2), more)
    rest = progress.part(0.2, 1)
    return write_job(work, target, identity, rest, overwrite, ome_version=ome_version)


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


def identity_of(
    series: TimeSeries, material: Any, progress: Progress, more: float = 0
) -> dict[str, Any]:
    """All that decides the voxels for a --material, so that only the same run resumes this one."""
    found = Segmentation.of(series.first, kind_of(material), progress)
    if isinstance(material, Path | Url):
        material = series.map(_fingerprint, progress.part(1, 1))
    given = (material, more) if more else material
    return {"material": repr(given), "blur": series.first.blur, "threshold": found.facts}


def _fingerprint(scan: Scan, progress: Progress) -> str | None:
    """That of its mask of the material."""
    mask: Any = scan.material
    alone = Scan(mask[None], scan.spacing, memory=scan.memory)
    stats = with_stats(alone, progress, getattr(alone.values, "chunksize", ())).stats
    return stats.fingerprint if stats else None
