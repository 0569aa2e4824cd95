"""Choosing a recipe's automatic values by the least estimated error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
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
_LEVELS = [0.2 * 2.5**k for k in range(-3, 6)]  # over the noise's own eigenvalue
_START = 2, 3  # in those two
_INTERVALS = 0.25, 0.5, 1.0, 2.0, 4.0, 8.0
_ROUNDS, _MOST_ROUNDS = 4, 6
_MOST_TRIALS = 10
_LEAST_STEP = 0.01  # dB; for less, the search would wander along a flat valley
_TIE = 0.02  # dB; the estimated error cannot rank settings that differ by less
# The gains in dB over which the filter fades in. For less, doing nothing is safer.
_FADE, _DOUBTFUL_FADE = (0.15, 0.45), (1.1, 1.9)

#: Gives the kernels' terms for a recipe that has no automatic value left.
Prepare = Callable[[Recipe], tuple[Evolution, list[Round]]]


class _Scored(NamedTuple):
    error: float  # over the noise variance
    recipe: Recipe

    @property
    def gain(self) -> float:
        """In dB. From 20 dB on it follows its tangent, since an estimated error can be negative."""
        floor = max(self.error, 0.01)
        return 10 / math.log(10) * (1 - self.error / floor - math.log(floor))


_Tried = dict[tuple[int, int], _Scored]  # by the place in the grid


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
        tried = search.descend(trials, pool, progress)
    found = search.between(tried)
    if recipe.time is not None:
        return replace(found, time=recipe.time)
    fade = _DOUBTFUL_FADE if all(each.doubt == TEXTURE for each in noises) else _FADE
    share = float(np.interp(max(each.gain for each in tried.values()), fade, (0, 1)))
    if not share:
        return unfiltered
    return replace(bands.scaled(found, share), time=share * (found.time or 0))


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

    def descend(self, trials: Trials, pool: ThreadPool, progress: Progress) -> _Tried:
        """Step along one setting while the error falls, then along the other."""
        place, tried = _START, _Tried()
        interval = self._interval(self._recipe.time or 8)
        best = self._try(self.candidate(place, interval), trials, pool)
        if (better := self._interval(best.recipe.time or 0)) != interval:
            best = min(best, self._try(self.candidate(place, better), trials, pool), key=_error)
        tried[place] = best
        # A tensor averages fewer voxels in a plane, so there the best σ is more often a wider one.
        wider = 1 if len(self._scan.spacing) == 2 else -1
        moves = [(wider, 0), (0, 1), (-wider, 0), (0, -1)]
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
            if tried[to].gain > best.gain + _LEAST_STEP:
                tried[to] = self._in_full(to, tried[to], trials, pool)
                place, best, moves = to, tried[to], [move, *moves]
            else:
                moves.append(move)
            progress(len(tried) / _MOST_TRIALS)
        return tried

    def _in_full(
        self, place: tuple[int, int], found: _Scored, trials: Trials, pool: ThreadPool
    ) -> _Scored:
        """If a trial ran out of rounds, longer ones, or its neighbours would win by those alone."""
        time, interval = found.recipe.time or 0, found.recipe.update_every
        if time < _MOST_ROUNDS * interval or (longer := self._interval(time)) <= interval:
            return found
        return min(found, self._try(self.candidate(place, longer), trials, pool), key=_error)

    def between(self, tried: _Tried) -> Recipe:
        """The mean of the trials that are about as good as the best.

        The best alone would leap to another place as soon as that gained a hair more.
        """
        gains = np.array([each.gain for each in tried.values()])
        weights = np.exp((gains - gains.max()) / _TIE)
        mean = self._mean(list(tried.values()), weights)
        place = np.average(list(tried), axis=0, weights=weights).tolist()
        there = self.candidate(place, mean.update_every)
        recipe = replace(mean, sigma=there.sigma, rho=there.rho, threshold=there.threshold)
        if self._recipe.time is not None:
            return recipe
        # Equal rounds, as a short last one would cost as much as any.
        time, longest = mean.time or 0, self._recipe.update_every
        count = max(round(time / mean.update_every), math.ceil(0.999 * time / longest))
        interval = min(_short(time / count), longest)
        return replace(recipe, time=count * interval, update_every=interval)

    def _mean(self, trials: list[_Scored], weights: Array) -> Recipe:
        """The first trial's recipe, with the mean of all the values that a trial finds."""

        def mean(name: str, scale: Callable[[Any], Array] = np.asarray) -> Array:
            values = scale([getattr(each.recipe, name) for each in trials])
            return np.asarray(np.average(values, axis=0, weights=weights))

        recipe = trials[0].recipe
        if self._recipe.time is None:
            time, interval = (math.exp(mean(name, np.log)) for name in ("time", "update_every"))
            recipe = replace(recipe, time=time, update_every=interval)
        if self._fits_bands:
            gains, back = (tuple(mean(name).round(3)) for name in ("band_gains", "band_feedback"))
            recipe = replace(recipe, band_gains=gains, band_feedback=back)
        return recipe

    def candidate(self, place: Sequence[float], interval: float) -> Recipe:
        """The recipe at a place of the grid, or between places."""
        recipe, size = self._recipe, _at(place[0], _SIGMAS)
        sigma = size if recipe.sigma == "auto" else recipe.sigma
        rho = _RHO_PER_SIGMA * size if recipe.rho == "auto" else recipe.rho
        recipe = replace(recipe, sigma=sigma, rho=rho, update_every=interval, tuning="rules")
        if self._is_free[1]:
            level = _at(place[1], _LEVELS) * self._noise_level(float(np.max(sigma)))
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
        run: list[_Scored] = []
        for count, risks in enumerate(trials.run(evolution, rounds, pool), 1):
            run.append(self._with_bands(replace(recipe, time=count * recipe.update_every), risks))
            if count > 1 and run[-1].error > run[-2].error:
                last = run[-3:]
                return run[-2]._replace(recipe=self._mean(last, _around_least(last)))
        return run[-1] if run else _Scored(math.inf, recipe)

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


def _around_least(last: list[_Scored]) -> Array:
    """The weights that interpolate a run's last rounds at the bottom of a parabola through them."""
    if len(last) < 3:
        return np.array([1.0, 0.0])
    times = np.log([each.recipe.time or 0 for each in last])
    # Each slope holds half-way between its two rounds, and a parabola's slope is linear.
    slopes = np.diff([each.error for each in last]) / np.diff(times)
    later = float(np.interp(0, slopes, (0, 1)))
    return np.array([1 - later, 1, later])


def _at(place: float, grid: Sequence[float]) -> float:
    return _short(math.exp(np.interp(place, range(len(grid)), np.log(grid))))


def _short(value: float) -> float:
    return float(f"{value:.3g}")
