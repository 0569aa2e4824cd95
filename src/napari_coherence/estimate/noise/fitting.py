"""From cells to a noise model. Where noise and structure cannot be told apart, it errs low."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._typing import Array
from .cells import Cells, order_of
from .evidence import ramp, weigh
from .model import Noise, along_axes, unless_white
from .spectrum import Fit, fit, refined

FEWEST_CELLS = 30
_BINS = np.array([*np.arange(1, 12) / 12, 0.96, 0.985])  # bright structure is often rare
_CLIPPED = 0.15  # of the voxels of one brightness
_STRUCTURED = 2.0  # see `unevenness`
_PLATEAU = 1.1, 1.6  # the fall of a spectrum up to which it is noise, and from which it is not
_NORMAL_QUARTILE = 1.323  # the upper one of the square of a standard normal value
_MISFIT = 3  # noise may lie so far above a fitted Gaussian blur; more is a shaded background
# Each pair is where something starts to count, and where it counts in full.
_FLAT = 1.2, 1.1  # the middle of a spectrum over its fine end, for all of it to be noise
_TRUSTED = 0.4, 0.5  # of the brightnesses, for a slope
_CLEAR = 0.65, 0.85  # and for the spectrum alone to decide
_SIGNIFICANT = 3, 4  # standard errors of a slope
_TOO_SHARP = 1.1, 1.3  # the noise over the most that an end of the histogram allows
_VISIBLE = 0.01, 0.03  # the deviation of the noise over that of the image
_MOST_GRAIN = 0.15  # of the image's variance, in grain that may be texture

TEXTURE = (
    "The noise could not be told from fine texture, so some or all of it is left. To remove the "
    'finest grain anyway, set the noise to "grain". Or give its standard deviation, a background '
    "region or a repeat scan."
)
GRAIN = (
    "Fine grain that is the same everywhere was taken for correlated noise. If it is texture, give "
    "the noise's standard deviation, a background region or a repeat scan."
)
TOO_SMALL = "The image is too small to measure its noise. Give its standard deviation."


def is_measurable(cells: Cells) -> bool:
    """Whether there are enough cells, with enough coefficients."""
    bands = cells.coarse, cells.middle, cells.fine & ~cells.finest
    return len(cells) >= FEWEST_CELLS and all(band.any() for band in bands)


def from_image(cells: Cells) -> Noise:
    """The noise in an image that also holds structure."""
    if not is_measurable(cells):
        return Noise(doubt=TOO_SMALL if len(cells) else "")
    return _readings(cells).likeliest


def from_grain(cells: Cells) -> Noise:
    """The finest grain as noise, whatever it is, unless the noise is plain."""
    if not is_measurable(cells):
        return Noise(doubt=TOO_SMALL if len(cells) else "")
    found = _readings(cells)
    noise, total = found.likeliest, found.cells.variance
    visible = ramp(math.sqrt(noise.variance / total), _VISIBLE)
    plain = ramp(noise.trust, _TRUSTED) * max(visible, found.share)
    # Edges would raise the level, until it took small objects too.
    activity = found.cells.energies @ found.cells.coarse
    quiet = [b[order_of(activity[b])[: len(b) // 2]] for b in _by_brightness(found.cells)]
    grain = with_curve(found.cells[np.concatenate(quiet)], found.spectrum, is_pure=True)
    grain = _finest(grain, _MOST_GRAIN * total)
    return replace(grain.towards(noise, plain), doubt="")


class _Readings(NamedTuple):
    cells: Cells  # those that are not clipped
    spectrum: Array | None  # of the quiet ones
    share: float  # how much of their grain is taken for noise
    likeliest: Noise


def _readings(cells: Cells) -> _Readings:
    """White noise under texture, and correlated noise, weighted by the evidence."""
    bins = _by_brightness(cells)
    clipped = np.array([cells.clipped[each].mean() for each in bins])
    limit = max(_CLIPPED, np.quantile(clipped, 0.3))
    whole = cells[np.concatenate([bins[k] for k in np.flatnonzero(clipped <= limit)])]
    # Where photons are so few that most voxels are 0, those zeros are data.
    cells = whole if len(whole) > len(cells) / 2 else cells

    first = with_curve(cells, _quiet_spectrum(whole, _quiet_fit(whole)))
    even = whole.divided(first.relative_variance(whole.means)[:, None])
    fitted, white = _quiet_fit(even), with_curve(cells, None)
    belief, region = weigh(even, fitted, first)
    spectrum = _quiet_spectrum(even, fitted, region)
    if spectrum is None or not belief:
        return _Readings(cells, spectrum, 0.0, white)
    noise = with_curve(cells, spectrum)
    is_plain = belief == 1 and (noise.slope or region == 1 or unevenness(whole, noise) > 1.3)
    noise = noise if is_plain else replace(noise, doubt=noise.doubt or GRAIN)
    share = belief * belief  # of the variance, so that the deviation follows the belief
    return _Readings(cells, spectrum, share, white.towards(noise, share))


def _finest(noise: Noise, most: float) -> Noise:
    """With its spectrum cut off from above, so that its variance is no more than `most`."""
    if noise.variance <= most or noise.spectrum is None:
        return replace(noise, variance=min(noise.variance, most))
    levels = np.sort(noise.spectrum, axis=None)
    kept = (np.cumsum(levels) + levels * np.arange(levels.size)[::-1]) / levels.size
    spectrum = np.minimum(noise.spectrum, np.interp(most / noise.variance, kept, levels))
    return replace(noise, variance=most, spectrum=unless_white(spectrum / spectrum.mean()))


def from_noise(cells: Cells) -> Noise:
    """The model of cells that hold nothing else."""
    (energies,) = cells.ranked(1)
    spectrum = unless_white(refined(cells, fit(cells, energies), energies))
    return with_curve(cells, spectrum, is_pure=True)


def _by_brightness(cells: Cells) -> list[Array]:
    edges = [0]
    for edge in (_BINS * len(cells)).astype(int):
        if min(edge - edges[-1], len(cells) - edge) >= 100:
            edges.append(edge)
    return np.split(order_of(cells.means), edges[1:])


def _quiet_fit(cells: Cells) -> Fit:
    return fit(cells, *cells.ranked(0.2))


def _quiet_spectrum(cells: Cells, fitted: Fit, region: float = 0) -> Array | None:
    """That of the quietest cells. What stands above the fit is structure, unless they are empty.

    Some cells of an empty `region` still touch an edge, so there the upper quartile is the limit.
    """
    (energies,) = cells.ranked(0.2)
    (typical,) = cells.ranked(0.2, average=partial(np.quantile, q=0.75))
    ceiling = fitted.energies(cells) * np.select([cells.fine, cells.middle], [np.inf, 1.1], 1)
    lifted = np.clip(typical / _NORMAL_QUARTILE, ceiling, _MISFIT * ceiling)
    low, high = np.minimum(energies, ceiling), np.minimum(energies, lifted)
    return unless_white(refined(cells, fitted, low + region * (high - low)))


def with_curve(cells: Cells, spectrum: Array | None, is_pure: bool = False) -> Noise:
    """Noise of that spectrum, with its variance a straight line in the brightness."""
    unit = Noise(spectrum=spectrum)
    levels = [level_of(cells[each], unit, is_pure) for each in _by_brightness(cells)]
    brightness, variances, errors, trust = np.array(levels).T
    if not trust.any():
        return Noise(trust=0, doubt=TEXTURE)
    weights = (trust**2 / (errors * variances + 1e-100)) ** 2
    weights, scale = weights / weights.max(), math.sqrt(weights.max())
    # A fall under a fitted spectrum may be the fit's fault, and the evidence allows for texture.
    own = trust * variances if spectrum is None else variances
    centre, mean = (np.average(x, weights=weights) for x in (brightness, own))
    spread = np.sum(weights * (brightness - centre) ** 2)
    slope = np.sum(weights * (brightness - centre) * trust * variances) / (spread or math.inf)
    slope *= ramp(abs(slope) * math.sqrt(spread) * scale, _SIGNIFICANT)
    noise = Noise.from_line(float(centre), float(mean), float(slope), cells.means, spectrum)
    # One brightness may look like noise by chance, but each is a limit.
    least = min(mean, variances.min()) * min(10 * trust.mean(), 1)
    unclear = Noise(float(least), spectrum=spectrum, trust=0, doubt=TEXTURE)
    return unclear.towards(replace(noise, trust=float(trust.mean())), ramp(trust.mean(), _TRUSTED))


def within_histogram(noise: Noise, values: Array) -> Noise:
    """Less noise, if that much would have blurred an edge of the histogram that is sharp.

    Structure as fine as the voxels can have a flat spectrum. But adding Gaussian noise leaves any
    two quantiles at least as far apart as its own. Other noise need not, so clear noise is spared.
    """
    if noise.trust >= _CLEAR[1] or len(values) < 2000:
        return noise
    ordered, unclear = np.sort(values), 1 - ramp(noise.trust, _CLEAR)
    grey_step = np.diff(np.unique(ordered[:: len(ordered) // 1000])).min(initial=np.ptp(ordered))
    shares = np.array([max(30 / len(ordered), 0.002), 0.06])
    for end in ordered, ordered[::-1]:
        outer, inner = end[(shares * len(end)).astype(int)]
        most = (abs(inner - outer) + grey_step) / np.ptp(ndtri(shares))
        # Few photons leave a sharp dark end, where the line goes on below the `least` noise.
        line = noise.variance * noise.least + noise.rise * (inner - noise.reference)
        if outer != end[0]:  # unless that end is clipped
            share = ramp(math.sqrt(max(line, 0)) / most, _TOO_SHARP) * unclear
            less = Noise(float(most) ** 2 / 2, spectrum=noise.spectrum, trust=0, doubt=TEXTURE)
            noise = noise.towards(less, share)
    return noise


class Level(NamedTuple):
    """What the finest detail of some cells says."""

    brightness: float
    variance: float
    error: float  # of the variance, relative
    trust: float  # the share of it that is noise


def level_of(cells: Cells, unit: Noise, is_pure: bool) -> Level:
    """That of cells of about one brightness.

    Under structure, noise shows as a plateau at the end of the spectrum. Sharp edges and thin
    lines reach that far too, but keep falling.
    """
    share, expected = 1 if is_pure else 0.5, np.ones(math.prod(cells.shape))
    if unit.spectrum is not None:
        expected = along_axes(cells.responses, unit.spectrum).ravel()
        cells = cells.divided(expected)
    (energies,) = cells.ranked(share)
    activity = cells.energies @ (cells.coarse | cells.middle)
    brightness = float(cells.means[order_of(activity)[: math.ceil(share * len(cells))]].mean())
    chance = math.sqrt(6 / (share * len(cells) * cells.finest.sum()))
    error = math.hypot(chance, 0.03)
    if is_pure:  # where a spectrum is faint, it is known least well
        used = cells.middle | cells.fine
        return Level(brightness, np.average(energies[used], weights=expected[used]), error, 1)
    finest, fine = energies[cells.finest].mean(), energies[cells.fine].mean()
    fall = energies[cells.fine & ~cells.finest].mean() / finest
    trust = 1 - ramp(fall - chance, _PLATEAU)
    flat = ramp(energies[cells.middle].mean() / fine - 2 * chance, _FLAT)
    if unit.spectrum is not None:  # its finest coefficients hold too little of it to go by
        return Level(brightness, fine, error, max(trust, flat))
    # Structure only widens the differences between neighbours, so their small ones are a limit.
    widest = np.quantile(cells.steps, 0.4) / 0.524
    trust *= min(0.75 * widest * widest / finest, 1)
    return Level(brightness, finest + flat * (fine - finest), error, trust + flat * (1 - trust))


def from_background(background: Cells, image: Cells) -> Noise:
    """The level and the spectrum of a background, and the slope that the whole image shows."""
    noise = from_noise(background)
    if not is_measurable(image):
        return Noise(noise.variance, spectrum=noise.spectrum)
    at, rise = float(background.means.mean()), with_curve(image, noise.spectrum).rise
    return Noise.from_line(at, noise.variance, rise, image.means, noise.spectrum)


def holds_structure(cells: Cells, noise: Noise) -> bool:
    """Whether cells that should be noise alone are not."""
    return unevenness(cells, noise) > _STRUCTURED


def unevenness(cells: Cells, noise: Noise) -> float:
    """How much coarser the busiest cells are than the quiet ones. For noise alone it is 1."""
    even = cells.divided(noise.relative_variance(cells.means)[:, None])
    quiet, _, busy = even.ranked(0.5, 0.4, 0.1)
    ratios = busy / quiet
    return float(ratios[cells.coarse].mean() / ratios[cells.finest].mean())
