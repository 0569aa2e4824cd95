"""Where the axes of a junction's segments meet. Thinning leaves it in the crotch of a fork.

An *arm* is one end of a path. Arrays have a row for each path, with its first and its last end.
"""

import numpy as np
import pandas as pd

from ..._typing import Array
from ..paths import Paths, unit
from .rays import Rays

_AXIS, _LEAST_AXIS = 3, 6  # over which a tube's direction is taken: in radii, and in finest sides
_ZONE = 6  # radii of a junction, within which its arms may touch each other
_PROBES = np.linspace(0, 1, 20)  # along an arm, within that zone
_STIFFNESS = 0.02  # holds a junction along directions in which its arms leave it free
_FURTHEST = 2  # radii of a junction, by which it may move
_AT_ONCE = 2048  # pairs of arms


def axis_length(radii: Array) -> Array:
    return np.maximum(_AXIS * radii, _LEAST_AXIS)


def along_arms(paths: Paths, rows: Array, ends: Array, distances: Array) -> Array:
    """The balls so far from those ends of those paths. The three arrays broadcast."""
    return paths.at(rows, np.where(ends, paths.lengths[rows] - distances, distances))


def zones_of(paths: Paths, radii: Array, nodes: Array, balls: Array, is_arm: Array) -> Array:
    """How far from its junction each arm still lies in or beside another; 0 at other ends."""
    rows, ends = np.nonzero(is_arm)
    lengths = paths.lengths / np.where(nodes[:, 0] == nodes[:, 1], 2, 1)
    distances = np.minimum(_ZONE * balls[nodes[is_arm], 3], lengths[rows])[:, None] * _PROBES
    probes = along_arms(paths, rows[:, None], ends[:, None], distances)[..., :3]
    arms = pd.DataFrame({"node": nodes[is_arm], "arm": np.arange(len(rows))})
    pairs = arms.merge(arms, on="node").query("arm_x != arm_y")[["arm_x", "arm_y"]].to_numpy()
    is_clear = np.ones(distances.shape, bool)
    for start in range(0, len(pairs), _AT_ONCE):
        own, other = pairs[start : start + _AT_ONCE].T
        squares = sum((probes[own, :, None, k] - probes[other, None, :, k]) ** 2 for k in range(3))
        # Thinning bends a line a little before it enters the other tube.
        margins = radii[rows[other]] + np.minimum(radii[rows[own]], radii[rows[other]]) / 2 + 1
        np.logical_and.at(is_clear, own, np.min(squares, axis=2) > margins[:, None] ** 2)
    is_clear[:, -1] = True
    zones = np.zeros(is_arm.shape)
    zones[is_arm] = distances[np.arange(len(rows)), is_clear.argmax(axis=1)]
    return zones


def meeting_points(
    paths: Paths, radii: Array, zones: Array, nodes: Array, balls: Array, rays: Rays
) -> Array:
    """For each node, the point that is nearest to the axes of its arms beyond their zones."""
    rows, ends = np.nonzero(zones)
    thirds = (
        paths.lengths[:, None] / 3
    )  # of a segment that is mostly in zones, the middle one serves
    zones = np.where(zones.sum(axis=1, keepdims=True) > 2 * thirds, thirds, zones)
    clear, starts, own = paths.lengths - zones.sum(axis=1), zones[rows, ends], nodes[rows, ends]
    spans = np.minimum(clear[rows], np.maximum(axis_length(radii[rows]), starts))
    first, last = (along_arms(paths, rows, ends, at)[:, :3] for at in (starts, starts + spans))
    directions = unit(last - first)
    across = np.eye(3) - directions[:, None] * directions[:, :, None]
    across /= 1 + np.square(starts / spans)[:, None, None]  # an axis is less sure further back
    matrices = np.tile(_STIFFNESS * np.eye(3), (len(balls), 1, 1))
    pulls = np.zeros((len(balls), 3, 1))
    np.add.at(matrices, own, across)
    np.add.at(pulls, own, across @ (first - balls[own, :3])[..., None])
    shifts = np.linalg.solve(matrices, pulls)[..., 0]
    sizes = np.minimum(np.linalg.norm(shifts, axis=1), _FURTHEST * balls[:, 3])
    moved = balls[:, :3] + unit(shifts) * sizes[:, None]
    return np.where(rays.is_inside(moved)[:, None], moved, balls[:, :3])
