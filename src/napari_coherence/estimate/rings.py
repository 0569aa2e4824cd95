"""The rings that a CT detector's offsets leave around the axis of rotation."""

import numpy as np
from scipy import ndimage

from .._typing import Array
from ..execution import whole
from .offsets import detail
from .sampler.boxes import centred

_SLICES, _SIDE = 4, 384  # of the crops that are looked at
_SECTORS, _AGREEING = 15, 13  # a ring has one sign in nearly all; by chance 1 radius in 135 has
_FEWEST_RINGS = 8, 0.15  # a number, and a share of the radii. A lattice gives up to 0.1


def shows_rings(planes: Array, middle: Array) -> bool:
    """Around the `middle` of the image, which is given in the planes' own indices."""
    shape = planes.shape[1:]
    crop = centred([n // 2 for n in shape], [min(n, _SIDE) for n in shape], whole(shape))
    planes, middle = (
        planes[:: -(-len(planes) // _SLICES), *crop],
        middle - [side.start for side in crop],
    )
    if not (steps := np.abs(np.diff(planes))[~np.isnan(np.diff(planes))]).size or not np.median(
        steps
    ):
        return False
    filled = np.where(np.isnan(planes), np.nanmedian(planes), planes)
    return any(_has_rings(filled, middle + shift) for shift in (0, 0.5))


def _has_rings(planes: Array, middle: Array) -> bool:
    """Whether the fine detail has the same sign all round the `middle`, at many radii."""
    y, x = np.ogrid[: planes.shape[1], : planes.shape[2]]
    y, x = y - middle[0], x - middle[1]
    count = min(planes.shape[1:]) // 2
    radii = np.minimum(np.rint(np.hypot(y, x)).astype(int), count)
    sectors = (np.arctan2(y, x) / (2 * np.pi) * _SECTORS // 1).astype(int) % _SECTORS
    bins, rings = (radii * _SECTORS + sectors).ravel(), []
    sizes = np.maximum(np.bincount(bins, minlength=(count + 1) * _SECTORS), 1)
    for plane in planes:
        signs = np.sign(plane - ndimage.uniform_filter(plane, 5))
        means = np.bincount(bins, signs.ravel(), len(sizes)) / sizes
        votes = np.sign(detail(means.reshape(-1, _SECTORS)[_SECTORS // 2 : count].T)).sum(axis=0)
        agreed = np.sign(votes) * (np.abs(votes) >= 2 * _AGREEING - _SECTORS)
        rings.append(np.sum((np.diff(agreed, prepend=0) != 0) & (agreed != 0)))
    return bool(np.mean(rings) >= max(_FEWEST_RINGS[0], _FEWEST_RINGS[1] * count))
