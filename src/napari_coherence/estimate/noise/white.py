"""The noise that differs from voxel to voxel, from the finest detail of an image."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ...core import Progress
from ...execution import Piece, Scan
from ..sampler import Points, sample_scan, values_at

MAD = 1.4826  # a normal distribution's standard deviation over its median deviation


class WhiteNoise(NamedTuple):
    """Each normalised channel's variance where the volume is not flat, and that part's share."""

    variances: Array
    share: float


def white_noise(scan: Scan, progress: Progress) -> WhiteNoise:
    found = sample_scan(scan, _probe, (2,) * len(scan.shape), progress)
    details = found.inland((1,) * len(scan.shape))
    details = details[:, ~np.isnan(details).any(axis=0)]
    return WhiteNoise(np.array([*map(_mean_variance, details)]), found.share if details.size else 0)


def typical_deviation(details: Array) -> float:
    """At the median voxel. Fine structure raises this far less than the mean variance."""
    return MAD * float(np.median(np.abs(details)))


def _mean_variance(details: Array) -> float:
    if not details.size:
        return 0.0
    # Corners and hot voxels are clipped, gently enough to keep noise that varies with the signal.
    ceiling = 3 * np.quantile(np.abs(details), 0.85)
    return float(np.mean(np.minimum(np.abs(details), ceiling) ** 2))


def _probe(piece: Piece, points: Points) -> tuple[Array, float]:
    return second_difference(partial(values_at, piece), points, piece.scan.shape), 0.0


def second_difference(
    values_at: Callable[[tuple[Array, ...]], Array], index: Sequence[Array], shape: Sequence[int]
) -> Array:
    """Along every axis at once. It passes white noise unchanged, and little else."""
    taps = [
        [(np.clip(axis, 1, n - 2) + k, w / math.sqrt(6)) for k, w in ((-1, 1), (0, -2), (1, 1))]
        if n >= 3
        else [(axis, 1.0)]
        for axis, n in zip(index, shape, strict=True)
    ]
    detail = np.zeros(())
    for combination in itertools.product(*taps):
        moved, weights = zip(*combination, strict=True)
        detail = detail + math.prod(weights) * values_at(moved).astype(np.float64)
    return detail
