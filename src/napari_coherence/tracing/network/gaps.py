"""Links across the gaps that the mask has, but the image does not.

The outline lies at half the height of what is nearby, so it parts a dim twig from a bright trunk.
"""

import itertools

import numpy as np
from scipy.spatial import KDTree

from ..._typing import Array
from ..paths import Paths, unit
from .graph import SkeletonGraph
from .junctions import along_arms, axis_length
from .rays import Rays

_AHEAD = np.arange(0, 12, 0.5)  # finest voxel sides from a tip: beyond the widest edge of a rule
_LIT = 0.6  # of a twig's height, which the gap must have. Beyond a true end it falls below a half
_BESIDE = 3  # finest voxel sides: so far beyond its balls, the rough surface of a tube may reach
_CANDIDATES = 64  # points, as the axis of a trunk is further away than much of the twig


def bridge_gaps(graph: SkeletonGraph, rays: Rays) -> None:
    """Link each free end to the tube ahead of it, if the way there is about as bright as itself."""
    edges = list(graph.edges(keys=True))
    is_tip = [[graph.degree_of(n) == 1 and not graph.is_cut(n) for n in e[:2]] for e in edges]
    if not np.any(is_tip):
        return
    paths, (rows, ends) = Paths.of([*map(graph.path, edges)]), np.array(is_tip).nonzero()
    entries = _entries(paths, rows, ends, rays)
    rows, ends, entries = (each[np.isfinite(entries[:, 0])] for each in (rows, ends, entries))
    if not len(rows):
        return
    count = min(_CANDIDATES, len(paths.rows))
    distances, near = KDTree(paths.points).query(entries, count)
    gaps = np.where(paths.owners[near] == rows[:, None], np.inf, distances - paths.radii[near])
    targets = near[np.arange(len(rows)), gaps.argmin(axis=1)]
    is_found = gaps.min(axis=1) < _BESIDE + rays.sides.max()
    nodes = _nodes_at(graph, edges, paths, np.unique(targets[is_found]))
    for row, end, target in zip(rows[is_found], ends[is_found], targets[is_found], strict=True):
        tip = edges[row][end]
        if graph.degree_of(tip) == 1:  # or the other side has linked it
            first, last = graph.ball(tip), paths.rows[target]
            link = np.linspace(first, last, int(np.linalg.norm((last - first)[:3])) + 2)
            graph.add_path(tip, nodes[target], link)


def _entries(paths: Paths, rows: Array, ends: Array, rays: Rays) -> Array:
    """Where the way on from each tip comes into material again; NaN if it does not, or is dark."""
    tips = along_arms(paths, rows, ends, 0.0 * ends)
    back = 2 * axis_length(tips[:, 3:]) * np.linspace(0, 1, 12)
    twigs = along_arms(paths, rows[:, None], ends[:, None], back)[..., :3]
    # The last voxels stray, so the way is the axis through the means of the two halves.
    near, far = (half.mean(axis=1, keepdims=True) for half in np.split(twigs, 2, axis=1))
    to_tip = np.linalg.norm(twigs[:, :1] - near, axis=2, keepdims=True)
    ways = near + (to_tip + _AHEAD[:, None]) * unit(near - far)

    def on(points: Array) -> tuple[Array, Array]:
        flat, shape = points.reshape(-1, 3), points.shape[:2]
        return rays.is_inside(flat).reshape(shape), rays.heights(flat).reshape(shape)

    (is_inside, heights), own = on(ways), np.median(on(twigs)[1], axis=1)
    is_again = is_inside & np.logical_or.accumulate(~is_inside, axis=1)
    is_gap = ~is_inside & ~np.logical_or.accumulate(is_again, axis=1)
    is_lit = np.sum(heights, axis=1, where=is_gap) > _LIT * own * is_gap.sum(axis=1)
    entries = ways[np.arange(len(rows)), is_again.argmax(axis=1)]
    return np.where((is_again.any(axis=1) & is_lit)[:, None], entries, np.nan)


def _nodes_at(
    graph: SkeletonGraph, edges: list[tuple[int, int, int]], paths: Paths, targets: Array
) -> dict[int, int]:
    """A node at each of those rows, for which edges are split."""
    nodes, numbers = {}, itertools.count(max(graph) + 1)
    for owner, own in itertools.groupby(targets.tolist(), paths.owners.__getitem__):
        first, last = int(paths.firsts[owner]), int(paths.lasts[owner])
        nodes[first], nodes[last] = edges[owner][:2]
        places = sorted({first, *own, last})
        for place in places[1:-1]:
            nodes[place] = next(numbers)
            graph.add_node(nodes[place], ball=paths.rows[place], is_cut=False)
        graph.remove_edge(*edges[owner])
        for start, stop in itertools.pairwise(places):
            graph.add_path(nodes[start], nodes[stop], paths.rows[start : stop + 1])
    return nodes
