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
_APART = 1.2, 1.55  # coarse detail over what the grain explains; chance gives less
_SPILL = 5  # quiet cells that are r times uneven need structure r⁵ times as strong to explain it
_FINEST = 0.68, 0.8  # of the frequencies; sharp edges leave a tail that covers the last third
_FAINT = 1e-4  # of the grain's variance; a spectrum has ended where it falls below
_EMPTY = 1.7, 2.5  # see `_emptiness`
_SAME = 4.0, 2.5  # bright parts over dark ones, or the reverse; more is texture in the specimen
_OVER_FLOOR = 0.22, 0.36  # of the frequencies; with fewer, the white floor is the noise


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
    # Under even noise, cells that are quiet in half of their coefficients are not so in the rest.
    uneven = max(np.log(quiet / quietest)[cells.middle].mean(), 0)
    of_means = np.var(cells.means) * len(expected) / expected[0]
    contrast = max(np.mean((busy / expected)[cells.coarse]), of_means)
    apart = ramp(contrast * math.exp(-_SPILL * uneven), _APART)

    floor = max(fitted.white - cells.rounding, 0)
    in_spectrum = ramp(fitted.share_above(fitted.white + _FAINT * fitted.blurred), _FINEST)
    dark, bright = curve.relative_variance(np.quantile(cells.means, [0.05, 0.95]))
    in_region = min(
        ramp(_emptiness(cells, busy / quiet), _EMPTY),
        ramp(max(dark / bright, bright / dark), _SAME),
        ramp(fitted.share_above(floor), _OVER_FLOOR),
    )
    return Evidence(apart * max(in_spectrum, in_region), apart * in_region)


def _emptiness(cells: Cells, busy_over_quiet: Array) -> float:
    """How far the structure keeps to some places. For a texture that fills the image it is 1.

    Structure that is wider than a cell shows in the means: many of them are then nearly the same.
    """
    means, quarter = np.sort(cells.means), len(cells) // 4
    densest = (means[quarter:] - means[:-quarter]).min() / 0.637  # of a normal deviation
    return float(max(busy_over_quiet[cells.coarse].mean(), means.std() / (densest + 1e-300)))
