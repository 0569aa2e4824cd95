"""The largest ball around each voxel of a mask, to a fraction of a voxel.

A distance between voxel centres errs in two ways. It ends beyond the surface, by half a voxel if
that is flat along the grid and by next to nothing if it is oblique. And it starts at a voxel's
centre, where the largest ball seldom has its own. So it only shows where a ball has its *contacts*.
Each is a small piece of the smoothed surface, and the ball moves between them until it is largest.
"""

import itertools
import math
from typing import Any

import numpy as np
from scipy import ndimage

from .._typing import Array, Box
from ..core import ThreadPool
from ..core.jit import inline, kernel

#: In place of the shift of a ball that another holds.
NO_BALL = -1

_STEPS = 16  # into which a voxel's side is divided, for the place of a ball
# A binomial filter of σ = 1 voxel, and the same again on what that took. So it shrinks no curve.
_BINOMIAL = np.array([1, 4, 6, 4, 1]) / 16
_SMOOTHING = 2 * np.pad(_BINOMIAL, 2) - np.convolve(_BINOMIAL, _BINOMIAL)
_STRIDE = 1.5  # longest voxel sides, to the voxel whose ball may hold this one
_BEND = 0.1  # of the stride: 1 − cos 26°. Contacts at a smaller angle are steps of one surface
_RIDGE = 0.5  # the distance rises no faster than this from the voxel that is nearest to a ridge
_ROUGHNESS = 2 / 3  # voxels: the most by which contacts with one smooth surface differ
_STEPS_AROUND = np.array(sorted(itertools.product((-1, 0, 1), repeat=3), key=np.count_nonzero))
_SLAB = 2**17  # voxels

Triple = tuple[int, int, int]


def find_balls(
    inside: Array, outside: Array, box: Box, spacing: tuple[float, ...], pool: ThreadPool
) -> Array:
    """The radius and the coded shift of the ball of each voxel in a box of a 3-D mask.

    Balls have their centres `inside`, and end at what is `outside`. Other radii are NaN.
    """
    balls = np.full((2, *inside[box].shape), np.nan, np.float32)
    balls[1] = NO_BALL
    if not (outside.any() and inside[box].any()):
        return balls
    nearest, level = pool.map(
        lambda find: find(), [lambda: _nearest(outside, spacing), lambda: _level(inside, outside)]
    )
    sides, corner = np.array(spacing, np.float32), np.array([side.start for side in box])
    rows, step = balls.shape[1] * balls.shape[2], max(_SLAB // balls.shape[3], 1)

    def fill(start: int) -> None:
        contacts, stop = np.empty((len(_STEPS_AROUND), 10), np.float32), min(start + step, rows)
        _balls(start, stop, inside, nearest, level, sides, corner, contacts, balls)

    pool.map(fill, range(0, rows, step))
    return balls


def halo_for(distance: float, spacing: tuple[float, ...]) -> tuple[int, ...]:
    """What a ball depends on and reaches, if no voxel is over `distance` from one outside."""
    # To a neighbour, two voxels from its contact to the slopes, and through the smoothing.
    beyond = 3 + len(_SMOOTHING) // 2 + len(_BINOMIAL) // 2
    return tuple(math.ceil((distance + 2 * max(spacing)) / side) + beyond for side in spacing)


def listed(balls: Array) -> Array:
    """A row of z, y, x and the radius for each ball that no other holds, the largest first."""
    at = np.flatnonzero(balls[1] != NO_BALL)
    at = at[np.argsort(-balls[0].ravel()[at])]
    rows = np.empty((len(at), 4), np.float32)
    rows[:, 3], codes = balls[0].ravel()[at], balls[1].ravel()[at].astype(np.int16)
    for axis in 2, 1, 0:
        at, index = np.divmod(at, balls.shape[1 + axis])
        codes, steps = np.divmod(codes, _STEPS + 1)
        rows[:, axis] = index + (steps / _STEPS - 0.5)
    return rows


def _nearest(outside: Array, spacing: tuple[float, ...]) -> Array:
    """The index of the nearest voxel outside. Whole sides settle a tie alike in every block."""
    sides = np.rint(np.multiply(spacing, 256))
    return ndimage.distance_transform_edt(~outside, sides, False, True)


def _level(inside: Array, outside: Array) -> Array:
    """The smoothed mask. A wall is like the voxels around it, or it would bend the surface."""
    level, is_known = inside.astype(np.float32), inside | outside
    if not is_known.all():
        near = _smoothed(is_known.astype(np.float32), _BINOMIAL)
        np.divide(_smoothed(level.copy(), _BINOMIAL), near, out=level, where=~is_known & (near > 0))
    return _smoothed(level, _SMOOTHING)


def _smoothed(values: Array, weights: Array) -> Array:
    for axis in np.flatnonzero(np.array(values.shape) > 1):
        ndimage.correlate1d(values, weights, axis, values, "nearest")
    return values


@kernel
def _balls(
    start: int,
    stop: int,
    inside: Array,
    nearest: Array,
    level: Array,
    sides: Array,
    corner: Array,
    contacts: Array,
    balls: Array,
) -> None:
    for row in range(start, stop):
        k, j = divmod(row, balls.shape[2])
        for i in range(balls.shape[3]):
            at = corner[0] + k, corner[1] + j, corner[2] + i
            if not inside[at]:
                continue
            if _is_held(inside, nearest, sides, at):
                way = _between(_nearest_to(nearest, at), at)
                balls[0, k, j, i] = _to_voxel(way[0], way[1], way[2], sides)
                continue
            is_on_ridge = _is_on_ridge(nearest, sides, at, inside.shape)
            count = _find_contacts(nearest, level, sides, at, 26 if is_on_ridge else 6, contacts)
            z, y, x = _climb(contacts, count, sides) if is_on_ridge else (0, 0, 0)
            balls[0, k, j, i] = _radius(contacts, count, sides, (z, y, x))
            base, half = _STEPS + 1, _STEPS // 2
            balls[1, k, j, i] = ((z + half) * base + y + half) * base + x + half


@inline
def _nearest_to(nearest: Array, at: Triple) -> tuple[Any, Any, Any]:
    z, y, x = at
    return np.intp(nearest[0, z, y, x]), np.intp(nearest[1, z, y, x]), np.intp(nearest[2, z, y, x])


@inline
def _between(start: Triple, stop: Triple) -> Triple:
    return stop[0] - start[0], stop[1] - start[1], stop[2] - start[2]


@inline
def _moved(at: Triple, dz: int, dy: int, dx: int, shape: Triple) -> Triple:
    """As far as the array goes."""
    z, y = min(max(at[0] + dz, 0), shape[0] - 1), min(max(at[1] + dy, 0), shape[1] - 1)
    return z, y, min(max(at[2] + dx, 0), shape[2] - 1)


@inline
def _length(dz: float, dy: float, dx: float, sides: Array) -> float:
    z, y, x = np.float32(dz) * sides[0], np.float32(dy) * sides[1], np.float32(dx) * sides[2]
    return math.sqrt(z * z + y * y + x * x)


@inline
def _distance(start: Triple, stop: Triple, sides: Array) -> float:
    dz, dy, dx = _between(start, stop)
    return _length(dz, dy, dx, sides)


@inline
def _to_voxel(dz: float, dy: float, dx: float, sides: Array) -> float:
    """The distance to the box of a voxel, whose centre is so far away."""
    half, zero = np.float32(0.5), np.float32(0)
    z, y = max(abs(np.float32(dz)) - half, zero), max(abs(np.float32(dy)) - half, zero)
    return _length(z, y, max(abs(np.float32(dx)) - half, zero), sides)


@inline
def _is_held(inside: Array, nearest: Array, sides: Array, at: Triple) -> bool:
    """Whether a larger ball, a stride farther from the surface, touches that in the same place."""
    contact, stride = _nearest_to(nearest, at), _STRIDE * max(sides[0], sides[1], sides[2])
    (dz, dy, dx), own = _between(contact, at), _distance(contact, at, sides)
    by = stride / own
    step = round(by * dz), round(by * dy), round(by * dx)
    other = _moved(at, step[0], step[1], step[2], inside.shape)
    if _between(at, other) != step or not inside[other]:
        return False
    radius = _distance(_nearest_to(nearest, other), other, sides)
    return radius > _distance(contact, other, sides) - _BEND * stride


@inline
def _is_on_ridge(nearest: Array, sides: Array, at: Triple, shape: Triple) -> bool:
    own = _distance(_nearest_to(nearest, at), at, sides)
    for step in _STEPS_AROUND:
        other = _moved(at, step[0], step[1], step[2], shape)
        rise = _distance(_nearest_to(nearest, other), other, sides) - own
        if rise > _RIDGE * _distance(at, other, sides):
            return False
    return True


@inline
def _find_contacts(
    nearest: Array, level: Array, sides: Array, at: Triple, neighbours: int, contacts: Array
) -> int:
    """List those of a voxel and of its neighbours, and count them.

    Those are a longest side away if the ball is so large, or all would touch its poles.
    """
    count, own = 0, _distance(_nearest_to(nearest, at), at, sides)
    far = min(max(sides[0], sides[1], sides[2]), own - 0.5)
    dz, dy = max(round(far / sides[0]), 1), max(round(far / sides[1]), 1)
    dx = max(round(far / sides[2]), 1)
    for step in _STEPS_AROUND[: 1 + neighbours]:
        other = _moved(at, dz * step[0], dy * step[1], dx * step[2], level.shape)
        contact = _nearest_to(nearest, other)
        way = _between(contact, at)
        for known in contacts[:count]:
            if known[0] == way[0] and known[1] == way[1] and known[2] == way[2]:
                break
        else:
            _describe(level, sides, contact, way, contacts[count])
            count += 1
    return count


@inline
def _describe(level: Array, sides: Array, at: Triple, way: Triple, contact: Array) -> None:
    """The piece of surface in front of a voxel outside, which is seen from a `way` off.

    That is the way; the way from the piece's middle, in voxels; its normal, in lengths a voxel;
    and the square of its radius, with which it reaches the neighbours' pieces.
    """
    face, inner, rise = (0, 0, 0), at, -np.inf
    for axis in range(3):
        sign = np.sign(way[axis])
        step = sign if axis == 0 else 0, sign if axis == 1 else 0, sign if axis == 2 else 0
        other = at[0] + step[0], at[1] + step[1], at[2] + step[2]
        if other != at and level[other] - level[at] > rise:  # the face with the steepest rise
            face, inner, rise = step, other, level[other] - level[at]
    (fz, fy, fx), rise = face, max(rise, 1e-3)
    depth = min(max((0.5 - level[at]) / rise, 0), 0.5)  # a thin part keeps its voxels
    slopes = (
        fz * rise if fz else _across(level, at, inner, 1, 0, 0),
        fy * rise if fy else _across(level, at, inner, 0, 1, 0),
        fx * rise if fx else _across(level, at, inner, 0, 0, 1),
    )
    gz, gy, gx = slopes[0] / sides[0], slopes[1] / sides[1], slopes[2] / sides[2]
    by = 1 / math.sqrt(gz * gz + gy * gy + gx * gx)
    contact[9] = 0
    for axis in range(3):
        contact[axis], contact[3 + axis] = way[axis], way[axis] - depth * face[axis]
        contact[6 + axis] = by * slopes[axis]
        contact[9] += sides[axis] ** 2 - contact[6 + axis] ** 2


@inline
def _across(level: Array, a: Triple, b: Triple, z: int, y: int, x: int) -> float:
    """The slope of the level between two voxels, along another axis."""
    ahead = level[_moved(a, z, y, x, level.shape)] + level[_moved(b, z, y, x, level.shape)]
    behind = level[_moved(a, -z, -y, -x, level.shape)] + level[_moved(b, -z, -y, -x, level.shape)]
    return (ahead - behind) / 4


@inline
def _way(contact: Array, shift: Triple) -> tuple[float, float, float]:
    """From the middle of a contact to a ball's centre, in voxels."""
    step = np.float32(1 / _STEPS)
    z, y = contact[3] + np.float32(shift[0]) * step, contact[4] + np.float32(shift[1]) * step
    return z, y, contact[5] + np.float32(shift[2]) * step


@inline
def _to_plane(contact: Array, shift: Triple) -> float:
    z, y, x = _way(contact, shift)
    return contact[6] * z + contact[7] * y + contact[8] * x


@inline
def _clearance(contact: Array, sides: Array, shift: Triple) -> float:
    """The square of the distance from a contact: from its plane, where that is in front of it."""
    (z, y, x), plane = _way(contact, shift), _to_plane(contact, shift)
    z, y, x = z * sides[0], y * sides[1], x * sides[2]
    return max(plane * abs(plane), z * z + y * y + x * x - contact[9])


@inline
def _least(contacts: Array, count: int, sides: Array, shift: Triple, floor: float) -> Any:
    """The least `_clearance`, or any that is not above `floor`."""
    least = np.float32(np.inf)
    for n in range(count):
        least = min(least, _clearance(contacts[n], sides, shift))
        if least <= floor:
            break
    return least


@inline
def _climb(contacts: Array, count: int, sides: Array) -> Triple:
    """The shift to the largest ball within the voxel, by a search in ever smaller steps.

    It goes at most half-way to the surface, or in a thick slice the ball would miss its voxel.
    """
    best, size = (0, 0, 0), _STEPS // 4
    radius = _least(contacts, count, sides, best, 0)
    farthest = _STEPS / 2 * _length(contacts[0, 0], contacts[0, 1], contacts[0, 2], sides)
    while size:
        start = best
        for step in _STEPS_AROUND[1:]:
            z, y, x = (
                start[0] + size * step[0],
                start[1] + size * step[1],
                start[2] + size * step[2],
            )
            if max(abs(z), abs(y), abs(x)) > _STEPS // 2:
                continue
            if max(abs(z) * sides[0], abs(y) * sides[1], abs(x) * sides[2]) > farthest:
                continue
            found = _least(contacts, count, sides, (z, y, x), radius)
            if found > radius:
                radius, best = found, (z, y, x)
        if best == start:
            size //= 2
    return best


@inline
def _radius(contacts: Array, count: int, sides: Array, shift: Triple) -> float:
    """The mean distance of the nearest contacts' planes. The least of many rough ones is too low.

    Those that face a thick slice are the roughest, so the others count more.
    """
    least, roughest, total, weights = np.inf, 0.0, 0.0, 0.0
    for contact in contacts[:count]:
        clearance = math.sqrt(max(_clearance(contact, sides, shift), 0))
        if clearance < least:
            least, roughest = clearance, _roughness(contact)
    for contact in contacts[:count]:
        excess = math.sqrt(max(_clearance(contact, sides, shift), 0)) - least
        rough = _roughness(contact)
        weight = max(1 - excess / max(rough, roughest), 0) / rough**2
        total += weight * max(_to_plane(contact, shift) - least, 0)
        weights += weight
    return max(least + total / weights, 0.5)


@inline
def _roughness(contact: Array) -> float:
    return _ROUGHNESS * math.sqrt(contact[6] ** 2 + contact[7] ** 2 + contact[8] ** 2)
