"""What a run will take, without reading the data."""

import math
from dataclasses import replace

from ..core import SCHEMES, Round, thread_count
from ..core.simd import HAS_WIDE_REGISTERS
from ..estimate.scales import scales_for
from ..execution import Scan, Task, tile
from ..execution.series import check_aspect
from .bridging import bridges, evolution_of, guide_bytes
from .recipe import Recipe
from .rounds import round_task
from .steps import recipe_step

#: How many times the costs below this processor takes. They were measured with AVX-512.
SLOWNESS = 1.0 if HAS_WIDE_REGISTERS else 2.5

_TENSOR_COST = 25  # rough nanoseconds per voxel on one core, to measure and steer
_USUAL_TIME = 12.0  # stands in for an automatic time
_SEARCH_RUNS, _SEARCH_VOXELS = 40, 200_000  # what choosing by the error costs
_BRIDGING_TIME = 27.0
# What the two tensors and the guide cost, in plain tensors.
_BRIDGING_TENSORS = {"fine": 2.5, "coarse": 1.3}
_SERIES_ROUND = 2.0  # the usual time between updates that the search finds for a series
_FOUR_AXES = 2.5  # times the cost of three
_USUAL_SIGMA, _USUAL_RHO = 1.0, 5.0  # stand in for automatic scales


def first_round(scan: Scan, recipe: Recipe) -> tuple[Task, Round]:
    """The recipe's first round, and a task with its halo but without its model."""
    step, interval = recipe.step or recipe_step(recipe, scan.spacing), recipe.update_every
    time = interval if recipe.time is None else min(recipe.time * recipe.strength, interval)
    if "auto" in (recipe.sigma, recipe.rho):
        check_aspect(scan.spacing)
    usual = max(_USUAL_SIGMA, 0.55 * max(scan.spacing))
    sigma = usual if isinstance(recipe.sigma, str) else recipe.sigma
    rho = max(_USUAL_RHO, 2 * usual) if isinstance(recipe.rho, str) else recipe.rho
    if scan.has_time and recipe.is_tuned and isinstance(recipe.rho, str):
        rho, time = 2 * usual, min(time, _SERIES_ROUND)  # halos on four axes decide the cost
    evolution = evolution_of(recipe, scales_for(scan, sigma, rho), None, scan)
    first = Round(max(int(time / step + 1e-6), 1), step)
    task = round_task(scan, evolution, evolution.rounds(first.time, step, first.time)[-1])
    guide = guide_bytes(recipe)
    return replace(task, extra_bytes=task.extra_bytes + guide), first


def seconds_per_voxel(scan: Scan, recipe: Recipe) -> float:
    """Roughly, for a run without its halos and searches."""
    scheme, (_, first) = SCHEMES[recipe.scheme], first_round(scan, recipe)
    usual = _BRIDGING_TIME if bridges(recipe) else _USUAL_TIME
    tensors = (
        _BRIDGING_TENSORS[recipe.guide if len(scan.shape) > 2 else "fine"] if bridges(recipe) else 1
    )
    time = (usual if recipe.time is None else recipe.time) * recipe.strength
    evolution = evolution_of(recipe, scales_for(scan, 0, 0), None, scan)
    steps = evolution.step_count(first) * scan.channels
    a_round = 1e-9 * (tensors * _TENSOR_COST + scheme.cost[0] + steps * scheme.cost[1])
    a_round *= _FOUR_AXES if len(scan.shape) == 4 and not bridges(recipe) else 1
    return SLOWNESS * a_round * math.ceil(time / first.time) / thread_count()


def forecast(scan: Scan, recipe: Recipe) -> tuple[float, int]:
    """Rough seconds for one scan, and bytes of working memory."""
    task, _ = first_round(scan, recipe)
    tiling = tile(scan.shape, task.halo, scan.voxels_at_once(task.extra_bytes))
    searched = _SEARCH_RUNS * min(scan.size, _SEARCH_VOXELS) if recipe.is_tuned else 0
    voxels = tiling.total + searched
    guide = guide_bytes(recipe)
    memory = tiling.largest * scan.bytes_per_voxel(SCHEMES[recipe.scheme].extra_bytes + guide)
    return voxels * seconds_per_voxel(scan, recipe) * (3 if recipe.snr else 1), memory
