"""Results of lazy or large layers: written to a folder, and shown from there."""

import itertools
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import dask.array as da
import numpy as np
import platformdirs
import psutil
from napari.layers import Layer

from napari_coherence.io import Volume
from napari_coherence.io.formats import is_zarr
from napari_coherence.layers.placement import conversions
from napari_coherence.layers.source import Source

#: Where a result goes: a folder, False for memory, or None to let its source decide.
Folder = str | os.PathLike[str] | Literal[False] | None

_SMALL_BYTES = 2**28


def default_folder() -> Path:
    return platformdirs.user_data_path("napari-coherence", appauthor=False)


def fits_in_memory(count: float) -> bool:
    """Whether a result of `count` bytes leaves room for the work that makes it."""
    return count <= max(_SMALL_BYTES, psutil.virtual_memory().available / 4)


def is_large(source: Source) -> bool:
    return not fits_in_memory(source.result_bytes)


def suits_a_folder(source: Source) -> bool:
    """Lazy and large layers do. A small ordinary file is lazy only by the way it was opened."""
    path = source.layer.source.path
    is_small_file = path and source.result_bytes <= _SMALL_BYTES and not is_zarr(Path(path))
    return (source.is_lazy and not is_small_file) or is_large(source)


def choose_folder(source: Source, folder: Folder) -> Path | None:
    """The folder for a result of `source`, or None to keep it in memory."""
    if folder is None:
        return default_folder() if suits_a_folder(source) else None
    return None if folder is False else Path(folder).expanduser()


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
        shutil.rmtree(home, ignore_errors=True)
        raise


def path_of(layer: Layer) -> Path | None:
    """The OME-Zarr that a result layer is shown from, if it has one."""
    path = layer.metadata.get("store")
    return None if path is None else Path(path)


def discard(layer: Layer) -> None:
    """Delete the store of a layer that was just made, and that nobody has seen."""
    if (path := path_of(layer)) is not None:
        shutil.rmtree(path.parent, ignore_errors=True)


def as_volume(source: Source, stacked: Any, **description: Any) -> Volume:
    """A stacked array on the grid of `source` as a `Volume`, with its `t` axes merged into one."""
    depth, space, placement = len(source.stack), source.space, source.placement
    if depth > 1:
        stacked = da.asarray(stacked).reshape(source.volume_count, *stacked.shape[depth:])
    axes = "t" * bool(depth) + "zyx"[-len(space) :].rjust(stacked.ndim - bool(depth), "c")
    to_unit = conversions(placement.units, (placement.units[space[-1]],) * len(source.axes))
    steps = (placement.linear * to_unit[:, None])[np.ix_(space, space)]
    return Volume(
        stacked,
        axes,
        source.spacing,
        source.unit,
        origin=tuple((placement.origin * to_unit)[space]),
        orientation=tuple(map(tuple, steps / np.linalg.norm(steps, axis=0))),
        **description,
    )


def one_mask_a_frame(source: Source) -> Any:
    """The mask that goes with `as_volume`."""
    mask = source.mask
    if mask is None or mask.ndim == len(source.space):
        return mask
    return mask.reshape(source.volume_count, *source.shape)


def stacked_levels(source: Source, volume: Volume) -> list[Any]:
    """The way back from `as_volume`, for each level of a stored volume's pyramid."""
    inner = 1 if source.stack else 0
    return [
        level.reshape(*source.stack_shape, *level.shape[inner:])
        for level in (volume.data, *volume.levels)
    ]
