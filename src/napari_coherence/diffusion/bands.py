"""The last step of `denoise`: a weighted sum of the result and the input, band by band.

With G₁ to G₃ for Gaussians of growing width, the bands are 1 − G₁, G₁ − G₂, G₂ − G₃ and G₃. Each
band of the result is multiplied by its gain, and gets back a share of what was removed from it.
A change that is too large to be noise is then taken back, which protects what no patch has shown.

In a series the bands are those of each time point, and `flashes` are given back.
"""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from .._typing import AnyArray, Array
from ..core import Progress, Smoother, ThreadPool, cuts, kernels_for, trailing
from ..estimate.noise.places import Pairs
from ..execution import Output, Piece, Scan, Task, execute
from .flashes import Flashes
from .recipe import BANDS, Recipe
from .rounds import chunked_like, restore

WIDTHS = np.array([0.7, 1.4, 2.8])  # in finest voxel sides
_LARGEST_CHANGE = 6.0  # deviations of the noise; at twice that, a voxel keeps its value
_STEPS = np.sqrt(np.diff(WIDTHS**2, prepend=0))


def smoothed(
    values: Array, is_open: Array | None, spacing: tuple[float, ...], pool: ThreadPool
) -> Array:
    """The values as they are, and under each Gaussian."""
    smoother, out = Smoother(values, is_open, pool), np.empty((BANDS, *values.shape), np.float32)
    out[0] = values
    for row, step in zip(out[1:], _STEPS, strict=True):
        smoother.widen(step / np.array(spacing))
        row[...] = smoother.values()
    return out


def weights(gains: Array, feedback: Array) -> Array:
    """Those of the `smoothed` result, and then of the `smoothed` input. They sum to 1."""
    of_result = np.diff(np.append(gains, 1) - feedback, prepend=0)
    return np.concatenate([of_result, np.diff(feedback, prepend=0)])


def scaled(recipe: Recipe, factor: float) -> Recipe:
    """The bands for `factor` times the diffusion time, so that they do not undo the change."""
    gains, feedback = (np.array(x or ()) for x in (recipe.band_gains, recipe.band_feedback))
    if factor < 1 and gains.size:
        return replace(recipe, band_gains=tuple(1 + factor * (gains - 1)))
    if factor > 1 and feedback.size:
        return replace(recipe, band_feedback=tuple(feedback / factor))
    return recipe


def weights_of(recipe: Recipe, channels: int) -> Array | None:
    """Each channel's `weights`, or None if the recipe has no such step."""
    if not recipe.has_bands:
        return None
    gains = np.reshape(recipe.band_gains or [1] * (BANDS - 1), (-1, BANDS - 1))
    feedback = np.reshape(recipe.band_feedback or [0] * BANDS, (-1, BANDS))
    if not {len(gains), len(feedback)} <= {1, channels}:
        raise ValueError(
            f"band_gains and band_feedback are for {max(len(gains), len(feedback))} channels, "
            f"and the image has {channels}"
        )
    pairs = zip(itertools.cycle(gains), itertools.cycle(feedback))
    return np.array([weights(*next(pairs)) for _ in range(channels)])


def halo(scan: Scan) -> tuple[int, ...]:
    """The voxels that the Gaussians reach along each axis. Flashes need them a second time."""
    kernels = (kernels_for(_STEPS / side) for side in scan.sides_in_space)
    reach = [sum(len(half) - 1 for half in each) for each in kernels]
    return (1, *(2 * each for each in reach[1:])) if scan.has_time else tuple(reach)


def normalised_noise(recipe: Recipe, scan: Scan) -> tuple[Pairs, Pairs]:
    """A settled recipe's `Scales.curves` and `Scales.ranges`; 0 for what it leaves out."""
    scaling, curves, ranges = scan.scaling, *np.zeros((2, scan.channels, 2))
    with np.errstate(over="ignore"):
        if recipe.noise_reference is not None and not isinstance(recipe.noise_slope, str | None):
            curves[:, 0] = np.multiply(recipe.noise_slope, scaling.scale)
            curves[:, 1] = np.divide(recipe.noise_reference, scaling.scale)
            curves[:, 1] -= np.divide(scaling.offsets, scaling.scale)
        if isinstance(recipe.noise_range, tuple):
            ranges[:] = np.reshape(recipe.noise_range, (-1, 2)) / scaling.scale
    first, second = (tuple(map(tuple, x.clip(-1e15, 1e15).tolist())) for x in (curves, ranges))
    return first, second


def last_step(scan: Scan, state: AnyArray, recipe: Recipe) -> tuple[Scan, Task]:
    """The task that applies the recipe's bands to a scan's last state, and what it reads."""
    rows = weights_of(recipe, scan.channels)
    assert rows is not None
    noise = normalised_noise(recipe, scan) if recipe.noise_range else None
    thresholds = np.broadcast_to(recipe.flash_threshold or 0, scan.channels)
    function = partial(_weighted_sum, rows, noise, thresholds)
    return replace(scan, diffused=state), Task(function, halo(scan), scan.channels)


def finish(
    scan: Scan, state: AnyArray, recipe: Recipe, output: Output, progress: Progress
) -> AnyArray:
    """The result for a scan, from its last state and the recipe's bands."""
    state = execute(*last_step(scan, state, recipe), output, progress)
    if isinstance(state, np.ndarray):
        return restore(scan, state, state if state.dtype == scan.result_type else None)
    return restore(scan, state) if output else chunked_like(scan, restore(scan, state))


def _with_flashes(
    total: Array, piece: Piece, channel: int, noise: tuple[Pairs, Pairs], threshold: float
) -> None:
    scan, spacing = piece.scan, piece.scan.spacing[1:]
    (slope, reference), (deviation, _) = (each[channel] for each in noise)
    if not (least := threshold * deviation):
        return
    given, smooth = np.empty_like(total[0]), partial(smoothed, spacing=spacing, pool=piece.pool)
    flashes = Flashes(given.shape, np.divide.outer(WIDTHS, spacing))

    def threshold_at(index: int, at: tuple[Array, ...], values: Array) -> Array:
        gains = 1 if scan.gains is None else np.asarray(scan.gains)[channel, index][at]
        return np.asarray(least * np.sqrt(1 + np.maximum(slope * (values - reference), 0)) / gains)

    before = total[1].copy()  # at either end, the one neighbour counts twice
    for index, result in enumerate(total):
        scan.scaling.normalise(piece.values[channel, index], channel, given)
        is_open = None if piece.is_open is None else piece.is_open[index]
        after = total[index + 1] if index + 1 < len(total) else before
        with np.errstate(all="ignore"):  # walls may hold anything
            images = smooth(given - result, is_open), smooth(given - (before + after) / 2, is_open)
            shares, before = None if is_open is None else smooth(is_open, None), result.copy()
            flashes.give_back(result, *images, shares, partial(threshold_at, index), least)


def _weighted_sum(
    rows: Array, noise: tuple[Pairs, Pairs] | None, flash_thresholds: Array, piece: Piece
) -> Array:
    """The task. It smooths from the widest Gaussian inwards, so that each is applied once."""
    scan, is_open = piece.scan, piece.is_open
    out = np.empty(piece.values[trailing(piece.inner)].shape, np.float32)
    planes = [slice(*cut) for cut in cuts(scan.shape[0], scan.size // 2**17)]

    def add(total: Array, channel: int, level: int, part: slice) -> None:
        term = np.empty_like(total[part])
        of_state, of_input = rows[channel, level::BANDS].tolist()
        scan.scaling.normalise(piece.values[channel, part], channel, term)
        with np.errstate(all="ignore"):  # walls may hold anything
            total[part] += np.multiply(term, of_input, out=term)
            total[part] += np.multiply(np.asarray(scan.diffused)[channel, part], of_state, out=term)

    def limit(total: Array, channel: int, part: slice) -> None:
        assert noise is not None
        (slope, reference), (deviation, _) = (each[channel] for each in noise)
        given, result = np.empty_like(total[part]), total[part]
        scan.scaling.normalise(piece.values[channel, part], channel, given)
        with np.errstate(all="ignore"):
            far = np.nonzero(np.abs(result - given) > _LARGEST_CHANGE * deviation)
            before, after = given[far], result[far]
            growth = np.maximum(slope * (before - reference), slope * (after - reference))
            most = _LARGEST_CHANGE * deviation * np.sqrt(1 + np.maximum(growth, 0))
            if scan.gains is not None:
                most /= np.asarray(scan.gains)[channel, part][far]
            kept = np.clip(2 * most / np.abs(after - before) - 1, 0, 1)
            result[far] = before + (after - before) * kept

    for channel in range(len(rows)):
        smoother = None
        total: Array = np.zeros(scan.shape, np.float32)
        for level in reversed(range(BANDS)):
            piece.pool.map(partial(add, total, channel, level), planes)
            if level:
                if smoother is None or is_open is not None:  # else `total` is its own memory
                    smoother = Smoother(total, is_open, piece.pool)
                smoother.widen(_STEPS[level - 1] / np.array(scan.sides_in_space))
                total = smoother.values()
        if noise is not None and scan.has_time:
            _with_flashes(total, piece, channel, noise, flash_thresholds[channel])
        if noise is not None:
            piece.pool.map(partial(limit, total, channel), planes)
        out[channel] = total[piece.inner]
    if is_open is not None:
        np.copyto(out, np.nan, where=~is_open[piece.inner])
    return out
