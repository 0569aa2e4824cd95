"""Fibres traced through the direction field."""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..._typing import Box
from ...core import Progress, Scales
from ...execution import Piece, Scan
from ...orienting.criteria import Criteria
from ...orienting.directions import MIN_LINEARITY, MOSTLY_SHEETS, sheet_share
from ...orienting.orientation import Orientation
from ...orienting.tasks import collect
from .nodes import NodeGrid
from .spreading import spread_lines, spread_points

Floats = NDArray[np.floating[Any]]

_FIBRE_AMONG_SHEETS = 0.3  # a linearity that their noise does not reach
_CREST = 0.95
_CLIMB = (0.5, 0.5, 0.25, 0.25, 0.125)  # the lengths, in nodes, of a seed's moves up a crest
_CANDIDATES, _MOST_SPARE = 8, 4000  # lines traced for each that is kept, and the most to discard


@dataclass(frozen=True)
class _DirectionField:
    """The direction field at every `stride`-th voxel. Points are physical, in finest voxels."""

    vectors: Floats  # (*nodes, m)
    has_direction: NDArray[np.bool_]
    material: NDArray[np.bool_]
    sheets: float  # the share of the material where only the normal is defined
    stride: NDArray[np.intp]
    sides: Floats
    shape: tuple[int, ...]

    def heading(self, points: Floats, previous: Floats) -> Floats:
        """Interpolate the direction, each node's turned to agree with `previous`."""
        last = np.array(self.material.shape) - 1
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
        return tuple(np.clip(nodes, 0, np.array(self.material.shape) - 1).T)

    def is_clear(self, points: Floats) -> NDArray[np.bool_]:
        voxels = points / self.sides
        inside = np.all((voxels > -1e-3) & (voxels < np.add(self.shape, 1e-3 - 1)), axis=1)
        return inside & self.has_direction[self.nearest(points)]


class Streamlines(NamedTuple):
    """Each line's voxel positions `(points, m)`, and the material on the `coarse` grid."""

    lines: list[Floats]
    material: NDArray[np.bool_]
    sheets: float  # as in `_DirectionField`


def streamlines(
    scan: Scan,
    scales: Scales,
    seeds: int | Floats,
    criteria: Criteria,
    max_turn: float,
    max_length: float | None,
    coarse: NodeGrid,
    progress: Progress,
) -> Streamlines:
    """Follow the fibre direction both ways from each seed, by the midpoint rule.

    `seeds` is a count of lines to spread evenly, or voxel positions `(n, m)`. A line ends at the
    border, with the material, where it turns by more than `max_turn` degrees a voxel, where it
    closes, or `max_length` from its seed. It crosses gaps of up to 2ρ in the material.
    """
    grid = _sample_grid(scan, scales, criteria, progress.part(0, 0.7))
    if isinstance(seeds, int):
        starts = _draw_seeds(grid, min(_CANDIDATES * seeds, seeds + _MOST_SPARE), max(scales.rho))
    else:
        starts = seeds * grid.sides
    starts = starts[grid.is_clear(starts)]
    lines = _follow(grid, starts, max_turn, max_length, 2 * max(scales.rho), progress.part(0.7, 1))
    if isinstance(seeds, int) and lines:
        # So many lines of this length would fill the volume at this distance from each other.
        cell, m = grid.sides * grid.stride, len(scan.shape)
        length = cell.min() * np.quantile([len(line) for line in lines], 0.75)
        reach = (grid.material.size * cell.prod() / (seeds * length)) ** (1 / (m - 1))
        reach = min(reach, 8 * max(*scales.rho, cell.min()))
        lines = [lines[k] for k in spread_lines(lines, seeds, reach)]
    places = zip(coarse.shape, coarse.stride, grid.stride, strict=True)
    material = grid.material[np.ix_(*(np.arange(n) * wide // fine for n, wide, fine in places))]
    return Streamlines([line / grid.sides for line in lines], material, grid.sheets)


def _follow(
    grid: _DirectionField,
    starts: Floats,
    max_turn: float,
    max_length: float | None,
    gap: float,
    progress: Progress,
) -> list[Floats]:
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
    astray = np.zeros(2 * count, int)  # the steps since a walker was last on the material
    for done in range(steps):
        progress(done / steps)
        here, before = points[walking], headings[walking]
        ahead = here + step * grid.heading(here + step / 2 * before, before)
        after = grid.heading(ahead, before)
        away = np.where(grid.material[grid.nearest(ahead)], 0, astray[walking] + 1)
        goes_on = grid.is_clear(ahead) & (np.sum(before * after, axis=1) >= least_cosine)
        goes_on &= away * step <= gap
        if done > 2:
            partners = points[(walking + count) % (2 * count)]
            goes_on &= np.linalg.norm(here - partners, axis=1) > step
        walking = walking[goes_on]
        if not walking.size:
            break
        points[walking], headings[walking] = ahead[goes_on], after[goes_on]
        astray[walking] = away[goes_on]
        walkers.append(walking)
        trail.append(ahead[goes_on])

    owners = np.concatenate(walkers)
    ordered = np.concatenate(trail)[np.argsort(owners, kind="stable")]
    halves = np.split(ordered, np.cumsum(np.bincount(owners))[:-1])
    halves = [half[: len(half) - astray[i]] for i, half in enumerate(halves[: 2 * count])]
    lines = (np.concatenate([halves[i + count][:0:-1], halves[i]]) for i in range(count))
    return [line for line in lines if len(line) > 1]


def _sample_grid(
    scan: Scan, scales: Scales, criteria: Criteria, progress: Progress
) -> _DirectionField:
    nodes = NodeGrid.of(scan)
    parts = collect(scan, partial(_sample_box, nodes), scales, criteria, progress)
    vectors, values, material = map(nodes.join, zip(*parts, strict=True))
    del parts
    oriented = values[0] - values[-1] > criteria.min_anisotropy * values[0]
    linearity = (values[-2] - values[-1]) / np.where(oriented, values[0], np.inf)
    sheets = sheet_share(linearity[material & oriented])
    linear = linearity > (_FIBRE_AMONG_SHEETS if sheets >= MOSTLY_SHEETS else MIN_LINEARITY)
    vectors, sides = np.moveaxis(vectors, 0, -1), np.array(scan.spacing)
    return _DirectionField(vectors, linear, material, sheets, nodes.stride, sides, scan.shape)


def _sample_box(nodes: NodeGrid, piece: Piece, found: Orientation) -> list[tuple[Box, Floats]]:
    fields = found.direction, found.eigenvalues, piece.scan.material
    return [nodes.pick(piece, field) for field in fields]


def _draw_seeds(grid: _DirectionField, count: int, rho: float) -> Floats:
    """Up to `count` seeds, spread evenly along the middle of the material, faint or bright."""
    cell = grid.stride * grid.sides
    depth = ndimage.gaussian_filter(grid.material.astype(np.float32), rho / 2 / cell, truncate=3)
    is_crest = depth > _CREST * ndimage.maximum_filter(depth, 3)
    crests = is_crest & grid.material & grid.has_direction
    seeds = np.argwhere(crests) * cell
    return _centred(grid, depth, seeds[spread_points(seeds, depth[crests], count, cell.min())[0]])


def _centred(grid: _DirectionField, depth: Floats, seeds: Floats) -> Floats:
    """Seeds moved across their fibres to the top of the crest, which is broad and between nodes."""
    cell = grid.sides * grid.stride
    height = partial(ndimage.map_coordinates, depth, order=1, mode="nearest")
    along = grid.vectors[grid.nearest(seeds)]
    for length in _CLIMB:
        place = (seeds / cell).T
        rises = [height(place + d) - height(place - d) for d in np.eye(len(cell))[..., None]]
        slope = np.stack(rises, axis=1) / cell
        slope -= along * np.sum(slope * along, axis=1, keepdims=True)
        steepness = np.linalg.norm(slope, axis=1, keepdims=True)
        moved = seeds + length * cell.min() * slope / np.where(steepness > 0, steepness, np.inf)
        seeds = np.where(grid.is_clear(moved)[:, None], moved, seeds)
    return seeds
