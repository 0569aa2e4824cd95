"""What every run from file to file does: check, claim a folder, work frame by frame, and write."""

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
from ..chunked.restack import rereads, restack
from ..chunked.source import DEFAULT_MEMORY
from ..core.progress import Progress, ProgressCallback
from ..io import Volume, check_target, read, record, write
from ..io.protection import protect
from . import frames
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
        squeeze: bool = False,
    ) -> None:
        self.volume = _as_volume(source, spacing)
        self._target, self._overwrite = Path(target).expanduser(), overwrite
        self._memory = _as_bytes(memory)
        masking = read(mask, warn=False) if isinstance(mask, str | os.PathLike) else mask
        files = [v.source for v in (self.volume, masking) if isinstance(v, Volume)]
        protect(files, [self._target])
        self.scans = frames.scans(self.volume, masking, self._memory, squeeze)

    def run(
        self,
        work: FrameWork,
        settings: dict[str, Any],
        like: Volume,
        frame_bytes: int,
        spare_frames: int,
        report: ProgressCallback | None,
        model: str | None = None,
    ) -> Volume:
        """Do the work and write the output, which is `like` but for its voxels.

        Each frame's result takes `frame_bytes` of disk, and making one `spare_frames` times that.
        `model` is a digest of a user's function, which `settings` can only name.
        """
        progress, folder = Progress(report), WorkFolder(self._target)
        description = f"{like.data.dtype} {record.encode(like)}"
        identity = {"recipe": settings, "model": model, "spacing": self.scans[0].spacing}
        folder.remove_if_idle(self._overwrite)
        is_written = folder.has_written() == description
        check_target(like, self._target, overwrite=self._overwrite or is_written)
        if not self._overwrite:
            folder.check(identity)
        if not is_written:
            folder.check_space(self._disk_needed(like, frame_bytes, spare_frames))

        identity["input"] = self._fingerprint(progress.part(0, 0.05))
        with folder.claimed(identity, self._overwrite):
            if folder.has_written() != description:  # claiming may have cleared another run away
                working, count = progress.part(0.05, 0.85), len(self.scans)
                done = [self._frame(work, k, folder, working.share(k, count)) for k in range(count)]
                results, records = zip(*done, strict=True)
                data = da.stack(results).reshape(like.data.shape)
                metadata = like.metadata | _summary(records, settings)
                folder.begin_writing(description, metadata)
                write(
                    replace(like, data=data, metadata=metadata),
                    self._target,
                    overwrite=self._overwrite,
                    memory=self._memory,
                    progress=progress.part(0.85, 1),
                )
        progress(1)
        return read(self._target, warn=False)

    def _disk_needed(self, like: Volume, frame_bytes: int, spare_frames: int) -> int:
        copies = sum(scan.source.values.nbytes for scan in self.scans if rereads(scan.source))
        output = math.ceil(_PYRAMID * like.data.nbytes)
        return copies + len(self.scans) * frame_bytes + max(spare_frames * frame_bytes, output)

    def _fingerprint(self, progress: Progress) -> dict[str, Any]:
        """What tells this input and its mask from any other. It reads them once."""
        surveys = [
            scan.survey(progress.share(index, len(self.scans)), fingerprint=True)
            for index, scan in enumerate(self.scans)
        ]
        return {
            "shape": self.volume.data.shape,
            "dtype": np.dtype(self.volume.data.dtype).name,
            "frames": [[s.fingerprint, s.scaling.offsets, s.scaling.scale] for s in surveys],
        }

    def _frame(
        self, work: FrameWork, index: int, folder: WorkFolder, progress: Progress
    ) -> tuple[Any, dict[str, Any]]:
        scan, home = self.scans[index], folder.frame(index)
        if not rereads(scan.source):
            return work(scan, home, progress)
        scan.source = restack(scan.source, home / "input", progress.part(0, 0.1))
        return work(scan, home, progress.part(0.1, 1))


def _summary(records: Sequence[dict[str, Any]], settings: dict[str, Any]) -> dict[str, Any]:
    """One record if all time points agree; else the recipe as given, and each one's as settled."""
    if all(each == records[0] for each in records):
        return records[0]
    return {"recipe": settings, "recipes": [each["recipe"] for each in records]}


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
