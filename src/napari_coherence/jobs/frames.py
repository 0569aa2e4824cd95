"""A `Volume` as one `Scan` a time point, each with its share of a mask or of labels."""

import itertools
import uuid
from typing import Any

import dask.array as da
import numpy as np

from ..api.inputs import as_array
from ..api.scan import Scan
from ..io import Volume


def spatial_axes(volume: Volume, squeeze: bool) -> str:
    """With `squeeze`, a lone slice is 2-D: in 3-D, every direction would lead out of it."""
    return "yx" if squeeze and volume.sizes.get("z") == 1 else volume.spatial_axes


def scans(volume: Volume, mask: Any, memory: int | None, squeeze: bool = False) -> list[Scan]:
    """A lazy scan for each time point. This reads no voxels."""
    space, data = spatial_axes(volume, squeeze), _lazy(as_array("image", volume.data))
    if space != volume.spatial_axes:
        data = data[..., 0, :, :]
    frames = data if "t" in volume.axes else [data]
    return [
        Scan(
            frame,
            spacing=volume.spacing[-len(space) :],
            channel_axis=0 if "c" in volume.axes else None,
            mask=walls,
            memory=memory,
        )
        for frame, walls in zip(frames, regions("mask", mask, volume, squeeze), strict=True)
    ]


def regions(name: str, given: Any, volume: Volume, squeeze: bool = False) -> list[Any]:
    """A mask or labels for each time point: one that serves for all, or one each.

    Axes of length 1 in front, as an OME-Zarr has them, do not matter.
    """
    count = volume.sizes.get("t", 1)
    if given is None:
        return [None] * count
    array = as_array(name, given.data if isinstance(given, Volume) else given)
    shape = tuple(volume.sizes[axis] for axis in spatial_axes(volume, squeeze))
    core = (*itertools.dropwhile(lambda n: n == 1, shape[:-2]), *shape[-2:])
    front = [n for n in array.shape[: -len(core)] if n != 1]
    has_channels = isinstance(given, Volume) and given.sizes.get("c", 1) > 1
    if array.shape[-len(core) :] != core or front not in ([], [count]) or has_channels:
        each = f", once or for each of its {count} time points" if count > 1 else ""
        raise ValueError(
            f"{name} must have the image's spatial shape {shape}{each}; got {array.shape}"
        )
    return list(array.reshape(count, *shape)) if front else [array.reshape(shape)] * count


def _lazy(array: Any) -> Any:
    """Dask's `from_array` would copy a NumPy array, even a memory map larger than memory."""
    if not isinstance(array, np.ndarray):
        return array
    name = f"view-{uuid.uuid4().hex}"
    chunks = da.core.normalize_chunks("auto", array.shape, dtype=array.dtype)
    keys = itertools.product([name], *(range(len(axis)) for axis in chunks))
    views = (array[box] for box in da.core.slices_from_chunks(chunks))
    return da.Array(dict(zip(keys, views, strict=True)), name, chunks, dtype=array.dtype)
