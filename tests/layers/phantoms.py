"""Images whose directions are known exactly."""

import numpy as np
from scipy import ndimage
from scipy.linalg import null_space


def unit(vector):
    return np.asarray(vector, float) / np.linalg.norm(vector)


def positions(shape, spacing):
    return np.moveaxis(np.indices(shape), 0, -1) * np.asarray(spacing, float)


def bundle(shape, direction, spacing=None, period=12):
    """Parallel fibres along `direction`, which is physical; in 2-D, stripes."""
    across = positions(shape, 1 if spacing is None else spacing) @ null_space([direction])
    return np.prod(0.5 + 0.5 * np.cos(2 * np.pi * across / period), axis=-1).astype(np.float32)


def noisy(image, level=0.2, seed=0):
    return (image + level * np.random.default_rng(seed).standard_normal(image.shape)).astype("f4")


def degrees_between(vectors, direction):
    """The angle between lines, which have no sign."""
    vectors = np.asarray(vectors, float)
    cosines = np.abs(vectors @ unit(direction)) / np.linalg.norm(vectors, axis=-1)
    return np.degrees(np.arccos(np.minimum(cosines, 1)))


def bars(shape=(12, 48, 64)):
    """Blurred, noisy bars along x with the value 1, and where they are."""
    truth = abs(np.indices(shape)[-2] % 20 - 9) < 3
    return noisy(ndimage.gaussian_filter(1.0 * truth, 1), 0.03), truth
