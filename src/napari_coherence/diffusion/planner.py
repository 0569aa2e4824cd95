"""From a recipe to a plan: every automatic value settled once, from the whole input."""

import contextlib
import math
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from .._typing import Box
from ..core import MODELS, SCHEMES, Block, Evolution, Progress, Round, Scales, ThreadPool
from ..core.elementary import TINY
from ..core.models import Model
from ..core.steering import Formula, UserFunction
from ..estimate.scales import filter_scales, given_scales, scales_for
from ..estimate.survey import Survey
from ..estimate.tensors import TensorSample, sample_tensor
from ..execution import Piece, Scan, load
from . import automatic
from .bridging import bridges, evolution_of, sampled_scales, with_room_for_guide
from .history import History
from .recipe import Recipe
from .rounds import fits_one_block
from .steps import check_step_count, recipe_step, warn_of_rough_tensor

LONGEST_SEARCH = 100.0  # the time up to which `snr` looks when no time is given
_NOISE_RHO = 2.0  # over less, the smallest eigenvalue says little about the noise
_KEPT_SAMPLES = 8


@dataclass(frozen=True)
class Plan:
    """A recipe with its automatic values filled in, and the same in the kernels' terms."""

    recipe: Recipe
    evolution: Evolution
    scan: Scan
    block: Block | None = None  # of the whole scan, perhaps with its first tensor

    def rounds(self, time: float | None = None) -> list[Round]:
        """The rounds up to the recipe's time, or up to another."""
        time = self.recipe.time if time is None else time
        assert time is not None
        assert self.recipe.step is not None
        check_step_count(time, self.recipe.step)
        return self.evolution.rounds(time, self.recipe.step, self.recipe.update_every)

    def within(self, box: Box) -> "Plan":
        """The same for a part of its scan."""
        return Plan(self.recipe, self.evolution.within(box), self.scan.crop(box))


def check_recipe(recipe: Recipe, scan: Scan) -> float:
    """Refuse what can be refused without reading the data, and return the step."""
    _, rhos = given_scales(scan, recipe.sigma, recipe.rho)
    weights, channels = recipe.channel_weights, scan.channels
    if isinstance(weights, float | tuple) and (np.size(weights) != channels or not np.any(weights)):
        raise ValueError(
            f"channel_weights needs one number for each of {channels} channels, not all 0; "
            f"got {weights}"
        )
    step = recipe_step(recipe, scan.spacing)
    check_step_count((recipe.time or 0) * recipe.strength, step)
    if rhos is not None:
        warn_of_rough_tensor(recipe, rhos, scan.spacing)
    return step


class Planner:
    """Settles recipes for one scan, and remembers the statistics that it took."""

    def __init__(self, scan: Scan) -> None:
        self.scan, self.survey = scan, Survey(scan)
        self._samples: dict[tuple[Scales, bool], TensorSample] = {}

    def settle(
        self,
        recipe: Recipe,
        progress: Progress,
        pool: ThreadPool | None = None,
        folder: Path | None = None,
    ) -> Plan:
        """The plan. With a `pool`, it keeps its block where that saves measuring a tensor twice.

        A search for the `snr` stop that does not fit in memory goes through stores in `folder`.
        """
        step, scheme = check_recipe(recipe, self.scan), SCHEMES[recipe.scheme]
        split = 0.1 if recipe.snr else 1
        needs_material = bridges(recipe) or "auto" in (recipe.sigma, recipe.rho)
        self._read(progress.part(0, 0.25 * split), needs_material)
        searching, progress = progress.part(split, 1), progress.part(0.25 * split, split)
        recipe = replace(recipe, stepping="chebyshev" if recipe.is_chebyshev else "plain")
        keeps_range = scheme.keeps_range and not recipe.is_chebyshev
        scan, block = self.scan.clipped() if keeps_range else self.scan, None
        scan = with_room_for_guide(scan, recipe)
        if pool and not (scheme.on_cells or recipe.snr) and fits_one_block(scan, recipe.scheme):
            block = Piece.of(scan, pool).block()
        if recipe.channel_weights == "noise":
            noise = self.survey.white_noise(progress.part(0, 0.1))
            weights = automatic.channel_weights(noise.variances)
            recipe = replace(recipe, channel_weights=tuple(weights / weights.sum()))
        if "auto" in (recipe.sigma, recipe.rho):
            recipe = self._with_scales(recipe, progress.part(0.1, 0.25))
        scales = self._scales(recipe)
        recipe = recipe if recipe.applies("feedback") else replace(recipe, feedback=0)
        time = recipe.time
        if time is None and recipe.snr is None:
            time = self._time(recipe, progress.part(0.25, 0.4), block)
            # Directions measured on the noisy input must not steer all of a short run.
            recipe = replace(recipe, update_every=min(recipe.update_every, time / 3 or math.inf))
            step = recipe.step or recipe_step(recipe, scales.spacing)

        model: Formula | UserFunction
        if isinstance(recipe.model, str):
            recipe, model = self._formula(recipe, progress.part(0.4, 1), block)
        else:
            model = UserFunction(recipe.model, scan.scaling.scale)
        evolution = evolution_of(recipe, scales, model, scan)
        plan = Plan(replace(recipe, step=step), evolution, scan, block)
        if recipe.snr is not None:
            time = self._stop(plan, LONGEST_SEARCH if time is None else time, searching, folder)
        assert time is not None
        settled = replace(plan.recipe, time=time * recipe.strength, strength=1, snr=None)
        return replace(plan, recipe=settled)

    def _read(self, progress: Progress, recall: bool) -> None:
        """Recalling a layer's survey is worth its cost only where that saves passes."""
        self.scan = replace(self.scan, stats=self.survey.read(progress, recall).stats)

    def _with_scales(self, recipe: Recipe, progress: Progress) -> Recipe:
        """The recipe with numbers for an automatic σ or ρ."""
        sigmas, rhos = given_scales(self.scan, recipe.sigma, recipe.rho)
        given = max(sigmas) if sigmas else None
        sigma, rho = filter_scales(self.survey.unpadded_rule(progress), bridges(recipe), given)
        recipe = recipe if sigmas else replace(recipe, sigma=sigma)
        return recipe if rhos else replace(recipe, rho=rho)

    def _time(self, recipe: Recipe, progress: Progress, block: Block | None) -> float:
        if not bridges(recipe):
            found = self._character(self._scales(recipe), progress, block)
            return automatic.denoising_time(found, recipe.feedback)
        noise, rule = self._near_noise(recipe, progress, block), self.survey.unpadded_rule(progress)
        return automatic.bridging_time(rule, noise, recipe.model == "sheet", self.scan.spacing)

    def _near_noise(
        self, recipe: Recipe, progress: Progress, block: Block | None
    ) -> automatic.NearNoise:
        rule = self.survey.unpadded_rule(progress.part(0, 0.5))
        scales = sampled_scales(self._scales(recipe), recipe.scheme)
        sample = self._sample(scales, progress.part(0.5, 0.9), block)
        white = self._white_variance(scales, progress.part(0.9, 1))
        return automatic.near_noise(sample, white, rule, recipe.coverage)

    def _scales(self, recipe: Recipe) -> Scales:
        given = np.atleast_1d(recipe.channel_weights or np.ones(self.scan.channels))
        weights = given / given.max()
        shares = tuple((weights / weights.sum()).tolist())
        is_itk = isinstance(recipe.model, str) and MODELS[recipe.model].unit == "share"
        # ITK's largest trace counts the border layers, and its thresholds are shares of that.
        assert not isinstance(recipe.sigma, str) and not isinstance(recipe.rho, str)
        scales = scales_for(self.scan, recipe.sigma, recipe.rho)
        return replace(scales, weights=shares, trims_border=not is_itk)

    def _sample(
        self, scales: Scales, progress: Progress, block: Block | None, with_trace: bool = False
    ) -> TensorSample:
        samples, key = self._samples, (scales, with_trace)
        found = samples.get(key) or sample_tensor(self.scan, scales, with_trace, progress, block)
        self._samples = dict([*samples.items(), (key, found)][-_KEPT_SAMPLES:])
        return found

    def _character(
        self, scales: Scales, progress: Progress, block: Block | None
    ) -> automatic.Character:
        wide = replace(scales, rho=tuple(max(rho, _NOISE_RHO) for rho in scales.rho))
        sample = self._sample(wide, progress, block)
        return automatic.characterise(sample, self._white_variance(scales, progress))

    def _white_variance(self, scales: Scales, progress: Progress) -> float:
        """As the structure tensor sees it."""
        return float(np.dot(scales.weights, self.survey.white_noise(progress).variances))

    def _formula(
        self, recipe: Recipe, progress: Progress, block: Block | None
    ) -> tuple[Recipe, Formula]:
        """The recipe with threshold, alpha and largest trace filled in, and the model's numbers."""
        model, scales, threshold = MODELS[str(recipe.model)], self._scales(recipe), recipe.threshold
        alpha = model.alpha if recipe.alpha is None else recipe.alpha
        is_share = model.unit == "share"
        scale, trace, needs_trace = self.scan.scaling.scale, 1.0, recipe.largest_trace is None
        if is_share and needs_trace:
            trace = self._sample(scales, progress, block, True).largest_trace
            recipe = replace(recipe, largest_trace=_storable(trace * scale * scale, trace))
        elif is_share:
            trace = min((recipe.largest_trace or 0) / scale / scale, 1 / TINY)
        unit = _ThresholdUnit(model, scale, max(trace, TINY))

        level = 1.0
        if threshold is None and model.unit is not None:
            if model.bridges:
                level = self._near_noise(recipe, progress, block).level
            elif model.above_noise is None:
                sample = self._sample(scales, progress, block, is_share and needs_trace)
                level = automatic.coverage_level(sample, recipe.coverage, not is_share)
            else:
                found = self._character(scales, progress, block)
                power = 1 / max(recipe.exponent, 0.25) if model.has_exponent else 1
                level = model.above_noise**power * automatic.edge_level(found)
            threshold = unit.threshold(level)
        if threshold is not None:  # also an automatic one, so that the recipe repeats exactly
            level = unit.level(threshold)
        level = min(max(level, TINY), 1 / TINY)
        formula = Formula(model.code, level, alpha or 0.0, recipe.exponent)
        return replace(recipe, threshold=threshold, alpha=alpha), formula

    def _stop(self, plan: Plan, limit: float, progress: Progress, folder: Path | None) -> float:
        """The time at which the relative variance is 1/(1 + 1/SNR) (colour paper, eq. 24)."""
        snr = plan.recipe.snr
        with self._history(plan, progress, folder) as history:

            @cache
            def variance(time: float) -> float:
                progress(time / (time + 10))  # the end is not known yet
                return history.variance(tuple(plan.rounds(time)), progress.part(0, 0))

            if isinstance(snr, float):
                target = variance(0.0) / (1 + 1 / snr)
            else:
                noise = self.survey.white_noise(progress.part(0, 0))
                target = variance(0.0) - noise.share * float(noise.variances.mean())
            stride = plan.rounds(limit)[0].time if plan.rounds(limit) else 1.0
            return automatic.stopping_time(variance, target, stride, limit)

    @contextlib.contextmanager
    def _history(self, plan: Plan, progress: Progress, folder: Path | None) -> Iterator[History]:
        scan = with_room_for_guide(self.scan, plan.recipe)
        if folder is not None:
            yield History(scan, plan.evolution, folder, with_moments=True)
        elif not scan.is_lazy or scan.size <= scan.voxels_at_once():
            yield History(load(scan, progress), plan.evolution)
        else:
            import dask

            parent = dask.config.get("temporary-directory", None)
            with tempfile.TemporaryDirectory(prefix="napari-coherence-", dir=parent) as temporary:
                yield History(scan, plan.evolution, Path(temporary), with_moments=True)


@dataclass(frozen=True)
class _ThresholdUnit:
    """Converts between a level, in normalised eigenvalues, and a threshold in its paper's units."""

    model: Model
    scale: float
    largest_trace: float

    def threshold(self, level: float) -> float | None:
        if self.model.unit == "share":
            return level / self.largest_trace
        gradient = math.sqrt(level) * self.scale
        value = gradient if self.model.unit == "gradient" else math.prod([gradient] * 4)
        return _storable(value, level)

    def level(self, threshold: float) -> float:
        if self.model.unit == "share":
            return threshold * self.largest_trace
        gradient = threshold if self.model.unit == "gradient" else threshold**0.25
        return (gradient / self.scale) * (gradient / self.scale)


def _storable(value: float, normalised: float) -> float | None:
    """None where not even float64 can hold a value, which then stays automatic."""
    return value if normalised == 0 or sys.float_info.min < value < 1e307 else None
