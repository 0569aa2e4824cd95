"""Outputs appear whole or not at all."""

import os
import shutil
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ._typing import PathLike


@contextmanager
def staged(path: PathLike, is_synced: bool = False) -> Iterator[Path]:
    """A path to write to, in a hidden folder beside `path`, which it replaces on success.

    What is written there is synced first, unless it `is_synced` already.
    """
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {Path(path).parent}")
    clear_leftovers(target)
    folder = target.with_name(_prefix(target) + uuid.uuid4().hex[:8])
    try:
        folder.mkdir()  # on Windows, what is made in a `mkdtemp` stays private to its owner
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        (folder / "claim").touch()
        try:
            yield folder / "new"
        finally:  # which is the cause of whatever else went wrong
            if not (folder / "claim").exists():
                raise OSError(f"another process has begun to write {target}")
        if not is_synced:
            written = (folder / "new", *(folder / "new").rglob("*"))
            sync(filter(Path.is_file, written), folder / "new")
        if target.is_dir():  # a folder cannot be replaced in one step
            if not (folder / "new").is_dir():
                raise IsADirectoryError(f"{path} is a folder, so it is not replaced by a file")
            target.rename(folder / "old")
        (folder / "new").replace(target)
        sync_folder(target.parent)
    finally:
        _clear(folder, target)


def sync(files: Iterable[Path], top: Path) -> None:
    """Make files survive a power cut, and their names in the folders up to `top`."""
    folders: set[Path] = set()
    for path in files:
        with path.open("r+b") as file:
            os.fsync(file.fileno())
        folders.update(folder for folder in path.parents if folder.is_relative_to(top))
    for folder in folders:
        sync_folder(folder)


def sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Windows and some network drives cannot, and need not
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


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


def _clear(folder: Path, target: Path) -> None:
    """Remove a staging folder, giving back an earlier output that was moved aside in vain."""
    (folder / "claim").unlink(missing_ok=True)
    if (folder / "old").exists() and (folder / "new").exists() and not target.exists():
        (folder / "old").rename(target)
    shutil.rmtree(folder, ignore_errors=True)
