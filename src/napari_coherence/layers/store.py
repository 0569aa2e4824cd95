"""Whether a layer's result stays in memory, or is written to a folder and shown from there."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import psutil
from napari.layers import Image, Layer

from .._typing import PathLike
from ..io import Volume, results
from ..io.formats import is_zarr
from .reading import LayerVolume

#: Where a result goes: a folder, False for memory, or None to let its source decide.
Folder = PathLike | Literal[False] | None

#: The key in the metadata of a layer whose run went on from where a crash had left it.
RESUMED = "resumed"

#: The key in the metadata of a map for its kind.
MAP = "orientation map"

SMALL_BYTES = 2**28


def fits_in_memory(count: float) -> bool:
    """Whether a result of `count` bytes leaves room for the work that makes it."""
    return count <= max(SMALL_BYTES, psutil.virtual_memory().available / 4)


def suits_a_folder(source: LayerVolume) -> bool:
    """Lazy and large layers do. A small ordinary file is lazy only by the way it was opened."""
    path = source.layer.source.path
    is_small_file = path and source.result_bytes <= SMALL_BYTES and not is_zarr(Path(path))
    return (source.is_lazy and not is_small_file) or not fits_in_memory(source.result_bytes)


def compute(
    source: LayerVolume, folder: Folder, name: str, run: Callable[[Path | None], Volume]
) -> Volume:
    """What `run` makes: in memory, or at the path that it is given."""
    if folder is False or (folder is None and not suits_a_folder(source)):
        return run(None)
    home = Path(folder or results.default_folder()).expanduser()
    result, has_resumed = results.in_store(home, name, run)
    return replace(result, notes=(RESUMED,)) if has_resumed else result


def result_layer(
    source: LayerVolume,
    result: Volume,
    levels: list[Any],
    metadata: dict[str, Any],
    kind: Any = Image,
    **options: Any,
) -> Any:
    """A `kind` of layer of the `levels` of `result`, which is multiscale if that is stored."""
    stored = {"store": str(result.source)} if result.source else {}
    resumed = {RESUMED: True} if RESUMED in result.notes else {}
    # napari cannot make multiscale Labels of a single level.
    is_multiscale = bool(stored) and (kind is Image or len(levels) > 1)
    return kind(
        levels if is_multiscale else levels[0],
        multiscale=is_multiscale,
        metadata=metadata | stored | resumed | source.metadata(result),
        **options,
        **source.placement.options(),
    )


def is_map(layer: Layer) -> bool:
    """Whether it is a map of coherence, colours, angles or thickness."""
    return MAP in layer.metadata


def path_of(layer: Layer) -> Path | None:
    """The OME-Zarr that a result layer is shown from, if it has one."""
    path = layer.metadata.get("store")
    return None if path is None else Path(path)


def discard(layer: Layer) -> None:
    """Delete the store of a layer that was just made, and that nobody has seen."""
    if (path := path_of(layer)) is not None:
        results.discard(path)
