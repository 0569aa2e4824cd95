"""Symmetric tensors as columns of a table."""

import numpy as np
import pandas as pd

from .._typing import Array
from ..core import pairs


def tensor_columns(ndim: int, name: str = "tensor") -> dict[str, tuple[int, int]]:
    """The names of a tensor's entries, with their row and column."""
    axes = "zyx"[-ndim:]
    return {f"{name}_{axes[i]}{axes[j]}": (i, j) for i, j in pairs(ndim)}


def matrices(table: pd.DataFrame, name: str = "tensor") -> Array:
    """The tensor in each row, shape `(n, m, m)`."""
    m = 3 if f"{name}_zz" in table else 2
    found = np.zeros((len(table), m, m))
    for column, (i, j) in tensor_columns(m, name).items():
        found[:, i, j] = found[:, j, i] = table[column]
    return found
