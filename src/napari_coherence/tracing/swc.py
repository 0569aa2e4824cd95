"""Centre lines as an SWC file, which holds trees of points with radii."""

from collections.abc import Sequence

import networkx as nx
import numpy as np

from .._atomic import write_text
from .._typing import Array, PathLike

_UNDEFINED = 0  # the type of a point, which in a neuron would be soma, axon or dendrite


def write_swc(path: PathLike, paths: Sequence[Array], nodes: Array, unit: str | None) -> None:
    """Each path has rows of (z,) y, x and the radius, and runs between two `nodes`.

    A tree starts at its thickest end. The last segment of a loop ends on the point where it
    closes, but is not linked to it, as the format has no loops.
    """
    graph = nx.MultiGraph()
    graph.add_edges_from((start, end, row) for row, (start, end) in enumerate(nodes.tolist()))
    thickness = [np.median(each[:, -1]) for each in paths]

    def merit(node: int) -> tuple[bool, float]:
        return graph.degree(node) == 1, max(thickness[k] for *_, k in graph.edges(node, keys=True))

    rows: list[str] = []

    def add(ball: Array, parent: int) -> int:
        x, y, z = (*ball[-2::-1], 0)[:3]
        rows.append(f"{len(rows) + 1} {_UNDEFINED} {x:.9g} {y:.9g} {z:.9g} {ball[-1]:.6g} {parent}")
        return len(rows)

    for piece in nx.connected_components(graph):
        numbers: dict[int, int] = {}
        for start, end, row in nx.edge_bfs(graph, max(sorted(piece, reverse=True), key=merit)):
            first, *others = paths[row][:: 1 if nodes[row, 0] == start else -1]
            if start not in numbers:
                numbers[start] = add(first, -1)
            parent = numbers[start]
            for ball in others:
                parent = add(ball, parent)
            numbers.setdefault(end, parent)
    header = ["# napari-coherence", f"# unit: {unit or 'unknown'}", "# id type x y z radius parent"]
    write_text(path, "\n".join([*header, *rows, ""]), "ascii")
