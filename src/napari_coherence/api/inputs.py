"""Checks on the arrays and the geometry that users hand in."""

import math
import os
from numbers import Integral
from typing import Any

import numpy as np

from ..chunked.source import Source
from .fields import Spec

_SPACING = Spec("", "", low=0, above=True, several="axis")


def as_array(name: str, data: Any) -> Any:
    """A NumPy array, or a Dask array for anything chunked, of real numbers and not empty."""
    if isinstance(data, np.ma.MaskedArray):
        raise TypeError(f"{name} is a masked array; pass its data, and mask=~array.mask")
    if getattr(data, "chunks", None) is not None and hasattr(data, "dtype"):
        import dask.array as da

        is_stored = not hasattr(data, "__array_ufunc__")  # Zarr, HDF5 and the like
        array = da.from_array(data, chunks=data.chunks) if is_stored else da.asarray(data)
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


def per_axis(name: str, value: float | tuple[float, ...], ndim: int) -> tuple[float, ...]:
    """One number for each spatial axis."""
    if not isinstance(value, tuple):
        return (value,) * ndim
    if len(value) != ndim:
        raise ValueError(f"{name} needs one number for each of {ndim} spatial axes; got {value}")
    return value


def relative(spacing: tuple[float, ...]) -> tuple[float, ...]:
    """Voxel sides in units of the finest, rounded so that the choice of unit leaves no trace."""
    return tuple(float(f"{side / min(spacing):.7g}") for side in spacing)


def as_source(image: Any, spacing: Any, channel_axis: int | None, mask: Any) -> Source:
    """The checked image with its channels first."""
    array = as_array("image", image)
    if channel_axis is None:
        values = array[None]
    elif not isinstance(channel_axis, Integral) or isinstance(channel_axis, bool):
        raise TypeError(f"channel_axis must be an integer or None; got {channel_axis!r}")
    elif -array.ndim <= channel_axis < array.ndim:
        values = np.moveaxis(array, channel_axis, 0)
    else:
        raise ValueError(f"channel_axis {channel_axis} is not an axis of an image {array.shape}")
    shape = values.shape[1:]
    if len(shape) not in (2, 3):
        hint = "; name its channel_axis, or take one volume at a time" if len(shape) > 3 else ""
        raise ValueError(
            f"image must have 2 or 3 spatial axes; got {len(shape)} in shape {array.shape}{hint}"
        )
    if mask is not None:
        mask = as_array("mask", mask)
        if mask.shape != shape:
            raise ValueError(f"mask must have the image's spatial shape {shape}; got {mask.shape}")
    sides = _SPACING.check("spacing", 1 if spacing is None else spacing)
    return Source(values, relative(per_axis("spacing", sides, len(shape))), mask)
