"""Planning for a series that diffuses along time too, and the choice of its time spacing."""

import math
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from ..core import Progress, ThreadPool
from ..estimate.noise.patches import NoisePatch
from ..estimate.noise.sources import GivenNoise
from ..estimate.series import SeriesSurvey
from ..execution import Scan
from . import bands, flashes
from .bridging import bridges
from .noise_planner import NoisePlanner, check_noise_settings
from .planner import Plan
from .recipe import Recipe
from .report import Report, noise_report
from .risk import PLAIN, Trials

_SPACINGS = 1.0, 2.0, 4.0  # less gains nothing even where nothing moves, and takes more steps
_LEAST_GAIN = 0.07  # of the error: 0.3 dB. For less, the time points stay independent
_LEAST_ERROR = 0.01  # of the noise variance; an estimate below that says little


def spaced(scan: Scan, recipe: Recipe) -> Scan:
    """The scan, with its time points as far apart as the recipe says."""
    if scan.has_time and isinstance(recipe.time_spacing, float):
        return replace(scan, spacing=(recipe.time_spacing, *scan.spacing[1:]))
    return scan


def one_by_one(recipe: Recipe) -> Recipe:
    return replace(recipe, time_spacing=None, flash_threshold=None)


class SeriesPlanner(NoisePlanner):
    """For a scan that `has_time`."""

    survey: SeriesSurvey

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan, SeriesSurvey(scan))
        self._chosen: dict[Recipe, Recipe | None] = {}

    def choose(self, recipe: Recipe, progress: Progress) -> Recipe | None:
        """The recipe with a number for its time spacing, or None if one by one is as good."""
        if recipe.time_spacing != "auto":
            return recipe
        key = replace(recipe, strength=1)
        if key not in self._chosen:
            self._chosen = {key: self._search(key, progress)}
        return (found := self._chosen[key]) and replace(found, strength=recipe.strength)

    def settle(
        self,
        recipe: Recipe,
        progress: Progress,
        pool: ThreadPool | None = None,
        folder: Path | None = None,
    ) -> Plan:
        """The plan, unless `choose` gives None; see `Planner.settle`."""
        recipe = self.choose(recipe, progress.part(0, 0)) or recipe
        self._space(recipe)
        if bridges(recipe) and not recipe.snr:  # gaps are closed in each time point
            check_noise_settings(recipe, self.scan)
            recipe = self._mend(recipe, progress.part(0, 0.1))
            alone = self._alone(recipe, progress.part(0.1, 0.5)).recipe
            kept = {name: getattr(recipe, name) for name in ("time_spacing", "step", "defects")}
            recipe, progress = replace(alone, **kept), progress.part(0.5, 1)
        plan = super().settle(recipe, progress, pool, folder)
        if plan.recipe.has_bands and plan.recipe.flash_threshold is None:
            noises, spacing = self.survey.noise(recipe.noise, progress), self.scan.spacing[1:]
            found = [flashes.automatic_threshold(n, bands.WIDTHS[-1], spacing) for n in noises]
            threshold = tuple(found) if len(set(found)) > 1 else found[0]
            plan = replace(plan, recipe=replace(plan.recipe, flash_threshold=threshold))
        return plan

    def noise_report(self, given: GivenNoise, progress: Progress) -> Report:
        """On a typical time point."""
        noises = self.survey.noise_in_space(given, progress)
        return noise_report(self.survey.typical(progress), noises, given, progress)

    def _mend(self, recipe: Recipe, progress: Progress) -> Recipe:
        recipe = super()._mend(recipe, progress)
        self._space(recipe)
        return recipe

    def _space(self, recipe: Recipe) -> None:
        if (scan := spaced(self.scan, recipe)).spacing != self.scan.spacing:
            self.scan, self._trials = scan, {}

    def _alone(self, recipe: Recipe, progress: Progress) -> Plan:
        """The plan for a typical time point, which has been mended with the rest."""
        typical = self.survey.typical(progress.part(0, 0))
        recipe = replace(one_by_one(recipe), defects="keep")
        return NoisePlanner(typical.scan, typical).settle(recipe, progress)

    def _search(self, recipe: Recipe, progress: Progress) -> Recipe | None:
        """Widen the spacing while the error falls. Each candidate is tried on the same voxels."""
        tried, least, best = replace(recipe, snr=None), math.inf, recipe
        for spacing, (start, stop) in zip(_SPACINGS, pairwise((0, 0.7, 0.8, 0.9)), strict=True):
            plan = self.settle(replace(tried, time_spacing=spacing), progress.part(start, stop))
            noises = self.survey.noise(recipe.noise, progress.part(stop, stop))
            trials = self._trials_for(recipe, progress.part(stop, stop))
            if trials is None or not any(noise.variance for noise in noises):
                return None
            is_noisy = [bool(noise.variance) for noise in noises]
            if (error := _error(trials, plan, is_noisy, progress.part(stop, stop))) >= least:
                break
            found = plan.recipe
            least, best = error, found if recipe.is_tuned else replace(recipe, time_spacing=spacing)
            if recipe.is_tuned:  # these hardly depend on the spacing
                tried = replace(tried, sigma=found.sigma, rho=found.rho, threshold=found.threshold)

        alone = self._alone(replace(recipe, snr=None), progress.part(0.9, 1))
        progress = progress.part(1, 1)
        scan = self.survey.typical(progress).guided(progress)
        patches = [x for each in self.survey.patches(progress).trials for x in _apart(*each)]
        in_space = self.survey.noise_in_space(recipe.noise, progress)
        error = _error(Trials(scan, patches, in_space), alone, is_noisy, progress)
        return best if least < error - _LEAST_GAIN * max(error, _LEAST_ERROR) else None


def _error(trials: Trials, plan: Plan, is_noisy: list[bool], progress: Progress) -> float:
    """Over the noise variance, on average over the channels that have any."""
    rows = bands.weights_of(plan.recipe, len(is_noisy))
    with ThreadPool(progress.pulse) as pool:
        risks, _ = trials.outcome(plan.evolution, plan.rounds(), pool)
    weights = [PLAIN] * len(risks) if rows is None else rows[is_noisy]
    return float(np.mean([risk.error(row) for risk, row in zip(risks, weights, strict=False)] or 1))


def _apart(patch: NoisePatch, weight: float) -> list[tuple[NoisePatch, float]]:
    """The time points of a patch that count, with their shares of its weight."""
    counted = patch.has_data & patch.is_inland
    counts = (counted if counted.any() else patch.has_data).reshape(len(counted), -1).sum(axis=1)
    return [
        (
            NoisePatch(
                patch.box[1:],
                patch.values[:, index],
                None if patch.repeat is None else patch.repeat[:, index],
                patch.has_data[index],
                patch.is_inland[index],
            ),
            weight * counts[index] / counts.sum(),
        )
        for index in np.flatnonzero(counts)
    ]
