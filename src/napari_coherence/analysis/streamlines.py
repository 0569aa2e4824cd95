"""Fibres traced through the direction field."""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._typing import Box
from ..core.progress import Progress
from ..core.tensor import Scales
from ..execution import Frame, Piece
from .directions import Structure, weights_of
from .orientation import Orientation
from .tasks import collect

Floats = NDArray[np.floating[Any]]

_MOST_NODES = 2**23
_CREST = 0.98
_CLIMB = (0.5, 0.5, 0.25, 0.25, 0.125)  # the lengths, in nodes, of a seed's moves up a crest


@dataclass(frozen=True)
class _DirectionField:
    """The direction field at every `stride`-th voxel. Points are physical, in finest voxels."""

    vectors: Floats  # (*nodes, m)
    weight: Floats  # 0 where there is no structure
    stride: NDArray[np.intp]
    sides: Floats
    shape: tuple[int, ...]

    def heading(self, points: Floats, previous: Floats) -> Floats:
        """Interpolate the direction, each node's turned to agree with `previous`."""
        last = np.array(self.weight.shape) - 1
        place = np.clip(points / (self.sides * self.stride), 0, last)
        total = np.zeros_like(points)
        for corner in itertools.product((0, 1), repeat=len(last)):
            node = place.astype(np.intp) + corner
            share = np.prod(1 - np.abs(place - node), axis=1)
            vectors = self.vectors[*np.minimum(node, last).T]
            total += vectors * np.copysign(share, np.sum(vectors * previous, axis=1))[:, None]
        return total / np.maximum(np.linalg.norm(total, axis=1, keepdims=True), 1e-12)

    def nearest(self, points: Floats) -> tuple[NDArray[np.intp], ...]:
        nodes = np.rint(points / (self.sides * self.stride)).astype(np.intp)
        return tuple(np.clip(nodes, 0, np.array(self.weight.shape) - 1).T)

    def on_structure(self, points: Floats) -> NDArray[np.bool_]:
        voxels = points / self.sides
        inside = np.all((voxels > -1e-3) & (voxels < np.add(self.shape, 1e-3 - 1)), axis=1)
        return inside & (self.weight[self.nearest(points)] > 0)


def streamlines(
    frame: Frame,
    scales: Scales,
    seeds: int | Floats,
    structure: Structure,
    max_turn: float,
    max_length: float | None,
    progress: Progress,
) -> list[Floats]:
    """Follow the fibre direction both ways from each seed, by the midpoint rule.

    `seeds` is a count, or voxel positions `(n, m)`. A line ends at the border, on background,
    where it turns by more than `max_turn` degrees a voxel, where it closes, or `max_length` from
    its seed. Returns voxel positions `(points, m)` for each seed from which a line grew.
    """
    grid = _sample_grid(frame, scales, structure, progress.part(0, 0.7))
    starts = _draw_seeds(grid, seeds) if isinstance(seeds, int) else seeds * grid.sides
    starts = starts[grid.on_structure(starts)]
    step = float(np.min(grid.sides * grid.stride))
    if max_length is None:
        max_length = 2 * float(np.linalg.norm(grid.sides * grid.shape))
    steps = int(max_length / step)

    # Walker i + n leaves seed i the other way, so each is the other's partner.
    count = len(starts)
    points = np.concatenate([starts, starts])
    headings = grid.heading(starts, grid.vectors[grid.nearest(starts)])
    headings = np.concatenate([headings, -headings])
    least_cosine = np.cos(np.radians(min(max_turn * step, 90)))
    walking = np.arange(2 * count)
    walkers, trail = [walking], [points.copy()]
    for done in range(steps):
        progress(0.7 + 0.3 * done / steps)
        here, before = points[walking], headings[walking]
        ahead = here + step * grid.heading(here + step / 2 * before, before)
        after = grid.heading(ahead, before)
        goes_on = grid.on_structure(ahead) & (np.sum(before * after, axis=1) >= least_cosine)
        if done > 2:
            partners = points[(walking + count) % (2 * count)]
            goes_on &= np.linalg.norm(here - partners, axis=1) > step
        walking = walking[goes_on]
        if not walking.size:
            break
        points[walking], headings[walking] = ahead[goes_on], after[goes_on]
        walkers.append(walking)
        trail.append(ahead[goes_on])

    owners = np.concatenate(walkers)
    ordered = np.concatenate(trail)[np.argsort(owners, kind="stable")] / grid.sides
    halves = np.split(ordered, np.cumsum(np.bincount(owners))[:-1])
    lines = (np.concatenate([halves[i + count][:0:-1], halves[i]]) for i in range(count))
    return [line for line in lines if len(line) > 1]


def _sample_grid(
    frame: Frame, scales: Scales, structure: Structure, progress: Progress
) -> _DirectionField:
    """Gather the field on the finest grid that has at most `_MOST_NODES` nodes."""
    shape, sides = np.array(frame.shape), np.array(frame.spacing)
    stride = np.ones_like(shape)
    while np.prod(nodes := -(-shape // stride)) > _MOST_NODES:
        stride[np.argmin(np.where(nodes > 1, stride * sides, np.inf))] += 1
    vectors = np.empty((*nodes, len(shape)), np.float32)
    parts = collect(frame, partial(_sample_box, stride), scales, progress)
    values = np.empty((len(shape), *nodes), parts[0][2].dtype)
    while parts:
        box, box_vectors, box_values = parts.pop()
        vectors[box], values[:, *box] = box_vectors, box_values
    weight = weights_of(values, len(shape) - 1) * structure.among(values[0], values[-1])
    return _DirectionField(vectors, weight, stride, sides, frame.shape)


def _sample_box(
    stride: NDArray[np.intp], piece: Piece, orientation: Orientation
) -> tuple[Box, Floats, Floats]:
    pairs = list(zip(piece.box, stride, strict=True))
    picked: Any = (..., *(slice(-side.start % step, None, step) for side, step in pairs))
    nodes = tuple(slice(-(-side.start // step), -(-side.stop // step)) for side, step in pairs)
    vectors = np.moveaxis(orientation.direction[picked], 0, -1)
    return nodes, vectors.copy(), orientation.eigenvalues[picked].copy()


def _draw_seeds(grid: _DirectionField, count: int) -> Floats:
    """Up to `count` seeds, the same at every call, with odds in proportion to the weight.

    They lie on the weight's crests, because the direction field reaches ρ beyond a fibre itself.
    """
    crests = grid.weight > _CREST * ndimage.maximum_filter(grid.weight, 3)
    # The border bends the field of a fibre near it into faint crests where there is no fibre.
    trusted = grid.weight > grid.weight.max() / 2
    trusted[*(slice(1, -1) if length > 4 else slice(None) for length in trusted.shape)] = True
    nodes = np.flatnonzero(crests & trusted)
    if nodes.size > count:
        odds = grid.weight.flat[nodes]
        nodes = np.random.default_rng(0).choice(nodes, count, replace=False, p=odds / odds.sum())
    seeds = np.stack(np.unravel_index(nodes, grid.weight.shape), axis=1) * grid.stride * grid.sides
    return _centred(grid, seeds)


def _centred(grid: _DirectionField, seeds: Floats) -> Floats:
    """Seeds moved across their fibres to the top of the crest, which is broad and between nodes."""
    cell = grid.sides * grid.stride
    weight = partial(ndimage.map_coordinates, grid.weight, order=1, mode="nearest")
    along = grid.vectors[grid.nearest(seeds)]
    for length in _CLIMB:
        place = (seeds / cell).T
        rises = [weight(place + d) - weight(place - d) for d in np.eye(len(cell))[..., None]]
        slope = np.stack(rises, axis=1) / cell
        slope -= along * np.sum(slope * along, axis=1, keepdims=True)
        steepness = np.linalg.norm(slope, axis=1, keepdims=True)
        moved = seeds + length * cell.min() * slope / np.where(steepness > 0, steepness, np.inf)
        seeds = np.where(grid.on_structure(moved)[:, None], moved, seeds)
    return seeds
