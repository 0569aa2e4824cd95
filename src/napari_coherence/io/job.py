"""A job from file to file: check, claim a folder, work scan by scan, and write."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from dask.utils import parse_bytes

from .._typing import AnyArray, ImageLike, PathLike
from ..core import Progress
from ..execution import Job, Scan, Sink, TimeSeries, with_stats
from ..execution.disk import DiskQueue
from ..execution.restack import rereads, restack
from ..execution.series import Finder
from ..execution.stats import chunks_of
from ..execution.workers import runs_on_cluster
from ..volume import Volume, as_array, as_dask
from . import dtypes, record
from .protection import protect
from .reading import read
from .unfinished import WorkFolder
from .writing import NEWEST_OME, check_target, write
from .zarr_output import ZarrOutput

#: What the functions from file to file take as an image or a mask.
Input = PathLike | Volume | ImageLike

_PYRAMID = 4 / 3  # an output's size with its coarser levels, at most


def open_series(
    source: Input,
    target: PathLike,
    spacing: Sequence[float] | None = None,
    mask: Input | Finder | None = None,
    memory: int | str | None = None,
    background: Input | None = None,
    repeat: Input | None = None,
) -> TimeSeries:
    """The input of a job that will write `target`. This reads no voxels."""
    if isinstance(source, str | os.PathLike):
        volume = read(source, spacing=spacing)
    else:
        volume = source if isinstance(source, Volume) else Volume(as_array("source", source))
        volume = volume if spacing is None else volume.with_spacing(spacing)
    noisy: Any
    region, noisy, other = (
        read(each, warn=False) if isinstance(each, str | os.PathLike) else each
        for each in (mask, background, repeat)
    )
    inputs = [each for each in (volume, region, noisy, other) if isinstance(each, Volume)]
    files = [file for each in inputs for file in (each.source, *each._details.members)]
    protect(files, [Path(target).expanduser()])
    if other is not None:
        data = as_array("repeat", other.data if isinstance(other, Volume) else other)
        if data.shape == volume.data.shape:  # then it is read as the image is
            other = volume.with_data(data)
        elif not isinstance(other, Volume):
            raise ValueError(
                f"repeat must have the image's shape {volume.data.shape}; got {data.shape}"
            )
    asked = None if memory is None else as_bytes(memory)
    return TimeSeries(volume, region, memory=asked, lazy=True, background=noisy, repeat=other)


def write_job(
    job: Job,
    target: PathLike,
    identity: dict[str, Any],
    progress: Progress,
    overwrite: bool = False,
    spare_states: int = 0,
    convert: bool = False,
    ome_version: str = NEWEST_OME,
) -> Volume:
    """Do the work, or what a killed run has left of it. Write the output, and open it.

    `identity` tells this job's settings from any other's. A diffusion keeps `spare_states` on disk
    beside each scan's last one. `convert` rounds and clips the result to the type of `job.like`.
    """
    series, like, target = job.series, job.like, Path(target).expanduser()
    folder, description = WorkFolder(target), f"{like.data.dtype} {record.encode(like)}"
    if ome_version != NEWEST_OME:
        description += f" {ome_version}"
    identity = {"model": None, "spacing": series.first.spacing} | identity
    folder.remove_if_idle(overwrite)
    is_written = folder.has_written() == description
    check_target(like, target, overwrite=overwrite or is_written, ome_version=ome_version)
    if not overwrite:
        folder.check(identity)
    if not is_written:
        size = math.prod(like.data.shape) * like.data.dtype.itemsize
        scan_bytes = 4 * series.first.values.size if spare_states else size // len(series)
        each = scan_bytes + series.first.values.nbytes * rereads(series.first)
        folder.check_space(len(series) * each + max(spare_states * scan_bytes, _PYRAMID * size))

    chunks = chunks_of(series.first)
    is_in_memory = series.keep_in_memory(progress)
    stats = series.map(lambda f, p: with_stats(f, p, chunks).stats, progress.part(0, 0.05))
    identity["input"] = {
        "shape": series.volume.data.shape,
        "dtype": np.dtype(series.volume.data.dtype).name,
        "frames": [[s.fingerprint, s.scaling.offsets, s.scaling.scale] for s in stats if s],
    }
    identity["guide"] = None
    if series.first.background is not None or series.first.repeat is not None:
        identity["guide"] = series.map(_guide_fingerprint, progress.part(0, 0))

    def work(
        disk: DiskQueue, sink: Sink | None, scan: Scan, progress: Progress
    ) -> tuple[AnyArray | None, Any]:
        scan, home = replace(scan, stats=stats[scan.index], disk=disk), folder.scan(scan.index)
        if is_in_memory or not rereads(scan):
            return job.work(scan, home, sink, progress)
        scan = restack(scan, home / "input", progress.part(0, 0.1))
        return job.work(scan, home, sink, progress.part(0.1, 1))

    def check_input() -> None:
        """Work on an input that has changed is of no use, even if the change is undone."""
        if _may_change_unseen(series.first):
            again = series.map(lambda f, p: with_stats(f, p, chunks).stats, progress.part(0, 0))
            if again != stats:
                folder.discard()
                raise ValueError("the input has changed during the run; repeat it")

    def through_stores() -> None:
        folder.verify(progress)
        with DiskQueue() as disk:
            result = job.gather(series.map(partial(work, disk, None), progress.part(0.05, 0.85)))
        check_input()
        if convert:
            result = replace(result, data=dtypes.converted(as_dask(result.data), like.data.dtype))
        folder.begin_writing(description, result.metadata)
        rest, half = progress.part(0.85, 1), series.memory // 2  # the stores are read in the other
        write(
            result, target, overwrite=overwrite, ome_version=ome_version, memory=half, progress=rest
        )

    def into_zarr() -> None:
        output = ZarrOutput(folder.frames, description, like, series, ome_version)
        folder.verify(progress, output.verify(progress))

        def one(scan: Scan, progress: Progress) -> Any:
            sink = output.sink(scan.index, disk)
            values, note = work(disk, sink, scan, progress.part(0, 0.9))
            if values is not None and not sink.is_whole:
                sink.copy(Scan(values, scan.spacing, memory=scan.memory), progress.part(0.9, 1))
            return note

        with DiskQueue() as disk:
            result = job.described(series.map(one, progress.part(0.05, 0.96)))
        check_input()
        output.finish(result, progress.part(0.96, 0.99))
        folder.begin_writing(description, result.metadata)
        output.publish(target, overwrite)

    with folder.claimed(identity, overwrite):
        if folder.has_written() != description:  # claiming may have cleared another run away
            # Maps of extreme values may need a wider type than `like` has.
            is_typed = convert or all(each and each.scaling.scale == 1 for each in stats)
            is_direct = is_typed and ZarrOutput.suits(like, series, target, ome_version)
            into_zarr() if is_direct else through_stores()
    progress(1)
    return read(target, warn=False)


def _may_change_unseen(scan: Scan) -> bool:
    """`read` notices changes itself, but not those of a Zarr that several workers share out."""
    import zarr

    graphs = (as_dask(array).dask.layers for array in scan.arrays.values())
    layers = (each for graph in graphs for name, each in graph.items() if "original-" in name)
    is_foreign = any(isinstance(array, zarr.Array) for layer in layers for array in layer.values())
    return is_foreign or runs_on_cluster(scan)


def _guide_fingerprint(scan: Scan, progress: Progress) -> str | None:
    guide: Any = scan.repeat if scan.background is None else scan.background[None]
    alone = Scan(guide, scan.spacing, memory=scan.memory)
    stats = with_stats(alone, progress, getattr(guide, "chunksize", ())).stats
    return stats.fingerprint if stats else None


def as_bytes(memory: int | str) -> int:
    with suppress(ValueError, TypeError, AttributeError, OverflowError):
        if (count := parse_bytes(memory)) > 0:
            return count
    raise ValueError(f"memory must be a number of bytes or a size such as '2GiB'; got {memory!r}")
