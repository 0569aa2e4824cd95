"""From the voxels of a pruned graph to smooth centre lines with measured radii and ends."""

import numpy as np

from ..._typing import Array
from ..paths import Paths, unit
from .graph import SkeletonGraph
from .junctions import along_arms, axis_length, meeting_points, zones_of
from .sections import Sections

_STEP = 0.3  # of the radius, between points
_ROUNDS = 2  # of centring, as a line of voxels can start near the outline
_FULL = 0.8  # of the radius near a tip: where the ball is smaller, the line has left the axis


def smoothed(graph: SkeletonGraph, sections: Sections) -> SkeletonGraph:
    """The same network, on the tubes' axes and with the radii of their cross-sections."""
    if not (edges := list(graph.edges(keys=True))):
        return graph
    numbers = {node: number for number, node in enumerate(graph)}
    nodes = np.array([(numbers[start], numbers[stop]) for start, stop, _ in edges])
    balls, degrees = np.array([*map(graph.ball, graph)]), np.bincount(nodes.ravel())[nodes]
    is_cut = np.array([*map(graph.is_cut, graph)])[nodes]
    is_arm, is_tip = degrees > 2, (degrees == 1) & ~is_cut

    paths, zones = Paths.of([*map(graph.path, edges)]), balls[nodes, 3] * is_arm
    radii = paths.medians(paths.radii, _is_beyond(paths, zones))
    steps = np.maximum(_STEP * radii, max(sections.rays.sides.max() / 2, 1))
    paths = _without_tips(paths, zones, is_tip, steps).smoothed(steps)
    for _ in range(_ROUNDS):
        is_free = _is_beyond(paths, zones + steps[:, None] / 2)
        paths = sections.centred(paths, is_free).smoothed(steps)
        radii = paths.medians(paths.radii, _is_beyond(paths, zones))
        zones = zones_of(paths, radii, nodes, balls, is_arm)
        balls[:, :3] = meeting_points(paths, radii, zones, nodes, balls, sections.rays)
        paths, zones = _joined_up(paths, zones, balls[nodes, :3], is_arm)
        paths = paths.smoothed(steps)
    paths = _measured(paths, zones, sections)
    paths, is_at_wall = _ended(paths, is_tip, steps, sections)

    result = SkeletonGraph()
    for pair, cuts, path in zip(nodes.tolist(), is_cut | is_at_wall, paths.split(), strict=True):
        for node, cut in zip(pair, cuts, strict=True):
            result.add_node(node, ball=balls[node], is_cut=bool(cut))
        result.add_path(pair[0], pair[1], path)
    return result


def _from_ends(paths: Paths) -> Array:
    """For each row, how far it lies from the first and from the last."""
    return np.c_[paths.stations, paths.lengths[paths.owners] - paths.stations]


def _is_beyond(paths: Paths, zones: Array) -> Array:
    return np.all(_from_ends(paths) >= zones[paths.owners], axis=1)


def _without_tips(paths: Paths, zones: Array, is_tip: Array, steps: Array) -> Paths:
    """Each free end goes back to the first ball that fills the tube."""
    is_own, cuts = _is_beyond(paths, zones), []
    for distances in _from_ends(paths).T:
        largest = -paths.least(-paths.radii, is_own & (distances <= 2 * paths.radii + 1))
        cuts.append(paths.least(distances, is_own & (paths.radii >= _FULL * largest[paths.owners])))
    first, last = np.where(is_tip.T & np.isfinite(cuts), cuts, 0)
    is_left = first + last < paths.lengths
    return paths.between(first * is_left, paths.lengths - last * is_left, steps / 2)


def _joined_up(paths: Paths, zones: Array, places: Array, is_arm: Array) -> tuple[Paths, Array]:
    """The paths, running straight through the zones to their junctions; and the new zones."""
    rows, both = np.arange(len(zones))[:, None], np.array([0, 1])
    tips = along_arms(paths, rows, both, 0 * zones)
    places = np.where(is_arm[..., None], places, tips[..., :3])
    # A junction may have moved along this very line, and beyond its zone.
    exits = along_arms(paths, rows, both, zones)[..., :3]
    onwards = unit(along_arms(paths, rows, both, zones + 2)[..., :3] - exits)
    zones = zones + np.maximum(np.sum((places - exits) * onwards, axis=2), 0) * is_arm
    is_straight = zones.sum(axis=1) >= paths.lengths
    starts, stops = zones[:, 0], np.maximum(paths.lengths - zones[:, 1], zones[:, 0])
    middle = paths.between(starts, stops, np.ones(len(zones)))
    halfway = places.mean(axis=1)[middle.owners]
    middle.points[is_straight[middle.owners]] = halfway[is_straight[middle.owners]]
    radii = middle.radii[np.c_[middle.firsts, middle.lasts], None]
    joined = middle.extended(*np.concatenate([places, radii], axis=2).swapaxes(0, 1))
    links = joined.steps[np.c_[joined.firsts + 1, joined.lasts]]
    return joined, np.linalg.norm(links, axis=2)


def _measured(paths: Paths, zones: Array, sections: Sections) -> Paths:
    """Within a junction a cross-section is not that of one tube, so the usual one is taken."""
    radii, is_clear = sections.radii(paths), _is_beyond(paths, zones)
    usual = paths.medians(radii, is_clear)[paths.owners]
    return paths.replaced(paths.points, paths.steadied(np.where(is_clear, radii, usual)))


def _ended(paths: Paths, is_tip: Array, steps: Array, sections: Sections) -> tuple[Paths, Array]:
    """The paths with their tips at the tubes' ends, and which of those are at a wall."""
    rows, ends = np.nonzero(is_tip)
    radii, room = along_arms(paths, rows, ends, 0.0 * ends)[:, 3], paths.lengths[rows] / 2
    inside = np.minimum(radii / 2, room)
    starts = along_arms(paths, rows, ends, inside)
    before = along_arms(paths, rows, ends, inside + axis_length(radii))
    directions = unit(starts[:, :3] - before[:, :3])
    distances, is_at_wall = np.zeros(is_tip.shape), np.zeros(is_tip.shape, bool)
    distances[is_tip], is_at_wall[is_tip] = sections.ends(starts, directions)

    cuts = np.zeros(is_tip.shape)
    cuts[is_tip] = np.minimum(inside - np.minimum(distances[is_tip], 0), room)
    kept = paths.between(cuts[:, 0], paths.lengths - cuts[:, 1], steps / 2)
    tips = kept.rows[np.c_[kept.firsts, kept.lasts]]
    tips[rows, ends, :3] += np.maximum(distances[is_tip], 0)[:, None] * directions
    whole = kept.extended(tips[:, 0], tips[:, 1])
    return whole.between(0 * steps, whole.lengths, steps), is_at_wall
