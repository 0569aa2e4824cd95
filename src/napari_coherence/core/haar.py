"""Shift-invariant Haar shrinkage on one scale (Welk 2006, section 3)."""

from collections.abc import Callable

import numpy as np

from .grid import Array


def _soft(details: Array, threshold: float) -> Array:
    """Each coefficient moves towards 0 by the threshold (eq. 18)."""
    return details - np.clip(details, -threshold, threshold)


def _coupled(details: Array, threshold: float) -> Array:
    """A cell's three coefficients shrink together, as one vector (eq. 19).

    The paper prints sgn(c) in the last factor; its units and its source call for c.
    """
    length = np.sqrt(np.square(details).sum(axis=0))
    return details * (1 - threshold / np.maximum(length, max(threshold, 1e-300)))


RULES: dict[str, Callable[[Array, float], Array]] = {"soft": _soft, "coupled": _coupled}

# Rows: the three detail coefficients of a cell. Columns: its corners.
_DETAILS = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]) / 2


def shrink(image: Array, threshold: float, rule: str) -> Array:
    """Shrink every 2 × 2 cell of the mirrored image, and average each pixel's four cells.

    A cell with a NaN corner is left as it is.
    """
    mirrored = np.pad(image.astype(np.float64), 1, mode="edge")
    halves = slice(None, -1), slice(1, None)
    corners = [(rows, columns) for rows in halves for columns in halves]
    details = np.nan_to_num(np.tensordot(_DETAILS, [mirrored[at] for at in corners], axes=1))
    changes = np.tensordot(_DETAILS.T, RULES[rule](details, threshold) - details, axes=1)
    for at, change in zip(corners, changes, strict=True):
        mirrored[at] += change / 4
    return mirrored[1:-1, 1:-1]
