"""Where to start following fibres, and in which direction."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..core import ThreadPool, cuts, tracking
from ..core.tracking import ALONG, PLACE, RADIUS, U
from .images import smoothed
from .model import FiberModel

_SIZES = (1.0, 2.2)  # radii that are looked for, in usual ones; each serves from 0.6 to 1.6 times
_LUMEN_SIZES = (0.6, 1.0)  # smoothing at its own scale would fill a lumen with a thin wall


class Seeds(NamedTuple):
    """States of `core.tracking`. A seed is spent once a fibre has explained its `witness`."""

    states: Array
    lone: Array  # whether each has the round outline of a single fibre
    witness: Array  # a point inside a lone seed, and on the edge of any other


def find_seeds(image: Array, filled: Array, model: FiberModel, pool: ThreadPool) -> Seeds:
    """The seeds of a block, the most trustworthy first.

    `image` has NaN on its walls, and `filled` has the background there.
    """
    sizes = _LUMEN_SIZES if model.tube_radius else _SIZES
    states = np.concatenate([_ridges(filled, size * model.radius, model, pool) for size in sizes])
    edges = np.empty((len(states), 2 if len(image) == 1 else 16))

    def inspect(cut: tuple[int, int]) -> None:
        at = slice(*cut)
        tracking.inspect(image, model.tracker, states[at], edges[at], np.empty(tracking.SCRATCH))

    if len(states):
        pool.map(inspect, cuts(len(states), len(states) // 4096 + 1))

    unusual = np.abs(states[:, RADIUS] - model.radius) / np.hypot(model.spread, model.roughness)
    rough = edges.std(axis=1) / model.roughness / np.maximum(states[:, RADIUS] / model.radius, 1)
    lone = rough < 1.5
    halves, far = _beside(states[~lone | (unusual > 2)], edges[~lone | (unusual > 2)], model)
    # A close pair can pass for one thick fibre, so unusual sizes wait until the others are taken.
    rank = np.concatenate([(rough + unusual)[lone], np.full(len(halves), 1e3)])
    order = np.argsort(rank, kind="stable")
    witness = np.concatenate([states[lone, PLACE : PLACE + 3], far])
    return Seeds(np.concatenate([states[lone], halves])[order], order < lone.sum(), witness[order])


def _beside(states: Array, edges: Array, model: FiberModel) -> tuple[Array, Array]:
    """For cross-sections of several fibres, a seed one radius inside each of the far edges."""
    rays = edges.shape[1]
    known = np.nan_to_num(edges)
    farthest = np.argmax(known + np.roll(known, rays // 2, axis=1), axis=1)
    along, u = states[:, ALONG : ALONG + 3], states[:, U : U + 3]
    found, far = [], []
    for ray in farthest, (farthest + rays // 2) % rays:
        angle = 2 * np.pi / rays * ray[:, None]
        outwards = np.cos(angle) * u + np.sin(angle).round(15) * np.cross(along, u)
        distance = edges[np.arange(len(edges)), ray] - model.radius
        moved = states.copy()
        moved[:, PLACE : PLACE + 3] += distance[:, None] * outwards
        moved[:, RADIUS] = model.radius
        found.append(moved[np.isfinite(distance)])
        far.append(found[-1][:, PLACE : PLACE + 3] + model.radius * outwards[np.isfinite(distance)])
    return np.concatenate(found), np.concatenate(far)


def _ridges(filled: Array, radius: float, model: FiberModel, pool: ThreadPool) -> Array:
    """The strongest voxel of a ridge in each cell of one diameter, as states."""
    # The Hessian at the axis of a cylinder is largest at this scale.
    sigma, sides = radius / np.sqrt(2), np.array(model.sides)
    field = smoothed(filled, sigma, model, pool)
    axes = [axis for axis in range(3) if axis or len(field) > 1]
    # There, σ² times the curvature is the contrast over e; blur and neighbours lower it.
    least = max(0.15 * model.tracker.faintest, 2 * model.noise_after(sigma)) / sigma**2

    def in_slab(cut: tuple[int, int]) -> tuple[Array, Array, Array]:
        voxels = _crests(field, cut, axes, sides, least)
        values, vectors = np.linalg.eigh(_hessian(field, voxels, axes, sides))
        strength = -values[:, -2] - np.abs(values[:, -1])
        kept = strength > least
        return voxels[kept], strength[kept], vectors[kept]

    slabs = cuts(field.shape[1], field.size // 2**19 + 1)
    voxels, strength, vectors = map(np.concatenate, zip(*pool.map(in_slab, slabs), strict=True))
    order = np.argsort(-strength, kind="stable")
    cells = np.ravel_multi_index(
        (voxels * sides / max(2 * radius, *sides)).astype(int).T, field.shape
    )
    best = order[np.unique(cells[order], return_index=True)[1]]
    states = np.zeros((len(best), tracking.STATE))
    states[:, PLACE : PLACE + 3] = voxels[best] * sides
    states[:, ALONG + axes[0] : ALONG + 3] = vectors[best, :, -1]
    states[:, U + axes[0] : U + 3] = vectors[best, :, 0]
    states[:, RADIUS] = radius
    return states


def _crests(
    field: Array, rows: tuple[int, int], axes: list[int], sides: Array, least: float
) -> Array:
    """The voxels in some rows that are a maximum along all axes but one, and sharp enough."""
    start, stop = rows
    around = np.clip(np.arange(start - 1, stop + 1), 0, field.shape[1] - 1)
    padded = np.pad(field[:, around], [(1, 1), (0, 0), (1, 1)], mode="edge")
    inner = (slice(1, -1),) * 3
    centre = padded[inner]
    peaks, sharpness = np.zeros(centre.shape, np.int8), np.zeros_like(centre)
    for axis in axes:
        before, after = (
            padded[(*inner[:axis], part, *inner[axis + 1 :])]
            for part in (slice(-2), slice(2, None))
        )
        peaks += (centre >= before) & (centre >= after)
        sharpness += (2 * centre - before - after) / np.float32(sides[axis] ** 2)
    return np.argwhere((peaks >= len(axes) - 1) & (sharpness > least)) + np.array([0, start, 0])


def _hessian(field: Array, voxels: Array, axes: list[int], sides: Array) -> Array:
    def at(offset: Array) -> Array:
        return field[tuple(np.clip(voxels + offset, 0, np.subtract(field.shape, 1)).T)]

    hessian, units = np.empty((len(voxels), len(axes), len(axes))), np.eye(3, dtype=int)[axes]
    for i, a in enumerate(units):
        hessian[:, i, i] = at(a) + at(-a) - 2 * at(0 * a)
        for j, b in enumerate(units[:i]):
            hessian[:, i, j] = hessian[:, j, i] = (
                at(a + b) + at(-a - b) - at(a - b) - at(b - a)
            ) / 4
    return hessian / np.outer(sides[axes], sides[axes])
