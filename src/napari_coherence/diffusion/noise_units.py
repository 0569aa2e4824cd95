"""A recipe's noise settings in the kernels' units."""

import numpy as np

from ..estimate.noise.places import Pairs
from ..execution import Scan
from .recipe import Recipe


def normalised_noise(recipe: Recipe, scan: Scan) -> tuple[Pairs, Pairs]:
    """A settled recipe's `Scales.curves` and `Scales.ranges`; 0 for what it leaves out."""
    scaling, curves, ranges = scan.scaling, *np.zeros((2, scan.channels, 2))
    with np.errstate(over="ignore"):
        if recipe.noise_reference is not None and not isinstance(recipe.noise_slope, str | None):
            curves[:, 0] = np.multiply(recipe.noise_slope, scaling.scale)
            curves[:, 1] = np.divide(recipe.noise_reference, scaling.scale)
            curves[:, 1] -= np.divide(scaling.offsets, scaling.scale)
        if isinstance(recipe.noise_range, tuple):
            ranges[:] = np.reshape(recipe.noise_range, (-1, 2)) / scaling.scale
    first, second = (tuple(map(tuple, x.clip(-1e15, 1e15).tolist())) for x in (curves, ranges))
    return first, second
