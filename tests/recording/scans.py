"""Small scans whose material and direction are known."""

import numpy as np
from scipy import ndimage


def bars(width=5, angle=0, shape=(96, 96), period=24):
    """The mask of parallel bars, at an azimuth in degrees."""
    y, x = np.indices(shape)
    across = y * np.cos(np.radians(angle)) - x * np.sin(np.radians(angle))
    return (across + period / 2) % period < width


def scan_of(mask, seed=0, noise=3, contrast=100):
    blurred = ndimage.gaussian_filter(contrast * 1.0 * mask, 0.7) + 50
    return np.random.default_rng(seed).normal(blurred, noise).astype(np.float32)


def rods(shape=(24, 40, 56)):
    """The mask of four rods along x, of which one passes through the middle."""
    z, y, _ = np.indices(shape)
    places = (12, 20), (5, 7), (18, 33), (6, 31)
    return np.any([np.hypot(z - a, y - b) < 3 for a, b in places], axis=0)
