"""What a run will take, without reading the data."""

import math

from ..analysis.scales import scales_for
from ..core.evolution import Evolution, Round
from ..core.schemes import SCHEMES
from ..core.threads import thread_count
from ..execution import Frame, Task, tile
from .recipe import Recipe
from .rounds import round_task
from .steps import recipe_step

_TENSOR_COST = 25  # rough nanoseconds per voxel on one core, to measure and steer
_USUAL_TIME = 12.0  # stands in for an automatic time


def first_round(frame: Frame, recipe: Recipe) -> tuple[Task, Round]:
    """The recipe's first round, and a task with its halo but without its model."""
    step, interval = recipe.step or recipe_step(recipe, frame.spacing), recipe.update_every
    time = interval if recipe.time is None else min(recipe.time * recipe.strength, interval)
    scales = scales_for(frame, recipe.sigma, recipe.rho)
    evolution = Evolution(scales, None, recipe.scheme, 0, recipe.feedback)
    first = Round(max(int(time / step + 1e-6), 1), step)
    return round_task(frame, evolution, first), first


def forecast(frame: Frame, recipe: Recipe) -> tuple[float, int]:
    """Rough seconds for one frame, and bytes of working memory."""
    scheme, (task, first) = SCHEMES[recipe.scheme], first_round(frame, recipe)
    time = (_USUAL_TIME if recipe.time is None else recipe.time) * recipe.strength
    tiling = tile(frame.shape, task.halo, frame.voxels_at_once(task.extra_bytes))
    steps = first.steps * frame.channels * (2 if recipe.feedback else 1)
    a_round = 1e-9 * tiling.total * (_TENSOR_COST + scheme.cost[0] + steps * scheme.cost[1])
    seconds = a_round * math.ceil(time / first.time) / thread_count()
    memory = tiling.largest * frame.bytes_per_voxel(scheme.extra_bytes)
    return seconds * (3 if recipe.snr else 1), memory
