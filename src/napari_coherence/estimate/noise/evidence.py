"""Whether the grain in an image's quietest cells is correlated noise or texture.

Noise is added after the optics, everywhere and whatever the specimen is. So it is even, and
something else stands apart from it. Then either the spectrum shows it, as the finest thing in the
image, or a quiet region does, where there is nothing else. Each sign counts by degrees.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from .cells import Cells
from .model import Noise
from .spectrum import Fit

# Each pair is where a sign starts to count, and where it counts in full.
_APART = 1.3, 1.8  # coarse detail over what the grain explains; chance gives less
_UNEVEN = 0.18, 0.135  # quiet cells over the quietest, as a power of that contrast
_FINEST = 0.68, 0.8  # of the frequencies; sharp edges leave a tail that covers the last third
_PEAKED = 1.08, 1.28  # a mean energy over what its median would give for normal values
_EMPTY = 1.7, 2.5  # see `_emptiness`
_SAME = 4.0, 2.5  # bright parts over dark ones, or the reverse; more is texture in the specimen
_OVER_FLOOR = 0.22, 0.36  # of the frequencies; with fewer, the white floor is the noise

_CHANCE = 1.05  # quiet cells over the quietest, in noise alone
_FAINT = 1e-4  # of the grain's variance; a spectrum has ended where it falls below
_FURTHER = 0.14  # of the frequencies; interpolated noise is peaked too, but leaves no tail
_NORMAL_MEDIAN = 0.455  # of the square of a standard normal value


class Evidence(NamedTuple):
    """Each from 0 to 1."""

    of_noise: float
    of_region: float  # that the quiet cells hold noise alone


def ramp(value: float, ends: tuple[float, float]) -> float:
    """0 up to the first end and 1 from the second, which may be the lower one."""
    return float(np.clip((value - ends[0]) / (ends[1] - ends[0]), 0, 1))


def weigh(cells: Cells, fitted: Fit, curve: Noise) -> Evidence:
    """For cells that are divided by the `curve`'s variance, and the fit to the quiet ones."""
    quietest, quiet, _, busy = cells.ranked(0.06, 0.14, 0.6, 0.2)
    expected = fitted.energies(cells)
    coarser = float(np.var(cells.means) * len(expected) / expected[0])
    # Under even noise, cells that are quiet in half of their coefficients are not so in the rest.
    # But strong structure spills into them, and then a mistake costs little of the image.
    uneven = abs(np.log(quiet / quietest)[cells.middle].mean()) - math.log(_CHANCE)
    possible = min(
        ramp(max(float((busy / expected)[cells.coarse].mean()), coarser), _APART),
        ramp(uneven / math.log(max(coarser / _APART[1], _APART[1])), _UNEVEN),
    )
    # Edges and thin lines give a few large coefficients among many small ones.
    (means,), (medians,) = cells.ranked(0.2), cells.ranked(0.2, average=np.median)
    peaked = ramp((_NORMAL_MEDIAN * means / medians)[cells.fine].mean(), _PEAKED)
    reach = fitted.share_above(fitted.white + _FAINT * fitted.blurred)
    in_spectrum = ramp(reach - _FURTHER * peaked, _FINEST)

    dark, bright = curve.relative_variance(np.quantile(cells.means, [0.05, 0.95]))
    in_region = min(
        ramp(_emptiness(cells, busy / quiet), _EMPTY),
        ramp(max(dark / bright, bright / dark), _SAME),
        ramp(fitted.share_above(max(fitted.white - cells.rounding, 0)), _OVER_FLOOR),
    )
    return Evidence(possible * max(in_spectrum, in_region), possible * in_region)


def _emptiness(cells: Cells, busy_over_quiet: Array) -> float:
    """How far the structure keeps to some places. For a texture that fills the image it is 1.

    Structure that is wider than a cell shows in the means: many of them are then nearly the same.
    """
    means, quarter = np.sort(cells.means), len(cells) // 4
    densest = (means[quarter:] - means[:-quarter]).min() / 0.637  # of a normal deviation
    return float(max(busy_over_quiet[cells.coarse].mean(), means.std() / (densest + 1e-300)))
