"""The rules by which settings are taken from the data. All values here are normalised."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .._warnings import warn
from ..core import pairs
from ..core.eigen import eigenvalues_of
from ..estimate.material import MaterialRule
from ..estimate.tensors import TensorSample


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
    usual = 7 + 6.2 * feedback
    return usual * found.density**0.23 / found.contrast**0.27 * found.persistence**1.17


class NearNoise(NamedTuple):
    """The noise in the near tensor of `fiber` and `sheet`."""

    level: float  # which its eigenvalues seldom pass
    grain: float  # the variance of its correlation in voxels, as far as the time should allow for


_WHITE_GRAIN, _CORRELATED_GRAIN = 1 / (4 * math.pi), 0.5
_LEAST_WHITE = 0.3  # of the noise; with a smaller white part, it is correlated
_MARGIN, _HIDDEN = 1.5, 15  # noise may be so many times an estimate of it, or more if it is faint
_HARMLESS, _CLEAR = 10, 15  # structure is safe so far above the level, and clear above the noise
_FINE, _COARSE = 2.2, 5  # radii of texture that looks like correlated noise, and that never does


def near_noise(
    sample: TensorSample, white_variance: float, found: MaterialRule, coverage: float
) -> NearNoise:
    """The noise as `characterise` sees it, but no more than the other evidence allows.

    Dense structure raises the smallest eigenvalue as correlated noise does, and these models would
    wipe it out.
    """
    scales, noise = sample.scales, characterise(sample, white_variance).noise
    # A direction is shut from about four levels up.
    least = coverage_level(sample, coverage, False) / 4 if coverage < 1 else 0.0
    if noise == 0:
        return NearNoise(least, _WHITE_GRAIN)
    factor = 5.0  # noise scatters most in 2-D, and less the more slices K_ρ spans
    if len(scales.rho) == 3:
        factor -= 2 * min(float(np.divide(scales.rho, scales.spacing).min()) / 1.2, 1)
    gain = 0.55 * max(scales.white_noise)  # its smallest eigenvalue is about half of the mean
    white, clearest = gain * white_variance, float(np.quantile(sample.eigenvalues[0], 0.95))
    harmless, is_correlated = clearest / (_HARMLESS * factor), white < _LEAST_WHITE * noise
    if found.polarity:
        # The variance of white noise that would make the background as rough as it is.
        own = max(replace(scales, sigma=found.sigma).white_noise)
        rough = gain * found.roughness**2 / (2 * max(found.sigma) ** 2) / own
        faint = min(_HIDDEN * white, harmless / 3)
        noise = min(noise, max(_MARGIN * white, _MARGIN * rough, faint))
    elif found.structure.radius > _FINE or not is_correlated:
        # The finer a texture, the more of the smallest eigenvalue is its own.
        share = min(found.structure.radius / _COARSE, 1) ** 2
        noise = min(noise, max(_MARGIN * white, harmless * share))
    if is_correlated and clearest < _CLEAR * noise:  # there is little else, and it scatters more
        return NearNoise(max(1.15 * factor * noise, least), _CORRELATED_GRAIN)
    return NearNoise(max(factor * noise, least), _WHITE_GRAIN)


def bridging_time(
    found: MaterialRule, noise: NearNoise, is_sheet: bool, spacing: tuple[float, ...]
) -> float:
    """Long enough to close gaps as long as a structure is thick, and to clean the background."""
    # A hole fills from all round, and a gap only from its two ends.
    time = 15 if is_sheet and len(spacing) == 3 else 27
    time = 3 * round(time * min(max(found.structure.radius / 2.5, 1), 4 / 3) / 3)

    def left(time: float) -> float:
        """The share of the noise's deviation, at the 63% of the time that LSAS diffuses for."""
        return float(math.prod(1 + 1.26 * time / noise.grain / h**2 for h in spacing) ** -0.25)

    while time < 36 and left(time) > 0.044:
        time += 3
    return float(time)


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
            time = brentq(lambda t: variance(t) - target, before, after, xtol=1e-6, rtol=1e-5)
            return float(time)
        before = after
    warn(f"the variance had not fallen as far as snr asks by time={limit:g}; allow a longer time")
    return limit
