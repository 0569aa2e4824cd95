"""Statistics of many regions at once. An array has a line of points for each region.

The lines are padded to one length with finite values, and a mask says `where` the points count.
A line without points gives 0.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._typing import Array


def column(values: Iterable[Any], dtype: type = np.float32) -> Array:
    """One value for each region, in an array that broadcasts along the lines."""
    return np.array(list(values), dtype)[:, None]


def count(where: Array) -> Array:
    return where.sum(axis=-1, dtype=np.int32)


def total(values: Array, weights: Array) -> Array:
    """The weighted sum of each line, in float64."""
    # `einsum`, unlike a matrix product, starts no threads of its own.
    return np.einsum("...n,...n", np.asarray(values, float), np.asarray(weights, float))


def mean(values: Array, weights: Array) -> Array:
    weights = np.asarray(weights, float)
    return total(values, weights) / np.maximum(weights.sum(axis=-1), 1e-300)


def packed(where: Array, *arrays: Array) -> list[Array]:
    """The mask and the arrays in shorter lines, which begin with the points that count."""
    counts = count(where)[:, None]
    kept = np.arange(max(counts.max(initial=0), 1)) < counts
    firsts = where.argmax(axis=1) + where.shape[1] * np.arange(len(where))
    index = np.repeat(firsts[:, None], kept.shape[1], axis=1)
    index[kept] = np.flatnonzero(where)
    return [kept, *(a.reshape(*a.shape[:-2], where.size).take(index, axis=-1) for a in arrays)]


def quantiles(values: Array, where: Array, shares: float | Sequence[float]) -> Array:
    """As `np.quantile` gives them. Several shares make a first axis."""
    ordered = np.where(where, values, np.inf)
    ordered.sort()
    counts = count(where)
    ordered[..., counts == 0, 0] = 0
    last, lines = np.maximum(counts - 1, 0), np.arange(len(where))
    places = np.multiply.outer(shares, last)
    below = places.astype(int)
    low, high = (ordered[..., lines, k] for k in (below, np.minimum(below + 1, last)))
    return np.asarray(low + (high - low) * (places - below), ordered.dtype)


def weighted_quantiles(values: Array, weights: Array, shares: float | Sequence[float]) -> Array:
    """Each value stands at the middle of its weight. Several shares make a first axis."""
    kept, values, weights = packed(weights > 0, values, weights)
    order = np.where(kept, values, np.inf).argsort()
    lines, last = np.arange(len(kept)), np.maximum(count(kept) - 1, 0)
    values, weights = (each[lines[:, None], order] for each in (values, weights * kept))
    passed = np.cumsum(weights, axis=1, dtype=float)
    goals, middles = np.multiply.outer(shares, passed[:, -1]), passed - weights / 2
    above = count(middles <= goals[..., None])
    a, b = (np.clip(k, 0, last) for k in (above - 1, above))
    way = (goals - middles[lines, a]) / np.maximum(middles[lines, b] - middles[lines, a], 1e-30)
    found = values[lines, a] + (values[lines, b] - values[lines, a]) * np.clip(way, 0, 1)
    return np.asarray(found * kept[:, 0], values.dtype)


def histograms(values: Array, where: Array, bins: int, low: Array, high: Array) -> list[Array]:
    """The counts and the edges of each line, as `np.histogram` gives them."""
    is_empty = (high <= low)[:, None]
    low, high = low[:, None] - 0.5 * is_empty, high[:, None] + 0.5 * is_empty
    places = np.clip((values - low) * (bins / (high - low)), 0, bins - 1).astype(np.intp)
    places += bins * np.arange(len(values))[:, None]
    counted = places[where & (values >= low) & (values <= high)]
    counts = np.bincount(counted, minlength=bins * len(values)).reshape(-1, bins)
    return [counts, low + (high - low) * np.linspace(0, 1, bins + 1)]
