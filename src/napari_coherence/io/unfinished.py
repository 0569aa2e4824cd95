"""The folder beside an output that holds its unfinished work.

`run.json` says whose work it is, `frames/` holds it, and `writing.json` appears once only the
output itself is left to write. Nothing else in the folder is ever touched.
"""

import contextlib
import errno
import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import locket
from dask.utils import format_bytes

from .._atomic import clear_leftovers, patiently
from .._warnings import warn
from ..core import Progress
from ..execution import CheckpointedArray, sealed
from .reading import read
from .record import to_json
from .writing import DISK_FULL

FORMAT_VERSION = 2
_READ_VERSIONS = 1, FORMAT_VERSION  # 1 had no checksums, and gets them when it is resumed
_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL


class WorkFolder:
    """The unfinished work towards `target`."""

    def __init__(self, target: Path) -> None:
        self.path = target.with_name(target.name + ".unfinished")
        self._target = target
        self._run, self._writing = self.path / "run.json", self.path / "writing.json"
        self.frames, self._trash = self.path / "frames", self.path / "trash"

    def scan(self, index: int) -> Path:
        """The folder of one time point."""
        folder = self.frames / str(index)
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    def begin_writing(self, description: str, metadata: dict[str, Any]) -> None:
        """Record that an output of this description may replace the target from now on."""
        clear_leftovers(self._target.resolve())  # which may give an earlier output its place back
        sealed.write(self._writing, [description, json.loads(to_json(metadata)), self._inode()])

    def has_written(self) -> str | None:
        """The output's description, if a run was killed between finishing it and clearing up."""
        with contextlib.suppress(OSError, ValueError, TypeError):
            description, metadata, earlier = sealed.read(self._writing)
            if self._inode() != earlier and read(self._target, warn=False).metadata == metadata:
                return description
        return None

    def _inode(self) -> int | None:
        """What tells a new output from the earlier one, which may well have the same header."""
        return self._target.stat().st_ino if self._target.exists() else None

    def remove_if_idle(self, overwrite: bool) -> None:
        """Remove a folder that holds nothing to resume, as a kill in the last moment leaves it."""
        if self.path.exists() and not self._has_work() and not self._writing.exists():
            with self.claimed({}, overwrite):
                pass

    def check(self, identity: dict[str, Any]) -> None:
        """Refuse leftovers that differ in any of the entries of `identity`."""
        if differing := self._differences(identity):
            problem = f"with another {' and '.join(differing)}; repeat that run,"
            if not self.identity():
                problem = f"whose {self._run.name} is damaged;"
            raise FileExistsError(
                f"{self.path} holds an unfinished run {problem} delete the folder, or start afresh "
                "with overwrite=True (--overwrite on the command line)"
            )

    def holds(self, identity: dict[str, Any]) -> bool:
        """Whether there are leftovers, and they agree with all entries of `identity`."""
        return self._run.exists() and not self._differences(identity)

    def identity(self) -> dict[str, Any]:
        """That of the leftovers; empty if there are none, or it cannot be read."""
        return found if isinstance(found := sealed.read(self._run), dict) else {}

    def verify(self, progress: Progress, lost: int = 0) -> None:
        """Forget stored work that is lost or damaged. `lost` counts that of the output itself."""
        for journal in sorted(self.frames.glob("[0-9]*/**/journal")):
            lost += CheckpointedArray(journal.parent).verify(progress)
        if lost:
            warn(
                f"{lost} of the finished blocks in {self.path} are missing or damaged; they are "
                "computed again"
            )

    def _differences(self, identity: dict[str, Any]) -> list[str]:
        if not self._run.exists():
            return []
        if (found := self.identity()).get("version") not in _READ_VERSIONS:
            return ["format version"]
        return [
            key
            for key, value in json.loads(json.dumps(identity)).items()
            if found.get(key) != value
        ]

    def check_space(self, needed: float) -> None:
        """Refuse to start if the disk cannot hold `needed` bytes, the work done so far included."""
        held = sum(file.stat().st_size for file in self.frames.rglob("*") if file.is_file())
        free = shutil.disk_usage(self.path.parent).free
        if needed - held > free:
            raise OSError(
                errno.ENOSPC,
                f"not enough free disk space in {self.path.parent}: the run needs "
                f"{format_bytes(int(needed - held))}, and {format_bytes(free)} are free",
            )

    @contextlib.contextmanager
    def claimed(self, identity: dict[str, Any], overwrite: bool) -> Iterator[None]:
        """Hold the folder for one run. It stays only if there is work to resume."""
        if self.path.is_file():
            raise FileExistsError(f"the run needs {self.path} for its work; move that file away")
        self.path.mkdir(exist_ok=True)
        lock = self._lock()
        finished = False
        try:
            if not overwrite:
                self.check(identity)
            if self._differences(identity) or not self._run.exists():
                self.discard()
            if (record := self.identity() or identity).get("version") != FORMAT_VERSION:
                sealed.write(self._run, record | {"version": FORMAT_VERSION})
            yield
            clear_leftovers(self._target.resolve())
            finished = True
        except OSError as error:
            if error.errno not in DISK_FULL:
                raise
            message = f"the disk of {self.path.parent} is full; free some space, then repeat"
            raise OSError(error.errno, f"{message} to resume") from error
        finally:
            try:
                is_resumable = self._has_work() or self.has_written() or self._differences(identity)
                if is_over := finished or not is_resumable:
                    with contextlib.suppress(OSError):  # the next run clears up what is left
                        self.discard()
            finally:
                if lock:
                    lock.release()
            if is_over:
                with contextlib.suppress(OSError):
                    (self.path / "lock").unlink(missing_ok=True)
                    self.path.rmdir()

    def _lock(self) -> Any:
        """The acquired lock, or None on a file system that has none, as on many clusters."""
        lock = locket.lock_file(self.path / "lock", timeout=0)
        try:
            lock.acquire()
        except locket.LockError:
            raise FileExistsError(f"another run is at work in {self.path}") from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            warn(f"{self.path.parent} has no file locks; start no second run to the same output")
            return None
        return lock

    def _has_work(self) -> bool:
        return any(self.frames.glob("*/**/journal"))

    def discard(self) -> None:
        """Work is moved aside first, so that a kill never leaves half of it looking whole."""
        shutil.rmtree(self._trash, ignore_errors=True)
        if self.frames.exists():
            patiently(self.frames.rename, self._trash)
        shutil.rmtree(self._trash, ignore_errors=True)
        for file in self._writing, self._run:
            patiently(file.unlink, True)
            file.with_suffix(".draft").unlink(missing_ok=True)  # the first release's leftover
            clear_leftovers(file)
