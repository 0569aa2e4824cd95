"""The rules by which settings are taken from the data. All values here are normalised."""

import math
from collections.abc import Callable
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
    white, mu = np.array(sample.scales.white_noise), _evened(sample)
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


def _evened(sample: TensorSample) -> Array:
    """The eigenvalues, after evening out what unequal voxel sides do to white noise."""
    white = np.array(sample.scales.white_noise)
    relative = [math.sqrt(white[i] * white[j]) / white.max() for i, j in pairs(len(white))]
    return eigenvalues_of(sample.tensors / np.array(relative)[:, None]).astype(np.float64)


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


_WHITE_GRAIN, _CORRELATED_GRAIN = 1 / (4 * math.pi), 0.53
# Per axis: a slight blur hides so much of the noise from its white part. Dense structure leaks into
# that part instead, and gets half the margin.
_MARGIN = 1.3
_BALANCED = 0.7  # see `_likeness_to_noise`
_QUIETEST = 0.2  # the quietest twentieth of any noise stays above this share of its median
_HARMLESS, _COARSE = 10, 5  # structure is safe so far above the level, if it has this radius


def near_noise(
    sample: TensorSample, white_variance: float, found: MaterialRule, coverage: float
) -> NearNoise:
    """The noise as `characterise` sees it, as far as the evidence supports that.

    Dense structure raises the smallest eigenvalue as correlated noise does, and these models would
    wipe it out. The evidence is weighed and never judged, so similar images get similar levels.
    """
    scales, mu = sample.scales, _evened(sample)
    noise = float(np.median(mu[-1])) if mu.size else 0.0
    # A direction is shut from about four levels up.
    least = coverage_level(sample, coverage, False) / 4 if coverage < 1 else 0.0
    if noise == 0:
        return NearNoise(least, _WHITE_GRAIN)
    axes, factor = len(scales.rho), 5.0
    if axes > 2:  # noise scatters most in 2-D, and less the more slices K_ρ spans
        factor -= 2 * min(float(np.sort(np.divide(scales.rho, scales.spacing))[-3]) / 1.2, 1)
    # These three are relative to `noise`. White noise's smallest eigenvalue is about half its mean.
    white = 0.55 * max(scales.white_noise) * white_variance / noise
    clearest = float(np.quantile(sample.eigenvalues[0], 0.95)) / noise
    quietest = float(np.quantile(mu[-1], 0.05)) / noise

    # Beside a good share of white noise, the rest is more likely texture than correlated noise.
    correlated = float(np.interp(white, (0.16, 0.36), (1, 0)))
    likeness = _likeness_to_noise(mu, found.structure.skew)
    harmless = clearest / (_HARMLESS * factor) * min(found.structure.radius / _COARSE, 1) ** 2
    share = min(max(likeness * (0.4 + 0.6 * correlated), harmless), quietest / _QUIETEST)
    share = min(max(share, _MARGIN ** (axes * (1 + likeness) / 2) * white), 1)
    # Correlated noise scatters more and takes longer. That is affordable if there is little else.
    alone = correlated * likeness * float(np.interp(clearest, (12, 18), (1, 0)))
    level = (1 + 0.15 * alone) * factor * share * noise
    return NearNoise(max(level, least), _WHITE_GRAIN * (_CORRELATED_GRAIN / _WHITE_GRAIN) ** alone)


def _likeness_to_noise(mu: Array, skew: float) -> float:
    """From 1 for Gaussian noise, alone or under structure, to 0 for structure that fills the image.

    In noise of any grain, the busiest places rise about 0.8 times as far above the median as the
    calmest fall below it, on a log scale. Structure on top adds to that balance. Dense structure
    has a ceiling and calm places, and gives 0.2 to 0.5. A `skew` that nothing stands out to
    explain is dense structure too.
    """
    usual, busy = np.quantile(mu.sum(axis=0), (0.5, 0.95))
    calm, smallest = np.quantile(mu[-1], (0.05, 0.5))
    if not 0 < calm < smallest:
        return 0.0
    balance = math.log(busy / usual) / math.log(smallest / calm)
    return min(balance / (_BALANCED + 4 * skew**2), 1) ** 6


def bridging_time(
    found: MaterialRule, noise: NearNoise, is_sheet: bool, spacing: tuple[float, ...]
) -> float:
    """Long enough to close gaps as long as a structure is thick, and to clean the background."""
    # A hole fills from all round, and a gap only from its two ends.
    usual = 15 if is_sheet and len(spacing) > 2 else 27
    time = round(usual * min(max(found.structure.radius / 2.5, 1), 4 / 3))

    def left(time: float) -> float:
        """The share of the noise's deviation, at the 63% of the time that LSAS diffuses for."""
        return float(math.prod(1 + 1.26 * time / noise.grain / h**2 for h in spacing) ** -0.25)

    while time < 36 and left(time) > 0.044:
        time += 1  # a whole number of steps, as a short last one would cost a round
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
