"""Labelled cells, each with fibres of its own direction, thickness, brightness and noise."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree


class Cells(NamedTuple):
    """The truth has a row for each label from 1 on."""

    image: np.ndarray
    labels: np.ndarray
    directions: np.ndarray
    fractions: np.ndarray  # 0 for a cell that holds only noise


def cubes(shape, side):
    """Labels that fill the shape."""
    places = [(np.arange(n) // side).astype(np.int32) for n in shape]
    return 1 + np.ravel_multi_index(np.ix_(*places), [line[-1] + 1 for line in places])


def voronoi(shape, count, seed=0, gap=1.5):
    """Labels around random centres, with a `gap` of background between them."""
    centres = np.random.default_rng(seed).uniform(0, shape, (count, len(shape)))
    voxels = np.indices(shape, np.float32).reshape(len(shape), -1).T
    distances, nearest = KDTree(centres).query(voxels, 2)
    return ((1 + nearest[:, 0]) * (np.diff(distances)[:, 0] > gap)).reshape(shape).astype(np.int32)


def cells(labels, seed=0, cytoplasm=0.0, radii=(1, 2.5), noise=(0.05, 0.3), blur=0.7):
    """Fibres that differ tenfold in brightness between cells. Every tenth cell has none.

    They stand on a `cytoplasm`. That and the `noise` are shares of their brightness.
    """
    rng, count, m = np.random.default_rng(seed), labels.max() + 1, labels.ndim
    frames = np.linalg.qr(rng.normal(size=(count, m, m)))[0].astype(np.float32)
    radius, brightness = rng.uniform(*radii, count), 10 ** rng.uniform(-0.5, 0.5, count)
    period = radius * rng.uniform(*{2: (6, 9), 3: (4.5, 6)}[m], count)
    places, squares = np.indices(labels.shape, np.float32), 0
    for across in range(1, m):
        along = sum(places[axis] * frames[labels, axis, across] for axis in range(m))
        squares = squares + (along % period[labels] - period[labels] / 2) ** 2
    cover = np.clip(radius[labels] + 0.5 - np.sqrt(squares), 0, 1) * (labels % 10 > 0)
    image = ndimage.gaussian_filter(brightness[labels] * (cover + cytoplasm * (labels > 0)), blur)
    deviations = brightness * rng.uniform(*noise, count)
    deviations[0] = np.median(deviations)
    image += deviations[labels] * rng.normal(size=labels.shape)
    sizes = np.maximum(np.bincount(labels.ravel()), 1)
    fractions = np.bincount(labels.ravel(), cover.ravel()) / sizes
    return Cells(image.astype(np.float32), labels, frames[1:, :, 0], fractions[1:])
