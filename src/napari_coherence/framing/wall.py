"""The outer side of a wall around an axis."""

import numpy as np
import pandas as pd

from .._typing import Array
from ..core.vectors import solid
from .axis import CentralAxis
from .facets import Facets

_FACING = 0.5  # the cosine between a normal and the radius, from which a facet is on a wall's side
_FEWEST_SECTORS = 18
_UNEVEN = 0.4  # of a patch's side: so far may its facets lie from one plane


def outer_side(facets: Facets, axis: CentralAxis, steps: Array, apart: float) -> Facets:
    """Without a wall's cut ends, its holes and its inner side. Facets lie about so far `apart`.

    From both sides, the distance would fold the wall's two halves onto each other. A mask of all
    that lies outside a wall has little but an inner side, and keeps that.
    """
    offsets, normals = axis.offsets(facets.points.T), solid(facets.normals.T)
    outward, radii = np.sum(normals * offsets, axis=0), np.linalg.norm(offsets, axis=0)
    outer, inner = outward > _FACING * radii, outward < -_FACING * radii
    sign = 1 if 2 * outer.sum() > inner.sum() else -1
    if not (kept := np.flatnonzero(outer if sign > 0 else inner)).size:
        raise ValueError(
            "no part of the surface runs along the axis, so it gives no radial direction; give "
            "around or surface alone"
        )
    places, side = solid(steps @ facets.points[kept].T), 2 * apart
    patches = _patches(offsets[:, kept], axis.direction[:, 0], places, side)
    farthest = pd.Series(sign * radii[kept]).groupby(patches).transform("idxmax").to_numpy()
    heights = np.sum((places - places[:, farthest]) * normals[:, kept[farthest]], axis=0)
    kept = kept[np.abs(heights) < _UNEVEN * side]
    return Facets(facets.points[kept], facets.normals[kept])


def _patches(offsets: Array, direction: Array, places: Array, side: float) -> list[Array]:
    """Each point's ring along the axis, and its sector around it."""
    across = np.linalg.svd(direction[None])[2][1:]
    first = across @ offsets[:, 0]  # sectors start here, however the axes are turned
    a, b = across @ offsets
    turns = np.arctan2(b * first[0] - a * first[1], a * first[0] + b * first[1]) / (2 * np.pi)
    count = max(2 * np.pi * np.median(np.hypot(a, b)) / side, _FEWEST_SECTORS)
    rings = direction @ (places - places[:, :1]) / side + 0.01  # so that no facet lies on a border
    return [np.rint(rings), np.rint(turns * count)]
