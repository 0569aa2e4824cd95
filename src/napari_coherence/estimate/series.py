"""The survey of a series as a whole, from a few of its time points."""

from dataclasses import replace

import numpy as np

from .._typing import Array
from ..core import Progress
from ..execution import Scan, whole
from ..execution.lattice import lattice
from .material import MaterialRule
from .noise.model import FREQUENCIES, Noise
from .noise.patches import Patches
from .noise.sources import GivenNoise
from .noise.white import WhiteNoise
from .survey import Survey

_LOOKED_AT = 3  # time points
_LEAST_RATIO = 1.5  # of the noise variances of time points, for the threshold to follow them
_LASTING = 0.1, 0.95  # the least correlation in time that counts, and the most that is allowed for


class SeriesSurvey(Survey):
    """For a scan that `has_time`. Its structure and its noise are those of a typical time point."""

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._points: list[Survey] = []

    def typical(self, progress: Progress) -> Survey:
        points = self._time_points(progress)
        return points[len(points) // 2]

    def _time_points(self, progress: Progress) -> list[Survey]:
        """A few, from the least noise to the most. Blank ones count only if all are."""
        if not self._points:
            scan = replace(self.read(progress, False), gains=None)
            (indices,) = lattice(scan.shape[:1], _LOOKED_AT)
            points = [Survey(scan.time_point(index)) for index in indices.tolist()]
            noise = {each: each.white_noise(progress.part(0, 0)).variances.sum() for each in points}
            self._points = sorted(filter(noise.get, points), key=noise.__getitem__) or points
        return self._points

    def unpadded_rule(self, progress: Progress) -> MaterialRule:
        return self.typical(progress).unpadded_rule(progress)

    def white_noise(self, progress: Progress) -> WhiteNoise:
        return self.typical(progress).white_noise(progress)

    def repeat_fault(self, progress: Progress) -> str:
        return self.typical(progress).repeat_fault(progress)

    def noise(self, given: GivenNoise, progress: Progress) -> list[Noise]:
        return self.once(("noise", given), self._noise, given, progress)

    def patches(self, progress: Progress) -> Patches:
        if self._patches is None:
            content = self.typical(progress).patches(progress).content
            self._patches = Patches(self.scan, (*whole(self.scan.shape[:1]), *content))
        self._patches.progress = progress
        return self._patches

    def _noise(self, given: GivenNoise, progress: Progress) -> list[Noise]:
        rows = [point.noise(given, progress) for point in self._time_points(progress)]
        tiles, found = self.patches(progress).tiles, []
        for channel, noises in enumerate(zip(*rows, strict=True)):
            values = [each.data(channel) for each in tiles]
            noise = _over_time(noises[len(noises) // 2], noises, values)
            found.append(_lasting(noise, correlation_in_time(values), len(self.scan.shape)))
        return found


def _over_time(typical: Noise, noises: tuple[Noise, ...], tiles: list[Array]) -> Noise:
    """Noise that grows or fades is like noise that varies with the place."""
    if typical.spectrum is not None or not tiles or any(n.doubt or not n.variance for n in noises):
        return typical
    at = np.nanmean([np.nanmean(tile) for tile in tiles])
    own, *levels = (n.variance * float(n.relative_variance(at)) for n in (typical, *noises))
    if max(levels) < _LEAST_RATIO * min(levels):
        return typical
    least, most = typical.least * min(levels) / own, typical.most * max(levels) / min(levels)
    return replace(typical, least=least, most=most)


def correlation_in_time(tiles: list[Array]) -> float:
    """That of the finest detail, which is mostly noise, from one time point to the next."""
    pairs = []
    for detail in tiles:
        for axis in range(1, detail.ndim):
            detail = np.diff(detail, 2, axis) if detail.shape[axis] > 2 else detail
        pairs.append([(detail[1:] + detail[:-1]).ravel(), (detail[1:] - detail[:-1]).ravel()])
    both = np.abs(np.concatenate(pairs, axis=1, dtype=float)) if pairs else np.zeros((2, 0))
    both = both[:, ~np.isnan(both[0])]
    if not both.any():
        return 0.0
    # Corners and hot voxels are clipped.
    sums, changes = (np.mean(np.minimum(x, 3 * np.quantile(x, 0.85)) ** 2) for x in both)
    return float((sums - changes) / (sums + changes or 1))


def _lasting(noise: Noise, correlation: float, ndim: int) -> Noise:
    """With a spectrum along time too: that of a share which each time point hands to the next."""
    share = min(correlation, _LASTING[1]) if correlation >= _LASTING[0] else 0
    if noise.spectrum is None and not share:
        return noise
    in_time = 1 / (1 - 2 * share * np.cos(FREQUENCIES) + share * share)
    in_space = np.ones(in_time.shape * (ndim - 1)) if noise.spectrum is None else noise.spectrum
    return replace(noise, spectrum=np.multiply.outer(in_time / in_time.mean(), in_space))
