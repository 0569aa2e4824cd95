"""Volumes with a known truth, and noise to put on them. The benchmarks and the tests share them."""

from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage
from scipy.spatial import KDTree

PUBLIC_DATA = Path(__file__).parents[2] / "shared" / "data"
REAL = {
    "liver": "liver_vessels_lightsheet.tif",
    "carbon fibres": "fiberform_uct.tif",
    "bone": "trabecular_bone_slices",
    "microtubule": "cryoet_microtubule_13pf.tif",
}


def positions(shape, spacing=None):
    """Each voxel's place in physical space, from the centre, on the last axis."""
    return (np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2) * (spacing or 1)


def tubes(shape, seed=0, count=12, radius=1.2, spacing=None, shift=0):
    """Thin curved tubes of peak 1, with a Gaussian profile. Each is shifted its own way."""
    rng, places = np.random.default_rng(seed), positions(shape, spacing)
    size = places.max(axis=tuple(range(len(shape))))
    along = np.arange(-2 * size.max(), 2 * size.max(), 0.2)[:, None]
    curves = []
    for way in np.random.default_rng([seed, 1]).normal(size=(count, len(shape))):
        heading, bend = rng.normal(size=(2, len(shape)))
        wave = 3 * bend * np.sin(along / rng.uniform(9, 18) + rng.uniform(0, 6))
        curves.append(rng.uniform(-0.7, 0.7, len(shape)) * size + along * _unit(heading) + wave)
        curves[-1] += shift * _unit(way)
    distance, _ = KDTree(np.concatenate(curves)).query(places, distance_upper_bound=6 * radius)
    return np.exp(-0.5 * (distance / radius) ** 2)


def moving_tubes(frames, shape, speed, seed=0, **more):
    """A series of `tubes` that move so many voxels a frame. With a speed of None, each is new."""
    if speed is None:
        return np.array([tubes(shape, seed + k, **more) for k in range(frames)])
    shifts = speed * (np.arange(frames) - frames / 2)
    return np.array([tubes(shape, seed, shift=shift, **more) for shift in shifts])


def texture(shape, direction, seed=0, width=1.5, spacing=None):
    """Dense parallel fibres: random waves across `direction`, of variance about 1."""
    rng, places, axis = np.random.default_rng(seed), positions(shape, spacing), _unit(direction)
    waves = rng.normal(0, 1 / (width * np.sqrt(2)), (60, len(shape)))
    waves -= np.outer(waves @ axis, axis)
    return sum(np.cos(places @ wave + rng.uniform(0, 7)) for wave in waves) / np.sqrt(30)


def _smooth_field(shape, seed, scale):
    field = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), scale, mode="wrap"
    )
    return field / np.sqrt(sum(g**2 for g in np.gradient(field)).mean())


def membranes(shape, seed=0, scale=7.0):
    """Thin curved sheets of peak 1."""
    return np.exp(-0.5 * (_smooth_field(shape, seed, scale) / 1.1) ** 2)


def grains(shape, seed=0, scale=5.0):
    """Three phases of constant grey with sharp borders."""
    field = _smooth_field(shape, seed, scale)
    return ndimage.gaussian_filter(np.digitize(field, [-1.5, 2]) / 2, 0.5)


def foam(shape, seed=0, cell=8.0, wall=0.7):
    """The thin walls of Voronoi cells about `cell` voxels wide, of peak 1."""
    count = round(np.prod(np.add(shape, 2 * cell) / cell))
    centres = np.random.default_rng(seed).uniform(-0.5, 0.5, (count, len(shape)))
    distances, _ = KDTree(centres * np.add(shape, 2 * cell)).query(positions(shape), 2)
    return np.exp(-0.5 * (np.diff(distances)[..., 0] / 2 / wall) ** 2)


def blobs(shape, seed=0, width=1.0):
    """A Gaussian random field. It is just what correlated noise looks like."""
    return _smooth_field(shape, seed, width)


def rings(size=128, period=10):
    """Concentric rings from 0 to 255."""
    radius = np.linalg.norm(positions((size, size)), axis=-1)
    return 127.5 * (1 + np.cos(2 * np.pi * radius / period))


def real(name, side=56, offset=0):
    """A crop near the centre of one of the public volumes, scaled to 0…1."""
    path = PUBLIC_DATA / "volumes" / REAL[name]
    volume = tifffile.imread(sorted(path.iterdir()) if path.is_dir() else path).astype(float)
    starts = [np.clip((n - side) // 2 + offset, 0, max(n - side, 0)) for n in volume.shape]
    crop = volume[tuple(slice(start, start + side) for start in starts)]
    return (crop - crop.min()) / np.ptp(crop)


def with_noise(clean, deviation, kind="white", seed=0):
    """`clean` under "white", "poisson" or "correlated" noise of that overall deviation."""
    rng = np.random.default_rng(seed)
    if kind == "poisson":
        floor = clean.min() - 0.1 * np.ptp(clean)
        gain = deviation**2 / (clean - floor).mean()
        return rng.poisson((clean - floor) / gain) * gain + floor
    noise = rng.normal(size=clean.shape)
    if kind == "correlated":
        noise = ndimage.gaussian_filter(noise, 0.7, mode="wrap")
    return clean + deviation * noise / noise.std()


def psnr(result, clean):
    """The peak signal-to-noise ratio in dB, with the clean range as the peak."""
    return float(10 * np.log10(np.ptp(clean) ** 2 / np.mean((result - clean) ** 2)))


def _unit(vector):
    return np.asarray(vector, float) / np.linalg.norm(vector)
