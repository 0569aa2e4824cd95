"""Whether part of a region is air, which would count towards its volume."""

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from .._typing import Array
from .levels import ReliefSample
from .material import MaterialRule

_LEAST_AIR, _LEAST_SPECIMEN = 0.1, 0.2  # shares of the region
_FILLED = 0.08, 0.85  # a porous specimen's fraction; less is a lone tree, and more a lone object
_MISSING = {
    2: 3,
    3: 15,
}  # fibres that the empty part would hold, if it were no emptier than the rest
_TESTED = 4096  # points


def has_air(rule: MaterialRule, sample: ReliefSample, is_material: Array, side: float = 0) -> bool:
    """Whether the image is darker outside the thin material than under it.

    Given the `side` of a cube like the region, it is also enough that much material ends short of
    the border, as the pores of a specimen are as dark as the air around it.
    """
    is_thin = is_material & sample.is_calm & (np.abs(sample.ridges) > rule.contrast / 5)
    outside, inside = _sides(sample, is_thin)
    share, m = len(outside) / max(len(outside) + len(inside), 1), len(sample.positions)
    if not _LEAST_AIR < share < 1:
        return False
    # The opening under a ridge, and not that of thick material at its edge.
    values, ground, _ = sample.relief
    if not (on_ground := is_thin & (values - ground > rule.contrast / 3)).any():
        return False
    level = np.median(ground[on_ground]) + rule.levels.background
    if rule.hat_polarity * (level - np.median(values[outside])) > rule.contrast / 2:
        return True
    fraction = is_material[inside].mean()
    missing = share * is_thin[inside].mean() * (side / (2 * rule.structure.radius)) ** (m - 1)
    is_porous = _FILLED[0] < fraction < _FILLED[1] and 1 - share > _LEAST_SPECIMEN
    return bool(is_porous and is_material[outside].mean() < fraction / 4 and missing > _MISSING[m])


def _sides(sample: ReliefSample, is_thin: Array) -> tuple[Array, Array]:
    """The points outside the convex hull of the thin material, and those inside."""
    try:
        faces = ConvexHull(sample.positions[:, is_thin].T).equations.astype(np.float32)
    except (QhullError, ValueError):  # too few points, or all in one plane
        return np.zeros(0, int), np.zeros(0, int)
    # The same points in whatever order the chunks gave them.
    some = np.lexsort(sample.positions)[:: len(is_thin) // _TESTED * 2 + 1]
    beyond = np.einsum("fi,in->fn", faces[:, :-1], sample.positions[:, some]) + faces[:, -1:]
    is_out = beyond.max(axis=0) > 0.5
    return some[is_out], some[~is_out]
