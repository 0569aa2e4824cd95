"""Folders for results that nobody has named a file for, such as those of large layers."""

import itertools
import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import platformdirs

from .._atomic import InUseError
from .writing import DISK_FULL

Result = TypeVar("Result")

# The name stands twice in a path, which on Windows has at most 260 characters.
_NAME_LENGTH, _FORMER_NAME_LENGTH = 24, 50


def default_folder() -> Path:
    return platformdirs.user_data_path("napari-coherence", appauthor=False)


def in_store(folder: Path, name: str, run: Callable[[Path], Result]) -> tuple[Result, bool]:
    """What `run` makes at a path for an OME-Zarr within `folder`, and whether it resumed.

    It resumes in the folder where a crash left the same run. Any other run gets a new folder.
    """
    words = re.sub(r"[^\w-]+", "-", name).strip("-")
    stem = words[-_NAME_LENGTH:].lstrip("-")
    patterns = {f"{s}-*/{s}.ome.zarr.unfinished" for s in (stem, words[-_FORMER_NAME_LENGTH:])}
    for left in sorted(path for pattern in patterns for path in folder.glob(pattern)):
        with suppress(FileExistsError):  # it has other input or settings, or is still at work
            return run(left.with_suffix("")), True
    with _new_store(folder, stem) as path:
        return run(path), False


@contextmanager
def _new_store(folder: Path, stem: str) -> Iterator[Path]:
    """A failure removes the new folder again, unless the run can go on once the disk is free."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for number in itertools.count(1):
            home = folder / f"{stem}-{number}"
            if not os.path.lexists(home):
                home.mkdir()
                break
    except OSError as error:
        raise OSError(f"cannot save a result in {folder}: {error.strerror}") from error
    try:
        yield home / f"{stem}.ome.zarr"
    except BaseException as error:
        can_go_on = isinstance(error, InUseError) or getattr(error, "errno", None) in DISK_FULL
        if not (can_go_on and any(home.iterdir())):
            discard(home / stem)
        raise


def discard(store: Path) -> None:
    """Delete what `in_store` made."""
    shutil.rmtree(store.parent, ignore_errors=True)
