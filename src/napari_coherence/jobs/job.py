"""What every run from file to file does: check, claim a folder, work frame by frame, and write."""

import contextlib
import json
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask.utils import parse_bytes

from ..api.inputs import as_array
from ..api.scan import Scan
from ..chunked.source import DEFAULT_MEMORY
from ..chunked.stores import rereads, restack
from ..core.progress import Progress, Report
from ..io import Volume, check_target, read, write
from .folder import WorkFolder

PathLike: TypeAlias = str | os.PathLike[str]
# From one time point and its folder: the lazy result with channels first, and how it was made.
FrameWork: TypeAlias = Callable[[Scan, Path, Progress], tuple[Any, dict[str, Any]]]

_PYRAMID = 4 / 3  # an output's size with its coarser levels, at most


class Job:
    """One input and one output. Making it reads no voxels and writes nothing."""

    def __init__(
        self,
        source: Any,
        target: PathLike,
        spacing: Sequence[float] | None,
        mask: Any,
        memory: int | str | None,
        overwrite: bool,
    ) -> None:
        self.volume = _as_volume(source, spacing)
        self._target, self._overwrite = Path(target).expanduser(), overwrite
        self._memory = _as_bytes(memory)
        masking = read(mask, warn=False) if isinstance(mask, str | os.PathLike) else mask
        for volume in self.volume, masking:
            if isinstance(volume, Volume) and volume.source is not None:
                _keep_apart(volume.source, self._target)
        self.scans = self._frames(masking.data if isinstance(masking, Volume) else masking)

    def _frames(self, mask: Any) -> list[Scan]:
        volume = self.volume
        data = as_array("image", volume.data)
        if isinstance(data, np.ndarray):
            data = da.from_array(data, name=False)
        frames = list(data) if "t" in volume.axes else [data]
        masks = [mask] * len(frames)
        if mask is not None:
            mask = as_array("mask", mask)
            one_each = mask.ndim == len(volume.spacing) + 1 and len(mask) == len(frames)
            masks = list(mask) if one_each else [mask] * len(frames)
        channel_axis = 0 if "c" in volume.axes else None
        return [
            Scan(
                frame,
                spacing=volume.spacing,
                channel_axis=channel_axis,
                mask=walls,
                memory=self._memory,
            )
            for frame, walls in zip(frames, masks, strict=True)
        ]

    def run(
        self,
        work: FrameWork,
        settings: dict[str, Any],
        like: Volume,
        frame_bytes: int,
        spare_frames: int,
        report: Report | None,
    ) -> Volume:
        """Do the work and write the output, which is `like` but for its voxels.

        Each frame's result takes `frame_bytes` of disk, and making one `spare_frames` times that.
        """
        progress, folder, scans = Progress(report), WorkFolder(self._target), self.scans
        is_written = self._is_written(folder)
        check_target(like, self._target, overwrite=self._overwrite or is_written)
        identity = {"recipe": settings, "spacing": scans[0].spacing}
        if not self._overwrite:
            folder.check(identity)
        if not is_written:
            copies = sum(scan.source.values.nbytes for scan in scans if rereads(scan.source))
            output = math.ceil(_PYRAMID * like.data.nbytes)
            folder.check_space(
                copies + len(scans) * frame_bytes + max(spare_frames * frame_bytes, output)
            )

        reading, working = progress.part(0, 0.05), progress.part(0.05, 0.85)
        surveys = [
            s.survey(reading.share(k, len(scans)), fingerprint=True) for k, s in enumerate(scans)
        ]
        identity["input"] = {
            "shape": self.volume.data.shape,
            "dtype": np.dtype(self.volume.data.dtype).name,
            "frames": [[s.fingerprint, s.scaling.offsets, s.scaling.scale] for s in surveys],
        }
        with folder.claimed(identity, self._overwrite):
            if not self._is_written(folder) or self._overwrite:
                done = [
                    self._frame(work, k, folder, working.share(k, len(scans)))
                    for k in range(len(scans))
                ]
                results, records = zip(*done, strict=True)
                data = da.stack(results).reshape(like.data.shape)
                metadata = like.metadata | _summary(records, settings)
                folder.begin_writing(metadata)
                write(
                    replace(like, data=data, metadata=metadata),
                    self._target,
                    overwrite=self._overwrite,
                    memory=self._memory,
                    progress=progress.part(0.85, 1),
                )
        progress(1)
        return read(self._target, warn=False)

    def _frame(
        self, work: FrameWork, index: int, folder: WorkFolder, progress: Progress
    ) -> tuple[Any, dict[str, Any]]:
        scan, home = self.scans[index], folder.frame(index)
        if not rereads(scan.source):
            return work(scan, home, progress)
        scan.source = restack(scan.source, home / "input", progress.part(0, 0.1))
        return work(scan, home, progress.part(0.1, 1))

    def _is_written(self, folder: WorkFolder) -> bool:
        """Whether a run was killed between finishing the output and clearing up."""
        with contextlib.suppress(OSError, ValueError):
            if (metadata := folder.writing) is not None:
                return json.loads(json.dumps(read(self._target, warn=False).metadata)) == metadata
        return False


def _summary(records: Sequence[dict[str, Any]], settings: dict[str, Any]) -> dict[str, Any]:
    """One record if all time points agree; else the recipe as given, and each one's as settled."""
    if all(record == records[0] for record in records):
        return records[0]
    return {"recipe": settings, "recipes": [record["recipe"] for record in records]}


def _as_volume(source: Any, spacing: Sequence[float] | None) -> Volume:
    if isinstance(source, str | os.PathLike):
        return read(source, spacing=spacing)
    volume = source if isinstance(source, Volume) else Volume(as_array("source", source))
    return volume if spacing is None else volume.with_spacing(spacing)


def _as_bytes(memory: int | str | None) -> int:
    try:
        count = DEFAULT_MEMORY if memory is None else parse_bytes(memory)
    except (ValueError, TypeError, AttributeError, OverflowError):
        count = 0
    if count <= 0:
        raise ValueError(
            f"memory must be a number of bytes or a size such as '2GiB'; got {memory!r}"
        )
    return count


def _keep_apart(source: Path, target: Path) -> None:
    a, b = source.resolve(), target.resolve()
    if a.is_relative_to(b) or (a.exists() and b.exists() and a.samefile(b)):
        raise ValueError(
            f"the output {target} would replace the input {source}; choose another name"
        )
    if b.is_relative_to(a):
        raise ValueError(
            f"the output {target} lies inside the input {source}; choose another place"
        )
