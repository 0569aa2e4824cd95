"""How far each preset changes between similar images."""

import itertools
import warnings
from functools import cache

import numpy as np
import tifffile
from scipy import ndimage

import napari_coherence as nc

from . import phantoms
from .report import publish, table

PAGE = "accuracy.md"
PRESETS = "fibers", "sheets", "edges", "denoise"
SETTINGS = "sigma", "rho", "threshold", "time"
PLANE, VOLUME = (160, 160), (40, 40, 40)
SEED = 401


def noisy(clean, deviation, grain=0.0):
    """`clean` under one and the same noise, blurred by `grain` voxels."""
    noise = np.random.default_rng(SEED).normal(size=clean.shape)
    noise = ndimage.gaussian_filter(noise, grain, mode="wrap")
    return clean + deviation * noise / noise.std()


def steps(first, last):
    """Values a tenth apart."""
    return np.geomspace(first, last, 1 + round(np.log(last / first) / np.log(1.1)))


def drawn(shape):
    """Sweeps of phantoms, by name."""

    @cache
    def tubes(radius=1.5):
        return phantoms.tubes(shape, SEED, 8, radius)

    foam = phantoms.foam(shape, SEED)
    fields = (phantoms.blobs(shape, SEED + 1, width) for width in steps(0.8, 2.5))
    return {
        "thickness of tubes": (noisy(tubes(r), 0.15) for r in steps(1, 4)),
        "thickness of a texture": (noisy(field / field.std(), 0.3) for field in fields),
        "noise on a foam": (noisy(foam, deviation) for deviation in steps(0.03, 0.3)),
        "correlation of the noise": (noisy(tubes(), 0.2, g) for g in np.arange(0.3, 1.01, 0.04)),
        "contrast in correlated noise": (noisy(c * tubes(), 0.1, 0.7) for c in steps(0.15, 1)),
    }


def real():
    """Sweeps of public images: a window that moves by 8 pixels, or from one slice to the next."""

    def read(name):
        return tifffile.imread(phantoms.PUBLIC_DATA / f"{name}.tif")

    def crops(name):
        image = read(name)
        return [image[k : k + 256, k : k + 256] for k in range(0, 128, 8)]

    def slices(name):
        volume = read(name)
        return volume[len(volume) // 2 - 6 :][:12, :200, :200]

    return {
        "crops of EM": crops("truth/em_section_00"),
        "crops of collagen": crops("truth/collagen"),
        "slices of nuclei": slices("truth/nuclei"),
        "slices of glass fibres": slices("volumes/glass_fibres_uct"),
        "slices of a scaffold": slices("volumes/polymer_scaffold"),
    }


def jumps(preset, images):
    """The largest ratio of each setting between neighbours, and the largest change of a result.

    That change is what a neighbour's recipe makes of an image, less what its own does, as a share
    of the image's standard deviation. Runs that do nothing have no settings to compare.
    """
    ratios, changes = [np.ones(len(SETTINGS))], []
    settled = ((image, nc.settle(image, preset)) for image in images)
    for (_, other), (image, own) in itertools.pairwise(settled):
        if own.time and other.time:
            values = np.array([[getattr(each, name) for name in SETTINGS] for each in (own, other)])
            ratios.append(values.max(axis=0) / values.min(axis=0))
        changes.append(np.std(nc.diffuse(image, own) - nc.diffuse(image, other)) / image.std())
    return dict(zip(SETTINGS, np.max(ratios, axis=0), strict=True), result=max(changes))


def rows_of(preset):
    sweeps = {
        f"{name}, {len(shape)}-D": images
        for shape in (PLANE, VOLUME)
        for name, images in drawn(shape).items()
    }
    for name, images in (sweeps | (real() if phantoms.PUBLIC_DATA.is_dir() else {})).items():
        found = list(jumps(preset, images).values())
        print(preset, name, np.round(found, 2), flush=True)
        yield found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    for preset in PRESETS:
        *ratios, changes = np.quantile(list(rows_of(preset)), (0.5, 1), axis=0).T
        cells = (f"{usual:.2f}, {worst:.2f}" for usual, worst in ratios)
        rows.append((f"`{preset}`", *cells, ", ".join(f"{each:.0%}" for each in changes)))
    publish(PAGE, "jumps", table(("Preset", "σ", "ρ", "Threshold", "Time", "Result"), rows))
