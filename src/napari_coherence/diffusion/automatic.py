"""The rules by which settings are taken from the data. All values here are normalised."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._warnings import warn
from ..analysis.sample import TensorSample
from ..core.eigen import eigenvalues_of
from ..core.grid import Array, pairs


class Character(NamedTuple):
    """What a sample says about noise and structure. The last three are 1 in a typical case."""

    noise: float  # the largest eigenvalue that the noise alone gives on average
    contrast: float  # how far the clearest twentieth of the voxels stands out from the noise
    density: float  # how much of the volume varies in two directions, as dense fibres do
    persistence: float  # lower if part of `noise` is fine structure, higher if it is correlated


def characterise(sample: TensorSample, white_variance: float) -> Character:
    """Structure seldom varies in every direction, so the smallest eigenvalue shows the noise.

    Taken at the filter's own scale, it is right for correlated noise too. The white part of the
    noise tells the two cases apart in which it is too high for white noise: with a good share of it
    white, the rest is taken for structure; with next to none, all of it for correlated noise.
    """
    white = np.array(sample.scales.white_noise)
    relative = [math.sqrt(white[i] * white[j]) / white.max() for i, j in pairs(len(white))]
    mu = eigenvalues_of(sample.tensors / np.array(relative)[:, None]).astype(np.float64)
    noise = float(np.median(mu[-1])) if mu.size else 0.0
    if noise == 0:
        return Character(0.0, 1.0, 1.0, 0.0)
    white_share = math.log(max(white_variance * white.max() / noise, 1e-9))
    return Character(
        noise,
        contrast=min(float(np.quantile(mu[0], 0.95)) / noise / 10, 100),
        density=min(float(np.median(mu[1])) / noise / 1.4, 30) if len(mu) == 3 else 1.0,
        persistence=math.exp(
            np.interp(white_share, np.log([0.05, 0.3, 1.1]), np.log([1.5, 0.3, 1.1]))
        ),
    )


# The numbers of the next two rules maximise the PSNR of the `denoise` preset: see docs/methods.md.


def edge_level(found: Character) -> float:
    """A level between the noise's eigenvalues and the structure's."""
    if found.noise == 0:
        return 0.0
    return found.noise * found.contrast**0.72 / found.density**0.72 / found.persistence**0.33


def denoising_time(found: Character, feedback: float) -> float:
    """The time after which about the most noise is gone for the least structure."""
    return (
        (7 + 6.2 * feedback) * found.density**0.23 / found.contrast**0.27 * found.persistence**1.17
    )


def coverage_level(sample: TensorSample, coverage: float, of_coherence: bool) -> float:
    """The level that the share `coverage` of voxels lies above (colour paper, section 4)."""
    if not sample.tensors.size:
        return 0.0
    if of_coherence:
        return math.sqrt(np.quantile(sample.coherence, 1 - coverage))
    return float(np.quantile(sample.eigenvalues[0] - sample.eigenvalues[-1], 1 - coverage))


def channel_weights(noise_variances: Array) -> Array:
    """The inverse noise variances (colour paper, eq. 12). Noiseless channels count as the best."""
    noisy = noise_variances[noise_variances > 0]
    return 1 / np.maximum(noise_variances, noisy.min() if noisy.size else 1)


def stopping_time(
    variance: Callable[[float], float], target: float, stride: float, limit: float
) -> float:
    """The time at which `variance` has fallen to `target`, looked for in strides up to `limit`."""
    from scipy.optimize import brentq

    before = 0.0
    if variance(before) <= target:
        return before
    for count in range(1, math.ceil(limit / stride) + 1):
        after = min(count * stride, limit)
        if variance(after) <= target:
            return float(
                brentq(lambda t: variance(t) - target, before, after, xtol=1e-6, rtol=1e-5)
            )
        before = after
    warn(f"the variance had not fallen as far as snr asks by time={limit:g}; allow a longer time")
    return limit
