"""An image's grey values as the brightness of its colours."""

from typing import NamedTuple, Self

import numpy as np

from ..._typing import Array
from ...execution import Scan
from ..files import sampled_values

_BLACK, _WHITE = 0.01, 0.995  # quantiles, so that a few outliers do not decide
_MEDIAN_LIGHT = 0.1  # dark enough for a background, while all that stands out of it can be seen
_LEAST_GAMMA = 0.5


class Ramp(NamedTuple):
    """From the grey value that is `black` to the one that is `white`, which may be the lower."""

    black: float
    white: float
    gamma: float

    @classmethod
    def of_channels(cls, scan: Scan, is_dark: bool) -> list[Self]:
        """One for each channel. Dark material is shown bright."""
        ramps, sign = [], -1 if is_dark else 1
        for channel in range(scan.channels):
            sample = sign * sampled_values(scan.values[channel], rgb=False).astype(float)
            shares = _BLACK, 0.5, _WHITE, 1
            black, median, white, top = np.quantile(sample if sample.size else [0], shares)
            if white - median < 2 * (median - black) or white == median:
                white = top  # the material is so sparse that this was the background's noise
            white = white if white > black else black + max(abs(black), 1)
            light = np.clip((median - black) / (white - black), 1e-6, _MEDIAN_LIGHT)
            gamma = max(np.log(_MEDIAN_LIGHT) / np.log(light), _LEAST_GAMMA)
            ramps.append(cls(float(sign * black), float(sign * white), float(gamma)))
        return ramps

    def light(self, values: Array) -> Array:
        """From 0 to 1."""
        shares = (values - np.float64(self.black)) / (self.white - self.black)
        return np.nan_to_num(np.clip(shares, 0, 1)).astype(np.float32) ** self.gamma
