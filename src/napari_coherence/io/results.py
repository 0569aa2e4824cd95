"""Folders for results that nobody has named a file for, such as those of large layers."""

import itertools
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs


def default_folder() -> Path:
    return platformdirs.user_data_path("napari-coherence", appauthor=False)


@contextmanager
def new_store(folder: Path, name: str) -> Iterator[Path]:
    """A path for an OME-Zarr in a new folder within `folder`, which a failure removes again."""
    stem = re.sub(r"[^\w-]+", "-", name).strip("-")[-50:]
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
    except BaseException:
        discard(home / stem)
        raise


def discard(store: Path) -> None:
    """Delete what `new_store` made."""
    shutil.rmtree(store.parent, ignore_errors=True)
