"""Reasons to doubt the angles around an axis, and those to a surface."""

import numpy as np
import pandas as pd

from .._typing import Array
from ..estimate.doubts import Doubt
from ..framing.local import LocalFrame
from ..orienting.directions import vectors_of
from ..orienting.orientation import Orientation

_NEAR = 3  # finest voxel sides: a surface's own edge decides the directions at least so far
_ALONG, _STEEPER = 20, 15  # degrees
_ENOUGH = 10  # the weight of the sampled voxels that an angle is compared by
_SCATTERED = np.cos(np.radians(30)) ** 2  # the eigenvalue of directions 30° from their main axis
_WALL = 0.7  # of the edges. Fibres have 0.2 to 0.55, as they lie side by side; a bare wall has 1
_ZONES = "deep", "near", "far"

_ZONE_COLUMNS = tuple(f"{zone}_{name}" for zone in _ZONES for name in ("weight", "angle"))

#: The sums that `doubts_of_regions` needs.
CHECK_COLUMNS = (*_ZONE_COLUMNS, "inside", "edges", "wall_edges")


def zone_terms(distances: Array, weights: Array, weighted_angles: Array) -> dict[str, Array]:
    """For voxels inside the surface, near it, and outside it."""
    zones = np.digitize(distances, (-_NEAR, _NEAR))
    terms = (np.where(zones == k, each, 0) for k in range(3) for each in (weights, weighted_angles))
    return dict(zip(_ZONE_COLUMNS, terms, strict=True))


def wall_terms(frame: LocalFrame, points: Array, rows: Array) -> dict[str, Array]:
    """From the `rows` of an `Orientation`: each voxel's edges, and the flat one facing the axis."""
    (first, second), found = rows[:2], Orientation(rows, 1, np.float32)
    radial = frame.resolve(points, frame.turned(vectors_of(found, 0), is_normal=True)).components
    assert radial is not None
    return {"edges": first, "wall_edges": (first - second) * radial[-1] ** 2}


def doubts_of_regions(sums: pd.DataFrame, frame: LocalFrame, is_of_fibers: bool) -> Array:
    """From the sums of each. Around an axis, a wall's own direction may pass for its fibres'."""
    if frame.axis is None:
        return _doubts_at_surface(sums)
    is_wall = is_of_fibers & (sums["wall_edges"] > _WALL * sums["edges"])
    return np.where(is_wall, int(Doubt.WALL), 0)


def _doubts_at_surface(sums: pd.DataFrame) -> Array:
    """Where the surface may be seen as an edge in the image.

    That cannot be told from fibres along the surface, unless one side is left out.
    """
    angles = {
        zone: sums[f"{zone}_angle"] / sums[f"{zone}_weight"].where(lambda w: w > _ENOUGH)
        for zone in _ZONES
    }
    has_both_sides = (sums["inside"] > 0) & (sums["inside"] < sums["voxels"])
    is_steeper = np.fmax(angles["deep"], angles["far"]) > angles["near"] + _STEEPER
    return np.where(has_both_sides & (angles["near"] < _ALONG) & is_steeper, int(Doubt.EDGE), 0)


def doubts_around(table: pd.DataFrame, ndim: int) -> Array:
    """Of rows whose directions around an axis lie far from their mean."""
    largest = (1 + (ndim - 1) * table["local_alignment"]) / ndim
    is_scattered = (largest < _SCATTERED) & table["transverse_angle"].notna()
    return np.where(is_scattered, int(Doubt.CROSSED), 0)
