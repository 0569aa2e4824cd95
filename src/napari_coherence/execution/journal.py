"""Running a task's boxes onto the disk, so that neither a kill nor a power cut loses them.

A folder's `journal` has a sealed line on its boxes, and then one for each that is finished, with
the size and the checksum of its files. A line is written only after its box is synced. Files may
still be purged or damaged later, so a run that resumes calls `verify` first.
"""

import json
import math
import os
import zlib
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
from .chunk_files import ChunkFiles
from .disk import DiskQueue, result_of
from .scan import Piece, Scan
from .tiling import Tiling
from .workers import Task, each_box, runs_on_cluster


class Store(Protocol):
    """Where a task's results go. It can be pickled."""

    def put(self, box: Box, result: Array) -> Any:
        """Write a box's result, and give a note for the journal."""

    def parts(self, box: Box) -> list[tuple[ChunkFiles, Box]]:
        """All that `put` writes for the box."""


class _Entry(NamedTuple):
    """A finished box. Format version 1 had only the note."""

    note: Any
    size: int | None = None
    checksum: int | None = None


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
            with ThreadPool(progress.pulse) as pool:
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

        def put(index: int, box: Box, result: Any) -> None:
            done[index] = result if is_remote else _Entry(store.put(box, result))

        def record(index: int, box: Box) -> None:
            entry = done[index] if is_remote else _secure(store, self.folder, box, done[index].note)
            with patiently(self._path.open, "a") as file:
                file.write(sealed.dumps([index, *entry]) + "\n")
                file.flush()
                os.fsync(file.fileno())

        on_worker = partial(_on_worker, task.function, store, self.folder)
        function = on_worker if is_remote else task.function
        written: Future[None] = disk.later(lambda: None)
        for position, result in each_box(scan, function, boxes, tiling.halo, rest):
            before, written = written, disk.later(put, *missing[position], result)
            disk.later(record, *missing[position])
            del result
            before.result()  # so that at most two results are held
        result_of(written, progress.pulse)
        return [done[index].note for index in sorted(done)]

    def _finished(self, header: list[Any]) -> dict[int, _Entry]:
        own, done = self._read()
        return done if own == json.loads(json.dumps(header)) else {}

    def _read(self) -> tuple[list[Any] | None, dict[int, _Entry]]:
        """The header, and the entries by box. Lines that are cut or damaged are left out."""
        with suppress(FileNotFoundError, ValueError, TypeError):
            first, *lines = self._path.read_bytes().splitlines()
            pieces, *_ = header = sealed.loads(first)
            indices, done = range(math.prod(map(len, pieces))), {}
            for line in lines:
                with suppress(ValueError, TypeError):
                    index, *entry = sealed.loads(line)
                    done[indices.index(index)] = _Entry(*entry)
            return header, done
        return None, {}

    def _write(self, header: list[Any], done: dict[int, _Entry]) -> None:
        lines = [header, *([index, *entry] for index, entry in done.items())]
        write_text(self._path, "".join(sealed.dumps(line) + "\n" for line in lines))


def _on_worker(
    function: Callable[[Piece], Array], store: Store, folder: Path, piece: Piece
) -> _Entry:
    return _secure(store, folder, piece.box, store.put(piece.box, function(piece)))


def _secure(store: Store, folder: Path, box: Box, note: Any) -> _Entry:
    """Sync a box that is written."""
    entry = _Entry(note, _size(store, box), _checksum(store, box))
    sync(_files(store, box), folder.parent)
    return entry


def _if_sound(store: Store, by_content: bool, box: Box, entry: _Entry) -> _Entry | None:
    """The entry, if the box's files still fit it. One without a checksum gets one."""
    with suppress(FileNotFoundError):
        if entry.checksum is None and not all(a.decodes(part) for a, part in store.parts(box)):
            return None
        checksum = _checksum(store, box) if by_content else entry.checksum
        found = _Entry(entry.note, _size(store, box), checksum)
        if entry.checksum is None or found[1:] == entry[1:]:
            return found
    return None


def _files(store: Store, box: Box) -> list[Path]:
    return [file for array, part in store.parts(box) for file in array.files_in(part)]


def _size(store: Store, box: Box) -> int:
    return sum(file.stat().st_size for file in _files(store, box))


def _checksum(store: Store, box: Box) -> int:
    each = [array.checksum(part) for array, part in store.parts(box)]
    return zlib.crc32(repr(each).encode())
