"""The spectrum of correlated noise, from the mean energies of cells."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy  # which loads `optimize` only when it is used

from ..._typing import Array
from .cells import Cells
from .model import FREQUENCIES, along_axes

_TAPS = np.arange(-8, 9)
_WAVES = np.cos(np.outer(FREQUENCIES, _TAPS))


class Fit(NamedTuple):
    """White noise plus white noise under a Gaussian blur, as variances."""

    white: float
    blurred: float
    neighbours: tuple[float, ...]  # each axis' second weight over its first; below 0 it sharpens

    def lines(self) -> list[Array]:
        """The blurred part's spectrum along each axis."""
        powers = [np.square(_WAVES @ float(each) ** (_TAPS * _TAPS)) for each in self.neighbours]
        return [power / power.mean() for power in powers]

    def grain(self) -> Array:
        """The blurred part's spectrum."""
        return np.asarray(self.blurred * functools.reduce(np.multiply.outer, self.lines()))

    def share_above(self, floor: float) -> float:
        """That of the frequencies at which the blurred part is stronger than a white floor."""
        grain = self.grain()
        return float(np.mean(grain / (grain + floor + 1e-300)))

    def energies(self, cells: Cells) -> Array:
        """What it gives each coefficient of a cell."""
        factors = map(np.matmul, cells.responses, self.lines())
        return np.ravel(self.white + self.blurred * functools.reduce(np.multiply.outer, factors))


def fit(cells: Cells, energies: Array) -> Fit:
    """The fit to all but the coarse coefficients. Structure only adds, so it may lie below some."""
    used, ndim = cells.middle | cells.fine, len(cells.shape)
    level = float(energies[cells.fine].mean()) + 1e-300
    logs = np.log(np.maximum(energies[used] / level, 1e-9))

    def excess(p: Array) -> Array:
        over = logs - np.log(Fit(p[0], math.exp(p[1]), tuple(p[2:])).energies(cells)[used])
        return np.where(over > 0, 0.2 * np.sqrt(np.log1p(np.square(over / 0.2))), over)

    bounds = [0, -9] + [-0.3] * ndim, [2, 25] + [0.9] * ndim
    p = scipy.optimize.least_squares(excess, [0.3, 0] + [0.3] * ndim, bounds=bounds, max_nfev=30).x
    neighbours = np.where(np.greater(cells.shape, 1), p[2:], 0)
    return Fit(p[0] * level, math.exp(p[1]) * level, tuple(neighbours))


def refined(cells: Cells, start: Fit, energies: Array) -> Array:
    """A spectrum of mean 1 that gives these energies, by Richardson–Lucy steps from a fit.

    The fit alone would miss what is not a product over the axes, such as the ramp filter of CT.
    """
    spectrum = start.white + start.grain()
    wanted = energies.reshape(cells.shape).copy()
    wanted.flat[0] = start.energies(cells)[0]  # a cell's mean is never noise alone
    backwards = [each.T for each in cells.responses]
    for _ in range(30):
        spectrum *= along_axes(backwards, wanted / along_axes(cells.responses, spectrum))
    return np.asarray(spectrum / spectrum.mean())
