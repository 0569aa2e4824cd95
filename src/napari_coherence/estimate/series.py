"""The survey of a series as a whole, from a few of its time points."""

from dataclasses import replace

import numpy as np
from scipy import fft

from .._typing import Array
from ..core import Progress
from ..execution import Scan, whole
from .material import MaterialRule
from .noise.model import FREQUENCIES, Noise
from .noise.patches import Patches
from .noise.sources import GivenNoise
from .noise.white import WhiteNoise, typical_deviation
from .survey import Survey

_LOOKED_AT = 5  # time points
_LEAST_RATIO = 1.5  # of the noise variances of time points, for the threshold to follow them
_ORDER = 4  # of the differences in space. Through lower ones, clear structure leaks
_LEAST_CORRELATION = 0.02  # in time. A fixed pattern of that share rivals the error that is left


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
            indices = np.unique(np.linspace(0, scan.shape[0] - 1, _LOOKED_AT).round().astype(int))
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

    def noise_in_space(self, given: GivenNoise, progress: Progress) -> list[Noise]:
        """Each channel's model for one time point."""

        def find() -> list[Noise]:
            rows = [point.noise(given, progress) for point in self._time_points(progress)]
            return list(map(_of_all, zip(*rows, strict=True), self._samples(progress)))

        return self.once(("noise in space", given), find)

    def noise(self, given: GivenNoise, progress: Progress) -> list[Noise]:
        def find() -> list[Noise]:
            both = zip(self.noise_in_space(given, progress), self._samples(progress), strict=True)
            return [_with_time(n, spectrum_in_time(x), len(self.scan.shape)) for n, x in both]

        return self.once(("noise", given), find)

    def patches(self, progress: Progress) -> Patches:
        if self._patches is None:
            content = self.typical(progress).patches(progress).content
            self._patches = Patches(self.scan, (*whole(self.scan.shape[:1]), *content))
        self._patches.progress = progress
        return self._patches

    def _samples(self, progress: Progress) -> list[list[Array]]:
        """Each channel's patches of space and time."""
        patches = self.patches(progress).trials
        return [[each.data(k) for each, _ in patches] for k in range(self.scan.channels)]


def _of_all(noises: tuple[Noise, ...], patches: list[Array]) -> Noise:
    """The time points' model that is most like the others, from dark to bright.

    Noise that grows or fades with time is like noise that varies with the place.
    """
    values = np.concatenate([each.ravel() for each in patches]) if patches else np.zeros(1)
    greys = np.r_[np.nanmean(values), np.nanquantile(values, (0.1, 0.98))]
    curves = np.array([noise.variance * noise.relative_variance(greys) for noise in noises])
    best = int(np.abs(curves - np.median(curves, axis=0)).sum(axis=1).argmin())
    typical, levels = noises[best], curves[:, 0].tolist()
    is_plain = typical.spectrum is None and all(n.variance and not n.doubt for n in noises)
    if not is_plain or max(levels) < _LEAST_RATIO * min(levels):
        return typical
    least, most = min(levels) / levels[best], max(levels) / min(levels)
    return replace(typical, least=least * typical.least, most=most * typical.most)


def spectrum_in_time(patches: list[Array]) -> Array | None:
    """That of the finest detail in space, which is mostly noise; or None if it is about white."""
    lines = []
    for detail in patches:
        for axis in range(1, detail.ndim):
            detail = np.diff(detail, min(_ORDER, detail.shape[axis] - 1), axis)
        lines.append(detail.reshape(len(detail), -1).astype(float))
    known = np.concatenate(lines, axis=1) if lines else np.empty((1, 0))
    known = known[:, ~np.isnan(known).any(axis=0)]
    waves = fft.dct(known[:, known.any(axis=0)], axis=0, norm="ortho")
    if not (waves.size and any(powers := [typical_deviation(row) ** 2 for row in waves])):
        return None
    spectrum = np.repeat(powers, len(FREQUENCIES)).reshape(len(FREQUENCIES), -1).mean(axis=1)
    spectrum /= spectrum.mean()
    return spectrum if np.mean(spectrum * np.cos(FREQUENCIES)) >= _LEAST_CORRELATION else None


def _with_time(noise: Noise, in_time: Array | None, ndim: int) -> Noise:
    """The noise of a time point, with a spectrum along time too."""
    if noise.spectrum is None and in_time is None:
        return noise
    in_time = np.ones(FREQUENCIES.shape) if in_time is None else in_time
    in_space = np.ones(in_time.shape * (ndim - 1)) if noise.spectrum is None else noise.spectrum
    return replace(noise, spectrum=np.multiply.outer(in_time, in_space))
