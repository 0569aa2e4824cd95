"""An array as a `Volume`, and the way back."""

import itertools
import math
import os
import uuid
from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._checks import Spec
from .._typing import AnyArray, Array, Box, ChunkedArray, DaskArray, ImageLike, Scale
from .model import Volume, axes_of

_SPACING = Spec(low=0, above=True, several="axis")


class BoxArray(ABC):
    """An array on disk, of which boxes can be read."""

    def __init__(self, shape: Sequence[int], dtype: DTypeLike) -> None:
        self.shape = tuple(map(int, shape))
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.dtype = np.dtype(dtype).newbyteorder("=")

    @abstractmethod
    def read(self, box: Box) -> Array:
        """The voxels in `box`, which has a start and a stop for every axis."""

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        """By integers and slices, which may follow an ellipsis."""
        rest = [slice(None)] * (self.ndim - len(key))
        key = (slice(None), *rest, *key[1:]) if key[:1] == (...,) else (*key, *rest)
        key = key[-self.ndim :]
        picks = [range(n)[k] for n, k in zip(self.shape, key, strict=True)]
        spans = [p if isinstance(p, range) else range(p, p + 1) for p in picks]
        if not all(spans):
            return np.empty([len(p) for p in picks if isinstance(p, range)], self.dtype)
        block = self.read(tuple(slice(min(s[0], s[-1]), max(s[0], s[-1]) + 1) for s in spans))
        steps = tuple(slice(None, None, p.step) if isinstance(p, range) else 0 for p in picks)
        return np.asarray(block[steps], self.dtype)


def as_array(name: str, data: Any) -> AnyArray:
    """A NumPy array, or a Dask array for anything chunked, of real numbers and not empty."""
    if isinstance(data, np.ma.MaskedArray):
        raise TypeError(f"{name} is a masked array; pass its data, and mask=~array.mask")
    if getattr(data, "chunks", None) is not None and hasattr(data, "dtype"):
        array: AnyArray = as_dask(data)
        if any(map(math.isnan, array.shape)):
            raise ValueError(f"{name} has chunks of unknown size; call compute_chunk_sizes() first")
    else:
        try:
            array = np.asarray(data)
        except ValueError:
            raise ValueError(f"{name} must have rows of equal length; got {data!r:.80}") from None
    if array.dtype.kind not in "biuf":
        found = f"dtype {array.dtype}" if array.ndim else _described(data)
        raise TypeError(f"{name} must be an array of real numbers or booleans; got {found}")
    if array.size == 0:
        raise ValueError(f"{name} is empty: its shape is {array.shape}")
    return array


def _described(data: Any) -> str:
    if isinstance(data, str | os.PathLike):
        return f"the path {data!r:.80}; open it with read, and pass its .data"
    if hasattr(getattr(data, "data", None), "dtype"):  # a Volume, or a layer
        return f"a {type(data).__name__}; pass its .data"
    return f"{data!r:.80}"


def as_dask(array: AnyArray | ChunkedArray) -> DaskArray:
    """Any array as a Dask array. `from_array` would copy NumPy's, even a huge memory map."""
    import dask.array as da

    if not isinstance(array, np.ndarray):
        if hasattr(array, "__array_ufunc__"):  # Dask's own, or one that wraps it
            return da.asarray(array)
        return da.from_array(array, getattr(array, "chunks", None) or "auto", name=False)
    name = f"view-{uuid.uuid4().hex}"
    chunks = da.core.normalize_chunks("auto", array.shape, dtype=array.dtype)
    keys = itertools.product([name], *(range(len(axis)) for axis in chunks))
    views = (array[box] for box in da.core.slices_from_chunks(chunks))
    return da.Array(dict(zip(keys, views, strict=True)), name, chunks, dtype=array.dtype)


def numpy_or_dask(array: AnyArray | ChunkedArray) -> AnyArray:
    """An array that slices and transposes without reading."""
    return array if isinstance(array, np.ndarray) else as_dask(array)


def with_channel_axis(array: Any) -> AnyArray:
    """`array[None]`, for which Dask would at once make a task for each chunk."""
    if isinstance(array, np.ndarray):
        return array[None]
    meta = np.empty((0,) * (array.ndim + 1), array.dtype)
    return array.map_blocks(np.expand_dims, 0, new_axis=0, meta=meta)


def per_axis(name: str, value: Any, ndim: int, lone_axis: int | None = None) -> tuple[float, ...]:
    """One number for each spatial axis. A single slice may have one for its `lone_axis` too."""
    if not isinstance(value, tuple):
        return (value,) * ndim
    if lone_axis is not None and len(value) == 3:
        return value[:lone_axis] + value[lone_axis + 1 :]
    if len(value) != ndim:
        raise ValueError(f"{name} needs one number for each of {ndim} spatial axes; got {value}")
    return value


def from_array(
    image: ImageLike,
    spacing: Scale | None = None,
    channel_axis: int | None = None,
    time_axis: int | None = None,
) -> Volume:
    """The checked image as a volume, which always has an axis of channels."""
    array: Any = as_array("image", image)
    named: list[int] = []
    for name, axis in ("time_axis", time_axis), ("channel_axis", channel_axis):
        if axis is None:
            continue
        if not isinstance(axis, Integral) or isinstance(axis, bool):
            raise TypeError(f"{name} must be an integer or None; got {axis!r}")
        if not -array.ndim <= axis < array.ndim:
            raise ValueError(f"{name} {axis} is not an axis of an image {array.shape}")
        if axis % array.ndim in named:
            raise ValueError(f"time_axis and channel_axis must differ; both are axis {named[0]}")
        named.append(axis % array.ndim)
    if (ndim := array.ndim - len(named)) not in (2, 3):
        hint = "; name its channel_axis or a filter's time_axis, or take one volume at a time"
        found = f"{ndim} in shape {array.shape}{hint if ndim > 3 else ''}"
        raise ValueError(f"image must have 2 or 3 spatial axes; got {found}")
    values = np.moveaxis(array, named, range(len(named))) if named else array
    if channel_axis is None:
        values = with_channel_axis(values)
        values = values if time_axis is None else values.swapaxes(0, 1)
    sides = () if spacing is None else per_axis("spacing", _SPACING.check("spacing", spacing), ndim)
    return Volume(values, axes_of(time_axis is not None, True, ndim), sides)


def to_array(
    data: Any, channel_axis: int | None, time_axis: int | None = None, front: int = 0
) -> AnyArray:
    """Undo `from_array` for a volume's data, which may have `front` more axes before its own."""
    if channel_axis is None:
        data = data[(slice(None),) * (front + (time_axis is not None)) + (0,)]
    named = [axis + front * (axis >= 0) for axis in (time_axis, channel_axis) if axis is not None]
    return np.moveaxis(data, range(front, front + len(named)), named) if named else data
