"""One channel's noise: its variance at each brightness, and its spectrum."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ..._typing import Array

#: Where a spectrum is sampled along each axis, in radians per voxel.
FREQUENCIES = (np.arange(16) + 0.5) * np.pi / 16
_LEAST = 0.05  # of the mean variance; the line would go on to 0 and below
_LEAST_CORRELATION = 0.04


def along_axes(matrices: list[Array], values: Array) -> Array:
    """Each axis of `values` multiplied by its matrix."""
    for matrix in matrices:
        values = np.tensordot(values, matrix, (0, 1))
    return values


@dataclass(frozen=True, eq=False)
class Noise:
    """Photon noise plus a constant part, in normalised grey values."""

    variance: float = 0.0  # on average over the image
    least: float = 1.0  # the variance at the reference and beyond it, as a share of that
    reference: float = 0.0  # the brightness with the least noise
    slope: float = 0.0  # by what share of the least variance it grows per grey value
    spectrum: Array | None = None  # with a mean of 1; None for white noise
    most: float = 1.0  # its variance in the noisiest places over that in the quietest
    trust: float = 1.0  # the share of the brightnesses at which it stood clear of structure
    doubt: str = ""  # why it may be wrong, in words for the user

    @classmethod
    def from_line(
        cls, at: float, variance: float, rise: float, brightness: Array, spectrum: Array | None
    ) -> "Noise":
        """With `variance` at one brightness, and a `rise` per grey value, in an image like this."""
        line = variance + rise * (brightness - at)
        if not rise or line.mean() <= 0:
            return cls(variance, reference=at, spectrum=spectrum)
        least = max(float(np.quantile(line, 0.1)), _LEAST * float(line.mean()))
        mean = float(np.maximum(line, least).mean())
        return cls(mean, least / mean, at + (least - variance) / rise, rise / least, spectrum)

    @property
    def deviations(self) -> tuple[float, float]:
        """At the reference brightness, in the quietest and in the noisiest places."""
        low = math.sqrt(self.variance * self.least)
        return low, low * math.sqrt(self.most)

    @property
    def rise(self) -> float:
        """Of the variance, per grey value."""
        return self.variance * self.least * self.slope

    def relative_variance(self, brightness: Array) -> Array:
        """As a share of `variance`, in the quietest places, where the image has these values."""
        return self.least * (1 + np.maximum(self.slope * (brightness - self.reference), 0))

    def towards(self, other: "Noise", share: float) -> "Noise":
        """That share of the way to another model, with the doubt of the nearer one."""
        nearer = other if share > 0.5 else self
        weights = np.array([1 - share, share])
        parts = weights * (self.variance, other.variance)
        if not 0 < share < 1 or not parts.any():
            return nearer
        variance, least = float(parts.sum()), float(parts @ (self.least, other.least))
        rises = weights * (self.rise, other.rise)
        reference = np.average((self.reference, other.reference), weights=np.abs(rises) + 1e-300)
        spectra = [1.0 if each.spectrum is None else each.spectrum for each in (self, other)]
        spectrum = (parts[0] * spectra[0] + parts[1] * spectra[1]) / variance
        return replace(
            nearer,
            variance=variance,
            least=least / variance,
            reference=float(reference),
            slope=float(rises.sum()) / least,
            spectrum=unless_white(spectrum) if np.ndim(spectrum) else None,
            most=float(weights @ (self.most, other.most)),
            trust=float(weights @ (self.trust, other.trust)),
        )

    def correlation(self, axis: int) -> float:
        """Between neighbouring voxels along an axis."""
        if self.spectrum is None:
            return 0.0
        return float(np.mean(np.moveaxis(self.spectrum, axis, -1) * np.cos(FREQUENCIES)))

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Random values with this spectrum. Signs have a steadier variance than normal values."""
        signs: Array = rng.integers(0, 2, shape, np.int8).astype(np.float32) * 2 - 1
        if self.spectrum is None:
            return signs
        sides = zip(shape, self.spectrum.shape, strict=True)
        nearest = [((np.arange(n) + 0.5) * count / n).astype(int) for n, count in sides]
        powers = self.spectrum[np.ix_(*nearest)]
        gains = np.sqrt(powers / (powers.mean() or 1))  # a short axis gives a peak too much weight
        return np.asarray(fft.idctn(gains * signs, norm="ortho"), np.float32)


def unless_white(spectrum: Array) -> Array | None:
    """The spectrum, or None if neighbours are hardly correlated along any axis."""
    lags = [Noise(spectrum=spectrum).correlation(axis) for axis in range(spectrum.ndim)]
    return spectrum if np.abs(lags).max() >= _LEAST_CORRELATION else None
