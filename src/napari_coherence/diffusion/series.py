"""Diffusion of a series: one time point after the other, or all as one scan."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._typing import AnyArray
from ..core import Progress
from ..execution import Job, Output, Scan, Sink, TimeSeries, load
from .noise_planner import NoisePlanner
from .planner import Plan
from .recipe import Recipe
from .report import settled_recipes
from .run import Outcome, diffuse_scan, diffuse_stages, stored_recipe
from .series_planner import SeriesPlanner, one_by_one

_OF_A_RUN = "recipes", "report", "reports"  # an input's are not handed on
_CHOOSING = 2e7  # voxels: the choice of a time spacing costs what a run on so many does


def joined_for(series: TimeSeries, recipe: Recipe) -> TimeSeries:
    """The series as one scan, if the recipe may diffuse along its time."""
    if recipe.time_spacing is not None and "t" not in series.volume.axes:
        raise ValueError(
            "time_spacing is for a series, and this image has no axis of time; name that axis "
            "(time_axis, or `t` in axes), or leave time_spacing out"
        )
    return series.joined() if recipe.time_spacing is not None and len(series) > 1 else series


def diffusion_job(
    series: TimeSeries, recipe: Recipe, dtype: DTypeLike | None = None, reports: bool = True
) -> Job:
    """The job that filters a series. Time points that stay apart get automatic values of their own.

    Without `reports`, only a tuned recipe makes one, for its warnings.
    """
    volume, series = series.volume, joined_for(series, recipe)
    kept = {key: value for key, value in volume.metadata.items() if key not in _OF_A_RUN}
    like = series.blank(volume.sizes.get("c"), dtype or series.first.result_type, metadata=kept)
    work = partial(_diffuse, recipe, recipe.follows_noise if reports else recipe.is_tuned)
    return Job(series, work, like, lambda notes: run_record(recipe, [x for n in notes for x in n]))


def run_record(given: Recipe, outcomes: list[Outcome]) -> dict[str, Any]:
    """One recipe if all time points agree; else the recipe as given, and each one's as settled."""
    settled, reports = map(list, zip(*outcomes, strict=True))
    record: dict[str, Any] = {"recipe": settled[0]}
    if any(recipe != settled[0] for recipe in settled):
        record = {"recipe": given, "recipes": settled}
    if reports[0] is not None:
        record |= {"reports": reports} if len(reports) > 1 else {"report": reports[0]}
    return record


def describe_time(given: Recipe, metadata: dict[str, Any]) -> str:
    """What an automatic time spacing came to, by the record of the run. Nothing for another."""
    if given.time_spacing != "auto":
        return ""
    if spacing := settled_recipes(metadata)[0].time_spacing:
        return f"Filtered along time too, with a time spacing of {spacing:g}."
    return "Time points were filtered one by one: along time, no gain was found."


def _diffuse(
    recipe: Recipe,
    with_report: bool,
    scan: Scan,
    output: Output,
    sink: Sink | None,
    progress: Progress,
) -> tuple[AnyArray | None, list[Outcome]]:
    """The filtered scan, unless it is in the sink, and how it or each of its parts was made."""
    folder = output if isinstance(output, Path) else None
    if output == "array" or not (scan.is_lazy or folder):
        scan = load(scan, progress)
    if not scan.has_time:
        alone = one_by_one(recipe)
        result, made = diffuse_scan(alone, with_report, NoisePlanner(scan), output, sink, progress)
        return result, [made]

    planners, parts = [SeriesPlanner(scan)], folder and folder / "time points"
    split = _CHOOSING / (scan.size + 1.2 * _CHOOSING) if recipe.time_spacing == "auto" else 0
    rest = progress.part(split, 1)
    if folder and parts and (parts.exists() or stored_recipe(folder)):  # a resumed run has chosen
        is_together = not parts.exists()
    else:
        is_together = planners[0].choose(recipe, progress.part(0, split)) is not None
    if is_together:  # the planner is handed over, so that its patches are freed before the run
        result, made = diffuse_scan(recipe, with_report, planners.pop(), output, sink, rest)
        return result, [made]

    del planners
    results: Any = [None] * (count := scan.shape[0])
    if not (scan.is_lazy or folder):
        results = np.empty((count, scan.channels, *scan.shape[1:]), scan.result_type)
    outcomes = []
    for index in range(count):
        if home := parts and parts / str(index):
            home.mkdir(parents=True, exist_ok=True)
        part, share = replace(scan.time_point(index), stats=None), rest.share(index, count)
        results[index], own = _diffuse(recipe, with_report, part, home or output, None, share)
        outcomes += own
    return (np.stack(results) if isinstance(results, list) else results).swapaxes(0, 1), outcomes


def planned(
    series: TimeSeries, recipe: Recipe, progress: Progress, reports: bool, loads: bool = False
) -> tuple[TimeSeries, list[tuple[Plan, Outcome]]]:
    """The series, joined if it diffuses along time, and a plan for each of its scans."""

    def plan_of(planner: NoisePlanner, given: Recipe, progress: Progress) -> tuple[Plan, Outcome]:
        plan = planner.settle(given, progress)
        report = planner.report(given, plan, progress.part(1, 1)) if reports else None
        return plan, Outcome(plan.recipe, report)

    def read(scan: Scan) -> Scan:
        return load(scan, progress) if loads else scan

    if (joined := joined_for(series, recipe)).is_joined:
        planner, split = SeriesPlanner(read(joined.first)), 0.5 * (recipe.time_spacing == "auto")
        if planner.choose(recipe, progress.part(0, split)):
            return joined, [plan_of(planner, recipe, progress.part(split, 1))]
        progress = progress.part(split, 1)
    alone = one_by_one(recipe)
    return series, series.map(lambda scan, p: plan_of(NoisePlanner(read(scan)), alone, p), progress)


def scale_space_of(
    series: TimeSeries, recipe: Recipe, stages: int, progress: Progress
) -> tuple[AnyArray, list[Outcome]]:
    """Each time point, in memory, at even steps up to its own time; and how it was made."""
    series, found = planned(series, recipe, progress.part(0, 0.2), recipe.follows_noise, True)
    results = []
    for index, (plan, _) in enumerate(found):
        times = np.linspace(0, plan.recipe.time or 0, stages + 1).tolist()
        results.append(diffuse_stages(plan, times, progress.part(0.2, 1).share(index, len(found))))
    return series.stack(results), [outcome for _, outcome in found]
