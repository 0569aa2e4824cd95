"""The number type in which a volume is stored."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._typing import Array, DaskArray

INTEGERS = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64")
USUAL = (*INTEGERS, "float32", "float64")


def stored(dtype: DTypeLike, held: tuple[str, ...] = USUAL) -> np.dtype[Any]:
    """`dtype` if the format holds it, or else the first of `held` that keeps every value."""
    name = np.dtype(dtype).name
    for candidate in (name, *held):
        if candidate in held and np.can_cast(name, candidate):
            return np.dtype(candidate)
    raise ValueError(
        f"this format holds {', '.join(held)}, not {name}; "
        "convert the data (--dtype on the command line) or choose another format"
    )


def number_type(dtype: DTypeLike) -> np.dtype[Any]:
    """The checked type that a user asks an output to have."""
    try:
        if (kind := np.dtype(dtype)).kind in "iuf":
            return kind
    except TypeError:
        pass
    raise ValueError(f"dtype must be an integer or a float type, such as 'uint16'; got {dtype!r}")


def converted(data: DaskArray, dtype: np.dtype[Any]) -> DaskArray:
    """`data` rounded and clipped to another type."""
    meta = np.empty((0,) * data.ndim, dtype)
    return data if data.dtype == dtype else data.map_blocks(rounded, dtype, meta=meta)


def rounded(values: Array, dtype: np.dtype[Any]) -> Array:
    """`converted` for values in memory."""
    if values.dtype == dtype:
        return values
    out = np.empty(values.shape, dtype)
    for part in np.array_split(np.arange(len(values)), min(values.size // 2**18 + 1, len(values))):
        out[part[0] : part[-1] + 1] = _convert(values[part[0] : part[-1] + 1], dtype)
    return out


def _convert(values: Array, dtype: np.dtype[Any]) -> Array:
    wide = values.astype(np.float64)
    if dtype.kind == "f":
        return np.clip(wide, np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    wide = np.clip(np.rint(np.nan_to_num(wide)), low, None)
    too_high = wide >= high  # the top of a 64-bit type has no float of its own
    return np.where(too_high, dtype.type(high), np.where(too_high, 0, wide).astype(dtype))
