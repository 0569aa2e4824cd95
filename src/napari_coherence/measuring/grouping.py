"""Sums of many columns, by the key of each voxel."""

from functools import lru_cache
from typing import TypeAlias

import numpy as np
import pandas as pd

from .._typing import Array
from ..core.jit import kernel

Columns: TypeAlias = dict[str, Array]

_AT_ONCE = 4  # columns: each sum waits for the one before it, and so many can wait together

_names = lru_cache(pd.Index)


def by_key(keys: Array, columns: Columns) -> pd.DataFrame:
    """The sums of the columns, with a key for each of their voxels or one for all."""
    if keys.size == 1:  # the usual case, and several times as fast
        names, sums = keys, [values.sum(dtype=float)[None] for values in columns.values()]
    else:
        codes, names = _codes(keys)
        sums = _sums(codes, len(names), columns)
    return pd.DataFrame(np.array(sums, float).T, names, _names(tuple(columns)))


def _codes(keys: Array) -> tuple[Array, Array]:
    """As `pandas.factorize`, which is slower where keys come in runs."""
    starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]][: len(keys)])
    codes, names = pd.factorize(keys[starts])
    return np.repeat(codes.astype(np.uint32), np.diff(starts, append=len(keys))), names


def _sums(codes: Array, count: int, columns: Columns) -> list[Array]:
    short = [name for name, values in columns.items() if np.can_cast(values.dtype, np.float32)]
    found = {name: np.bincount(codes, columns[name], count) for name in columns.keys() - short}
    for start in range(0, len(short), _AT_ONCE):
        names, sums = short[start : start + _AT_ONCE], np.zeros((count, _AT_ONCE))
        some = [np.require(columns[name], np.float32, ("C", "W")) for name in names]
        _add(codes, *some, *some[:1] * (_AT_ONCE - len(some)), sums)
        found |= zip(names, sums.T, strict=False)
    return [found[name] for name in columns]


@kernel
def _add(codes: Array, a: Array, b: Array, c: Array, d: Array, sums: Array) -> None:
    for n, code in enumerate(codes):
        sums[code, 0] += a[n]
        sums[code, 1] += b[n]
        sums[code, 2] += c[n]
        sums[code, 3] += d[n]
