"""Following one fibre by the edge of its cross-section.

At each step, rays from the axis find where the brightness falls halfway to the background. A
neighbour can move such an edge outwards or hide it, but never move it inwards. So a Kalman filter
fits a circle to the edges that agree with it, coasts where there are none, and stops where an
edge lies inside the circle.

Images are 3-D, with NaN on walls; a 2-D one is a single plane, and has two rays. Positions and
lengths are in finest voxel sides.
"""

import math
from typing import NamedTuple

import numpy as np

from .grid import Array
from .jit import inline, kernel
from .vectors import Vector, cross, dot

#: Where a state keeps its values. U is across the fibre, and V is ALONG × U.
PLACE, ALONG, U, BEND, RADIUS, PEAK, BACKGROUND, COVARIANCE, STATE = 0, 3, 6, 9, 11, 12, 13, 14, 63
#: The columns of a line, after z, y and x. WIDTH is the radius measured there. SUPPORT is the
#: share of rays whose edge fits, and OWN that of rays which no earlier fibre explains as well.
#: ROUGHNESS is the edges' deviation from a circle, or NaN if one is hidden. LEVEL is the grey
#: value of the edge. ON_CREST is not set here.
WIDTH, SUPPORT, OWN, ROUGHNESS, CONTRAST, LEVEL, AT_BORDER, ON_CREST, COLUMNS = range(3, 12)
#: The least support that tells where the fibre is: a third of its outline.
SEEN = 0.3

# The filter's unknowns are offsets along U and V, the radius, two slopes and two curvatures.
_N = 7
_MOST_RAYS = 16
_EDGE, _WEIGHT, _OUTSIDE, _SHIFT, _GAIN, _TRIAL, SCRATCH = 0, 16, 32, 48, 55, 62, 111
_BEND_LENGTH = 15  # radii over which a curvature lasts
_LONGEST_HIDDEN = 12  # radii
_LONGEST_DENT = 2  # radii
_WALL_SAMPLES = 6  # on the way in from the background, as far as one radius


class Tracker(NamedTuple):
    """What the fibres of an image are like."""

    sides: Vector
    step: float
    roughness: float  # the standard deviation of an edge about its circle
    irregularity: float  # the part of that which is shape, whose extremes exceed those of noise
    curvature: float  # the usual one
    faintest: float  # the least contrast of a fibre
    agility: float  # the least share of a change in brightness that is followed in one step
    is_lumen: bool  # whether the fibre is the inside of a tube, whose wall is its background


@inline
def _moved(p: Vector, d: Vector, length: float) -> Vector:
    return p[0] + length * d[0], p[1] + length * d[1], p[2] + length * d[2]


@inline
def _unit(a: Vector) -> Vector:
    return _moved((0.0, 0.0, 0.0), a, 1 / math.sqrt(dot(a, a)))


@inline
def _get(values: Array, at: int) -> Vector:
    return values[at], values[at + 1], values[at + 2]


@inline
def _put(values: Array, at: int, vector: Vector) -> None:
    values[at], values[at + 1], values[at + 2] = vector


@inline
def _rays(image: Array) -> int:
    return 2 if image.shape[0] == 1 else _MOST_RAYS


_COSINES = np.cos(2 * np.pi * np.arange(_MOST_RAYS) / _MOST_RAYS)
_SINES = np.sin(2 * np.pi * np.arange(_MOST_RAYS) / _MOST_RAYS).round(15)


@inline
def _angle(ray: int, rays: int) -> tuple[float, float]:
    at = ray * _MOST_RAYS // rays
    return _COSINES[at], _SINES[at]


@inline
def _ray(state: Array, ray: int, rays: int) -> Vector:
    cos, sin = _angle(ray, rays)
    u = _get(state, U)
    return _moved(_moved((0.0, 0.0, 0.0), u, cos), cross(_get(state, ALONG), u), sin)


@inline
def _between(x: float, length: int) -> tuple[int, int, float]:
    x = min(max(x, 0.0), length - 1.0)
    low = int(x)
    return low, low + (x > low), x - low


@kernel
def sample(image: Array, sides: Vector, p: Vector) -> float:
    """The image interpolated at a point, or NaN beyond its border."""
    z, y, x = p[0] / sides[0], p[1] / sides[1], p[2] / sides[2]
    nz, ny, nx = image.shape
    if not (-0.5 <= z <= nz - 0.5 and -0.5 <= y <= ny - 0.5 and -0.5 <= x <= nx - 0.5):
        return math.nan
    z0, z1, c = _between(z, nz)
    y0, y1, b = _between(y, ny)
    x0, x1, a = _between(x, nx)
    near = (1 - b) * ((1 - a) * image[z0, y0, x0] + a * image[z0, y0, x1])
    near += b * ((1 - a) * image[z0, y1, x0] + a * image[z0, y1, x1])
    far = (1 - b) * ((1 - a) * image[z1, y0, x0] + a * image[z1, y0, x1])
    far += b * ((1 - a) * image[z1, y1, x0] + a * image[z1, y1, x1])
    return (1 - c) * near + c * far


@kernel
def _mean_along(image: Array, tracker: Tracker, p: Vector, along: Vector) -> float:
    """Averaging along the fibre lowers the noise and leaves its edge sharp."""
    here = sample(image, tracker.sides, p)
    both = sample(image, tracker.sides, _moved(p, along, tracker.step))
    both += sample(image, tracker.sides, _moved(p, along, -tracker.step))
    return here if math.isnan(both) else (here + both) / 3


@kernel
def _background(image: Array, tracker: Tracker, state: Array, scratch: Array) -> float:
    """The brightness around the fibre, from the darker rays, as others may meet neighbours."""
    rays, p, count = _rays(image), _get(state, PLACE), 0
    for ray in range(rays):
        outwards, along = _ray(state, ray, rays), _get(state, ALONG)
        distance = 1.5 * state[RADIUS] + 2 * tracker.step
        value = _mean_along(image, tracker, _moved(p, outwards, distance), along)
        for k in range(_WALL_SAMPLES if tracker.is_lumen else 0):
            place = _moved(p, outwards, distance * (1 - (k + 1) / (_WALL_SAMPLES + 4)))
            wall = _mean_along(image, tracker, place, along)
            value = value if value < wall else wall
        if not math.isnan(value):
            at = _OUTSIDE + count
            while at > _OUTSIDE and scratch[at - 1] > value:
                scratch[at] = scratch[at - 1]
                at -= 1
            scratch[at] = value
            count += 1
    return scratch[_OUTSIDE + count // 3] if count else math.nan


@kernel
def _find_edges(image: Array, tracker: Tracker, state: Array, reach: float, scratch: Array) -> bool:
    """Each ray's edge within `reach` radii, or NaN. Tells whether the fibre meets a border."""
    rays, p, along = _rays(image), _get(state, PLACE), _get(state, ALONG)
    level, stride = (state[PEAK] + state[BACKGROUND]) / 2, state[RADIUS] / 4
    centre, at_border = _mean_along(image, tracker, p, along) - level, False
    for ray in range(rays):
        outwards, inner, edge = _ray(state, ray, rays), centre, math.nan
        for k in range(1, int(4 * reach) + 1 if centre > 0 else 0):
            outer = _mean_along(image, tracker, _moved(p, outwards, k * stride), along) - level
            if not outer > 0:
                edge = stride * (k - 1 + inner / (inner - outer))
                at_border |= math.isnan(outer) and k <= 4
                break
            inner = outer
        scratch[_EDGE + ray] = edge
    return at_border


@inline
def _circle(scratch: Array, rays: int) -> tuple[float, float, float, float]:
    """The offsets and radius of the circle that fits all edges, and their deviation from it."""
    du = dv = radius = squares = 0.0
    share = 0.5 if rays == 2 else 2 / rays
    for ray in range(rays):
        cos, sin = _angle(ray, rays)
        edge = scratch[_EDGE + ray]
        du, dv, radius = du + share * cos * edge, dv + share * sin * edge, radius + edge / rays
    for ray in range(rays):
        cos, sin = _angle(ray, rays)
        squares += (scratch[_EDGE + ray] - radius - du * cos - dv * sin) ** 2
    return du, dv, radius, math.sqrt(squares / rays)


@inline
def _shift(state: Array, du: float, dv: float) -> None:
    u = _get(state, U)
    v = cross(_get(state, ALONG), u)
    _put(state, PLACE, _moved(_moved(_get(state, PLACE), u, du), v, dv))


@inline
def _turn(state: Array, du: float, dv: float) -> None:
    u, along = _get(state, U), _get(state, ALONG)
    along = _unit(_moved(_moved(along, u, du), cross(along, u), dv))
    _put(state, ALONG, along)
    _put(state, U, _unit(_moved(u, along, -dot(u, along))))


@kernel
def inspect(image: Array, tracker: Tracker, states: Array, edges: Array, scratch: Array) -> None:
    """Centre each seed in its cross-section, and find its brightness, radius and `edges`."""
    rays = _rays(image)
    for index in range(len(states)):
        state = states[index]
        for attempt in range(3):
            state[PEAK] = _mean_along(image, tracker, _get(state, PLACE), _get(state, ALONG))
            state[BACKGROUND] = _background(image, tracker, state, scratch)
            _find_edges(image, tracker, state, 3.0, scratch)
            du, dv, radius, _ = _circle(scratch, rays)
            if attempt == 2 or not radius > tracker.step / 2:
                break
            _shift(state, du, dv)
            state[RADIUS] = radius
        for ray in range(rays):
            edges[index, ray] = scratch[_EDGE + ray]


@inline
def _predict(tracker: Tracker, state: Array) -> None:
    """Move one step on, and grow the uncertainty."""
    h = tracker.step
    bend_u, bend_v = state[BEND], state[BEND + 1]
    _turn(state, bend_u * h / 2, bend_v * h / 2)
    _put(state, PLACE, _moved(_get(state, PLACE), _get(state, ALONG), h))
    _turn(state, bend_u * h / 2, bend_v * h / 2)
    kept = math.exp(-h / (_BEND_LENGTH * state[RADIUS]))
    state[BEND], state[BEND + 1] = kept * bend_u, kept * bend_v
    for one, other in (1, _N), (_N, 1):  # rows, then columns
        for line in range(_N):
            for axis in range(2):
                at = COVARIANCE + line * other + axis * one
                slope, bend = at + 3 * one, at + 5 * one
                state[at] += h * state[slope] + h * h / 2 * state[bend]
                state[slope] += h * state[bend]
                state[bend] *= kept
    # A fibre that bends more than most also changes its bend more.
    variance = tracker.curvature**2 + (bend_u**2 + bend_v**2) / 2
    for axis in range(2):
        state[COVARIANCE + (5 + axis) * (_N + 1)] += (1 - kept**2) * variance
    # An even fibre keeps its radius. Else two that part slowly would pass for one that swells.
    taper = tracker.roughness / 12 + tracker.irregularity / 2
    state[COVARIANCE + 2 * (_N + 1)] += (1 - kept**2) * taper**2


@inline
def _residual(state: Array, scratch: Array, ray: int, rays: int) -> float:
    cos, sin = _angle(ray, rays)
    fitted = state[RADIUS] + scratch[_SHIFT + 2] + cos * scratch[_SHIFT] + sin * scratch[_SHIFT + 1]
    return scratch[_EDGE + ray] - fitted


@kernel
def _fit(tracker: Tracker, state: Array, rays: int, scratch: Array) -> None:
    """The filter's correction, with Tukey's weights in a gate that narrows as the fit settles."""
    variance = tracker.roughness**2
    # Neighbouring rays and steps share their voxels, and so their errors.
    alike = 3.0 if rays == 2 else rays / 2
    inwards = 4 + 4.5 * tracker.irregularity / tracker.roughness
    for k in range(_N):
        scratch[_SHIFT + k] = 0
    for attempt in range(4):
        for ray in range(rays):
            cos, sin = _angle(ray, rays)
            unsure = cos**2 * state[COVARIANCE] + sin**2 * state[COVARIANCE + _N + 1]
            unsure += 2 * cos * sin * state[COVARIANCE + 1] + state[COVARIANCE + 2 * (_N + 1)]
            residual = _residual(state, scratch, ray, rays)
            gate = (3.5 if residual > 0 else inwards) ** 2 * (variance + unsure * 0.3**attempt)
            scratch[_WEIGHT + ray] = (1 - residual**2 / gate) ** 2 if residual**2 < gate else 0
        for k in range(_N):
            scratch[_SHIFT + k] = 0
        for k in range(_N * _N):
            scratch[_TRIAL + k] = state[COVARIANCE + k]
        for ray in range(rays):
            weight = scratch[_WEIGHT + ray]
            if weight < 0.01:
                continue
            if rays > 2:  # next to a hidden edge, the neighbour's blur moves this one outwards
                beside = scratch[_WEIGHT + (ray + 1) % rays], scratch[_WEIGHT + (ray - 1) % rays]
                weight *= max(min(beside), 0.1)
            cos, sin = _angle(ray, rays)
            for k in range(_N):
                row = _TRIAL + k * _N
                scratch[_GAIN + k] = cos * scratch[row] + sin * scratch[row + 1] + scratch[row + 2]
            total = cos * scratch[_GAIN] + sin * scratch[_GAIN + 1] + scratch[_GAIN + 2]
            total += alike * variance / weight
            residual = _residual(state, scratch, ray, rays)
            for i in range(_N):
                gain = scratch[_GAIN + i] / total
                scratch[_SHIFT + i] += gain * residual
                for j in range(_N):
                    scratch[_TRIAL + i * _N + j] -= gain * scratch[_GAIN + j]


@inline
def _correct(state: Array, scratch: Array) -> None:
    _shift(state, scratch[_SHIFT], scratch[_SHIFT + 1])
    _turn(state, scratch[_SHIFT + 3], scratch[_SHIFT + 4])
    state[RADIUS] += scratch[_SHIFT + 2]
    state[BEND] += scratch[_SHIFT + 5]
    state[BEND + 1] += scratch[_SHIFT + 6]
    for k in range(_N * _N):
        state[COVARIANCE + k] = scratch[_TRIAL + k]


@inline
def _is_free(tracker: Tracker, state: Array, radius: float, roughness: float, rays: int) -> bool:
    """Whether an outline is of one fibre alone. Two edges are always round, so their gap tells."""
    if rays == 2:
        return abs(radius - state[RADIUS]) < 1.5 * tracker.roughness
    return roughness < 1.25 * tracker.roughness


@kernel
def _measure(
    image: Array, clearance: Array, tracker: Tracker, state: Array, row: Array, scratch: Array
) -> bool:
    """Correct the state by the edges and describe it in `row`, unless the circle does not fit."""
    rays = _rays(image)
    row[AT_BORDER] = _find_edges(image, tracker, state, 1.75, scratch)
    du, dv, radius, roughness = _circle(scratch, rays)
    offset = math.hypot(du, dv)
    if _is_free(tracker, state, radius, roughness, rays) and offset < 0.4 * radius:
        # A free outline beyond doubt: if the filter disagrees with it, the filter is wrong.
        slip = max(offset - 2 * tracker.roughness, 0) ** 2
        swell = max(abs(radius - state[RADIUS]) - 2 * tracker.roughness, 0) ** 2
        for axis in range(2):
            state[COVARIANCE + axis * (_N + 1)] += slip
            state[COVARIANCE + (3 + axis) * (_N + 1)] += slip / (4 * radius) ** 2
        state[COVARIANCE + 2 * (_N + 1)] += swell
    _fit(tracker, state, rays, scratch)
    dents, tolerance = 0, max(3 * tracker.roughness + tracker.irregularity, 0.13 * state[RADIUS])
    for ray in range(rays):
        dents += _residual(state, scratch, ray, rays) < -tolerance
    fits = dents < rays / 8
    total = excess = 0.0
    seen = own = 0
    for ray in range(rays if fits else 0):
        weight = scratch[_WEIGHT + ray]
        if weight > 0.25:
            total, excess = total + weight, excess + weight * _residual(state, scratch, ray, rays)
            edge = _moved(_get(state, PLACE), _ray(state, ray, rays), scratch[_EDGE + ray])
            seen, own = (
                seen + 1,
                own + (sample(clearance, tracker.sides, edge) > 3 * tracker.roughness),
            )
    if seen >= SEEN * rays:
        _correct(state, scratch)
    _put(row, 0, _get(state, PLACE))
    row[WIDTH] = state[RADIUS] + (excess / total if seen else 0)
    row[SUPPORT], row[OWN], row[ROUGHNESS] = seen / rays, own / rays, roughness
    row[CONTRAST] = state[PEAK] - state[BACKGROUND]
    row[LEVEL] = (state[PEAK] + state[BACKGROUND]) / 2
    return fits


@kernel
def _crest(image: Array, tracker: Tracker, state: Array) -> float:
    """The highest value within the circle. By its centre alone, a flank would pass for a fibre."""
    rays, p, along = _rays(image), _get(state, PLACE), _get(state, ALONG)
    highest = _mean_along(image, tracker, p, along)
    for ray in range(0, rays, max(rays // 8, 1)):
        place = _moved(p, _ray(state, ray, rays), state[RADIUS])
        value = _mean_along(image, tracker, place, along)
        if value > highest:
            highest = value
    return highest


@inline
def _adapt(image: Array, tracker: Tracker, state: Array, support: float, scratch: Array) -> None:
    """Follow the brightness of the fibre and its background, where no neighbour changes them."""
    peak = _mean_along(image, tracker, _get(state, PLACE), _get(state, ALONG))
    background = _background(image, tracker, state, scratch)
    _, _, radius, roughness = _circle(scratch, _rays(image))
    is_free = _is_free(tracker, state, radius, roughness, _rays(image))
    rate, most = 0.3 * (1 if is_free else support**3), 0.25 * (state[PEAK] - state[BACKGROUND])
    if not math.isnan(peak + background):
        state[PEAK] += rate * min(max(peak - state[PEAK], -most), most)
        state[BACKGROUND] += rate * min(max(background - state[BACKGROUND], -most), most)
    if tracker.agility > 0:
        state[PEAK] += tracker.agility * (_crest(image, tracker, state) - state[PEAK])


@kernel
def follow(
    image: Array,
    clearance: Array,
    tracker: Tracker,
    state: Array,
    settling: bool,
    line: Array,
    scratch: Array,
) -> int:
    """Write the fibre's points from `state` on to `line`, until it ends; return their number.

    `clearance` is the distance to the surface of the fibres found so far. `scratch` has room for
    `SCRATCH` values and a state. `state` is left at the last point where the fibre was seen.
    While `settling`, the state's brightness is only a guess, and gives way to any other.
    """
    now, count, dented = scratch[SCRATCH:], 0, 0
    for k in range(STATE):
        now[k] = state[k]
    for index in range(len(line)):
        if index:
            _predict(tracker, now)
        centre = _mean_along(image, tracker, _get(now, PLACE), _get(now, ALONG))
        contrast, radii = now[PEAK] - now[BACKGROUND], tracker.step / now[RADIUS]
        if not centre > now[BACKGROUND] + contrast / 2 or contrast < tracker.faintest:
            break
        fits = _measure(image, clearance, tracker, now, line[index], scratch)
        dented += not fits
        _adapt(image, tracker, now, 1.0 if settling else line[index, SUPPORT], scratch)
        if line[index, SUPPORT] >= SEEN:
            count, dented = index + 1, max(dented - 1, 0)
            for k in range(STATE):
                state[k] = now[k]
        if dented * radii > _LONGEST_DENT or (index - count) * radii > _LONGEST_HIDDEN:
            break
        if now[RADIUS] < tracker.step / 2:
            break
    return count


@kernel
def finish(image: Array, tracker: Tracker, state: Array, end: Array) -> None:
    """Move `end`, the last point where the fibre was seen, on to where the fibre stops.

    That is a border, or where its axis is half as bright. If the axis stays bright, the end is
    buried in a neighbour, and the best guess is where the fibre last fitted into the material.
    """
    p, along, radius = _get(state, PLACE), _get(state, ALONG), state[RADIUS]
    level, stride = (state[PEAK] + state[BACKGROUND]) / 2, tracker.step / 4
    rays, fitted, dented = _rays(image), 0.0, False
    end[SUPPORT], end[OWN], end[ROUGHNESS], buried = 0, 0, math.nan, True
    for k in range(1, int(_LONGEST_HIDDEN * radius / stride)):
        place = _moved(p, along, k * stride)
        value = sample(image, tracker.sides, place)
        if not value > level:
            fitted, buried = (k - 0.5) * stride, False
            if math.isnan(value):
                fitted, end[AT_BORDER] = (k - 1) * stride, 1
            break
        for ray in range(rays):
            inside = _moved(place, _ray(state, ray, rays), 0.7 * radius)
            dented |= sample(image, tracker.sides, inside) < level
        if not dented:
            fitted = k * stride
        elif k * stride - fitted > 1.5 * radius:
            break
    _put(end, 0, _moved(p, along, fitted if dented or not buried else radius))


@kernel
def claim(clearance: Array, sides: Vector, line: Array, radius: float, margin: float) -> None:
    """Lower `clearance` to the distance from a fibre's surface, as far as `margin` outside it."""
    for index in range(len(line) - 1):
        p, q = _get(line[index], 0), _get(line[index + 1], 0)
        span = _moved(q, p, -1.0)
        squared = dot(span, span) + 1e-12
        middle, reach = _moved(p, span, 0.5), radius + margin + math.sqrt(squared) / 2
        z0, z1 = _range(middle[0], reach, sides[0], clearance.shape[0])
        y0, y1 = _range(middle[1], reach, sides[1], clearance.shape[1])
        x0, x1 = _range(middle[2], reach, sides[2], clearance.shape[2])
        for z in range(z0, z1):
            for y in range(y0, y1):
                for x in range(x0, x1):
                    offset = (z * sides[0] - p[0], y * sides[1] - p[1], x * sides[2] - p[2])
                    offset = _moved(offset, span, -min(max(dot(offset, span) / squared, 0), 1))
                    distance = math.sqrt(dot(offset, offset)) - radius
                    clearance[z, y, x] = min(clearance[z, y, x], distance)


@inline
def _range(middle: float, reach: float, side: float, length: int) -> tuple[int, int]:
    return max(math.ceil((middle - reach) / side), 0), min(int((middle + reach) / side) + 1, length)
