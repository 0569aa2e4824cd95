"""The number type in which a format stores a volume."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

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
