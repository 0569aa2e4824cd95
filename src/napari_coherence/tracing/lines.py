"""Centre lines, as both tracers give them. Lengths are in finest voxel sides."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._typing import Array
from ..estimate.material import MaterialRule

#: In the place of a junction's number.
NO_JUNCTION = -1

_SMOOTHING = 2.5  # points


class CentreLine(NamedTuple):
    """A fibre, or a segment of a network."""

    points: Array  # from the first voxel's centre. A loop ends with its first point
    radii: Array  # one for each point
    radius: float  # the usual one
    touches_border: bool
    free_ends: int  # those that lie neither at a border nor at a junction
    is_loop: bool = False
    junctions: tuple[int, int] = (NO_JUNCTION, NO_JUNCTION)  # at its first and its last point


def length_of(points: Array) -> float:
    """The length of a polyline."""
    return float(np.linalg.norm(np.diff(points, axis=0), axis=1).sum())


class FoundLines(NamedTuple):
    """Those of a scan, with the rule for its material and their usual radius."""

    lines: list[CentreLine]
    rule: MaterialRule | None = None
    radius: float | None = None


def stations_of(points: Array) -> Array:
    """How far along a polyline each of its points lies."""
    return np.cumsum(np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1)])


def points_at(points: Array, stations: Array) -> Array:
    """The points that lie so far along a polyline."""
    along = stations_of(points)
    return np.column_stack([np.interp(stations, along, column) for column in points.T])


def smooth_line(points: Array, step: float) -> Array:
    """Points about a `step` apart, and without the jitter that would add to the length."""
    length = length_of(points)
    points = points_at(points, np.linspace(0, length, int(length / step) + 2))
    # A point reflection keeps the ends in place. Smoothing what was lost again keeps the bends.
    reach = int(8 * _SMOOTHING)
    padded = np.pad(points, [(reach, reach), (0, 0)], mode="reflect", reflect_type="odd")
    smooth = gaussian_filter1d(padded, _SMOOTHING, axis=0)
    smooth += gaussian_filter1d(padded - smooth, _SMOOTHING, axis=0)
    return smooth[reach:-reach]
