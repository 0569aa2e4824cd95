"""Generated images on which the filter's effect is plain. Each is the same at every call."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ._docs import documented

Floats = NDArray[np.floating[Any]]
LayerData = tuple[Floats, dict[str, Any], str]


@dataclass(frozen=True)
class Sample:
    """A generated image, and the truth that it was made from.

    Attributes
    ----------
    name : str
        A name for its layer.
    image : array
        The damaged, noisy image.
    clean : array
        The same without gaps and noise.
    spacing : tuple of float
        The voxel sides.
    unit : str
        Their unit.
    """

    name: str
    image: Floats
    clean: Floats
    spacing: tuple[float, ...]
    unit: str

    def layer_data(self) -> LayerData:
        """The noisy image as a napari layer-data tuple."""
        low, high = np.quantile(self.image, [0.1, 0.998])
        options = {
            "name": self.name,
            "scale": self.spacing,
            "units": self.unit,
            "axis_labels": tuple("zyx"[-self.image.ndim :]),
            "contrast_limits": (float(low), float(high)),
        }
        return self.image, options, "image"


@documented
def fibers(seed: int = 0) -> Sample:
    """Draw interrupted fibres wound around a twisted core, in voxels twice as deep as wide.

    Returns
    -------
    Sample
        The damaged, noisy image, and the clean one.

    Examples
    --------
    >>> from napari_coherence import samples
    >>> sample = samples.fibers()
    >>> sample.image.shape, sample.spacing
    ((33, 160, 160), (0.5, 0.25, 0.25))
    """
    rng = np.random.default_rng(seed)
    shape, sides = (33, 160, 160), np.array([2.0, 1.0, 1.0])
    curves = []
    for height, radius in itertools.product((14, 32, 50), range(30, 76, 9)):
        angle = np.linspace(0, 2 * np.pi, int(8 * np.pi * radius), endpoint=False)
        wave = (height - 32) / 3 * np.sin(2 * angle + radius / 30)
        curves.append(_around_z(height + wave, radius + 3 * np.sin(3 * angle), angle))
    for radius, count in ((0, 1), (9, 6), (18, 11)):
        z = np.arange(0, 64, 0.25)
        curves += [_around_z(z, radius, 2 * np.pi * k / count + z / 40) for k in range(count)]
    points = (np.concatenate(curves) + np.array([0, 80, 80])) / sides
    intact = np.concatenate([_gaps(len(curve), rng) for curve in curves])
    clean, broken = (
        ndimage.gaussian_filter(_splat(kept, shape), 1.4 / sides)
        for kept in (points, points[intact])
    )
    peak = np.quantile(clean, 0.999)
    return _noisy("fibres", broken / peak, clean / peak, (0.5, 0.25, 0.25), "µm", 0.22, rng)


@documented
def membranes(seed: int = 0) -> Sample:
    """Draw nested vesicles whose membranes have holes.

    Returns
    -------
    Sample
        The damaged, noisy image, and the clean one.

    Examples
    --------
    >>> from napari_coherence import samples
    >>> sample = samples.membranes()
    >>> sample.image.shape, sample.spacing
    ((65, 128, 128), (1.5, 1.5, 1.5))
    """
    rng = np.random.default_rng(seed)
    shape = (65, 128, 128)
    z, y, x = np.indices(shape, dtype=np.float32)
    z, y, x = z + 2 * np.sin(y / 14), y + 2 * np.sin(x / 11), x + 2 * np.sin(z / 9 + y / 17)
    vesicles = [(32, 44, 44, 36), (32, 44, 44, 27), (30, 40, 46, 13), (34, 98, 94, 24)]
    vesicles += [(30, 34, 104, 17), (36, 104, 36, 16), (32, 100, 92, 11)]
    clean = np.zeros(shape, np.float32)
    for cz, cy, cx, radius in vesicles:
        distance = np.sqrt((z - cz) ** 2 + (y - cy) ** 2 + (x - cx) ** 2) - radius
        clean = np.maximum(clean, np.exp(-(distance**2) / 3))
    return _noisy("membranes", clean * _holes(shape, rng), clean, (1.5, 1.5, 1.5), "nm", 0.35, rng)


@documented
def ridges(seed: int = 0) -> Sample:
    """Draw a whorl of broken ridges, like a poor fingerprint.

    Returns
    -------
    Sample
        The damaged, noisy image, and the clean one.

    Examples
    --------
    >>> from napari_coherence import samples
    >>> sample = samples.ridges()
    >>> sample.image.shape, sample.spacing
    ((256, 256), (0.05, 0.05))
    """
    rng = np.random.default_rng(seed)
    shape = (256, 256)
    y, x = np.indices(shape) - 128.0
    radius = np.hypot(0.8 * y + 8 * np.sin(x / 40), x + 10 * np.sin(y / 50))
    clean = 0.5 + 0.5 * np.cos(2 * np.pi * radius / 9 + np.arctan2(y, x))
    return _noisy("ridges", clean * _holes(shape, rng), clean, (0.05, 0.05), "mm", 0.3, rng)


def fibers_for_napari() -> list[LayerData]:
    return [fibers().layer_data()]


def membranes_for_napari() -> list[LayerData]:
    return [membranes().layer_data()]


def ridges_for_napari() -> list[LayerData]:
    return [ridges().layer_data()]


def _around_z(z: Floats, radius: Floats | float, angle: Floats) -> Floats:
    return np.stack([z, radius * np.sin(angle), radius * np.cos(angle)], axis=1)


def _gaps(length: int, rng: np.random.Generator) -> NDArray[np.bool_]:
    """Which points of a curve, four to a voxel, are left after cutting gaps of three voxels."""
    return ~ndimage.maximum_filter1d(rng.random(length) < 1 / 140, 12)


def _holes(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """A factor that is 1, but for small patches where it falls to 0."""
    blobs = ndimage.gaussian_filter(rng.standard_normal(shape), 1.5)
    return np.clip(2 * (1.6 - blobs / blobs.std()), 0, 1)


def _splat(points: Floats, shape: tuple[int, ...]) -> Floats:
    """Share each point linearly among the voxels around it."""
    volume = np.zeros(shape)
    for corner in itertools.product((0, 1), repeat=len(shape)):
        index = np.floor(points).astype(int) + corner
        inside = np.all((index >= 0) & (index < shape), axis=1)
        share = np.prod(1 - np.abs(points - index), axis=1)
        np.add.at(volume, tuple(index[inside].T), share[inside])
    return volume


def _noisy(
    name: str,
    damaged: Floats,
    clean: Floats,
    spacing: tuple[float, ...],
    unit: str,
    noise: float,
    rng: np.random.Generator,
) -> Sample:
    image = damaged + noise * rng.standard_normal(damaged.shape)
    return Sample(name, image.astype(np.float32), clean.astype(np.float32), spacing, unit)
