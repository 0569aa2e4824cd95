"""Choosing a few of many points or lines, so that they cover the specimen evenly."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ..._typing import Array

_CELLS_IN_REACH = 5


def spread_points(points: Array, merits: Array, most: int, least: float) -> tuple[Array, float]:
    """The indices of at most `most` points, each the best in its cell of a grid; and a cell's side.

    Cells are as small as that number allows, but no smaller than `least`.
    """
    best_first, side = np.argsort(-merits, kind="stable"), least
    while len(points):
        cells = ((points[best_first] - points.min(axis=0)) // side).astype(np.int64)
        numbers = np.ravel_multi_index(tuple(cells.T), cells.max(axis=0) + 1)
        chosen = best_first[np.unique(numbers, return_index=True)[1]]
        if len(chosen) <= most:
            return np.sort(chosen), side
        side *= max(1.05, (len(chosen) / most) ** (1 / points.shape[1]))
    return best_first, side


def spread_lines(lines: Sequence[Array], most: int, reach: float) -> list[int]:
    """The indices of `most` lines. Each in turn has the most length far from the earlier ones.

    A point counts by its distance from those, up to `reach`.
    """
    if len(lines) <= most:
        return list(range(len(lines)))
    # Lines crowd on thin fibres, so distances are kept for the cells of a grid, not for points.
    cells = np.rint(np.concatenate(lines) * (_CELLS_IN_REACH / reach)).astype(np.int64)
    numbers = np.ravel_multi_index(tuple(cells.T), cells.max(axis=0) + 1, "clip")
    _, first, places = np.unique(numbers, return_index=True, return_inverse=True)
    owners = np.repeat(np.arange(len(lines)), [len(line) for line in lines])
    visits = csr_array((np.ones(len(owners)), (owners, places)))
    visitors, tree = visits.T.tocsr(), KDTree(cells[first])
    gaps = np.full(len(first), float(_CELLS_IN_REACH))
    scores, chosen = visits @ gaps, []
    for _ in range(most):
        chosen.append(best := int(np.argmax(scores)))
        own = KDTree(tree.data[visits.indices[visits.indptr[best] : visits.indptr[best + 1]]])
        pairs = own.sparse_distance_matrix(tree, _CELLS_IN_REACH, output_type="ndarray")
        near = np.unique(pairs["j"])
        before = gaps[near]
        np.minimum.at(gaps, pairs["j"], pairs["v"])
        scores -= (before - gaps[near]) @ visitors[near]
        scores[best] = -np.inf
    return sorted(chosen)
