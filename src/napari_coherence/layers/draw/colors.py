"""The colour of a direction, which is also the colour of its opposite."""

from typing import Any

import numpy as np

_WHITENING = 0.2


def direction_colors(vectors: Any) -> Any:
    """RGB `(3, ...)`, from 0 to 1, of unit vectors `(m, ...)` in a NumPy or Dask array.

    In 3-D x is red, y green and z blue. In 2-D the hue goes once round as the direction turns
    by half a circle, from red along x to cyan along y.
    """
    if len(vectors) == 3:
        colors = np.abs(vectors[::-1])
        return colors / np.maximum(colors.max(axis=0), 1e-6)
    hue = np.arctan2(vectors[0], vectors[1]) * (6 / np.pi)
    return np.stack([np.clip(np.abs((hue + shift) % 6 - 3) - 1, 0, 1) for shift in (0, 4, 2)])


def paler(colors: Any, white: Any = 1) -> Any:
    """Colours with a little white. Pure blue is hard to see on black, and in the shade."""
    return _WHITENING * white + (1 - _WHITENING) * colors
