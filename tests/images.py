"""Small images and comparisons that many tests use."""

import numpy as np
from scipy import ndimage

SCHEMES = ["aos", "explicit", "lsas", "lbr"]


def streaks(shape, seed=0):
    """Noisy structure that favours no axis exactly."""
    rng = np.random.default_rng(seed)
    smooth = ndimage.gaussian_filter(rng.normal(size=shape), np.linspace(1, 3, len(shape)))
    return (smooth / (smooth.std() or 1) + rng.normal(0, 0.4, shape)).astype(np.float32)


def error(result, expected, scale=None):
    """The largest difference as a share of the range of `scale`, or else of what was expected."""
    result, expected = np.asarray(result, float), np.asarray(expected, float)
    assert result.shape == expected.shape
    assert np.array_equal(np.isnan(result), np.isnan(expected))
    scale = expected if scale is None else np.asarray(scale, float)
    return np.nanmax(np.abs(result - expected)) / (np.nanmax(scale) - np.nanmin(scale))


def angles(vectors, axis):
    """Degrees between vectors, components first, and an axis."""
    cosine = np.tensordot(axis / np.linalg.norm(axis), vectors, 1)
    return np.degrees(np.arccos(np.minimum(np.abs(cosine), 1)))
