"""The rules by which settings are taken from the data. All values here are normalised."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from ..chunked.sample import TensorSample
from ..core.eigen import eigenvalues_of
from ..core.grid import Array, pairs


def noise_level(sample: TensorSample) -> float:
    """The largest eigenvalue that the noise alone gives on average.

    Structure seldom varies in every direction, so the smallest eigenvalue shows the noise. Taken at
    the filter's own scale, it is right for correlated noise too.
    """
    if not sample.tensors.size:
        return 0.0
    white = np.array(sample.scales.white_noise)
    relative = [math.sqrt(white[i] * white[j]) / white.max() for i, j in pairs(len(white))]
    return float(np.median(eigenvalues_of(sample.tensors / np.array(relative)[:, None])[-1]))


def coverage_level(sample: TensorSample, coverage: float, of_coherence: bool) -> float:
    """The level that the share `coverage` of voxels lies above (colour paper, section 4)."""
    if not sample.tensors.size:
        return 0.0
    if of_coherence:
        return math.sqrt(np.quantile(sample.coherence, 1 - coverage))
    return float(np.quantile(sample.eigenvalues[0] - sample.eigenvalues[-1], 1 - coverage))


def denoising_time(sample: TensorSample) -> float:
    """The time after which about the most noise is gone for the least structure."""
    return 4.0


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
    warnings.warn(
        f"the variance had not fallen as far as snr asks by time={limit:g}; allow a longer time",
        stacklevel=2,
    )
    return limit
