"""From a skeleton's graph to a network: without what roughness and thinning have added to it."""

import heapq
import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from ..._typing import Array
from ..lines import length_of
from ..paths import unit
from .gaps import bridge_gaps
from .graph import Edge, SkeletonGraph
from .rays import Rays

_BUMP = 1.5  # finest voxel sides, by which noise and the grid move an outline and a line in it
_SURE = 12  # standard deviations of the background: three times what its own peaks reach
_NEAR = 4  # radii of a junction; further on, its arms are too far apart to hide each other


def prune(graph: SkeletonGraph, rays: Rays, pulse: Callable[[], object]) -> None:
    """Remove spurs and false loops, link what noise has parted, and merge junctions."""
    _in_order(graph, lambda edge: _prominence(graph, edge, rays), _drop, pulse)
    bridge_gaps(graph, rays)
    for node in graph:  # a line that only grazes the border goes on
        graph.nodes[node]["is_cut"] &= graph.degree_of(node) == 1
    merge_junctions(graph, pulse)
    _in_order(graph, lambda edge: _prominence(graph, edge, rays), _drop, pulse)


def merge_junctions(graph: SkeletonGraph, pulse: Callable[[], object]) -> None:
    """Make one of any two of which one lies in the other's ball."""
    _in_order(graph, lambda edge: _separation(graph, edge), _contract, pulse)


def drop_specks(graph: SkeletonGraph, rays: Rays, noise: float) -> None:
    """Remove lone segments of under two diameters, or under one if both ends are cut.

    A faint one must be longer, as `noise` makes short ones. That is in units of the contrast.
    """
    for edge in list(graph.edges(keys=True)):
        if graph.degree_of(edge[0]) == graph.degree_of(edge[1]) == 1:
            path, free_ends = graph.path(edge), sum(not graph.is_cut(node) for node in edge[:2])
            least = (2 + free_ends) * np.median(path[:, 3]) + _BUMP
            least += rays.resolution(unit(path[-1, :3] - path[0, :3]))
            height = np.nan_to_num(rays.heights(path[:, :3]), nan=1).mean()
            if length_of(path[:, :3]) * height < least * max(height, _SURE * noise):
                graph.remove_nodes_from(edge[:2])


def drop_twigs(graph: SkeletonGraph, shortest: float, pulse: Callable[[], object]) -> None:
    """Remove shorter segments that have an end, and shorter rings, the shortest first."""

    def merit(edge: Edge) -> float:
        has_end = min(graph.degree_of(edge[0]), graph.degree_of(edge[1])) < 3
        return length_of(graph.path(edge)[:, :3]) / shortest if has_end else math.inf

    _in_order(graph, merit, _drop, pulse)


def _in_order(
    graph: SkeletonGraph,
    merit: Callable[[Edge], float],
    remove: Callable[[SkeletonGraph, Edge], list[Edge]],
    pulse: Callable[[], object],
) -> None:
    """`remove` each edge whose `merit` is below 1. That gives the edges to judge anew."""
    for node in list(graph):
        _dissolve(graph, node)
    waiting: list[tuple[float, int, Edge, Array]] = []
    order = itertools.count()

    def judge(edges: list[Edge]) -> None:
        for edge in edges:
            pulse()
            if graph.has_edge(*edge) and (value := merit(edge)) < 1:
                heapq.heappush(waiting, (value, next(order), edge, graph.edges[edge]["path"]))

    judge(list(graph.edges(keys=True)))
    while waiting:
        *_, edge, path = heapq.heappop(waiting)
        # What was judged with its twin in place may have to stay without it.
        if graph.has_edge(*edge) and graph.edges[edge]["path"] is path and merit(edge) < 1:
            judge(remove(graph, edge))


def _prominence(graph: SkeletonGraph, edge: Edge, rays: Rays) -> float:
    """How far a spur or an arc stands out of the other tubes, over its diameter and the detail."""
    if graph.degree_of(edge[0]) == 1:
        edge = edge[1], edge[0], edge[2]
    start, stop, key = edge
    is_arc = start == stop or graph.number_of_edges(start, stop) > 1
    if graph.degree_of(start) == 1 or not (is_arc or graph.degree_of(stop) == 1):
        return math.inf
    path = graph.path(edge)
    reach = _NEAR * max(path[0, 3], path[-1, 3], *rays.sides)
    others = [path[:1], *(_first(arm, 2 * reach) for arm in graph.arms(start, edge))]
    if is_arc:
        others += [_first(arm, 2 * reach) for arm in graph.arms(stop, (stop, start, key))]
    balls, path = np.concatenate(others), _first(path, 4 * reach)
    gaps = cdist(path[:, :3], balls[:, :3]) - balls[:, 3]
    heights = np.maximum.accumulate(np.maximum(gaps.min(axis=1) + path[:, 3], 0))
    if not heights[-1]:
        return 0
    # Within the thicker tube, the radius is that tube's. There the height does not grow.
    radius = np.diff(heights, prepend=0) @ path[:, 3] / heights[-1]
    top = heights.argmax()
    detail = rays.resolution(unit(path[top, :3] - balls[gaps[top].argmin(), :3]))
    unseen = 2 * path[-1, 3] if graph.is_cut(stop) and not is_arc else 0  # it goes on outside
    # A thin branch must stand out by its diameter, and the end of the main tube by its radius.
    needed = radius * (2 - min(radius / path[0, 3], 1))
    return float((heights[-1] + unseen) / (needed + detail + _BUMP))


def _first(path: Array, length: float) -> Array:
    """At least so much of it. Its steps are a voxel or more, but for those beside a node."""
    return path[: int(length) + 3]


def _separation(graph: SkeletonGraph, edge: Edge) -> float:
    """The length of an edge between two junctions, over the larger of their radii."""
    start, stop, _ = edge
    if min(graph.degree_of(start), graph.degree_of(stop)) < 3:
        return math.inf
    return length_of(graph.path(edge)[:, :3]) / (max(graph.ball(start)[3], graph.ball(stop)[3]) + 1)


def _drop(graph: SkeletonGraph, edge: Edge) -> list[Edge]:
    graph.remove_edge(*edge)
    return [each for node in dict.fromkeys(edge[:2]) for each in _dissolve(graph, node)]


def _contract(graph: SkeletonGraph, edge: Edge) -> list[Edge]:
    """Make one junction of two, half-way between them."""
    kept, lost, _ = edge
    if kept == lost:
        return _drop(graph, edge)
    graph.remove_edge(*edge)
    ball = graph.nodes[kept]["ball"] = (graph.ball(kept) + graph.ball(lost)) / 2
    for each in list(graph.edges((kept, lost), keys=True)):
        path, ends = graph.path(each).copy(), [kept if node == lost else node for node in each[:2]]
        for place, node in zip((0, -1), ends, strict=True):
            if node == kept:
                path[place, :3] = ball[:3]
        graph.remove_edge(*each)
        graph.add_path(ends[0], ends[1], path)
    graph.remove_node(lost)
    return graph.edges_at(kept)


def _dissolve(graph: SkeletonGraph, node: int) -> list[Edge]:
    """Remove a node that has no edges, or only joins two. Give the edges that this changes."""
    if node not in graph or graph.degree_of(node) > 2:
        return []
    edges = graph.edges_at(node)
    if not edges:
        graph.remove_node(node)
    elif len(edges) == 2 and not graph.is_cut(node):
        first, second = edges
        path = np.concatenate([graph.path(first)[::-1], graph.path(second)[1:]])
        graph.remove_node(node)
        return [graph.add_path(first[1], second[1], path)]
    return edges
