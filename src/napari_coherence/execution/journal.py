"""Running a task's boxes onto the disk, so that neither a kill nor a power cut loses them.

A folder's `journal` has a line of JSON on its boxes, and then one for each that is finished. A line
is written only after its box is synced, so whatever the journal lists is whole.
"""

import json
import os
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from .._atomic import sync, write_text
from .._typing import Array, Box
from ..core import Progress
from .disk import DiskQueue, result_of
from .scan import Piece, Scan
from .tiling import Tiling
from .workers import Task, each_box, runs_on_cluster

#: Writes a box's result, and gives the files and a note for the journal. It can be pickled.
Put: TypeAlias = Callable[[Box, Array], tuple[list[Path], Any]]


class Journal:
    """The boxes that are finished, of one task."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._path = folder, folder / "journal"

    @property
    def header(self) -> list[Any] | None:
        """The boxes' pieces along each axis, and what else `run` was given."""
        with suppress(OSError, ValueError, IndexError):
            return json.loads(self._lines()[0])
        return None

    def finished(self, header: list[Any]) -> dict[int, Any]:
        """The notes by box, if it is about the same boxes."""
        done = {}
        if self.header == json.loads(json.dumps(header)):
            for line in self._lines()[1:]:
                with suppress(ValueError):  # a power cut may leave nonsense at the end
                    index, done[index] = json.loads(line)
        return done

    def clear(self) -> None:
        self._path.unlink(missing_ok=True)

    def run(
        self,
        header: list[Any],
        scan: Scan,
        task: Task,
        tiling: Tiling,
        put: Put,
        disk: DiskQueue,
        progress: Progress,
    ) -> list[Any]:
        """Compute the missing boxes, and give all notes. They are written, but not yet synced."""
        done = self.finished(header)
        self.folder.mkdir(parents=True, exist_ok=True)
        write_text(self._path, "".join(json.dumps(line) + "\n" for line in [header, *done.items()]))
        missing = [(index, box) for index, box in enumerate(tiling.boxes) if index not in done]
        rest = progress.part(len(done) / (len(done) + len(missing)), 1)
        is_remote, boxes = runs_on_cluster(scan), [box for _, box in missing]

        def store(index: int, box: Box, result: Any) -> list[Path]:
            files, done[index] = ([], result) if is_remote else put(box, result)
            return files

        def record(index: int, written: "Future[list[Path]]") -> None:
            sync(written.result(), self.folder.parent)
            with self._path.open("a") as file:
                file.write(json.dumps((index, done[index])) + "\n")
                file.flush()
                os.fsync(file.fileno())

        on_worker = partial(_on_worker, task.function, put, self.folder)
        function = on_worker if is_remote else task.function
        written: Future[list[Path]] = disk.later(list)
        for position, result in each_box(scan, function, boxes, tiling.halo, rest):
            before, written = written, disk.later(store, *missing[position], result)
            disk.later(record, missing[position][0], written)
            del result
            before.result()  # so that at most two results are held
        result_of(written, progress.pulse)
        return [done[index] for index in sorted(done)]

    def _lines(self) -> list[str]:
        """A kill may cut the last one."""
        return self._path.read_text(errors="replace").split("\n")[:-1]


def _on_worker(function: Callable[[Piece], Array], put: Put, folder: Path, piece: Piece) -> Any:
    files, note = put(piece.box, function(piece))
    sync(files, folder.parent)
    return note
