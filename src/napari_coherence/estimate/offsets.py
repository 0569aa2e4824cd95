"""The offsets that a camera adds to whole rows or columns.

A *profile* has a value for each line. Offsets give it a flat spectrum, and structure does not.
"""

import numpy as np
from scipy import fft, ndimage

from .._typing import Array
from .noise.white import typical_deviation

_TREND = 4  # voxels; offsets that change more slowly are shading
_WHITE = 0.35  # the most that neighbouring offsets are correlated. Structure is wider than a line
_SHARP = 0.4  # the finest detail's power over that of the middle. Blur of 0.5 pixels leaves less
_FIBRE, _OVER_OFFSETS = 5, 3.5  # lines; and the standard deviations by which their mean stands out
_ITERATIONS = 3
_LEAST = 0.07  # times the noise; less is lost in what any filter leaves of that
_OVER_CHANCE = 2.0  # times what noise and structure leave in the mean of a line


def detail(profiles: Array) -> Array:
    """Without their trend."""
    return profiles - ndimage.gaussian_filter1d(profiles, _TREND, mode="nearest")


def means_of(sums: Array) -> Array:
    """From totals and counts, which come first. Lines without voxels get values from beside."""
    totals, counts = sums
    means, lines = totals / np.maximum(counts, 1), np.arange(sums.shape[-1])
    for index in np.argwhere(counts.any(axis=-1) & ~counts.all(axis=-1)):
        known = counts[*index] > 0
        means[*index] = np.interp(lines, lines[known], means[*index][known])
    return np.asarray(means)


def are_offsets(halves: Array, counts: Array, noise: float) -> bool:
    """Whether the profiles of both halves of the lines differ at random, and in the same way.

    `counts` has the voxels in each half.
    """
    if (is_whole := counts.all(axis=0)).sum() < 6 * _TREND:
        return False
    first, second = detail(halves)
    details = np.where(is_whole, first + second, 0) / 2
    deviation = typical_deviation(details[is_whole])
    chance = max(
        typical_deviation((first - second)[is_whole]) / 2,
        noise / np.sqrt(np.median(counts.sum(axis=0)[is_whole])),
    )
    if deviation <= max(_LEAST * noise, _OVER_CHANCE * chance):
        return False
    details = np.clip(details, -3 * deviation, 3 * deviation)
    products = [np.mean(details[..., lag:] * details[..., :-lag]) for lag in range(1, 5)]
    _, *middle, finer, finest = map(np.mean, np.array_split(fft.dct(details).T ** 2, 6))
    is_sharp = finer + finest > _SHARP * sum(middle[:2])
    return bool(is_sharp and np.abs(products).max() < _WHITE * np.mean(details**2))


def shared_profile(sums: Array) -> Array:
    """What all stretches of the lines have in common, from their totals and counts.

    It adds up the steps from line to line. Each is a mean over the stretches, in which those count
    least that have an edge of the specimen near.
    """
    totals, counts = sums.reshape(2, -1, sums.shape[-1])
    steps, pairs = (
        np.diff(totals / np.maximum(counts, 1)),
        np.minimum(counts[:, 1:], counts[:, :-1]),
    )

    def profile_under(weights: Array) -> Array:
        means = np.sum(weights * steps, axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
        return np.append(0, np.cumsum(means))

    profile = means_of(np.array([totals.sum(axis=0), counts.sum(axis=0)]))
    for _ in range(_ITERATIONS if pairs.any() else 0):
        rest = (steps - np.diff(white_part(profile, counts.sum(axis=0) > 0))) * (pairs > 0)
        edges = ndimage.gaussian_filter1d(ndimage.gaussian_filter1d(rest, 1) ** 2, 2)
        quiet = max(np.quantile(edges[pairs > 0], 0.25), 1e-9 * edges.max()) or 1
        profile = profile_under(pairs / np.square(1 + edges / quiet))
    return profile


def _fibres(profiles: Array, variance: float) -> Array:
    """Where several lines in a row stand out more than offsets of that variance do by chance."""
    rest = profiles - ndimage.median_filter(profiles, 8 * _TREND + 1, axes=(-1,))
    power = ndimage.uniform_filter1d(rest, _FIBRE) ** 2 * _FIBRE / variance
    share = np.clip(ndimage.maximum_filter1d(power, _FIBRE) / _OVER_OFFSETS**2 - 1, 0, 1)
    return np.asarray(ndimage.gaussian_filter1d(share * rest, 1))


def white_part(profiles: Array, is_known: Array) -> Array:
    """By Wiener's filter. Structure and shading stand above the flat spectrum of the offsets."""
    typical = typical_deviation(detail(profiles)[is_known]) ** 2 or 1
    profiles = profiles - _fibres(profiles, typical)
    waves = fft.dctn(profiles - profiles.mean(), norm="ortho")
    power = ndimage.gaussian_filter(waves**2, 3)
    # A single sharp line would raise the finest waves, but not the typical detail.
    level = np.clip(np.mean(waves[..., waves.shape[-1] // 2 :] ** 2), typical, 2 * typical)
    # By chance the power is often twice its mean.
    return np.asarray(fft.idctn(waves / np.maximum(power / (2 * level), 1), norm="ortho"))
