"""Running a task's boxes onto the disk, so that neither a kill nor a power cut loses them.

A folder's `journal` has a sealed line on its boxes, and then one for each that is finished, with
the size and the checksum of its files. A line is written only after its box is synced. Files may
still be purged or damaged later, so a run that resumes calls `verify` first.
"""

import json
import math
import os
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from .._atomic import patiently, sync, write_text
from .._typing import Array, Box
from ..core import Progress, ThreadPool
from . import sealed
from .chunk_files import ChunkFiles, LostWorkError, Written
from .disk import DiskQueue, result_of
from .scan import Piece, Scan
from .tiling import Tiling
from .workers import Task, each_box, runs_on_cluster

_READERS = 8  # they mostly wait for the disk, which is faster with several requests


class Store(Protocol):
    """Where a task's results go. It can be pickled."""

    def put(self, box: Box, result: Array) -> tuple[list[Written], Any]:
        """Write a box's result, and give the files and a note for the journal."""

    def parts(self, box: Box) -> list[tuple[ChunkFiles, Box]]:
        """All that `put` writes for the box."""


class _FinishedBox(NamedTuple):
    """A finished box. Format version 1 had only the note."""

    note: Any
    size: int | None = None
    checksum: int | None = None

    @classmethod
    def of(cls, files: list[Written], note: Any) -> "_FinishedBox":
        return cls(note, sum(f.size for f in files), sum(f.checksum for f in files) % 2**32)


class Journal:
    """The boxes that are finished, of one task."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._path = folder, folder / "journal"

    @property
    def header(self) -> list[Any] | None:
        """The boxes' pieces along each axis, and what else `run` was given."""
        return self._read()[0]

    @property
    def notes(self) -> list[Any] | None:
        """That of each box, once all are finished."""
        header, done = self._read()
        if header is None or len(done) < math.prod(map(len, header[0])):
            return None
        return [done[index].note for index in sorted(done)]

    def has_finished_some(self, header: list[Any]) -> bool:
        """Whether it is about the same boxes, and lists any."""
        return bool(self._finished(header))

    def clear(self) -> None:
        patiently(self._path.unlink, True)

    def verify(self, store: Store | None, progress: Progress, by_content: bool = True) -> int:
        """Strike out the boxes whose files are not as they were written, and count them.

        Without a store all are lost. Unless `by_content`, only the files' sizes are looked at.
        """
        header, done = self._read()
        kept = {}
        if header is not None and store is not None:
            boxes, check = Tiling(header[0], ()).boxes, partial(_if_sound, store, by_content)
            with ThreadPool(progress.pulse, _READERS) as pool:
                found = pool.map(lambda index: check(boxes[index], done[index]), list(done))
            kept = {index: entry for index, entry in zip(done, found, strict=True) if entry}
        if header is None or not kept:
            self.clear()
        elif kept != done:
            self._write(header, kept)
        return len(done) - len(kept)

    def run(
        self,
        header: list[Any],
        scan: Scan,
        task: Task,
        tiling: Tiling,
        store: Store,
        disk: DiskQueue,
        progress: Progress,
    ) -> list[Any]:
        """Compute the missing boxes, and give all notes. They are written, but not yet synced."""
        done = self._finished(header)
        self.folder.mkdir(parents=True, exist_ok=True)
        self._write(header, done)
        missing = [(index, box) for index, box in enumerate(tiling.boxes) if index not in done]
        rest = progress.part(len(done) / (len(done) + len(missing)), 1)
        is_remote, boxes = runs_on_cluster(scan), [box for _, box in missing]

        def put(index: int, box: Box, result: Any) -> list[Written]:
            if is_remote:
                done[index] = result
                return []
            files, note = store.put(box, result)
            done[index] = _FinishedBox.of(files, note)
            return files

        def record(index: int, written: "Future[list[Written]]") -> None:
            secure(written.result(), self.folder.parent)
            with patiently(self._path.open, "a") as file:
                file.write(sealed.dumps([index, *done[index]]) + "\n")
                file.flush()
                os.fsync(file.fileno())

        on_worker = partial(_on_worker, task.function, store, self.folder)
        function = on_worker if is_remote else task.function
        written: Future[list[Written]] = disk.later(list)
        for position, result in each_box(scan, function, boxes, tiling.halo, rest):
            before, written = written, disk.later(put, *missing[position], result)
            disk.later(record, missing[position][0], written)
            del result
            before.result()  # so that at most two results are held
        result_of(written, progress.pulse)
        return [done[index].note for index in sorted(done)]

    def _finished(self, header: list[Any]) -> dict[int, _FinishedBox]:
        own, done = self._read()
        return done if own == json.loads(json.dumps(header)) else {}

    def _read(self) -> tuple[list[Any] | None, dict[int, _FinishedBox]]:
        """The header, and the entries by box. Lines that are cut or damaged are left out."""
        with suppress(FileNotFoundError, ValueError, TypeError):
            first, *lines = self._path.read_bytes().splitlines()
            pieces, *_ = header = sealed.loads(first)
            indices, done = range(math.prod(map(len, pieces))), {}
            for line in lines:
                with suppress(ValueError, TypeError):
                    index, *entry = sealed.loads(line)
                    done[indices.index(index)] = _FinishedBox(*entry)
            return header, done
        return None, {}

    def _write(self, header: list[Any], done: dict[int, _FinishedBox]) -> None:
        lines = [header, *([index, *entry] for index, entry in done.items())]
        write_text(self._path, "".join(sealed.dumps(line) + "\n" for line in lines))


def _on_worker(
    function: Callable[[Piece], Array], store: Store, folder: Path, piece: Piece
) -> _FinishedBox:
    files, note = store.put(piece.box, function(piece))
    secure(files, folder.parent)
    return _FinishedBox.of(files, note)


def secure(files: list[Written], top: Path) -> None:
    """Sync files that were just written, and the folders up to `top`."""
    try:
        sync((file.path for file in files), top)
    except FileNotFoundError as error:
        raise LostWorkError.at(top) from error


def _if_sound(store: Store, by_content: bool, box: Box, entry: _FinishedBox) -> _FinishedBox | None:
    """The entry, if the box's files still fit it. One without a checksum gets one."""
    with suppress(FileNotFoundError):
        parts = store.parts(box)
        files = [file for array, part in parts for file in array.examine(part, by_content)]
        found = _FinishedBox.of(files, entry.note)
        if entry.checksum is None:
            return found if all(array.decodes(part) for array, part in parts) else None
        if found.size == entry.size and (found.checksum == entry.checksum or not by_content):
            return entry
    return None
