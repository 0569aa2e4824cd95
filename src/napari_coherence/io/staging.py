"""Outputs appear whole or not at all."""

import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """A path to write to, in a hidden folder beside `target`, which it replaces on success."""
    clear_leftovers(target)
    folder = Path(tempfile.mkdtemp(prefix=_prefix(target), dir=target.parent))
    try:
        (folder / "claim").touch()
        yield folder / "new"
        if not (folder / "claim").exists():
            raise OSError(f"another process has begun to write {target}")
        if target.is_dir():  # a folder cannot be replaced in one step
            target.rename(folder / "old")
        (folder / "new").replace(target)
    finally:
        _clear(folder, target)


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
