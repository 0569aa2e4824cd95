"""Writes the figures on `measure` in docs/accuracy.md. No phantom here took part in tuning."""

import itertools
import sys
from functools import partial

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

import napari_coherence as nc
from napari_coherence.measuring.columns import matrices

from . import peers, phantoms
from .report import publish, table
from .rods import KINDS, rods

PAGE = "accuracy.md"
RADII, FILLS = (1.5, 2.5, 4, 6), (0.03, 0.1, 0.2)
# A title, the settings of its rods, their kinds, and the error aimed at.
TRIALS = [
    ("equal voxels", {}, KINDS, 0.025),
    ("one family at 60% brightness", {"faint": 0.6}, ("crossing",) * 2, 0.04),
    ("voxels of 4:1:1", {"spacing": (4, 1, 1)}, KINDS, 0.04),
]
COARSE = {"trabecular_bone_slices": ("bone", 4), "glass_fibres_uct.tif": ("glass fibres", 2)}


def for_peers(image, spacing):
    """With equal voxels, and 0 at Otsu's threshold, as their users would prepare it."""
    image = ndimage.zoom(image, spacing or 1, order=1, mode="nearest", grid_mode=True)
    return image - np.float32(threshold_otsu(ndimage.gaussian_filter(image, 1)))


def tensors():
    seeds, groups, truths, found, cubes = itertools.count(50_000), [], [], [], []
    for (title, settings, kinds, target), fill in itertools.product(TRIALS, FILLS):
        for kind, radius in itertools.product(kinds, RADII):
            drawn, spacing = (
                rods(kind, radius, fill, next(seeds), **settings),
                settings.get("spacing"),
            )
            groups.append((title, f"{fill:.0%}", target))
            truths.append(drawn.tensor)
            found.append([matrices(nc.measure(drawn.image, spacing=spacing))[0], drawn.by_volume])
            cubes.append(for_peers(drawn.image, spacing))

    def errors_of(tensors):
        return np.abs(np.array(tensors) - np.array(truths)[:, None]).max(axis=(2, 3))

    errors = list(errors_of(found).T)
    for peer in "structure-tensor", "orientationpy":
        task = f"{peer.replace('-', '_')}_tensors"
        by_scale = errors_of(peers.run(peer, task, np.concatenate(cubes))[1])
        print(peer, "at each scale:", by_scale.mean(axis=0).round(3))
        errors.append(by_scale[:, by_scale.mean(axis=0).argmin()])
    rows = []
    for group in dict.fromkeys(groups):
        own = np.array(errors)[:, [each == group for each in groups]]
        met = f"{np.sum(own[0] <= group[2])} of {own.shape[1]}"
        rows.append((*group, met, *(f"{np.median(e):.3f}, {e.max():.3f}" for e in own)))
    names = "`measure`", "True voxels", "structure-tensor", "OrientationPy"
    publish(PAGE, "tensors", table(("Rods", "Fill", "Aim", "Met in", *names), rows))


def coarsened(image, factor, axis):
    """The image averaged over so many voxels along an axis, and its spacing."""
    planes = np.moveaxis(image, axis, 0)
    planes = planes[: len(planes) // factor * factor].reshape(-1, factor, *planes.shape[1:])
    return np.moveaxis(planes.mean(axis=1), 0, axis), np.where(np.arange(3) == axis, factor, 1)


def change_when_coarse(image, factor, axis):
    coarse, spacing = coarsened(image, factor, axis)
    return np.abs(matrices(nc.measure(coarse, spacing=spacing)) - matrices(nc.measure(image))).max()


def family_errors(drawn):
    """The largest error of two families' directions in degrees, and that of their shares."""
    found = nc.measure(drawn.image, families=2)
    cosines = np.abs(found.filter(like="direction_").to_numpy() @ drawn.mean_axes.T)
    order = cosines.argmax(axis=1)
    degrees = np.degrees(np.arccos(np.minimum(cosines.max(axis=1), 1)))
    return degrees.max() if len(set(order)) == 2 else 90, abs(
        found.share - drawn.shares[order]
    ).max()


def others():
    rng, rows = np.random.default_rng(50_000), []
    draws = partial(rng.normal, 0, 1), partial(rng.poisson, 0.5)
    noise = itertools.product(draws, range(1, 6))
    aligned = [nc.measure(draw((32, 96, 96)), spacing=(z, 1, 1)).alignment[0] for draw, z in noise]
    rows.append(("white and photon noise, voxels of 1:1:1 to 5:1:1: alignment", 0.1, max(aligned)))
    for file, (name, factor) in COARSE.items() if phantoms.PUBLIC_DATA.is_dir() else ():
        image = np.asarray(nc.read(phantoms.PUBLIC_DATA / "volumes" / file, warn=False).data, "f4")
        change = max(change_when_coarse(image, factor, axis) for axis in range(3))
        rows.append(
            (f"real {name} averaged to {factor}:1:1, along each axis: change", 0.05, change)
        )
    crossings = itertools.product(RADII, (40, 60, 90), (0.5, 0.3))
    errors = [
        family_errors(rods("crossing", radius, 0.1, seed, angle=angle, share=share))
        for seed, (radius, angle, share) in enumerate(crossings, 51_000)
    ]
    degrees, shares = np.max(errors, axis=0)
    rows.append((f"{len(errors)} pairs of families, 40° to 90° apart: degrees off", 3, degrees))
    rows.append(("the same: error of a share", 0.05, shares))
    rows = [(name, aim, f"{worst:.2g}") for name, aim, worst in rows]
    publish(PAGE, "measures", table(("Trial", "Aim", "Worst"), rows))


if __name__ == "__main__":
    for part in tensors, others:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
