"""Diffusion of one scan: whole, at several times, or in a box."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._typing import AnyArray, Array, Box
from ..core import Progress, ThreadPool, trailing
from ..execution import (
    CheckpointedArray,
    Output,
    Sink,
    grow,
    load,
    sealed,
    within,
)
from ..execution.workers import runs_on_cluster
from . import bands, rounds
from .forecast import forecast
from .history import History
from .noise_planner import NoisePlanner
from .planner import Plan
from .recipe import Recipe
from .report import Report

_RECIPE = "recipe.json"
_WORTH_RESUMING = 60  # seconds for a scan
_ROUNDS_SHARE = 0.85  # of a run that ends with bands


class Outcome(NamedTuple):
    """How a scan was filtered."""

    recipe: Recipe
    report: Report | None = None


def diffuse_scan(
    recipe: Recipe,
    with_report: bool,
    planner: NoisePlanner,
    output: Output,
    sink: Sink | None,
    progress: Progress,
) -> tuple[AnyArray | None, Outcome]:
    """The planner's scan filtered, unless that is in the sink, and how it was made."""
    scan, folder = planner.scan, output if isinstance(output, Path) else None
    split = 0.6 if recipe.snr else 0.1
    if folder is not None:
        split = 0.9 if recipe.snr else 0.05
    if recipe.is_tuned:  # the search costs what a run on some millions of voxels does
        split = max(split, min(4e6 / (scan.size + 1e6), 0.9) / (1 + scan.size / 1e7))
    settling, rest = progress.part(0, split), progress.part(split, 1)
    with ThreadPool(progress.pulse) as pool:
        if folder is None:
            plan = planner.settle(recipe, settling, pool=pool)
        else:
            plan = _stored_plan(planner, recipe, folder, sink, settling)
        report = planner.report(recipe, plan, settling.part(1, 1)) if with_report else None
        del planner  # with its patches
        if recipe.snr and sink is not None and not sink.is_whole:
            sink = None  # the search ends in a store, and so must a run that has lost it
        result = _through_stores(plan, folder, sink, rest) if folder else run_plan(plan, rest)
    return result, Outcome(plan.recipe, report)


def run_plan(plan: Plan, progress: Progress) -> AnyArray:
    """The filtered scan, in memory or as a Dask graph."""
    run = partial(rounds.run, plan.scan, plan.evolution, plan.rounds(), block=plan.block)
    if not plan.recipe.has_bands:
        return run(progress)
    state = run(progress.part(0, _ROUNDS_SHARE), as_state=True)
    return bands.finish(plan.scan, state, plan.recipe, None, progress.part(_ROUNDS_SHARE, 1))


def stored_recipe(folder: Path) -> Recipe | None:
    """The settled recipe of the work in a folder."""
    stored = sealed.read(folder / _RECIPE)
    return None if stored is None else Recipe.from_dict(stored)


def _stored_plan(
    planner: NoisePlanner, recipe: Recipe, folder: Path, sink: Sink | None, progress: Progress
) -> Plan:
    """The plan that the stored work followed. Another release might settle the recipe otherwise."""
    if not isinstance(recipe.model, str):  # a function cannot be stored
        return planner.settle(recipe, progress, folder=folder)
    if (stored := stored_recipe(folder)) is not None:
        recipe = stored
    else:
        if sink is not None:
            sink.clear()
        states = [] if recipe.snr else folder.glob("round-*")  # a search's precede the recipe
        for store in folder / "bands", *states:
            CheckpointedArray(store).discard()
    plan = planner.settle(recipe, progress, folder=folder)
    sealed.write(folder / _RECIPE, plan.recipe.to_dict())
    return plan


def _through_stores(
    plan: Plan, folder: Path, sink: Sink | None, progress: Progress
) -> AnyArray | None:
    """The result, or None if it has gone into the sink."""
    scan, done = plan.scan, tuple(plan.rounds())
    history, result = History(scan, plan.evolution, folder), None
    if sink is not None and sink.is_whole:
        pass
    elif sink is not None and (short := _if_short(plan, folder)):
        result = run_plan(replace(short, scan=load(short.scan, progress)), progress)
    elif plan.recipe.has_bands:
        result = _with_bands(plan, history, folder / "bands", sink, progress)
    else:
        split = 1 - 1 / max(len(done), 1)
        last = history.last_round(done, progress.part(0, split)) if done and sink else None
        if last is None or not rounds.into_sink(sink, scan, *last, progress.part(split, 1)):
            result = history.result(done, progress)
            history.keep_only({done})
            return result
    history.keep_only(set())
    return result


def _if_short(plan: Plan, folder: Path) -> Plan | None:
    """The plan for running in memory, if the budget holds that and a kill would lose little."""
    scan = plan.scan
    if runs_on_cluster(scan) or any(folder.glob("round-*")):
        return None
    copies = 2 if plan.recipe.has_bands else 1
    results = copies * scan.values.size * np.dtype(scan.result_type).itemsize
    held = results + sum(array.nbytes for array in scan.arrays.values())
    if held > scan.memory / 4 or forecast(scan, plan.recipe)[0] > _WORTH_RESUMING:
        return None
    return replace(plan, scan=replace(scan, memory=scan.memory - held), block=None)


def _with_bands(
    plan: Plan, history: History, folder: Path, sink: Sink | None, progress: Progress
) -> AnyArray | None:
    scan, done, last = plan.scan, tuple(plan.rounds()), CheckpointedArray(folder)
    if not last.is_whole:
        state = history.state(done, progress.part(0, _ROUNDS_SHARE))
        history.keep_only({done})
        step, rest = bands.last_step(scan, state, plan.recipe), progress.part(_ROUNDS_SHARE, 1)
        if not last.is_begun and rounds.into_sink(sink, scan, *step, rest):
            return None
        last.compute(*step, rest)
    return rounds.restore(scan, last.as_dask())


def lazy_part(plan: Plan, box: Box) -> tuple[AnyArray, Box]:
    """The lazy result for a box with all that bears on it, and where that lies."""
    halos = [plan.evolution.halo(round) for round in plan.rounds()]
    if plan.recipe.has_bands:
        halos.append(bands.halo(plan.scan))
    halo = np.sum([(0,) * len(box), *halos], axis=0)
    outer = grow(box, tuple(halo.tolist()), plan.scan.shape)
    return run_plan(plan.within(outer), Progress()), outer


def diffuse_stages(plan: Plan, times: Sequence[float], progress: Progress) -> AnyArray:
    """The filtered scan at each time, on a new first axis, from one run."""
    scan, last = plan.scan, max(*times, 1e-300)
    history = History(scan, plan.evolution)
    results: Any = [None] * len(times)
    if not scan.is_lazy:
        results = np.empty((len(times), *scan.values.shape), scan.result_type)
    for index in np.argsort(times):
        done, share = tuple(plan.rounds(times[index])), progress.part(0, times[index] / last)
        if done and plan.recipe.has_bands:
            recipe = bands.scaled(plan.recipe, times[index] / last)
            state = history.state(done, share)
            results[index] = bands.finish(scan, state, recipe, None, share.part(1, 1))
        else:
            results[index] = rounds.chunked_like(scan, history.result(done, share))
    progress(1)
    return np.stack(results) if scan.is_lazy else results


def glance_halo(plan: Plan) -> tuple[int, ...]:
    """The surroundings that give a box to within about 1% of the range."""
    halo = np.array(plan.evolution.glance_halo(plan.recipe.time or 0))
    if plan.recipe.has_bands:
        halo += np.array(bands.halo(plan.scan)) // 3
    return tuple(halo.tolist())


def diffuse_box(
    plan: Plan, box: Box, progress: Progress, halo: tuple[int, ...] | None = None
) -> Array:
    """A box of the filtered scan, from its `glance_halo` or other surroundings."""
    outer = grow(box, halo or glance_halo(plan), plan.scan.shape)
    part = plan.within(outer)
    result = run_plan(replace(part, scan=load(part.scan, progress)), progress)
    return np.array(result[trailing(within(box, outer))])
