"""A first look at a filter within a tenth of a second: a small part, with thin surroundings."""

from dataclasses import replace

import numpy as np

from .._typing import Array, Box
from ..core import Progress
from ..execution import Scan, grow, load, shape_of, size_of, within
from .forecast import SLOWNESS, seconds_per_voxel
from .planner import Plan, Planner
from .recipe import Recipe
from .run import diffuse_box, glance_halo

_SECONDS = 0.05
_REACH = 4  # finest voxel sides around the box
_SAMPLE = 60_000 / SLOWNESS  # voxels, that stand in for the whole volume


def draft(
    scan: Scan, given: Plan | Recipe, box: Box, progress: Progress
) -> tuple[Box, Array] | None:
    """The middle of a box, and roughly its filtered values. None if the exact ones come as soon.

    Without a plan, the automatic values come from the box, by rules that need no noise model.
    """
    halo = tuple(max(round(_REACH / side), 1) for side in scan.spacing)
    if isinstance(given, Plan):
        recipe, exact = given.recipe, grow(box, glance_halo(given), scan.shape)
        if size_of(exact) * seconds_per_voxel(scan, recipe) < 2 * _SECONDS:
            return None
    else:
        sample = scan.crop(grow(_middle(box, halo, _SAMPLE), halo, scan.shape))
        recipe = Planner(load(sample, progress)).settle(_by_rules(given), progress).recipe
    middle = _middle(box, halo, _SECONDS / max(seconds_per_voxel(scan, recipe), 1e-9))
    if isinstance(given, Plan):
        return middle, diffuse_box(given, middle, progress, halo)
    outer = grow(middle, halo, scan.shape)
    plan = Planner(load(scan.crop(outer), progress)).settle(recipe, progress)
    return middle, diffuse_box(plan, within(middle, outer), progress, halo)


def _by_rules(recipe: Recipe) -> Recipe:
    weights = "noise" if recipe.channel_weights == "local" else recipe.channel_weights
    plain = replace(recipe, noise=None, noise_slope=None, noise_range=None, channel_weights=weights)
    return replace(plain, tuning="rules", snr=None)


def _middle(box: Box, halo: tuple[int, ...], voxels: float) -> Box:
    """The largest part around the centre that has at most so many voxels with its halo."""
    sides = np.array(shape_of(box))
    kept = sides
    while np.prod(kept + 2 * np.array(halo)) > voxels and kept.max() > 16:
        kept = np.minimum(kept, int(0.95 * kept.max()))
    starts = [side.start for side in box] + (sides - kept) // 2
    return tuple(slice(a, a + n) for a, n in zip(starts.tolist(), kept.tolist(), strict=True))
