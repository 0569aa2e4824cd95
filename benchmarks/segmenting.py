"""Writes the figures on `segment` in docs/accuracy.md. These seeds took no part in tuning."""

import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd
import tifffile
from scipy.spatial import KDTree

import napari_coherence as nc
from napari_coherence.measuring.columns import matrices

from .phantoms import PUBLIC_DATA
from .report import publish, table
from .scans import composite, dice, imaged, radii

PAGE, SEED = "accuracy.md", 60_000
SHAPES = (80, 96, 96), (400, 400)
USUAL = {"fraction": 0.25, "radius": 3, "contrast": 1, "noise": 0.1, "blur": 0.7, "azimuth": 30}
USUAL |= {"light": 1, "cupping": 0}
SWEEPS = {
    "fraction": (0.02, 0.05, *np.arange(0.1, 0.81, 0.05).round(2)),
    "radius": (2, 2.5, 3, 3.5, 4, 5, 6, 8, 10, 12),
    "contrast": (0.3, 0.4, 0.5, 0.7, 1, 2, 5, 20),
    "noise": (0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4),
    "blur": (0, 0.4, 0.7, 0.9, 1.1, 1.3, 1.5),
    "azimuth": range(0, 91, 15),
    "light": (1, 1.5, 2, 2.5, 3),
    "cupping": (0, 0.25, 0.5, 0.75, 1),
}
#: The labelled images, with their polarity and their spacing.
MASKS = {
    "em_section_00": ("dark", None),
    "em_section_07": ("dark", None),
    "nuclei": ("bright", (0.284, 0.127, 0.127)),
    "vessels": ("bright", (5, 0.994, 0.994)),
}
AXONS, AXON_SPACING = ("axons_1", "axons_3"), (3.03, 1, 1)

_composite = cache(composite)


def trial(shape, seed=SEED, **changes):
    """The error of the fraction, the alignment, and whether there was a warning."""
    given = USUAL | changes
    solid = _composite(shape, given["fraction"], given["radius"], seed, given["azimuth"])
    light = np.linspace(1, given["light"], shape[-1]) / np.sqrt(given["light"])
    clean = (1 + given["contrast"] * solid) * light + given["cupping"] * radii(shape) ** 2
    image = imaged(clean, given["noise"], given["blur"], seed)
    row = nc.measure(image, material="bright" if solid.mean() > 0.5 else "auto").iloc[0]
    return row.volume_fraction - solid.mean(), row.alignment, row.warning > 0


def sweeps():
    rows = []
    for name, values in SWEEPS.items():
        cells = []
        for shape in SHAPES:
            errors, alignments, _ = np.transpose([trial(shape, **{name: v}) for v in values])
            print(name, shape, errors.round(3), alignments.round(2), flush=True)
            steps = (np.abs(np.diff(each)).max() for each in (errors, alignments))
            cells += [f"{np.abs(errors).max():.3f}", "{:.3f}, {:.2f}".format(*steps)]
        rows.append((name, f"{values[0]:g} to {values[-1]:g}", len(values), *cells))
    header = "Varied", "Range", "Steps", "Error, 3-D", "Jumps, 3-D", "Error, 2-D", "Jumps, 2-D"
    publish(PAGE, "sweeps", table(header, rows))


def mask_dice(name):
    image, truth = (
        tifffile.imread(PUBLIC_DATA / "truth" / f"{name}{end}.tif") for end in ("", "_truth")
    )
    material, spacing = MASKS[name]
    return dice(nc.segment(image, material=material, spacing=spacing), truth > 0)


def axon_error(name, **settings):
    """Against the traced centre lines by length, with each tangent fitted within 4 pixels."""
    image = tifffile.imread(PUBLIC_DATA / "truth" / f"{name}.tif")
    ends = pd.read_csv(PUBLIC_DATA / "truth" / f"{name}_truth.csv").to_numpy().reshape(-1, 2, 3)
    shares = np.linspace(0.125, 0.875, 4)[:, None, None]
    points = (ends[:, 0] * (1 - shares) + ends[:, 1] * shares).reshape(-1, 3)
    lengths = np.tile(np.linalg.norm((ends[:, 1] - ends[:, 0]) * AXON_SPACING, axis=1), 4)
    is_inside = np.all((points >= 0) & (points <= np.subtract(image.shape, 1)), axis=1)
    points, lengths = points[is_inside] * AXON_SPACING, lengths[is_inside]
    near = KDTree(points).query_ball_point(points, 4)
    tangents = np.array([np.linalg.eigh(np.cov(points[each].T, ddof=0))[1][:, -1] for each in near])
    truth = (tangents.T * lengths) @ tangents / lengths.sum()
    found = nc.measure(image, material="bright", spacing=AXON_SPACING, **settings)
    return np.abs(matrices(found)[0] - truth).max()


def real():
    if PUBLIC_DATA.is_dir():
        rows = [(name, "Dice", f"{mask_dice(name):.2f}") for name in MASKS]
        for name in AXONS:
            errors = f"{axon_error(name):.2f} ({axon_error(name, blur=None):.2f} with `blur=None`)"
            rows.append((name, "error of the tensor", errors))
        publish(PAGE, "labelled", table(("Image", "Score", "Ours"), rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sweeps, real:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
