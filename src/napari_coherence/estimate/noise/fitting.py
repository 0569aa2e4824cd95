"""From cells to a noise model. Where noise and structure cannot be told apart, it errs low."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._typing import Array
from .cells import Cells, order_of
from .model import Noise, along_axes
from .spectrum import Fit, fit, refined

FEWEST_CELLS = 30
_BINS = np.array([*np.arange(1, 12) / 12, 0.96, 0.985])  # bright structure is often rare
_CLIPPED = 0.15  # of the voxels of one brightness
_TRUSTED = 0.4  # of the brightnesses, for a slope
_CLEAR = 0.75  # and for the spectrum alone to decide
_LEAST_CORRELATION = 0.04
_STRUCTURED = 2.0  # see `unevenness`
_PLATEAU = 1.1, 1.6  # the fall of a spectrum up to which it is noise, and from which it is not
# The limits of `_is_noise`. All but the blurs are ratios of energies.
_EVEN, _EVEN_WITH_SPILL = 1.13, 1.3  # quiet cells over the quietest; for noise alone it is 1
_SPECIMEN, _SPILLS = 2.2, 10  # busy cells over quiet ones; strong structure spills into the quiet
_FILTER_BLUR, _TEXTURE_BLUR = 0.66, 0.75  # `Fit.neighbours` for Gaussians of 1.1 and 1.3 voxels
_FLOOR = 0.5  # the white part over the finest detail; a filter leaves less
_VISIBLE = 1.4  # coarse detail over what the noise explains; chance gives less
_GRAINY = 0.6  # the white part over the blurred one; with more, that is faint structure
_SAME = 3  # bright parts over dark ones, or the reverse; with more, the grain is in the specimen

TEXTURE = (
    "The noise could not be told from fine texture, so some or all of it is left. Give its "
    "standard deviation, a background region or a repeat scan."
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
    bins = _by_brightness(cells)
    clipped = np.array([cells.clipped[each].mean() for each in bins])
    limit = max(_CLIPPED, np.quantile(clipped, 0.3))
    whole = cells[np.concatenate([bins[k] for k in np.flatnonzero(clipped <= limit)])]
    # Where photons are so few that most voxels are 0, those zeros are data.
    cells = whole if len(whole) > len(cells) / 2 else cells

    first = with_curve(cells, _quiet_spectrum(whole)[0])
    even = whole.divided(first.relative_variance(whole.means)[:, None])
    spectrum, fitted = _quiet_spectrum(even)
    if spectrum is not None and _is_noise(even, fitted, first):
        noise = with_curve(cells, spectrum)
        is_plain = noise.slope or unevenness(whole, noise) > 1.3
        return noise if is_plain else replace(noise, doubt=GRAIN)
    return with_curve(cells, None)


def from_grain(cells: Cells) -> Noise:
    """The finest grain as noise, whatever it is."""
    if not is_measurable(cells):
        return Noise(doubt=TOO_SMALL if len(cells) else "")
    return with_curve(cells, _quiet_spectrum(cells)[0], is_pure=True)


def from_noise(cells: Cells) -> Noise:
    """The model of cells that hold nothing else."""
    (energies,) = cells.ranked(1)
    spectrum = _unless_white(refined(cells, fit(cells, energies), energies))
    return with_curve(cells, spectrum, is_pure=True)


def _by_brightness(cells: Cells) -> list[Array]:
    edges = [0]
    for edge in (_BINS * len(cells)).astype(int):
        if min(edge - edges[-1], len(cells) - edge) >= 100:
            edges.append(edge)
    return np.split(order_of(cells.means), edges[1:])


def _unless_white(spectrum: Array) -> Array | None:
    lags = [Noise(spectrum=spectrum).correlation(axis) for axis in range(spectrum.ndim)]
    return spectrum if np.abs(lags).max() >= _LEAST_CORRELATION else None


def _quiet_spectrum(cells: Cells) -> tuple[Array | None, Fit]:
    """That of the quietest cells, less what stands above a fit to it."""
    (energies,) = cells.ranked(0.2)
    fitted = fit(cells, energies)
    ceiling = fitted.energies(cells) * np.select([cells.fine, cells.middle], [np.inf, 1.1], 1)
    return _unless_white(refined(cells, fitted, np.minimum(energies, ceiling))), fitted


def _is_noise(cells: Cells, fitted: Fit, curve: Noise) -> bool:
    """Whether the correlation in the quiet cells is that of noise, and not of texture.

    Noise is even: cells that are quiet in half of their coefficients are no quieter in the rest.
    """
    quietest, quiet, _, busy = cells.ranked(0.06, 0.14, 0.6, 0.2)
    expected, blur = fitted.energies(cells), max(fitted.neighbours)
    standing_out = float(np.mean((busy / quiet)[cells.coarse]))
    allowed = _EVEN_WITH_SPILL if standing_out > _SPILLS else _EVEN
    is_uneven = math.exp(np.log(quiet / quietest)[cells.middle].mean()) > allowed
    if is_uneven or blur > _TEXTURE_BLUR:
        return False
    # Noise that passed a filter has no white floor. Something else must be there to see.
    is_filtered = fitted.white / expected[-1] < _FLOOR and blur < _FILTER_BLUR
    of_means = np.var(cells.means) * len(expected) / expected[0]
    if is_filtered and max(np.mean((busy / expected)[cells.coarse]), of_means) > _VISIBLE:
        return True
    # Or it is the same grain in the specimen and in the empty space around it.
    dark, bright = curve.relative_variance(np.quantile(cells.means, [0.05, 0.95]))
    is_same = 1 / _SAME < bright / dark < _SAME
    return standing_out > _SPECIMEN and fitted.white < _GRAINY * fitted.blurred and is_same


def with_curve(cells: Cells, spectrum: Array | None, is_pure: bool = False) -> Noise:
    """Noise of that spectrum, with its variance a straight line in the brightness."""
    unit = Noise(spectrum=spectrum)
    if spectrum is not None:
        cells = cells.divided(along_axes(cells.responses, spectrum).ravel())
    levels = [level_of(cells[each], unit, is_pure) for each in _by_brightness(cells)]
    brightness, variances, errors, trust = np.array(levels).T
    if not trust.any():
        return Noise(doubt=TEXTURE)
    weights = (trust**2 / (errors * variances + 1e-100)) ** 2
    weights, scale = weights / weights.max(), math.sqrt(weights.max())
    centre, mean = (np.average(x, weights=weights) for x in (brightness, trust * variances))
    spread = np.sum(weights * (brightness - centre) ** 2)
    slope = np.sum(weights * (brightness - centre) * trust * variances) / (spread or math.inf)
    if abs(slope) * math.sqrt(spread) * scale <= 3:  # standard errors
        slope = 0
    if trust.mean() < _TRUSTED:  # one brightness may look like noise by chance, but each is a limit
        variance = min(mean, variances.min()) * min(4 * trust.mean() / _TRUSTED, 1)
        return Noise(float(variance), spectrum=spectrum, trust=0, doubt=TEXTURE)
    noise = Noise.from_line(float(centre), float(mean), float(slope), cells.means, spectrum)
    return replace(noise, trust=float(trust.mean()))


def within_histogram(noise: Noise, values: Array) -> Noise:
    """Less noise, if that much would have blurred an edge of the histogram that is sharp.

    Structure as fine as the voxels can have a flat spectrum. But adding Gaussian noise leaves any
    two quantiles at least as far apart as its own. Other noise need not, so clear noise is spared.
    """
    if noise.trust > _CLEAR or len(values) < 2000:
        return noise
    ordered = np.sort(values)
    grey_step = np.diff(np.unique(ordered[:: len(ordered) // 1000])).min(initial=np.ptp(ordered))
    shares = np.array([max(30 / len(ordered), 0.002), 0.06])
    for end in ordered, ordered[::-1]:
        outer, inner = end[(shares * len(end)).astype(int)]
        most = (abs(inner - outer) + grey_step) / np.ptp(ndtri(shares))
        expected = math.sqrt(noise.variance * noise.relative_variance(inner))
        if outer != end[0] and expected > 1.1 * most:  # unless that end is clipped
            noise = Noise(float(most) ** 2 / 2, spectrum=noise.spectrum, trust=0, doubt=TEXTURE)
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
    share = 1 if is_pure else 0.5
    (energies,) = cells.ranked(share)
    activity = cells.energies @ (cells.coarse | cells.middle)
    brightness = float(cells.means[order_of(activity)[: math.ceil(share * len(cells))]].mean())
    chance = math.sqrt(6 / (share * len(cells) * cells.finest.sum()))
    error = math.hypot(chance, 0.03)
    finest, fine = energies[cells.finest].mean(), energies[cells.fine].mean()
    fall = energies[cells.fine & ~cells.finest].mean() / finest
    if is_pure or energies[cells.middle].mean() < (1.1 + 2 * chance) * fine:
        return Level(brightness, fine, error, 1)
    trust = float(np.interp(fall - chance, _PLATEAU, (1, 0)))
    # Structure only widens the differences between neighbours, so their small ones are a limit.
    widest = np.quantile(cells.steps, 0.4) / 0.524
    limit = widest * widest / (2 - 2 * unit.correlation(-1))
    return Level(brightness, finest, error, trust * min(1.5 * limit / finest, 1))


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
