"""Choosing a recipe's automatic values by the least estimated error."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core import MODELS, Evolution, Progress, Round, Scales, ThreadPool
from ..estimate.noise.fitting import TEXTURE
from ..estimate.noise.model import FREQUENCIES, Noise
from ..execution import Scan
from . import bands
from .recipe import BANDS, Recipe
from .risk import PLAIN, Risk, Trials

LONGEST = 32.0
_SIGMAS = 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8
_RHO_PER_SIGMA = 2.0
_LEVELS = 0.2 * 2.5 ** np.arange(-3.0, 6)  # over the noise's own eigenvalue
_START = 2, 3  # in those two
_INTERVALS = 0.25, 0.5, 1.0, 2.0, 4.0, 8.0
_ROUNDS, _MOST_ROUNDS = 4, 6
_MOST_TRIALS = 10
_LEAST_GAIN, _LEAST_DOUBTFUL_GAIN = 0.3, 1.5  # dB; for less, doing nothing is safer

#: Gives the kernels' terms for a recipe that has no automatic value left.
Prepare = Callable[[Recipe], tuple[Evolution, list[Round]]]


class _Scored(NamedTuple):
    error: float  # over the noise variance
    recipe: Recipe


def tune(
    recipe: Recipe,
    scan: Scan,
    noises: list[Noise],
    trials: Trials | None,
    prepare: Prepare,
    progress: Progress,
) -> Recipe:
    """The recipe with scales, threshold, time and bands, as far as those were automatic."""
    search = _Search(recipe, scan, noises, prepare)
    unfiltered = search.candidate(_START, recipe.update_every)
    unfiltered = replace(unfiltered, time=recipe.time or 0)
    if trials is None:
        return unfiltered
    with ThreadPool(progress.pulse) as pool:
        best = search.descend(trials, pool, progress)
    least = _LEAST_DOUBTFUL_GAIN if all(each.doubt == TEXTURE for each in noises) else _LEAST_GAIN
    if recipe.time is None and best.error > 10 ** (-least / 10):
        return unfiltered
    return best.recipe if recipe.time is None else replace(best.recipe, time=recipe.time)


class _Search:
    """Descent on a grid of σ and threshold. Each trial finds its own time and bands."""

    def __init__(self, recipe: Recipe, scan: Scan, noises: list[Noise], prepare: Prepare) -> None:
        self._recipe, self._scan, self._noises, self._prepare = recipe, scan, noises, prepare
        model = MODELS[recipe.model] if isinstance(recipe.model, str) else None
        self._is_free = (
            "auto" in (recipe.sigma, recipe.rho) and recipe.applies("sigma"),
            recipe.threshold is None and model is not None and model.unit == "gradient",
        )
        may_have_bands = recipe.time is None and recipe.applies("band_gains")
        self._fits_bands = may_have_bands and not recipe.has_bands

    def descend(self, trials: Trials, pool: ThreadPool, progress: Progress) -> _Scored:
        """Step along one setting while the error falls, then along the other."""
        place, tried = _START, dict[tuple[int, int], _Scored]()
        interval = self._interval(self._recipe.time or 8)
        best = self._try(self.candidate(place, interval), trials, pool)
        if (better := self._interval(best.recipe.time or 0)) != interval:
            best = min(best, self._try(self.candidate(place, better), trials, pool), key=_error)
        tried[place] = best
        moves = [(-1, 0), (0, 1), (1, 0), (0, -1)]
        moves = [move for move in moves if self._is_free[move[0] == 0]]
        while len(tried) < _MOST_TRIALS:
            options = [(move, (place[0] + move[0], place[1] + move[1])) for move in moves]
            untried = set(np.ndindex(len(_SIGMAS), len(_LEVELS))) - set(tried)
            options = [(move, to) for move, to in options if to in untried]
            if not options:
                break
            move, to = options[0]
            candidate = self.candidate(to, self._interval(best.recipe.time or 0))
            tried[to] = self._try(candidate, trials, pool)
            moves.remove(move)
            if tried[to].error < best.error:
                place, best, moves = to, tried[to], [move, *moves]
            else:
                moves.append(move)
            progress(len(tried) / _MOST_TRIALS)
        return best

    def candidate(self, place: tuple[int, int], interval: float) -> Recipe:
        """The recipe at a place of the grid."""
        recipe, size = self._recipe, _SIGMAS[place[0]]
        sigma = size if recipe.sigma == "auto" else recipe.sigma
        rho = _RHO_PER_SIGMA * size if recipe.rho == "auto" else recipe.rho
        recipe = replace(recipe, sigma=sigma, rho=rho, update_every=interval, tuning="rules")
        if self._is_free[1]:
            level = _LEVELS[place[1]] * self._noise_level(float(np.max(sigma)))
            recipe = replace(recipe, threshold=math.sqrt(level) * self._scan.scaling.scale)
        time = min(_MOST_ROUNDS * interval if recipe.time is None else recipe.time, LONGEST)
        return replace(recipe, time=time)

    def _interval(self, time: float) -> float:
        nearest = min(_INTERVALS, key=lambda each: abs(math.log(each * _ROUNDS / (time + 1e-9))))
        return min(nearest, self._recipe.update_every)

    def _noise_level(self, sigma: float) -> float:
        """The largest eigenvalue of the noise's mean structure tensor."""
        spacing, shares = self._scan.spacing, np.atleast_1d(self._recipe.channel_weights or 1.0)
        white = max(Scales((sigma,) * len(spacing), spacing, spacing).white_noise)
        axes = np.ix_(*[FREQUENCIES] * len(spacing))
        squares = sum(np.square(axis / side) for axis, side in zip(axes, spacing, strict=True))
        seen = squares * np.exp(-(sigma * sigma + 0.2) * squares) + 1e-300
        levels = [
            each.variance
            * each.least
            * (1 if each.spectrum is None else np.average(each.spectrum, weights=seen))
            for each in self._noises
        ]
        return white * float(np.average(levels, weights=np.broadcast_to(shares, len(levels))))

    def _try(self, recipe: Recipe, trials: Trials, pool: ThreadPool) -> _Scored:
        """The recipe at its best time. The run ends once the error rises."""
        evolution, rounds = self._prepare(recipe)
        if self._recipe.time is not None:
            return self._with_bands(recipe, trials.outcome(evolution, rounds, pool)[0])
        best = _Scored(math.inf, recipe)
        for count, risks in enumerate(trials.run(evolution, rounds, pool), 1):
            found = self._with_bands(replace(recipe, time=count * recipe.update_every), risks)
            if found.error > best.error:
                break
            best = found
        return best

    def _with_bands(self, recipe: Recipe, risks: list[Risk]) -> _Scored:
        if not self._fits_bands:
            return _Scored(float(np.mean([risk.error(PLAIN) for risk in risks])), recipe)
        fits = [risk.best() for risk in risks]
        errors = [r.error(bands.weights(*fit)) for r, fit in zip(risks, fits, strict=True)]
        unchanged = np.ones(BANDS - 1), np.ones(BANDS)
        rows = [fits.pop(0) if each.variance else unchanged for each in self._noises]
        gains, feedback = (tuple(np.ravel(each)) for each in zip(*rows, strict=True))
        banded = replace(recipe, band_gains=gains, band_feedback=feedback)
        return _Scored(float(np.mean(errors)), banded)


def _error(outcome: _Scored) -> float:
    return outcome.error
