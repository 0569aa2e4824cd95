"""Giving back what diffusion along time has taken from a single time point.

A brief event stands out from the noise of its own time point, but not in a tensor that averages
over several. So it ends up in what was removed, which should be noise alone.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._typing import Array
from ..core import kernels_for
from ..estimate.noise.model import FREQUENCIES, Noise

_CLEAR = 5.0  # deviations of the smoothed noise
_EASED = 2.0  # the most that the threshold is divided by
_RAMP = 0.85, 1.15  # of the threshold: where a flash begins to count, and where it counts in full

#: That of unsmoothed noise at some voxels, if they had some values.
Threshold = Callable[[tuple[Array, ...], Array], Array]


def automatic_threshold(noise: Noise, width: float, spacing: tuple[float, ...]) -> float:
    """More where a Gaussian of that width leaves more of the noise than if it were white."""
    if noise.spectrum is None:
        return _CLEAR
    squares = sum(np.ix_(*[(width * FREQUENCIES / side) ** 2 for side in spacing]))
    ratio = np.average(noise.spectrum.mean(axis=0), weights=np.exp(-squares) + 1e-300)
    return round(_CLEAR * max(float(ratio), 1) ** 0.5, 2)


def _variances_left(length: int, width: float) -> Array:
    """Of white noise, by a Gaussian along an axis. The mirror at its ends repeats the noise."""
    (half,), places = kernels_for([width]), np.arange(length)
    weights = np.r_[half[:0:-1], half]
    sources = sliding_window_view(np.pad(places, len(half) - 1, "symmetric"), len(weights))
    return np.asarray((sources[:, :, None] == sources[:, None]) @ weights @ weights)


class Flashes:
    """For time points of one shape, and Gaussians each twice as wide as the one before."""

    def __init__(self, shape: tuple[int, ...], widths: Array) -> None:
        """`widths` has a row for each Gaussian, in voxels along each axis."""
        self._left = [list(map(_variances_left, shape, row)) for row in widths]

    def give_back(
        self,
        result: Array,
        removed: Array,
        brief: Array,
        shares: Array | None,
        threshold: Threshold,
        least: float,
    ) -> None:
        """Add them to the `result` for one time point.

        `removed` is what that lacks, as it is and under each Gaussian. `brief` is the same for the
        results beside it, and `shares` for its open voxels. `threshold` is never below `least`.
        """
        flashes = np.zeros_like(result)
        for level, axes in reversed(list(enumerate(self._left, 1))):
            if level > 1:  # the finest only refines: a lone noisy pixel is no flash
                lowest = _RAMP[0] * least * math.prod(axis.min() for axis in axes) ** 0.5
                at, most = np.nonzero(np.abs(removed[level]) > lowest / _EASED), 1
            left = math.prod(axis[index] for axis, index in zip(axes, at, strict=True))
            left = left if shares is None else left / shares[level][at]
            seen, finer = removed[level][at], removed[level - 1][at]
            limit = left**0.5 * threshold(at, result[at] + np.maximum(seen, 0))
            # Where the filter has kept a part of a clear flash, the rest needs less evidence.
            eased = np.fmin(np.fmax(brief[level][at] * np.sign(seen) / limit, 1), _EASED)
            most = np.minimum(np.interp(eased * np.abs(seen) / limit, _RAMP, (0, 1)), most)
            # With less noise than `removed` itself, and nearly the same peak.
            estimate = finer if level == 1 else (4 * finer - seen) / 3
            flashes[at] += most * (estimate - flashes[at])
        result += flashes
