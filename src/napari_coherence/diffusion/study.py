"""All that is found out about one frame's noise, kept from one recipe to the next."""

from dataclasses import replace

import numpy as np

from ..core.progress import Progress
from ..execution import Frame
from . import automatic, report
from .noise.model import Noise
from .noise.patches import Patches
from .noise.sources import noise_of
from .recipe import Recipe
from .risk import Trials
from .tuning import Prepare, tune

_Given = float | tuple[float, ...] | None


class NoiseStudy:
    """The frame must have its `stats`."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._patches = frame, Patches(frame)
        self._noises: dict[_Given, list[Noise]] = {}
        self._trials: dict[_Given, Trials] = {}
        self._tuned: dict[Recipe, Recipe] = {}

    def noises(self, given: _Given, progress: Progress) -> list[Noise]:
        """Each channel's model."""
        self._patches.progress = progress
        if given not in self._noises:
            self._noises = {given: noise_of(self._frame, self._patches, given)}
        return self._noises[given]

    def with_noise(self, recipe: Recipe, progress: Progress) -> Recipe:
        """The recipe with numbers for its noise slope and for local channel weights."""
        is_local, scaling = recipe.channel_weights == "local", self._frame.scaling
        if is_local:
            least = [each.variance * each.least for each in self.noises(recipe.noise, progress)]
            weights = automatic.channel_weights(np.array(least))
            shares = tuple(weights / weights.sum()) if len(weights) > 1 else None
            recipe = replace(recipe, channel_weights=shares)
        slope, reference = recipe.noise_slope, recipe.noise_reference
        is_measured = slope == "auto" or (is_local and slope is None)
        if is_measured or (np.any(slope) and reference is None):
            noises = self.noises(recipe.noise, progress)
            found = [each.reference * scaling.scale for each in noises]
            reference = _plain(np.add(found, scaling.offsets).tolist())
            slope = _plain([each.slope / scaling.scale for each in noises]) if is_measured else slope
        return replace(recipe, noise_slope=slope, noise_reference=reference if np.any(slope) else None)

    def tuned(self, recipe: Recipe, prepare: Prepare, progress: Progress) -> Recipe:
        """See `tuning.tune`. The strength takes no part, so a change of it needs no new search."""
        key = replace(recipe, strength=1)
        if key not in self._tuned:
            noises, trials = self.noises(recipe.noise, progress), self._trials_for(recipe, progress)
            self._tuned = {key: tune(key, self._frame, noises, trials, prepare, progress)}
        return replace(self._tuned[key], strength=recipe.strength)

    def report(self, recipe: Recipe, prepare: Prepare | None, progress: Progress) -> report.Report:
        """On a settled recipe, or without `prepare` on the noise alone."""
        noises = self.noises(recipe.noise, progress)
        found = report.noise_report(self._frame, noises, recipe.noise is not None)
        if prepare is None or (trials := self._trials_for(recipe, progress)) is None:
            return found
        return report.with_outcome(found, recipe, prepare(recipe), noises, trials, progress)

    def _trials_for(self, recipe: Recipe, progress: Progress) -> Trials | None:
        noises = self.noises(recipe.noise, progress)
        if not (any(each.variance for each in noises) and self._patches.trials):
            return None
        if recipe.noise not in self._trials:
            self._trials = {recipe.noise: Trials(self._frame, self._patches.trials, noises)}
        return self._trials[recipe.noise]


def curves(recipe: Recipe, frame: Frame) -> tuple[tuple[float, float], ...]:
    """Each channel's settled noise slope and reference, for the normalised frame."""
    if recipe.noise_reference is None or isinstance(recipe.noise_slope, str | None):
        return ()
    scale, offsets = frame.scaling.scale, np.array(frame.scaling.offsets)
    slopes = np.broadcast_to(recipe.noise_slope, frame.channels) * scale
    references = np.divide(recipe.noise_reference, scale) - offsets / scale
    return tuple(map(tuple, np.clip([slopes, references], -1e15, 1e15).T.tolist()))


def _plain(values: list[float]) -> float | tuple[float, ...]:
    return tuple(values) if len(values) > 1 else values[0]
