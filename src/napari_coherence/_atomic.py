"""Outputs appear whole or not at all."""

import errno
import os
import shutil
import sys
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from ._typing import PathLike

Result = TypeVar("Result")

_PAUSES = (0.02, 0.08, 0.2, 0.7, 1, 2)  # seconds, in which a virus scanner lets go of a new file


@contextmanager
def staged(path: PathLike) -> Iterator[Path]:
    """A path to write to, in a hidden folder beside `path`, which it replaces on success."""
    with _staging(path) as (folder, target):
        draft = folder / "new"
        try:
            yield draft
        finally:  # which is the cause of whatever else went wrong
            if not (folder / "claim").exists():
                raise OSError(f"another process has begun to write {target}")
        sync(filter(Path.is_file, (draft, *draft.rglob("*"))), draft)
        _replace(draft, target, folder)


def move(finished: Path, path: PathLike) -> None:
    """Let a synced file or folder on the same disk replace `path`. If that fails, both stay."""
    with _staging(path) as (folder, target):
        _replace(finished, target, folder)


class InUseError(PermissionError):
    """A finished output could not be given its name, and is kept under another."""


@contextmanager
def _staging(path: PathLike) -> Iterator[tuple[Path, Path]]:
    """A hidden folder beside `path`, and the place that `path` stands for."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {Path(path).parent}")
    clear_leftovers(target)
    folder = target.with_name(_prefix(target) + uuid.uuid4().hex[:8])
    try:
        folder.mkdir()  # on Windows, what is made in a `mkdtemp` stays private to its owner
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    holds_result = False
    try:
        (folder / "claim").touch()
        yield folder, target
    except InUseError:
        holds_result = (folder / "new").exists()
        raise
    finally:
        if holds_result:
            _give_back(folder, target)
        else:
            _clear(folder, target)


def _replace(finished: Path, target: Path, folder: Path) -> None:
    if target.is_dir() and not finished.is_dir():
        raise IsADirectoryError(f"{target} is a folder, so it is not replaced by a file")
    try:
        if target.is_dir():  # a folder cannot be replaced in one step
            patiently(target.rename, folder / "old")
        patiently(finished.replace, target)
    except PermissionError as error:
        raise InUseError(
            errno.EACCES,
            f"cannot write {target}: {error.strerror}. Close any program that has it open, and "
            f"repeat. Until then the finished result is kept as {finished}",
        ) from error
    sync_folders([target.parent])


def patiently(action: Callable[..., Result], *arguments: Any) -> Result:
    """Try again for a while what Windows refuses as long as another program has a file open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return action(*arguments)
        time.sleep(pause)
    return action(*arguments)


def sync(files: Iterable[Path], top: Path) -> None:
    """Make files survive a power cut, and their names in the folders up to `top`."""
    folders: set[Path] = set()
    for path in files:
        with patiently(path.open, "r+b") as file:
            os.fsync(file.fileno())
            if path == top:
                _flush_drive(file.fileno())
        folders.update(folder for folder in path.parents if folder.is_relative_to(top))
    sync_folders(sorted(folders))


def sync_folders(folders: list[Path]) -> None:
    """Make the names in them survive a power cut, with all that was synced before."""
    for folder in folders:
        with suppress(OSError):  # Windows and some network drives cannot, and need not
            handle = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(handle)
                if folder is folders[-1]:
                    _flush_drive(handle)
            finally:
                os.close(handle)


def _flush_drive(handle: int) -> None:
    """On macOS, `fsync` leaves the data in the drive's own cache. One call empties all of that."""
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # a network drive
            fcntl.fcntl(handle, fcntl.F_FULLFSYNC)


def write_text(path: PathLike, text: str, encoding: str = "utf-8") -> None:
    """Write a small file, with its line ends as they are."""
    with staged(path) as draft:
        draft.write_bytes(text.encode(encoding))


def clear_leftovers(target: Path) -> None:
    """Remove what a killed process left of writing `target`."""
    prefix = _prefix(target)
    for leftover in target.parent.iterdir():
        if leftover.name.startswith(prefix):
            _clear(leftover, target)


def _prefix(target: Path) -> str:
    return f".{target.name[:40]}.{zlib.crc32(bytes(Path(target.name))):08x}.partial-"


def _give_back(folder: Path, target: Path) -> None:
    """Put back an earlier output that was moved aside in vain. It is whole while `claim` stands."""
    if (folder / "claim").exists() and (folder / "old").exists() and not target.exists():
        patiently((folder / "old").rename, target)


def _clear(folder: Path, target: Path) -> None:
    _give_back(folder, target)
    patiently((folder / "claim").unlink, True)
    shutil.rmtree(folder, ignore_errors=True)
