"""The long axis of each labelled region, from the second moments of its voxels."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from .._typing import AnyArray, Array
from ..core import Progress, pairs
from ..estimate.regions import whole_numbers
from ..execution import Piece, Scan, map_tiles
from ..volume.arrays import with_channel_axis

_ROUND = 1.1  # the elongation below which a region has no long axis
_BOX = 2**21  # voxels


def long_axes(
    labels: AnyArray, names: Sequence[int], steps: Array, progress: Progress
) -> tuple[Array, Array]:
    """For each of the `names`, the axis as a unit row or NaN, and the elongation.

    The columns of `steps` are a voxel's sides in the axes of the result.
    """
    m = labels.ndim
    scan = Scan(with_channel_axis(labels), (1.0,) * m)
    parts = map_tiles(scan, partial(_moments, pairs(m)), _BOX, progress)
    by_label = pd.concat(parts).groupby(level=0).sum()
    sums = by_label.reindex(pd.Index(list(names), by_label.index.dtype)).to_numpy()
    means = sums[:, 1:] / sums[:, :1]
    spreads = np.tile(np.eye(m) / 12, (len(names), 1, 1))  # a voxel's own
    for k, (i, j) in enumerate(pairs(m), m):
        spreads[:, i, j] += means[:, k] - means[:, i] * means[:, j]
        spreads[:, j, i] = spreads[:, i, j]
    values, vectors = np.linalg.eigh(steps @ spreads @ steps.T)
    elongation = np.sqrt(values[:, -1] / values[:, -2])
    axes = vectors[:, :, -1] * np.where(vectors[:, -1:, -1] < 0, -1, 1) + 0.0  # no −0
    return np.where(elongation[:, None] < _ROUND, np.nan, axes), elongation


def long_axis_columns(axes: Array, elongation: Array, table: pd.DataFrame) -> dict[str, Array]:
    """For a table, with a row of `long_axes` for each of its own."""
    letters = "zyx"[-axes.shape[1] :]
    cosines = np.abs(np.sum(axes * table[[f"direction_{a}" for a in letters]].to_numpy(), axis=1))
    columns = {f"long_axis_{a}": axes[:, k] for k, a in enumerate(letters)}
    angles = np.degrees(np.arccos(np.minimum(cosines, 1)))
    return columns | {"elongation": elongation, "long_axis_angle": angles}


def _moments(entries: Sequence[tuple[int, int]], piece: Piece) -> pd.DataFrame:
    """By label: the count, the summed indices and their products. Each run along x is one term."""
    labels = whole_numbers(piece.values[0])
    is_start = np.ones(labels.shape, bool)
    is_start[..., 1:] = labels[..., 1:] != labels[..., :-1]
    starts = np.flatnonzero(is_start)
    names, lengths = labels.ravel()[starts], np.diff(starts, append=labels.size)
    starts, names, lengths = (each[names != 0] for each in (starts, names, lengths))
    middles = np.array(np.unravel_index(starts, labels.shape), float)
    middles += np.array([[side.start] for side in piece.box])
    middles[-1] += (lengths - 1) / 2
    products = [middles[i] * middles[j] for i, j in entries]
    products[entries.index((len(middles) - 1,) * 2)] += (lengths**2 - 1) / 12
    codes, found = pd.factorize(names.astype(names.dtype.newbyteorder("=")))
    sums = [np.bincount(codes, lengths * each, len(found)) for each in (1, *middles, *products)]
    return pd.DataFrame(np.transpose(sums), found)
