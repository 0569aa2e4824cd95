"""Diffusion of a series, and of one frame: whole, at several times, or in a box."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._atomic import write_text
from .._typing import AnyArray, Array, Box
from ..core.grid import trailing
from ..core.progress import Progress
from ..core.threads import ThreadPool
from ..execution import Frame, Job, Output, TimeSeries, load
from ..execution.tiling import grow, within
from . import rounds
from .history import History
from .planner import Plan, Planner
from .recipe import Recipe


def diffusion_job(series: TimeSeries, recipe: Recipe, dtype: DTypeLike | None = None) -> Job:
    """The job that filters each time point, with automatic values of its own."""
    volume = series.volume
    kept = {key: value for key, value in volume.metadata.items() if key != "recipes"}
    like = series.blank(volume.sizes.get("c"), dtype or series.first.result_type, metadata=kept)
    return Job(series, partial(diffuse_frame, recipe), like, partial(recipe_record, recipe))


def recipe_record(given: Recipe, settled: list[Recipe]) -> dict[str, Any]:
    """One recipe if all time points agree; else the recipe as given, and each one's as settled."""
    if all(recipe == settled[0] for recipe in settled):
        return {"recipe": settled[0]}
    return {"recipe": given, "recipes": settled}


def diffuse_frame(
    recipe: Recipe, frame: Frame, output: Output, progress: Progress
) -> tuple[AnyArray, Recipe]:
    """The filtered frame, and the settled recipe."""
    if isinstance(output, Path):
        return _through_stores(recipe, frame, output, progress)
    if output == "array" or not frame.is_lazy:
        frame = load(frame, progress)
    split = 0.6 if recipe.snr else 0.1
    with ThreadPool(progress.pulse) as pool:
        plan = Planner(frame).settle(recipe, progress.part(0, split), pool=pool)
        rest = progress.part(split, 1)
        return rounds.run(plan.frame, plan.evolution, plan.rounds(), rest, plan.block), plan.recipe


def _through_stores(
    recipe: Recipe, frame: Frame, folder: Path, progress: Progress
) -> tuple[AnyArray, Recipe]:
    saved, split = folder / "recipe.json", 0.9 if recipe.snr else 0.05
    is_storable = isinstance(recipe.model, str)
    if is_storable and saved.exists():
        recipe = Recipe.load(saved)
    plan = Planner(frame).settle(recipe, progress.part(0, split), folder=folder)
    if is_storable:
        write_text(saved, plan.recipe.to_json())
    history, done = History(plan.frame, plan.evolution, folder), tuple(plan.rounds())
    result = history.result(done, progress.part(split, 1))
    history.keep_only({done})
    return result, plan.recipe


def diffuse_stages(plan: Plan, times: Sequence[float], progress: Progress) -> AnyArray:
    """The filtered frame at each time, on a new first axis, from one run."""
    frame, last = plan.frame, max(*times, 1e-300)
    history = History(frame, plan.evolution)
    results: Any = [None] * len(times)
    if not frame.is_lazy:
        results = np.empty((len(times), *frame.values.shape), frame.result_type)
    for index in np.argsort(times):
        done, share = tuple(plan.rounds(times[index])), progress.part(0, times[index] / last)
        results[index] = rounds.chunked_like(frame, history.result(done, share))
    progress(1)
    return np.stack(results) if frame.is_lazy else results


def scale_space_of(
    series: TimeSeries, recipe: Recipe, stages: int, progress: Progress
) -> tuple[AnyArray, list[Recipe]]:
    """Each time point, in memory, at even steps up to its own time; and its settled recipe."""
    settled = []

    def work(frame: Frame, progress: Progress) -> AnyArray:
        plan = Planner(load(frame, progress)).settle(recipe, progress.part(0, 0.2))
        settled.append(plan.recipe)
        times = np.linspace(0, plan.recipe.time or 0, stages + 1).tolist()
        return diffuse_stages(plan, times, progress.part(0.2, 1))

    return series.stack(series.map(work, progress)), settled


def diffuse_box(plan: Plan, box: Box, progress: Progress) -> Array:
    """A box of the filtered frame, to within about 1% of the range, from its surroundings."""
    outer = grow(box, plan.evolution.glance_halo(plan.recipe.time or 0), plan.frame.shape)
    around = load(plan.frame.crop(outer), progress)
    result = rounds.run(around, plan.evolution, plan.rounds(), progress)
    return np.array(result[trailing(within(box, outer))])
