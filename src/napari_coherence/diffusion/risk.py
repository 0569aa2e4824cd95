"""The error of a filter, estimated on patches without the clean image.

For noise n in an image g, the mean squared error of a filter f is ‖f(g) − g‖² + 2⟨n, f(g)⟩ − ‖n‖².
The middle term is Stein's: how far f follows a random probe that has the noise's own covariance.
With a repeat scan r it is ⟨g − r, f(g)⟩, which needs no model of the noise.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from .._typing import Array
from ..core import SCHEMES, Block, Evolution, Progress, Round, ThreadPool
from ..estimate.noise.counts import Counts
from ..estimate.noise.model import Noise
from ..estimate.noise.patches import NoisePatch
from ..estimate.noise.places import LocalGains, gains_for
from ..estimate.noise.sources import differences_of
from ..execution import Scan
from . import bands
from .recipe import BANDS

_HOT = 10.0  # times the range of all but a hundredth of the voxels
_PROBE = 0.1  # of the noise
_RIDGE = 1e-4  # of the noise variance: keeps a band that the data says nothing about unchanged
#: The weights of the diffused image as it is.
PLAIN = bands.weights(np.ones(BANDS - 1), np.zeros(BANDS))


class Risk(NamedTuple):
    """One channel's error over its noise variance, as a quadratic in `bands.weights`."""

    gram: Array
    linear: Array

    def removed(self, weights: Array) -> float:
        """The mean square of what the filter takes away."""
        return float(weights @ self.gram @ weights)

    def error(self, weights: Array) -> float:
        """1 for the input, and 0 for the clean image."""
        return 1 + self.removed(weights) + 2 * float(self.linear @ weights)

    def best(self) -> tuple[Array, Array]:
        """The gains and the feedback with the least error.

        Their bounds keep a small error in the noise level from adding noise of the other sign.
        """
        count = 2 * BANDS - 1
        plain, steps = np.arange(count) < BANDS - 1, np.eye(count)
        change = np.array([bands.weights(*np.split(plain + s, [BANDS - 1])) - PLAIN for s in steps])
        curvature = change @ self.gram @ change.T
        root = np.linalg.cholesky(curvature + (_RIDGE + 1e-6 * curvature.max()) * steps)
        target = -np.linalg.solve(root, change @ (self.gram @ PLAIN + self.linear))
        found = plain + lsq_linear(root.T, target, (-1.0 * plain, 1), "bvls").x
        gains, feedback = np.split(found.round(3) + 0.0, [BANDS - 1])
        return gains, feedback


class Trials:
    """Runs filters on a scan's patches."""

    def __init__(
        self, scan: Scan, patches: list[tuple[NoisePatch, float]], noises: list[Noise]
    ) -> None:
        only, rng = [patch for patch, _ in patches], np.random.default_rng(0)
        differences: list[Any] = [None] * len(patches)
        if scan.repeat is not None:
            by_channel = (differences_of(only, channel) for channel in range(scan.channels))
            differences = [np.nan_to_num(each) for each in zip(*by_channel, strict=True)]
        self._patches = [
            _Trial(scan, patch, weight, noises, difference, rng)
            for (patch, weight), difference in zip(patches, differences, strict=True)
        ]
        self._variances = np.sum([each.variances for each in self._patches], axis=0)
        sigmas = [
            noise.least_sigma([patch.values[k] for patch in only], scan.spacing)
            if isinstance(noise, Counts)
            else 0.0
            for k, noise in enumerate(noises)
        ]
        #: The σ from which the estimate holds. The brightest channel guides the others.
        self.least_sigma = min(sigmas)

    def run(
        self, evolution: Evolution, rounds: list[Round], pool: ThreadPool
    ) -> Iterator[list[Risk]]:
        """The risk of each channel that has noise, after each round."""
        blocks = self._blocks(evolution)
        for round in rounds:
            _advance(blocks, evolution, [round], pool)
            yield self._risks(blocks, pool)

    def outcome(
        self, evolution: Evolution, rounds: list[Round], pool: ThreadPool
    ) -> tuple[list[Risk], Callable[[int, Array], list[Array]]]:
        """The last risks, and what some weights remove from a channel of each patch."""
        blocks = self._blocks(evolution)
        _advance(blocks, evolution, rounds, pool)

        def removed(channel: int, weights: Array) -> list[Array]:
            pairs = zip(self._patches, blocks, strict=True)
            return [each.removed(own[0], channel, weights) for each, own in pairs]

        return self._risks(blocks, pool), removed

    def share_of_contrast(self, channel: int, removed: list[Array]) -> float:
        """The standard deviation of what was removed from the patches, over their own."""
        both = removed, [each.values[channel] for each in self._patches]
        lost, own = (np.nanstd(np.concatenate([x.ravel() for x in xs]), dtype=float) for xs in both)
        return float(lost / own) if own else 0.0

    def _blocks(self, evolution: Evolution) -> list[list[Block]]:
        return [each.blocks(SCHEMES[evolution.scheme].on_cells) for each in self._patches]

    def _risks(self, blocks: list[list[Block]], pool: ThreadPool) -> list[Risk]:
        pairs = list(zip(self._patches, blocks, strict=True))
        sums = np.sum(pool.map(lambda pair: pair[0].sums(pair[1]), pairs), axis=0)
        both = zip(sums, self._variances, strict=True)
        return [Risk(row[:-1] / variance, row[-1] / variance) for row, variance in both if variance]


def _advance(
    blocks: list[list[Block]], evolution: Evolution, rounds: list[Round], pool: ThreadPool
) -> None:
    """Round by round, so that the run can be cancelled."""
    every = [block for own in blocks for block in own]
    for round in rounds:
        pool.map(partial(evolution.run, rounds=[round], progress=Progress()), every)


def _is_hot(patch: NoisePatch, noises: list[Noise]) -> Array:
    """The few voxels so far from all others that their error alone would decide."""
    found = np.zeros(patch.has_data.shape, bool)
    for values, noise in zip(patch.values, noises, strict=True):
        low, middle, high = np.quantile(values[patch.has_data], [0.005, 0.5, 0.995])
        if noise.variance:
            found |= np.abs(values - middle) > _HOT * max(high - low, 5 * noise.variance**0.5)
    return found


def _variances(noise: Noise, smoothed: Array) -> Array:
    """At each voxel of a channel, from its `bands.smoothed` values."""
    if isinstance(noise, Counts):
        return noise.variances(smoothed[0])
    return noise.variance * noise.relative_variance(smoothed[1])


class _Trial:
    """One patch, with all that does not depend on the filter."""

    def __init__(
        self,
        scan: Scan,
        patch: NoisePatch,
        weight: float,
        noises: list[Noise],
        difference: Array | None,
        rng: np.random.Generator,
    ) -> None:
        is_open = ~np.isnan(patch.values[0]) & ~_is_hot(patch, noises)
        values = np.where(is_open, patch.values, np.nan)
        # Among a few photons, a flat region is no padding.
        has_data = patch.has_data | any(isinstance(noise, Counts) for noise in noises)
        patch = patch._replace(values=values, has_data=has_data & is_open)
        self._is_open, self._spacing = None if is_open.all() else is_open, scan.spacing
        self._band_sides = scan.sides_in_space
        self.values, self._pool = np.nan_to_num(patch.values), ThreadPool(size=1)
        counted = patch.has_data & patch.is_inland
        counted = counted if counted.any() else patch.has_data
        self._points, self._weight = np.flatnonzero(counted), weight / counted.sum()

        inputs = [self._smoothed(values) for values in self.values]
        curves = tuple((each.slope, each.reference) for each in noises)
        ranges = tuple(each.deviations for each in noises)
        levels = LocalGains(curves, ranges).levels(patch.values, self._pool)
        self._gains = gains_for(levels) if levels.max() > 1 else None
        variances = [_variances(noise, x) for noise, x in zip(noises, inputs, strict=True)]
        deviations = patch.has_data * levels * np.sqrt(variances)
        self.variances = weight * np.mean(deviations[:, counted] ** 2, axis=1)
        self._has_repeat = difference is not None
        if difference is None:
            difference = deviations * np.array([n.draw(is_open.shape, rng) for n in noises])
        self._probe = difference.astype(np.float32)
        # The Gaussians are symmetric, so smoothing the probe once saves smoothing each response.
        self._probes = [self._smoothed(x * counted).reshape(BANDS, -1) for x in self._probe]
        self._inputs = [self._changes(x, channel) for channel, x in enumerate(inputs)]

    def blocks(self, cells: bool) -> list[Block]:
        """The patch, and the same with a little of the probe."""
        copies = [self.values]
        if not self._has_repeat:
            copies.append(self.values + _PROBE * self._probe)
        pool = ThreadPool(size=1)
        blocks = [Block(x, None, self._spacing, pool, self._is_open, cells) for x in copies]
        if self._gains is not None:
            for block in blocks:
                block.set_gains(self._gains)
        return blocks

    def sums(self, blocks: list[Block]) -> Array:
        """For each channel, the rows of `Risk.gram` and then `Risk.linear`, not yet divided."""
        out = []
        for channel, probes in enumerate(self._probes):
            result, *probed = (block.grid.view(block.channels[channel]) for block in blocks)
            given = self._probe[channel] if probed else self.values[channel]
            response = (probed[0] - result) / _PROBE if probed else result
            linear = np.r_[probes @ response.ravel(), probes @ given.ravel()].astype(float)
            changes = np.vstack(
                [self._changes(self._smoothed(result), channel), self._inputs[channel]]
            )
            out.append(np.vstack([changes @ changes.T, linear - linear[BANDS]]))
        return np.array(out) * self._weight

    def removed(self, block: Block, channel: int, weights: Array) -> Array:
        """The input less the result, with NaN where it does not count."""
        result = self._smoothed(block.grid.view(block.channels[channel]))
        changes = np.vstack([self._changes(result, channel), self._inputs[channel]])
        out = np.full(result.shape[1:], np.nan)
        out.flat[self._points] = -weights @ changes
        return out

    def _smoothed(self, values: Array) -> Array:
        return bands.smoothed(values, self._is_open, self._band_sides, self._pool)

    def _changes(self, images: Array, channel: int) -> Array:
        picked = images.reshape(BANDS, -1).take(self._points, axis=1).astype(float)
        return np.asarray(picked - self.values[channel].take(self._points))
