"""What `fibers` and `sheets` close, clean and keep: `python -m benchmarks.structures`."""

import itertools

import napari_coherence as nc

from . import cases
from .report import publish, table

PAGE = "accuracy.md"
PRESETS = "fibers", "sheets"
UNFILTERED = nc.Recipe(model="linear", time=0)
SEEDS = 201, 202, 203  # none of them was used to choose a setting
NOISES = [(0, "none"), (0.1, "white"), (0.25, "white"), (0.1, "poisson"), (0.1, "correlated")]


def gaps():
    rows = []
    for noise, kind, spacing in [
        (0.1, "white", (1, 1, 1)),
        (0.3, "white", (1, 1, 1)),
        (0.5, "white", (1, 1, 1)),
        (0.15, "poisson", (1, 1, 1)),
        (0.15, "correlated", (1, 1, 1)),
        (0.15, "white", (2, 1, 1)),
    ]:
        case = noise, kind, 21, spacing
        counts = *cases.fibre_counts("fibers", *case), *cases.membrane_counts("sheets", *case)
        rows.append((noise, kind, spacing, *counts))
    counted = "Gaps closed, of 18", "Pairs merged, of 9", "Holes closed, of 20", "Merged, of 20"
    publish(PAGE, "gaps", table(("Noise", "Kind", "Spacing", *counted), rows))


def noise_left():
    rows, recipes = [], (*PRESETS, "denoise")
    for spacing, kind in [
        *itertools.product([(1, 1, 1), (1, 1)], ["white", "poisson", "correlated"]),
        ((2, 1, 1), "white"),
        ((4, 1, 1), "white"),
    ]:
        shares = (
            max(cases.noise_left(recipe, len(spacing), kind, seed, spacing) for seed in SEEDS)
            for recipe in recipes
        )
        rows.append((spacing, kind, *(f"{share:.1%}" for share in shares)))
    publish(PAGE, "noise-left", table(("Spacing", "Kind", *(f"`{r}`" for r in recipes)), rows))


def _kept(preset, noise, kind, spacing):
    """The least that is kept of a lone spot, of one between fibres, and at each crossing."""
    scenes = [(noise, kind, len(spacing), seed, spacing) for seed in SEEDS]
    spots = [
        min(cases.spot_kept(preset, w, *scene, beside) for w in (1, 2, 4) for scene in scenes)
        for beside in (None, 5)
    ]
    crossings = [
        min(cases.crossing_kept(preset, w, angle, *scene) for w in (1.2, 3) for scene in scenes)
        for angle in (45, 60, 90)
    ]
    return *spots, *crossings


def kept():
    rows = []
    for spacing, (noise, kind) in [
        *itertools.product([(1, 1, 1), (1, 1)], NOISES),
        ((2, 1, 1), (0.1, "white")),
    ]:
        shares = zip(*(_kept(preset, noise, kind, spacing) for preset in PRESETS), strict=True)
        raw = min(_kept(UNFILTERED, noise, kind, spacing)[2:])
        cells = (f"{a:.0%}, {b:.0%}" for a, b in shares)
        rows.append((spacing, noise, kind, *cells, f"{raw:.0%}"))
    spots, crossings = ("Lone spot", "Between fibres"), ("45°", "60°", "90°", "Unfiltered")
    header = "Spacing", "Noise", "Kind", *spots, *crossings
    publish(PAGE, "kept", table(header, rows))


if __name__ == "__main__":
    gaps()
    noise_left()
    kept()
