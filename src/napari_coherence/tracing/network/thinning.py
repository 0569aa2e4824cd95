"""The skeleton of a mask, by peeling voxels whose loss changes no connection.

scikit-image's thinning does not serve: it takes no account of the voxels' sides, and it erases rods
that are an even number of voxels wide.

Masks have three axes, and background all round. A neighbourhood is 27 bits, in C order.
"""

import heapq
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from ..._typing import Array
from ...core.jit import inline, kernel

_OFFSETS = list(itertools.product((-1, 0, 1), repeat=3))


def _bits(holds: Callable[[int, int, int], bool]) -> int:
    return sum(1 << place for place, offset in enumerate(_OFFSETS) if holds(*offset))


_ALL, _CENTRE = _bits(lambda z, y, x: True), _bits(lambda z, y, x: z == y == x == 0)
_FACES = _bits(lambda z, y, x: abs(z) + abs(y) + abs(x) == 1)
_FACES_AND_EDGES = _bits(lambda z, y, x: abs(z) + abs(y) + abs(x) in (1, 2))
_LOW_X, _HIGH_X = _bits(lambda z, y, x: x < 1), _bits(lambda z, y, x: x > -1)
_LOW_Y, _HIGH_Y = _bits(lambda z, y, x: y < 1), _bits(lambda z, y, x: y > -1)

#: A mask holds ranks from 1 to this. Lower ones are peeled first, and no line ends in them.
CREST = 4

_MARKED = 64
_OUTSIDE = 128  # background that is connected to the border
_OBLONG = 2  # the tangent of the largest angle to the normal at which a tube counts as crossing
_PINHOLE = 9  # pixels; a smaller hole in a 2-D mask is noise more often than a loop


def fill_holes(mask: Array, is_flat: bool, pulse: Callable[[], object]) -> None:
    """Fill a volume's cavities, which no line can go round, or an image's pinholes."""
    if is_flat:
        holes = ndimage.label(mask[1] == 0)[0]
        is_small = np.bincount(holes.ravel()) < _PINHOLE
        is_small[:2] = False  # the material, and the outside
        mask[1][is_small[holes]] = CREST
        return
    for axis in range(3):
        mask.swapaxes(0, axis)[[0, -1]] = _OUTSIDE
    for sense in itertools.cycle((1, -1)):
        pulse()
        if not _flood(mask, sense):
            break
    for plane in mask:
        plane[plane == 0] = CREST
        plane[plane == _OUTSIDE] = 0


def anchor(mask: Array, sides: Sequence[float]) -> None:
    """Set a voxel outside each tube that crosses the border, so that its line gets there."""
    found = []
    for axis in range(len(sides)):
        planes = np.moveaxis(mask if len(sides) == 3 else mask[1], axis, 0)
        for outer, inwards in (0, planes[1:]), (-1, planes[-2::-1]):
            middles = _crossings(inwards, sides[axis], np.delete(sides, axis))
            found += [(planes[outer], at) for at in middles]
    for plane, at in found:
        plane[at] = CREST


def _crossings(planes: Array, side: float, across: Array) -> Iterator[tuple[int, ...]]:
    """The middles of the cuts in the first plane, but for those that run along their tubes."""
    cuts = ndimage.label(planes[0], np.ones((3,) * len(across)))[0]
    for number, box in enumerate(ndimage.find_objects(cuts), 1):
        voxels = np.argwhere(cuts[box] == number) + [each.start for each in box]
        distances = np.linalg.norm((voxels - voxels.mean(axis=0)) * across, axis=1)
        middle = tuple(voxels[distances.argmin()])
        # A tube at an angle θ to the normal has a cut of r / cos θ, and is r / sin θ deep there.
        if distances.max() < _OBLONG * side * (planes[:, *middle] > 0).argmin():
            yield middle


def thin(mask: Array, sides: Sequence[float], pulse: Callable[[], object]) -> None:
    """Leave lines that are one voxel wide. `sides` are the voxel's, for the last axes."""
    for rank in range(1, CREST + 1):
        _thin(mask, rank, sides, pulse)


def _thin(mask: Array, rank: int, sides: Sequence[float], pulse: Callable[[], object]) -> None:
    marked = np.zeros(mask.shape[:2], np.int32)  # for each row, the last pass that marked in it
    # Each axis has its turn when the erosion along it is the least deep.
    turns = [(side / 2, axis, side, 0) for axis, side in enumerate(sides, 3 - len(sides))]
    heapq.heapify(turns)
    now = last_change = 0
    while any(since <= last_change for *_, since in turns):
        depth, axis, side, since = heapq.heappop(turns)
        now += 1
        for sense in 1, -1:
            pulse()
            if _mark(mask, rank, axis, sense, marked, since, now):
                _remove(mask, marked, now)
                last_change = now
        heapq.heappush(turns, (depth + side, axis, side, now))


@kernel
def _flood(mask: Array, sense: int) -> bool:
    """Spread the outside through the background, forwards or backwards. Tell if it grew."""
    has_grown = False
    for z in _inner(mask.shape[0], sense):
        for y in _inner(mask.shape[1], sense):
            for x in _inner(mask.shape[2], sense):
                if mask[z, y, x] == 0:
                    beside = mask[z - 1, y, x] | mask[z, y - 1, x] | mask[z, y, x - 1]
                    beside |= mask[z + 1, y, x] | mask[z, y + 1, x] | mask[z, y, x + 1]
                    if beside & _OUTSIDE:
                        mask[z, y, x], has_grown = _OUTSIDE, True
    return has_grown


@kernel
def _mark(
    mask: Array, rank: int, axis: int, sense: int, marked: Array, since: int, now: int
) -> bool:
    """Mark the needless voxels on the side that faces along `axis`. Tell if there are any."""
    dz, dy, dx = sense * (axis == 0), sense * (axis == 1), sense * (axis == 2)
    has_marks = False
    for z in range(1, mask.shape[0] - 1):
        for y in range(1, mask.shape[1] - 1):
            if _last_nearby(marked, z, y) >= since:
                for x in range(1, mask.shape[2] - 1):
                    is_bare = 0 < mask[z, y, x] <= rank and not mask[z + dz, y + dy, x + dx]
                    if is_bare and _is_needless(mask, z, y, x):
                        mask[z, y, x] |= _MARKED
                        marked[z, y], has_marks = now, True
    return has_marks


@kernel
def _remove(mask: Array, marked: Array, now: int) -> None:
    """Remove the marked that are still needless. In their own order, a line would unravel."""
    for turn in range(8):
        for z in range(1 + turn // 4, mask.shape[0] - 1, 2):
            for y in range(1 + turn // 2 % 2, mask.shape[1] - 1, 2):
                if marked[z, y] == now:
                    for x in range(1 + turn % 2, mask.shape[2] - 1, 2):
                        if mask[z, y, x] & _MARKED:
                            mask[z, y, x] ^= _MARKED
                            if _is_needless(mask, z, y, x):
                                mask[z, y, x] = 0


@inline
def _last_nearby(marked: Array, z: int, y: int) -> int:
    last = 0
    for dz in range(-1, 2):
        for dy in range(-1, 2):
            last = max(last, marked[z + dz, y + dy])
    return last


@inline
def _inner(length: int, sense: int) -> range:
    return range(1 if sense > 0 else length - 2, length - 1 if sense > 0 else 0, sense)


@inline
def _is_needless(mask: Array, z: int, y: int, x: int) -> bool:
    """Whether a voxel is simple (Bertrand and Malandain, 1994), and not the end of a line."""
    near = np.int64(0)
    for dz in range(3):
        for dy in range(3):
            for dx in range(3):
                is_set = mask[z + dz - 1, y + dy - 1, x + dx - 1] > 0
                near |= np.int64(is_set) << (9 * dz + 3 * dy + dx)
    near &= ~_CENTRE
    is_end = near & (near - 1) == 0 and mask[z, y, x] == CREST
    return near != 0 and not is_end and _is_simple(near)


@inline
def _is_simple(near: Any) -> bool:
    """Whether the material around a voxel is one piece, and so is the background at its faces."""
    piece, before = near & -near, 0
    while piece != before:
        before, piece = piece, _along_z(_along_y(_along_x(piece))) & near
    faces = ~near & _FACES
    if piece != near or not faces:
        return False
    piece, before = faces & -faces, 0
    while piece != before:
        grown = _along_x(piece) | _along_y(piece) | _along_z(piece)
        before, piece = piece, grown & ~near & _FACES_AND_EDGES
    return piece & faces == faces


@inline
def _along_x(bits: int) -> int:
    return bits | (bits & _LOW_X) << 1 | (bits & _HIGH_X) >> 1


@inline
def _along_y(bits: int) -> int:
    return bits | (bits & _LOW_Y) << 3 | (bits & _HIGH_Y) >> 3


@inline
def _along_z(bits: int) -> int:
    return (bits | bits << 9 | bits >> 9) & _ALL
