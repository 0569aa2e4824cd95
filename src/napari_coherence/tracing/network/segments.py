"""From the voxels of a pruned graph to smooth centre lines that meet where their axes do."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..._typing import Array
from ...core import Progress
from ..lines import length_of, points_at, resampled, smooth_line, stations_of
from .graph import Edge, SkeletonGraph
from .sections import Sections, unit

_STEP = 0.3  # of the radius, between points
_ROUNDS = 2  # of centring, as a voxel's line can start near the outline
_FULL = 0.8  # of the radius near a tip: where the ball is smaller, the line has left the axis
_AXIS = 3  # radii, over which the direction of an arm or of an end is taken
_LEAST_AXIS = 6  # and in finest voxel sides
_STIFFNESS = 0.02  # holds a junction along directions in which its arms leave it free
_FURTHEST = 2  # radii of a junction, by which it may move


@dataclass(eq=False)
class _Segment:
    """`clear` is the range of stations outside the other tubes at its junctions."""

    nodes: tuple[int, int]
    points: Array
    radii: Array  # of the largest balls
    radius: float
    step: float
    clear: list[float]

    def arm(self, end: int) -> tuple[Array, Array]:
        """Its points from that end on, and how far along each is."""
        points = self.points[:: -1 if end else 1]
        return points, stations_of(points)


def smoothed(graph: SkeletonGraph, sections: Sections, progress: Progress) -> SkeletonGraph:
    """The same nodes and edges, on the tubes' axes and with the radii of their cross-sections."""
    count = graph.number_of_edges()
    segments: list[_Segment] = []
    arms: dict[int, list[tuple[_Segment, int]]] = {n: [] for n, k in graph.degree if k > 2}
    for edge in graph.edges(keys=True):
        progress(0.45 * len(segments) / count)
        segments.append(segment := _centred(graph, edge, sections))
        for end, node in enumerate(segment.nodes):
            arms.get(node, []).append((segment, end))
    for node, own in arms.items():
        progress.pulse()
        _mark_zones(own, graph.ball(node)[3])
    places = {}
    for node, own in arms.items():
        progress.pulse()
        places[node] = _meeting_point(own, graph.ball(node), sections)

    result = SkeletonGraph()
    for index, segment in enumerate(segments):
        progress(0.6 + 0.4 * index / count)
        path = _measured(segment, places, sections)
        for node in reversed(segment.nodes):
            is_cut = graph.is_cut(node)
            if graph.degree(node) == 1 and not is_cut:
                path, is_cut = _ended(path, segment.step, sections)
            result.add_node(node, ball=path[-1], is_cut=is_cut)
            path = path[::-1]
        result.add_path(*segment.nodes, path)
    return result


def _centred(graph: SkeletonGraph, edge: Edge, sections: Sections) -> _Segment:
    path, nodes = graph.path(edge), edge[:2]
    along = stations_of(path[:, :3])
    is_own = np.ones(len(path), bool)  # beyond the balls of its junctions
    for node, distances in zip(nodes, (along, along[-1] - along), strict=True):
        if graph.degree(node) > 2:
            is_own &= distances > graph.ball(node)[3]
    kept = [0, len(path)]
    for end, node in enumerate(nodes):
        if graph.degree(node) == 1 and not graph.is_cut(node):
            order = np.flatnonzero(is_own)[:: -1 if end else 1]
            kept[end] = int(order[_first_full(path[order])]) + end if len(order) else kept[end]
    if kept[1] - kept[0] > 1:
        path, is_own = path[slice(*kept)], is_own[slice(*kept)]
    is_own |= not is_own.any()
    step = max(_STEP * np.median(path[is_own, 3]), sections.rays.sides.max() / 2, 1)
    points, radii = smooth_line(path[:, :3], step), path[:, 3]
    for _ in range(_ROUNDS):
        points, radii = sections.centred(points, resampled(radii, len(points)))
        points = smooth_line(points, step)
    radius = float(np.median(resampled(radii, len(path))[is_own]))
    return _Segment(nodes, points, resampled(radii, len(points)), radius, step, [0, 0])


def _first_full(balls: Array) -> int:
    """The first, counted from a tip, that fills the tube."""
    reaches_tip = stations_of(balls[:, :3]) <= 2 * balls[:, 3] + 1
    return int(np.argmax(balls[:, 3] >= _FULL * balls[reaches_tip, 3].max()))


def _mark_zones(arms: list[tuple[_Segment, int]], reach: float) -> None:
    """Find how far from a junction each arm still lies in or beside another."""
    near = []
    for segment, end in arms:
        points, along = segment.arm(end)
        is_near = along <= min(2 * _AXIS * reach, along[-1] / (1 + (len(set(segment.nodes)) == 1)))
        near.append((points[is_near], along[is_near]))
    for (segment, end), (points, along) in zip(arms, near, strict=True):
        is_clear = np.ones(len(points), bool)
        for (other, _), (others, _) in zip(arms, near, strict=True):
            if others is not points:
                margin = other.radius + min(other.radius, segment.radius) / 2 + 1
                is_clear &= cdist(points, others).min(axis=1) > margin
        segment.clear[end] = float(along[is_clear.argmax() if is_clear.any() else -1])


def _meeting_point(arms: list[tuple[_Segment, int]], ball: Array, sections: Sections) -> Array:
    """The point nearest to the axes of all arms. Thinning leaves it in the crotch of a fork."""
    matrix, pull = _STIFFNESS * np.eye(3), np.zeros(3)
    for segment, end in arms:
        points, along = segment.arm(end)
        start, stop = segment.clear[end], along[-1] - segment.clear[1 - end]
        span = min(stop - start, max(_AXIS * segment.radius, _LEAST_AXIS, start))
        if span > 0:
            first, last = points_at(points, np.array([start, start + span]))
            direction = unit(last - first)
            across = (np.eye(3) - np.outer(direction, direction)) / (1 + (start / span) ** 2)
            matrix += across
            pull += across @ (first - ball[:3])
    shift = np.linalg.solve(matrix, pull)
    shift *= min(_FURTHEST * ball[3] / max(np.linalg.norm(shift), 1e-9), 1)
    return ball[:3] + shift * sections.rays.is_inside((ball[:3] + shift)[None])[0]


def _measured(segment: _Segment, places: dict[int, Array], sections: Sections) -> Array:
    """Its path. Within a junction a cross-section is not that of one tube, so none is taken."""
    points, first, last = _joined_up(segment, places)
    along, rough = stations_of(points), resampled(segment.radii, len(points))
    is_clear = (along >= first) & (along <= along[-1] - last)
    if np.count_nonzero(is_clear) < 2:
        return np.c_[points, np.full(len(points), np.median(sections.radii(points, rough)))]
    radii = sections.radii(points[is_clear], rough[is_clear])
    return np.c_[points, np.interp(along, along[is_clear], radii)]


def _joined_up(segment: _Segment, places: dict[int, Array]) -> tuple[Array, float, float]:
    """Its points, which run straight to its junctions; and the lengths of those two links."""
    along = stations_of(segment.points)
    is_kept = (along >= segment.clear[0]) & (along <= along[-1] - segment.clear[1])
    ends = [places.get(n, segment.points[-k]) for k, n in enumerate(segment.nodes)]
    points = segment.points[is_kept]
    for end in ends:
        if len(points):  # a junction may have moved along this very line
            ahead = (points[:-1] - end) * np.diff(points, axis=0)
            behind = np.logical_and.accumulate(ahead.sum(axis=1) < 0)
            points = points[np.count_nonzero(behind) if ends[0] is not ends[1] else 0 :][::-1]
    points = np.vstack([ends[0], points, ends[1]])
    return smooth_line(points, segment.step), length_of(points[:2]), length_of(points[-2:])


def _ended(path: Array, step: float, sections: Sections) -> tuple[Array, bool]:
    """The path with its last point at the tube's end, and whether that is at a wall."""
    points, radii = path[:, :3], path[:, 3]
    along, radius = stations_of(points), float(radii[-1])
    inside = max(along[-1] - radius / 2, along[-1] / 2)
    before, start = points_at(points, np.array([inside - max(_AXIS * radius, _LEAST_AXIS), inside]))
    if not (direction := unit(start - before)).any():
        return path, False
    distance, is_cut = sections.end(start, direction, radius)
    stop = max(inside + distance, along[-1] / 2)
    stations = np.linspace(0, stop, int(stop / step) + 2)
    line = np.vstack([points[along < inside], start, start + max(distance, 0) * direction])
    return np.c_[points_at(line, stations), np.interp(stations, along, radii)], is_cut
