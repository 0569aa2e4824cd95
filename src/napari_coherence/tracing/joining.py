"""Making one line of each fibre, from lines that overlap, swap partners or fall short.

The same rules join the pieces of a fibre within a block and across the borders of blocks.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.ndimage import minimum_filter1d
from scipy.spatial import KDTree

from .._typing import Array
from ..core.tracking import AT_BORDER, LEVEL, ON_CREST, OWN, ROUGHNESS, SEEN, SUPPORT
from .model import FiberModel

_ROUNDS = 40  # each halves the number of pieces of a fibre, or better
_PARALLEL = np.cos(np.radians(35))
_ONWARDS = np.cos(np.radians(60))  # tips on a tight ring point less alike than lines in contact
_ARM = 24  # points that give the course of a line as it leaves a shared stretch
_STUB = 5  # points; a shorter arm says nothing
_SLIP = 4  # points on either side of a kink that belong to neither fibre
_MOST_KINK = 3.5  # standard deviations
_IN_LINE = 2  # the same, where only the course says that two ends belong together
_LONGEST_GAP = 16  # radii


def cut_at_kinks(
    line: Array, model: FiberModel, extend: Callable[[Array, Array], Array]
) -> list[Array]:
    """A line in parts, if it has slipped from the end of one fibre onto another.

    That leaves a kink where the outline is partly hidden. `extend` takes a part and its direction,
    and leads it on to its own end.
    """
    if len(line) < 2 * (_SLIP + _STUB):
        return [line]
    points = line[:, :3]
    chords = points[2 * _SLIP :] - points[: -2 * _SLIP]
    turns = np.linalg.norm(chords[2 * _STUB - 1 :] - chords[: 1 - 2 * _STUB], axis=1)
    places = np.arange(len(turns)) + _SLIP + _STUB
    is_hidden = minimum_filter1d(line[:, SUPPORT], 2 * _SLIP + 1)[places] < 0.75
    likely = places[is_hidden & (places % 2 == 0)]  # every second one, to save time
    # A fibre that bends all along may bend here too.
    usual = np.quantile(turns, 0.3) - 2 * model.roughness
    usual /= _SLIP * (2 * _STUB - 1) * model.step**2
    own = replace(model, curvature=max(model.curvature, usual))
    costs = [_kink(line[: at - _SLIP], line[at + _SLIP :], own) for at in likely]
    if max(costs, default=0) < _MOST_KINK:
        return [line]
    at, parts = likely[np.argmax(costs)], []
    for arm in line[: at - _SLIP], line[at + _SLIP :][::-1]:
        *others, last = cut_at_kinks(arm, model, extend)
        parts.append([*others, extend(last, _course(last, model)[1])])
    return parts[0] + [part[::-1] for part in reversed(parts[1])]


def settle_overlaps(
    lines: list[Array], model: FiberModel, pulse: Callable[[], object] = lambda: None
) -> list[Array]:
    """Where two lines run together, make them one, or pair up their arms to bend least."""
    lines = [line for line in lines if len(line) > 1]
    waiting = set(range(len(lines)))
    for _ in range(_ROUNDS):
        changed: set[int] = set()
        for a, b, i, j in _contacts(lines, model, model.separation) if waiting else ():
            pulse()
            is_due = not waiting.isdisjoint((a, b)) and changed.isdisjoint((a, b))
            if is_due and (new := _paired(lines[a], lines[b], i, j, model)):
                lines[a], lines[b] = new
                changed |= {a, b}
        waiting = changed
    return [line for line in lines if len(line) > 1]


def bridge_gaps(
    lines: list[Array], model: FiberModel, is_material: Callable[[Array], bool]
) -> list[Array]:
    """Join ends that continue each other, if the way between them `is_material` or is short."""
    lines = list(lines)
    for _ in range(_ROUNDS):
        if not _bridge(lines, model, is_material):
            break
    return [line for line in lines if len(line) > 1]


def drop_duplicates(lines: list[Array], model: FiberModel) -> list[Array]:
    """The lines without those that mostly repeat others. Their own long stretches are kept."""
    lines = [once_round(line, model) for line in lines if len(line) > 1]
    covered: list[list[tuple[int, Array]]] = [[] for _ in lines]
    for a, b, i, j in _contacts(lines, model, model.distinct) if lines else ():
        covered[a].append((b, i))
        covered[b].append((a, j))
    dropped: set[int] = set()
    parts, least = [], model.shortest / model.step
    for index in sorted(range(len(lines)), key=lambda k: lines[k][:, OWN].sum()):
        line, alone = lines[index], np.ones(len(lines[index]), bool)
        for other, points in covered[index]:
            if other not in dropped:
                alone[points] = False
        seen = alone & (line[:, SUPPORT] >= SEEN)
        if covered[index] and seen.sum() < max(least, len(line) / 5):
            dropped.add(index)
            parts += [line[run] for run in runs(alone) if seen[run].sum() >= _ARM]
    return [line for index, line in enumerate(lines) if index not in dropped] + parts


def trim_shared_ends(lines: list[Array], model: FiberModel) -> list[Array]:
    """End a line where it has run into another for good, as a branch does into its stem."""
    kept = [np.ones(len(line), bool) for line in lines]
    covered: list[list[tuple[int, Array, Array]]] = [[] for _ in lines]
    for a, b, i, j in _contacts(lines, model, min(model.flatness, model.distinct)) if lines else ():
        covered[a].append((b, i, j))
        covered[b].append((a, j, i))
    for index in sorted(range(len(lines)), key=lambda k: len(lines[k])):
        line, shared = lines[index], np.zeros(len(lines[index]), bool)
        for other, own, theirs in covered[index]:
            shared[own[kept[other][theirs]]] = True
        # Beside its neighbour, a second fibre would have edges of its own.
        is_borrowed = shared & (line[:, OWN] < SEEN)
        line[is_borrowed, ON_CREST] = 0  # that crest supports the other line
        alone = [run for run in runs(~is_borrowed) if len(line[run]) >= _STUB]
        start, stop = (max(alone[0].start - 1, 0), alone[-1].stop + 1) if alone else (0, 0)
        for end, tip in (slice(0, start), 0), (slice(stop, None), -1):
            # A short way before a border, two fibres may yet be crossing.
            if shared[end].any() and (len(line[end]) > _ARM or not line[tip, AT_BORDER]):
                kept[index][end] = False
    return [line[each] for line, each in zip(lines, kept, strict=True) if each.sum() > 1]


def runs(flags: Array) -> list[slice]:
    """The stretches in which `flags` are true."""
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return [slice(*pair) for pair in changes.reshape(-1, 2)]


def once_round(line: Array, model: FiberModel) -> Array:
    """A line up to where it starts to repeat itself, as it does on a ring."""
    if len(line) <= _ARM or ((tangents := tangents_of(line)) @ tangents[_STUB]).min() > 0:
        return line
    reach = np.hypot(model.separation, 0.6 * model.step)
    i, j = KDTree(line[:, :3]).query_pairs(reach, output_type="ndarray").T
    again = np.zeros(len(line), bool)
    again[j[j - i > _ARM / 2]] = True
    repeats = [run.start for run in runs(again) if run.stop - run.start > _ARM / 2]
    return line[: repeats[0] + 1] if repeats else line


def closed(line: Array, model: FiberModel) -> Array | None:
    """A ring, from its first point to that again; or None if the ends do not meet in line."""
    if len(line) <= _ARM:
        return None
    # The ends may overlap, or leave a short gap.
    distances = np.linalg.norm(line[-_ARM // 2 :, :3] - line[0, :3], axis=1)
    last = len(line) - len(distances) + int(np.argmin(distances))
    tangents = tangents_of(line)
    if distances.min() > model.longest_gap + model.step or tangents[0] @ tangents[last] < _ONWARDS:
        return None
    return np.concatenate([line[:last], line[:1]])


def tangents_of(line: Array) -> Array:
    """The unit direction at each point."""
    index = np.arange(len(line))
    spans = line[np.minimum(index + 2, len(line) - 1), :3] - line[np.maximum(index - 2, 0), :3]
    return spans / np.maximum(np.linalg.norm(spans, axis=1, keepdims=True), 1e-9)


def _contacts(
    lines: list[Array], model: FiberModel, within: float
) -> Iterator[tuple[int, int, Array, Array]]:
    """Two lines that run together, and the pairs of their points that do. Longest first."""
    counts = [len(line) for line in lines]
    points = np.concatenate([line[:, :3] for line in lines])
    tangents = np.concatenate([tangents_of(line) for line in lines])
    owner, first = np.repeat(np.arange(len(lines)), counts), np.cumsum([0, *counts])
    reach = np.hypot(within, 0.6 * model.step)
    i, j = KDTree(points).query_pairs(reach, output_type="ndarray").T
    i, j = i[owner[i] != owner[j]], j[owner[i] != owner[j]]
    across = np.linalg.norm(np.cross(points[j] - points[i], tangents[i]), axis=1)
    near = (np.abs(np.sum(tangents[i] * tangents[j], 1)) > _PARALLEL) & (across < within)
    order = np.lexsort((j[near], i[near], owner[j[near]], owner[i[near]]))
    i, j = i[near][order], j[near][order]
    if len(i):
        apart = np.diff(owner[i]).astype(bool) | np.diff(owner[j]).astype(bool)
        apart |= (np.diff(i) > _ARM // 2) | (np.abs(np.diff(j)) > _ARM)
        stretches = pairwise([0, *np.flatnonzero(apart) + 1, len(i)])
        for start, stop in sorted(stretches, key=lambda run: run[0] - run[1]):
            a, b = owner[i[start]], owner[j[start]]
            yield a, b, i[start:stop] - first[a], j[start:stop] - first[b]


def _paired(
    a: Array, b: Array, i: Array, j: Array, model: FiberModel
) -> tuple[Array, Array] | None:
    """Two lines that share a stretch, with their arms paired up anew; None to leave them."""
    if tangents_of(a)[i[0]] @ tangents_of(b)[j[0]] < 0:
        b, j = b[::-1], len(b) - 1 - j
    lines, starts, stops = (a, b), (i.min(), j.min()), (i.max() + 1, j.max() + 1)
    before = [line[:start] for line, start in zip(lines, starts, strict=True)]
    shared = [line[start:stop] for line, start, stop in zip(lines, starts, stops, strict=True)]
    after = [line[stop:] for line, stop in zip(lines, stops, strict=True)]
    has_before, has_after = ([len(arm) >= _STUB for arm in arms] for arms in (before, after))

    def through(p: int, q: int) -> Array:
        """In by line p, and out by line q."""
        if p == q:
            return lines[p]
        middle = len(i) // 2
        cut = (i[middle], j[middle])
        return np.concatenate([lines[p][: cut[p]], lines[q][cut[q] :]])

    def cost(p: int, q: int) -> float:
        return _kink(before[p], after[q], model)

    if not all(has_before) and not all(has_after):  # one fibre
        p, q = (1 if len(arms[1]) > len(arms[0]) else 0 for arms in (before, after))
        # A long stretch in which both lines see the whole outline leaves no doubt.
        doubt = min(np.count_nonzero(part[:, SUPPORT] > 0.75) for part in shared) < _ARM / 2
        if doubt and has_before[p] and has_after[q] and p != q and cost(p, q) > _MOST_KINK:
            return None
        return through(p, q), a[:0]
    if all(has_before + has_after):  # a crossing
        swapped = cost(0, 1) + cost(1, 0) < 0.7 * (cost(0, 0) + cost(1, 1))
        return (through(0, 1), through(1, 0)) if swapped else None
    if not any(has_after) or not any(has_before):  # both end here
        return None
    # A fork. The stem goes to the arm that continues it better, and the other ends in the stretch.
    if all(has_before):
        q = has_after.index(True)
        p = 1 - q if cost(1 - q, q) < 0.7 * cost(q, q) else q
        rest = lines[1 - p][: starts[1 - p] + _STUB]
    else:
        p = has_before.index(True)
        q = 1 - p if cost(p, 1 - p) < 0.7 * cost(p, p) else p
        rest = lines[1 - q][max(stops[1 - q] - _STUB, 0) :]
    # One round outline over so long a stretch is one fibre, so the other line must end.
    is_long = min(np.count_nonzero(part[:, SUPPORT] > 0.9) for part in shared) > 2 * _ARM
    return (through(p, q), rest) if p != q or is_long else None


def _course(arm: Array, model: FiberModel) -> tuple[Array, Array, float]:
    """The middle and direction of an arm's last stretch, and the curvature that leads up to it."""
    # As long as it can be while the fibre stays straight within it.
    count = int(np.clip(np.sqrt(model.radius / model.curvature) / model.step, _STUB + 1, _ARM))
    last, earlier = arm[-count:, :3], arm[-2 * count : 1 - count, :3]
    direction = _unit(np.linspace(-1, 1, len(last)) @ last)
    bend = 0.0
    if len(earlier) > count / 2:
        turn = direction - _unit(np.linspace(-1, 1, len(earlier)) @ earlier)
        bend = math.hypot(*turn) / math.dist(last.mean(axis=0), earlier.mean(axis=0))
    return last.mean(axis=0), direction, max(bend, model.curvature)


def _unit(vector: Array) -> Array:
    return vector / max(float(np.linalg.norm(vector)), 1e-9)


def _kink(before: Array, after: Array, model: FiberModel) -> float:
    """How badly two arms continue each other, in standard deviations of their turn and offset."""
    (p, heading, first), (q, facing, second) = _course(before, model), _course(after[::-1], model)
    distance = max(float(np.linalg.norm(q - p)), model.step)
    wander = max(first, second) * distance
    # Positions are good to about twice the roughness, and directions to that over an arm.
    slack = 2 * model.roughness / (min(len(before), len(after), _ARM) * model.step / 2)
    turn = np.linalg.norm(heading + facing) / np.hypot(wander, slack)
    offset = np.linalg.norm(heading - facing - 2 * _unit(q - p))
    offset /= np.linalg.norm([wander / 2, slack, 4 * model.roughness / distance])
    return float(np.hypot(turn, offset))


def _sure_part(line: Array) -> Array:
    """A line without its last points, if less than half of their outline was seen."""
    support = line[-_ARM:, SUPPORT]
    sure = np.flatnonzero(np.minimum(support[1:], support[:-1]) >= 0.5)
    return line[: len(line) - len(support) + sure[-1] + 2] if len(sure) else line


def _bridge(lines: list[Array], model: FiberModel, is_material: Callable[[Array], bool]) -> bool:
    arms = [(k, arm) for k, line in enumerate(lines) if len(line) for arm in (line, line[::-1])]
    ends = [(k, sure, arm[-1]) for k, arm in arms if len(sure := _sure_part(arm)) > _STUB]
    tips = np.reshape([arm[-1, :3] for _, arm, _ in ends], (-1, 3))
    headings = np.reshape([_unit(arm[-1, :3] - arm[-_STUB, :3]) for _, arm, _ in ends], (-1, 3))
    longest = _LONGEST_GAP * model.radius
    if len(model.spacing) == 2:
        # Here two neighbours can hide a fibre wholly. Look as far as both ends keep their course.
        longest = max(longest, 2 * math.sqrt(2 * model.radius / model.curvature))
    m, n = KDTree(tips).query_pairs(longest, output_type="ndarray").T
    chords, axes = tips[n] - tips[m], headings[m] - headings[n]
    axes /= np.maximum(np.linalg.norm(axes, axis=1, keepdims=True), 1e-9)
    gaps, aside = np.sum(chords * axes, axis=1), np.linalg.norm(np.cross(chords, axes), axis=1)
    facing = (np.sum(headings[m] * headings[n], axis=1) < -0.3) & (gaps > -4 * model.radius)
    facing &= aside < model.radius + 0.3 * np.abs(gaps)
    options = []
    for one, other, gap in zip(m[facing], n[facing], gaps[facing], strict=True):
        (a, first, p), (b, second, q) = ends[one], ends[other]
        spare = 1 + int(max(-gap, 0) / model.step / 2)  # the tips may overlap
        first, second = first[:-spare], second[:-spare][::-1]
        if a == b or min(len(first), len(second)) < _STUB:
            continue
        if (cost := _kink(first, second, model)) < _MOST_KINK:
            between = _between(first, second, model)
            is_short = math.dist(p[:3], q[:3]) <= model.longest_gap and not p[AT_BORDER]
            if (is_short and cost < _IN_LINE) or is_material(between):
                options.append((cost, a, b, [first, between, second]))
    changed: set[int] = set()
    for _, a, b, parts in sorted(options, key=lambda option: option[:3]):
        if changed.isdisjoint((a, b)):
            lines[a], lines[b] = np.concatenate(parts), lines[b][:0]
        changed |= {a, b}  # even if it must wait, the better option keeps its ends
    return bool(options)


def _between(first: Array, second: Array, model: FiberModel) -> Array:
    """Points on the smooth curve from the end of one line to the start of another."""
    p, q = first[-1, :3], second[0, :3]
    length = float(np.linalg.norm(q - p))
    slopes = [_unit(p - first[-_STUB, :3]), _unit(second[_STUB - 1, :3] - q)]
    shares = np.linspace(0, 1, int(length / model.step) + 2)[1:-1]
    rows = np.tile(first[-1], (len(shares), 1))
    rows[:, :3] = CubicHermiteSpline([0, 1], [p, q], np.multiply(slopes, length))(shares)
    rows[:, SUPPORT], rows[:, OWN], rows[:, ROUGHNESS] = 0, 0, np.nan
    rows[:, LEVEL] = min(first[-1, LEVEL], second[0, LEVEL])
    return rows
