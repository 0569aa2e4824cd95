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
        names, sums = _sums_of_runs(keys, columns)
    return pd.DataFrame(np.array(sums, float).T, names, _names(tuple(columns)))


def _sums_of_runs(keys: Array, columns: Columns) -> tuple[Array, list[Array]]:
    """Neighbours mostly share their key, so only the first of each run is looked up."""
    ends = np.flatnonzero(np.r_[keys[1:] != keys[:-1], True][: len(keys)]) + 1
    codes, names = pd.factorize(keys[ends - 1])
    short = [name for name, values in columns.items() if np.can_cast(values.dtype, np.float32)]
    found = {
        name: np.bincount(np.repeat(codes, np.diff(ends, prepend=0)), columns[name], len(names))
        for name in columns.keys() - short
    }
    for start in range(0, len(short), _AT_ONCE):
        some, sums = short[start : start + _AT_ONCE], np.zeros((len(names), _AT_ONCE))
        rows = [np.require(columns[name], np.float32, ("C", "W")) for name in some]
        _add(codes, ends, *rows, *rows[:1] * (_AT_ONCE - len(rows)), sums)
        found |= zip(some, sums.T, strict=False)
    return names, [found[name] for name in columns]


@kernel
def _add(codes: Array, ends: Array, a: Array, b: Array, c: Array, d: Array, sums: Array) -> None:
    for run, code in enumerate(codes):
        p = q = r = s = 0.0
        for n in range(np.uintp(ends[run - 1] if run else 0), np.uintp(ends[run])):
            p, q, r, s = p + a[n], q + b[n], r + c[n], s + d[n]
        sums[code, 0] += p
        sums[code, 1] += q
        sums[code, 2] += r
        sums[code, 3] += s
