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

from ..chunked.stores import replace_text

FORMAT_VERSION = 1


class WorkFolder:
    """The unfinished work towards `target`."""

    def __init__(self, target: Path) -> None:
        self.path = target.with_name(target.name + ".unfinished")
        self._run, self._writing = self.path / "run.json", self.path / "writing.json"
        self._frames, self._trash = self.path / "frames", self.path / "trash"

    def frame(self, index: int) -> Path:
        """The folder of one time point."""
        folder = self._frames / str(index)
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    @property
    def writing(self) -> Any:
        """The metadata of the output whose writing has begun, or None."""
        return json.loads(self._writing.read_text()) if self._writing.exists() else None

    def begin_writing(self, metadata: dict[str, Any]) -> None:
        """Record that an output with this metadata may appear from now on."""
        replace_text(self._writing, json.dumps(metadata))

    def check(self, identity: dict[str, Any]) -> None:
        """Refuse leftovers that differ in any of the entries of `identity`."""
        if differing := self._differences(identity):
            raise FileExistsError(
                f"{self.path} holds an unfinished run with another {' and '.join(differing)}; "
                "repeat that run, delete the folder, or start afresh with overwrite=True "
                "(--overwrite on the command line)"
            )

    def _differences(self, identity: dict[str, Any]) -> list[str]:
        if not self._run.exists():
            return []
        try:
            found = dict(json.loads(self._run.read_text()))
        except (ValueError, TypeError):
            found = {}
        if found.get("version") != FORMAT_VERSION:
            return ["format version"]
        return [
            key
            for key, value in json.loads(json.dumps(identity)).items()
            if found.get(key) != value
        ]

    def check_space(self, needed: int) -> None:
        """Refuse to start if the disk cannot hold `needed` bytes, the work done so far included."""
        held = sum(file.stat().st_size for file in self._frames.rglob("*") if file.is_file())
        free = shutil.disk_usage(self.path.parent).free
        if needed - held > free:
            raise OSError(
                errno.ENOSPC,
                f"not enough free disk space in {self.path.parent}: the run needs "
                f"{format_bytes(needed - held)}, and {format_bytes(free)} are free",
            )

    @contextlib.contextmanager
    def claimed(self, identity: dict[str, Any], overwrite: bool) -> Iterator[None]:
        """Hold the folder for one run. It stays only if there is work to resume."""
        self.path.mkdir(exist_ok=True)
        lock = locket.lock_file(self.path / "lock", timeout=0)
        try:
            lock.acquire()
        except locket.LockError:
            raise FileExistsError(f"another run is at work in {self.path}") from None
        finished = False
        try:
            if not overwrite:
                self.check(identity)
            if self._differences(identity) or not self._run.exists():
                self._clear()
                replace_text(self._run, json.dumps({"version": FORMAT_VERSION, **identity}))
            yield
            finished = True
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            raise OSError(
                error.errno,
                f"the disk of {self.path.parent} is full; free some space, then repeat to resume",
            ) from error
        finally:
            is_over = finished or not (self._has_work() or self._differences(identity))
            if is_over:
                self._clear()
            lock.release()
            if is_over:
                with contextlib.suppress(OSError):
                    (self.path / "lock").unlink()
                    self.path.rmdir()

    def _has_work(self) -> bool:
        return any(self._frames.glob("*/*/journal"))

    def _clear(self) -> None:
        """Work is moved aside first, so that a kill never leaves half of it looking whole."""
        shutil.rmtree(self._trash, ignore_errors=True)
        if self._frames.exists():
            self._frames.rename(self._trash)
        shutil.rmtree(self._trash, ignore_errors=True)
        for file in self._writing, self._run:
            file.unlink(missing_ok=True)
            file.with_suffix(".draft").unlink(missing_ok=True)
