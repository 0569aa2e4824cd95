"""Planning that takes account of the noise model: local thresholds, tuning, and the report."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._warnings import warn
from ..core import Evolution, Progress, Round, Scales, ThreadPool
from ..estimate.noise.places import LocalGains
from ..estimate.noise.sources import GivenNoise
from ..estimate.survey import Survey
from ..execution import Scan, execute
from . import automatic, bands
from .bridging import bridges
from .planner import Plan, Planner, check_recipe
from .recipe import Recipe
from .report import Report, defects_report, noise_report, with_outcome
from .risk import Trials
from .tuning import tune


def check_noise_settings(recipe: Recipe, scan: Scan) -> None:
    """Refuse those that do not suit the scan's channels, without reading the data."""
    bands.weights_of(recipe, scan.channels)
    for name in "noise", "noise_slope", "noise_reference", "flash_threshold":
        if np.size(value := getattr(recipe, name)) not in (1, scan.channels):
            raise ValueError(
                f"{name} needs one number, or one for each of {scan.channels} channels; got {value}"
            )
    if isinstance(ends := recipe.noise_range, tuple) and len(ends) not in (2, 2 * scan.channels):
        raise ValueError(
            f"noise_range needs two numbers, or two for each of {scan.channels} channels; "
            f"got {ends}"
        )
    guides = {"noise": recipe.noise, "background": scan.background, "repeat": scan.repeat}
    given = [name for name, guide in guides.items() if guide is not None]
    if len(given) > 1:
        raise ValueError(
            f"give only one of noise, background and repeat; got {' and '.join(given)}"
        )
    if given and not recipe.follows_noise:
        raise ValueError(
            f"{given[0]} has no effect on this recipe; use it with the preset 'denoise'"
        )


class NoisePlanner(Planner):
    """It keeps its trials and its last search from one recipe to the next."""

    def __init__(self, scan: Scan, survey: Survey | None = None) -> None:
        self._given = survey or Survey(scan)
        self._mended: Survey | None = None
        self._begin(self._given)

    def _begin(self, survey: Survey) -> None:
        """Plan for the scan of a survey from now on."""
        super().__init__(survey.scan)
        self.survey = survey
        self._trials: dict[GivenNoise, Trials] = {}
        self._tuned: dict[Recipe, Recipe] = {}
        self._gains: LocalGains | None = None  # those that the scan has

    def settle(
        self,
        recipe: Recipe,
        progress: Progress,
        pool: ThreadPool | None = None,
        folder: Path | None = None,
    ) -> Plan:
        """The plan; see `Planner.settle`."""
        check_noise_settings(recipe, self.scan)
        if recipe.follows_noise or recipe.defects == "remove":
            check_recipe(recipe, self.scan)
        recipe, progress = self._mend(recipe, progress.part(0, 0.01)), progress.part(0.01, 1)
        if recipe.follows_noise:
            split = 0.9 if recipe.is_tuned else 0.1
            self._read(progress.part(0, 0.1 * split), bridges(recipe))
            recipe = self._with_noise(recipe, progress.part(0, 0))
            if recipe.is_tuned:
                recipe = self._tune(recipe, progress.part(0.1 * split, split))
            recipe, progress = replace(recipe, tuning="rules"), progress.part(split, 1)
        if recipe.overshoot == "auto":
            is_counted = any(n.slope for n in self.survey.noise(recipe.noise, progress.part(0, 0)))
            recipe = replace(recipe, overshoot="clip" if is_counted else "keep")
        self._even_out(recipe, folder, progress.part(0, 0))
        plan = super().settle(bands.scaled(recipe, recipe.strength), progress, pool, folder)
        return replace(plan, scan=plan.scan.clipped()) if recipe.overshoot == "clip" else plan

    def noise_report(self, given: GivenNoise, progress: Progress) -> Report:
        """On the scan as it is."""
        self._read(progress, False)
        return noise_report(self.survey, self.survey.noise(given, progress), given, progress)

    def report(self, given: Recipe, plan: Plan, progress: Progress) -> Report:
        """On the plan for a recipe. Its warnings are also issued."""
        report = self.noise_report(given.noise, progress)
        if self.survey is not self._given:
            report["defects"] = defects_report(self._given, progress)
        if not given.is_tuned:  # then a doubt about the noise has not changed the result
            report["warnings"] = [*filter(None, [self.survey.repeat_fault(progress)])]
        has_effect = plan.recipe.time or any(each["deviation"] for each in report["noise"])
        if has_effect and (trials := self._trials_for(given, progress)):
            run, noises = (plan.evolution, plan.rounds()), self.survey.noise(given.noise, progress)
            report = with_outcome(
                report, plan.recipe, given.is_tuned, run, noises, trials, progress
            )
        for message in report["warnings"]:
            warn(message)
        return report

    def _mend(self, recipe: Recipe, progress: Progress) -> Recipe:
        """Turn to the scan that the recipe starts from. Without defects it need not remove any."""
        survey = self._given
        if recipe.defects == "remove" and recipe.strength:
            survey.read(progress.part(0, 0.3), bridges(recipe))
            survey = self._mended = self._mended or survey.mended(progress.part(0.3, 1))
        if survey is not self.survey:
            self._begin(survey)
        return replace(recipe, defects="keep") if survey is self._given else recipe

    def _with_noise(self, recipe: Recipe, progress: Progress) -> Recipe:
        """The recipe with numbers for its noise slope and range, and for local channel weights."""
        is_local, scaling = recipe.channel_weights == "local", self.scan.scaling
        if is_local:
            recipe = self._with_weights(recipe, progress)
        slope, reference = recipe.noise_slope, recipe.noise_reference
        is_measured = slope == "auto" or (is_local and slope is None)
        if is_measured or (np.any(slope) and reference is None):
            noises = self.survey.noise(recipe.noise, progress)
            found = [each.reference * scaling.scale for each in noises]
            reference = _plain(np.add(found, scaling.offsets).tolist())
            if is_measured:
                slope = _plain([each.slope / scaling.scale for each in noises])
        if recipe.noise_range == "auto" or (is_local and recipe.noise_range is None):
            ends = np.ravel([each.deviations for each in self.survey.noise(recipe.noise, progress)])
            ends = np.minimum(ends, sys.float_info.max / max(scaling.scale, 1))
            recipe = replace(recipe, noise_range=tuple(ends * scaling.scale))
        reference = reference if np.any(slope) else None
        return replace(recipe, noise_slope=slope, noise_reference=reference)

    def _with_weights(self, recipe: Recipe, progress: Progress) -> Recipe:
        least = [each.variance * each.least for each in self.survey.noise(recipe.noise, progress)]
        weights = automatic.channel_weights(np.array(least))
        shares = tuple(weights / weights.sum()) if len(weights) > 1 else None
        return replace(recipe, channel_weights=shares)

    def _even_out(self, recipe: Recipe, folder: Path | None, progress: Progress) -> None:
        """Give the scan the gains for noise that varies with the place."""
        curves, ranges = bands.normalised_noise(recipe, self.scan)
        wanted = LocalGains(curves, ranges) if any(b > a > 0 for a, b in ranges) else None
        if wanted != self._gains:
            scan, gains = replace(self.scan, gains=None), None
            if wanted is not None:
                task = wanted.task(len(scan.shape))
                gains = execute(scan, task, folder and folder / "gains", progress)
            self.scan, self._gains = replace(scan, gains=gains), wanted

    def _tune(self, recipe: Recipe, progress: Progress) -> Recipe:
        """The strength takes no part, so a change of it needs no new search."""

        def prepare(candidate: Recipe) -> tuple[Evolution, list[Round]]:
            plan = Planner.settle(self, candidate, progress.part(0, 0))
            return plan.evolution, plan.rounds()

        key = replace(recipe, strength=1)
        if key.channel_weights == "noise":
            key = self._with_weights(key, progress)
        if key not in self._tuned:
            noises = self.survey.noise(key.noise, progress)
            trials = self._trials_for(key, progress) if any(n.variance for n in noises) else None
            least = trials.least_sigma if trials and key.sigma == "auto" else 0
            split = 0.5 if least else 1
            best = tune(key, self.scan, noises, trials, prepare, progress.part(0, split))
            if np.max(best.sigma) < least:
                wide = replace(key, sigma=least, rho=2 * least if key.rho == "auto" else key.rho)
                best = tune(wide, self.scan, noises, trials, prepare, progress.part(split, 1))
            self._tuned = {key: best}
        return replace(self._tuned[key], strength=recipe.strength)

    def _trials_for(self, recipe: Recipe, progress: Progress) -> Trials | None:
        noises = self.survey.noise(recipe.noise, progress)
        if not (patches := self.survey.patches(progress).trials):
            return None
        if recipe.noise not in self._trials:
            scan = replace(self.survey.guided(progress), spacing=self.scan.spacing)
            self._trials = {recipe.noise: Trials(scan, patches, noises)}
        return self._trials[recipe.noise]

    def _scales(self, recipe: Recipe) -> Scales:
        curves, ranges = bands.normalised_noise(recipe, self.scan)
        return replace(super()._scales(recipe), curves=curves, ranges=ranges)

    def _white_variance(self, scales: Scales, progress: Progress) -> float:
        """A tensor that follows the noise sees it everywhere as it is where it is least."""
        if not (scales.is_uneven or any(slope for slope, _ in scales.curves)):
            return super()._white_variance(scales, progress)
        variances = self.survey.white_noise(progress).variances
        shares = [each.least for each in self.survey.noise(None, progress)]
        return float(np.dot(scales.weights, variances * shares))


def _plain(values: list[float]) -> float | tuple[float, ...]:
    return tuple(values) if len(values) > 1 else values[0]
