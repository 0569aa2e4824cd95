"""A skeleton as a graph. Its nodes are junctions and ends, and its edges the paths between them.

A *ball* is a row of four numbers: a point, and the radius of the material there. A node has one,
and an edge has a `path` of them from its node `start` to its other node, both included.
"""

import itertools
from collections.abc import Iterator
from typing import TypeAlias

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..._typing import Array
from .rays import Rays

#: Two nodes, and the key that tells apart several edges between them.
Edge: TypeAlias = tuple[int, int, int]

_NEIGHBOURS = np.array([each for each in itertools.product((-1, 0, 1), repeat=3) if any(each)])
_LEAST_RADIUS = 0.5


class SkeletonGraph(nx.MultiGraph):
    def add_path(self, start: int, stop: int, path: Array) -> Edge:
        return start, stop, self.add_edge(start, stop, start=start, path=path)

    def path(self, edge: Edge) -> Array:
        """From the edge's first node to its second."""
        data = self._adj[edge[0]][edge[1]][edge[2]]
        return data["path"] if data["start"] == edge[0] else data["path"][::-1]

    def ball(self, node: int) -> Array:
        return self.nodes[node]["ball"]

    def degree_of(self, node: int) -> int:
        """As `degree`, which takes five times as long."""
        neighbours = self._adj[node]
        return sum(map(len, neighbours.values())) + len(neighbours.get(node, ()))

    def is_cut(self, node: int) -> bool:
        """Whether it is the place where a tube crosses the border."""
        return self.nodes[node]["is_cut"]

    def edges_at(self, node: int) -> list[Edge]:
        """Each with that node first."""
        return [(node, other, key) for other, keys in self._adj[node].items() for key in keys]

    def arms(self, node: int, without: Edge | None = None) -> Iterator[Array]:
        """The paths that leave a node; a loop leaves it twice."""
        for edge in self.edges_at(node):
            if edge != without:
                yield self.path(edge)
                if edge[1] == node:
                    yield self.path(edge)[::-1]


def graph_of(skeleton: Array, rays: Rays) -> SkeletonGraph:
    """Voxels with two neighbours form the paths. Others that touch each other form one node."""
    voxels, graph = np.flatnonzero(skeleton), SkeletonGraph()
    if not len(voxels):
        return graph
    indices, last = np.transpose(np.unravel_index(voxels, skeleton.shape)) - 1, rays.last
    radii = _radii(indices.clip(0, last) * rays.sides, rays)
    balls = np.c_[indices.clip(-0.5, last + 0.5) * rays.sides, radii]
    links, is_anchor = _links(indices, last), np.any(indices != indices.clip(0, last), axis=1)
    is_node = (np.diff(links.indptr) != 2) | is_anchor
    pieces = csgraph.connected_components(links)[1]
    is_ring = np.bincount(pieces, is_node) == 0
    is_node[np.unique(pieces, return_index=True)[1][is_ring]] = True

    nodes = csgraph.connected_components(links[is_node][:, is_node])[1]
    centres = np.transpose([np.bincount(nodes, each) for each in balls[is_node].T])
    centres = centres / np.bincount(nodes)[:, None]
    is_cut = np.bincount(nodes, is_anchor[is_node]) > 0
    for node, ball in enumerate(centres):
        graph.add_node(node, ball=ball, is_cut=bool(is_cut[node]))
    if is_node.all():
        return graph

    between = links[~is_node]
    inner, (tips, ends) = between[:, ~is_node], between[:, is_node].nonzero()
    paths = csgraph.connected_components(inner)[1]
    pairs = np.argsort(paths[tips], kind="stable").reshape(-1, 2)  # each path touches two nodes
    places = csgraph.dijkstra(inner, indices=tips[pairs[:, 0]], unweighted=True, min_only=True)
    ordered = balls[~is_node][np.lexsort((places, paths))]
    parts = np.split(ordered, np.cumsum(np.bincount(paths))[:-1])
    for (start, stop), part in zip(nodes[ends[pairs]].tolist(), parts, strict=True):
        graph.add_path(start, stop, np.vstack([centres[start], part, centres[stop]]))
    return graph


def _links(indices: Array, last: Array) -> sparse.csr_array:
    """Between the voxels that touch, which are in C order."""
    strides = np.cumprod([1, last[2] + 4, last[1] + 4])[::-1]  # with a gap between the anchors
    voxels, rows, columns = indices @ strides, [], []
    for offset in _NEIGHBOURS @ strides:
        places = np.minimum(np.searchsorted(voxels, voxels + offset), len(voxels) - 1)
        rows.append(np.flatnonzero(voxels[places] == voxels + offset))
        columns.append(places[rows[-1]])
    pairs = np.concatenate(rows).astype(np.int32), np.concatenate(columns).astype(np.int32)
    return sparse.csr_array((np.ones(len(pairs[0]), bool), pairs), (len(voxels),) * 2)


def _radii(points: Array, rays: Rays) -> Array:
    """The distance to the nearest background, to a tenth of it."""
    radii = np.full(len(points), np.linalg.norm(rays.field.shape * rays.sides))
    for direction in _NEIGHBOURS[(_NEIGHBOURS[:, 0] == 0) | (rays.ndim == 3)]:
        reaches = rays.to_surface(points, direction / np.linalg.norm(direction), radii)
        radii = np.where(reaches[:, 0] < 0, radii, np.minimum(radii, reaches[:, 0]))
    return np.maximum(radii, _LEAST_RADIUS)
