"""The colour of a direction, which is also the colour of its opposite."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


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


def legend(ndim: int, size: int) -> NDArray[np.uint8]:
    """An RGBA disc with x to the right and y down: in 2-D a ring, in 3-D a ball seen along z."""
    y, x = (np.indices((size, size)) + 0.5) * (2 / size) - 1
    radius = np.hypot(y, x)
    depth = np.minimum(1 - radius, radius - 0.45) if ndim == 2 else 1 - radius
    vectors = np.stack([np.sqrt(np.maximum(1 - radius**2, 0)), y, x][-ndim:])
    channels = [*direction_colors(vectors), np.clip(depth * size / 2, 0, 1)]
    return np.rint(255 * np.stack(channels, axis=-1)).astype(np.uint8)
