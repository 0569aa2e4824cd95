"""The distance to a surface, and its normal, on a lattice of nodes every few voxels.

Each node finds its nearest facet by looking at those of its neighbours, as in Danielsson's distance
transform. A voxel takes its values from the nodes around it.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._typing import Array
from ..core import Progress
from ..core.jit import inline, kernel
from ..core.vectors import Vector, column, dot, plus, solid, times
from .facets import Facets

STEP = 4  # between nodes, in finest voxel sides

_NODE_BYTES = 256  # with its share of the facets, and so that most of a budget stays free
_FEWEST = 2**18  # nodes that any budget has room for
_WIDER = 2.5  # radii of a facet: so far aside may the last nodes lie from those at an image's face
_WOBBLE = 0.1  # radians: more than the error in the normal of a facet
_NEARER = 0.9999  # so that rounding breaks no ties, which it would otherwise in a rotated frame
_ROUNDS = 2  # of sweeps there and back


def cell_for(shape: tuple[int, ...], spacing: tuple[float, ...], memory: int) -> tuple[int, ...]:
    """The voxels from node to node along each axis: more than usual, if the memory is short."""
    step = STEP
    while True:
        cell = tuple(max(round(step / side), 1) for side in spacing)
        if math.prod(_counts(shape, cell)) <= max(memory // _NODE_BYTES, _FEWEST):
            return cell
        step += 1


@dataclass(frozen=True)
class DistanceLattice:
    """Each of the `nodes` has the unit vector away from the surface, and then its distance.

    A facet at a rim of the surface may be the nearest only because the rest is not in the image.
    A node far beside such a facet has no known direction, which a negative distance marks.

    All has three axes here. A 2-D image has one voxel along the first.
    """

    nodes: Array
    cell: Array
    steps: Array  # the columns lead from a node to its neighbours

    @classmethod
    def of(
        cls,
        facets: Facets,
        shape: tuple[int, ...],
        cell: tuple[int, ...],
        steps: Array,
        is_part: bool,
        progress: Progress,
    ) -> Self:
        """The columns of `steps` are a voxel's sides. A part of a surface may end anywhere."""
        flat, rows = 3 - len(shape), 3 - len(steps)
        strides = np.pad(steps * cell, ((rows, 0), (flat, 0))).astype(np.float32)
        points = solid((facets.points / cell).T)
        places, normals = strides @ points, solid(facets.normals.T)
        counts = (1,) * flat + _counts(shape, cell)
        nearest, squares = np.zeros(counts, np.int32), np.full(counts, np.inf, np.float32)
        _seed(points, places, strides, nearest, squares)
        for done in range(2 * _ROUNDS):
            _sweep(places, strides, nearest, squares, -1 if done % 2 else 1)
            progress((done + 1) / (2 * _ROUNDS))
        nodes = np.empty((*counts, 4), np.float32)
        radius = np.linalg.norm(strides, axis=0).max() / 2
        margins = np.minimum(facets.points, np.subtract(shape, 1) - facets.points)
        is_outermost = (margins < cell).any(axis=1)
        _fill(places, normals, is_outermost, is_part, np.float32(radius), strides, nearest, nodes)
        return cls(nodes, np.array((1,) * flat + cell, np.float32), strides)

    def distances(self, points: Array) -> Array:
        """Without a sign, at voxel indices `(m, n)`."""
        found = np.empty(points.shape[1], np.float32)
        _distances(self.nodes, self.steps, 1 / self.cell, solid(points), found)
        return found

    def normals(self, points: Array) -> Array:
        """Unit vectors `(3, n)` of either sign, or NaN where they are not known."""
        found = np.empty((3, points.shape[1]), np.float32)
        _normals(self.nodes, 1 / self.cell, solid(points), found)
        return found


def _counts(shape: tuple[int, ...], cell: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(-(-(n - 1) // k) + 1 for n, k in zip(shape, cell, strict=True))


@inline
def _from_facet(places: Array, facet: int, at: Vector) -> Vector:
    return at[0] - places[0, facet], at[1] - places[1, facet], at[2] - places[2, facet]


@inline
def _offer(
    places: Array, facet: int, at: Vector, node: tuple[int, ...], nearest: Array, squares: Array
) -> None:
    offset = _from_facet(places, facet, at)
    if dot(offset, offset) < _NEARER * squares[node]:
        nearest[node], squares[node] = facet, dot(offset, offset)


@kernel
def _seed(points: Array, places: Array, steps: Array, nearest: Array, squares: Array) -> None:
    """Offer each facet to the nodes around it."""
    depth, height, width = nearest.shape
    for facet in range(points.shape[1]):
        a, b, c = int(points[0, facet]), int(points[1, facet]), int(points[2, facet])
        for z in range(max(a, 0), min(a + 2, depth)):
            for y in range(max(b, 0), min(b + 2, height)):
                for x in range(max(c, 0), min(c + 2, width)):
                    _offer(places, facet, times(steps, z, y, x), (z, y, x), nearest, squares)


@kernel
def _sweep(places: Array, steps: Array, nearest: Array, squares: Array, way: int) -> None:
    """Offer each node the facets of the 13 neighbours that came before it."""
    depth, height, width = nearest.shape
    for i in range(depth):
        for j in range(height):
            for k in range(width):
                z, y, x = (i, j, k) if way > 0 else (depth - 1 - i, height - 1 - j, width - 1 - k)
                at = times(steps, z, y, x)
                for n in range(13):
                    a, b, c = (
                        z + way * (n // 9 - 1),
                        y + way * (n // 3 % 3 - 1),
                        x + way * (n % 3 - 1),
                    )
                    if 0 <= a < depth and 0 <= b < height and 0 <= c < width:
                        _offer(places, nearest[a, b, c], at, (z, y, x), nearest, squares)


@kernel
def _fill(
    places: Array,
    normals: Array,
    is_outermost: Array,
    is_part: bool,
    radius: float,
    steps: Array,
    nearest: Array,
    nodes: Array,
) -> None:
    """A facet is a disc, so that the gaps between the facets add nothing to the distance."""
    for node in np.ndindex(nearest.shape):
        facet = nearest[node]
        normal = column(normals, facet)
        offset = _from_facet(places, facet, times(steps, node[0], node[1], node[2]))
        sideways = plus(offset, -dot(offset, normal), normal)
        aside, height = np.sqrt(dot(sideways, sideways)), abs(dot(offset, normal))
        is_rim = is_outermost[facet] or is_part
        is_beyond = is_rim and aside > _WIDER * radius + _WOBBLE * height
        own = np.float32(_WIDER) * radius if is_outermost[facet] else radius
        covered = np.float32(1) if is_beyond else min(own / aside, np.float32(1))
        offset = plus(offset, -covered, sideways)
        distance = np.sqrt(dot(offset, offset))
        for axis in range(3):
            nodes[node][axis] = offset[axis] / distance if distance > 1e-2 else normal[axis]
        nodes[node][3] = -max(distance, 1e-6) if is_beyond else distance


@inline
def _within(place: np.float32, count: int) -> np.float32:
    return min(max(place, np.float32(0)), np.float32(count - 1))


@inline
def _away(nodes: Array, z: np.uintp, y: np.uintp, x: np.uintp) -> Vector:
    return nodes[z, y, x, 0], nodes[z, y, x, 1], nodes[z, y, x, 2]


@kernel
def _distances(nodes: Array, steps: Array, scale: Array, points: Array, found: Array) -> None:
    """From the nearest node along its slope. Interpolation would round the kink at the surface."""
    half = np.float32(0.5)
    for n in range(len(found)):
        a, b, c = points[0, n] * scale[0], points[1, n] * scale[1], points[2, n] * scale[2]
        z = np.uintp(np.int32(_within(a + half, nodes.shape[0])))
        y = np.uintp(np.int32(_within(b + half, nodes.shape[1])))
        x = np.uintp(np.int32(_within(c + half, nodes.shape[2])))
        offset = times(steps, a - np.int32(z), b - np.int32(y), c - np.int32(x))
        found[n] = abs(abs(nodes[z, y, x, 3]) + dot(offset, _away(nodes, z, y, x)))


@inline
def _between(a: Vector, b: Vector, share: np.float32) -> Vector:
    """Two vectors that have no sign, interpolated."""
    return plus(plus(a, -share, a), share if dot(a, b) >= 0 else -share, b)


@inline
def _in_plane(nodes: Array, a: np.float32, b: np.float32, x: int) -> Vector:
    z, y, at = np.uintp(a), np.uintp(b), np.uintp(min(x, nodes.shape[2] - 1))
    above, below = np.uintp(np.ceil(a)), np.uintp(np.ceil(b))
    first = _between(_away(nodes, z, y, at), _away(nodes, z, below, at), b - np.floor(b))
    second = _between(_away(nodes, above, y, at), _away(nodes, above, below, at), b - np.floor(b))
    return _between(first, second, a - np.floor(a))


@kernel
def _normals(nodes: Array, scale: Array, points: Array, found: Array) -> None:
    """Trilinear interpolation. Neighbours in a row of voxels share most of the work."""
    half, nan = np.float32(0.5), np.float32(np.nan)
    row, last = (np.float32(-1), np.float32(-1)), -1
    left = right = _away(nodes, np.uintp(0), np.uintp(0), np.uintp(0))
    for n in range(points.shape[1]):
        a = _within(points[0, n] * scale[0], nodes.shape[0])
        b = _within(points[1, n] * scale[1], nodes.shape[1])
        c = _within(points[2, n] * scale[2], nodes.shape[2])
        x, is_same_row = int(c), (a, b) == row
        if not (is_same_row and x == last):
            left = right if is_same_row and x == last + 1 else _in_plane(nodes, a, b, x)
            right, row, last = _in_plane(nodes, a, b, x + 1), (a, b), x
        normal = _between(left, right, c - np.float32(x))
        is_known = nodes[np.uintp(a + half), np.uintp(b + half), np.uintp(c + half), 3] >= 0
        scale_to_unit = (np.float32(1) if is_known else nan) / np.sqrt(dot(normal, normal))
        for axis in range(3):
            found[axis, n] = normal[axis] * scale_to_unit
