"""Redraws the pictures of docs/choosing.md from generated data: `python -m docs.figures`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import napari_coherence as nc
from benchmarks import phantoms
from napari_coherence import samples
from napari_coherence.diffusion.presets import PRESETS

IMAGES = Path(__file__).resolve().parent / "images"


def draw(name, rows, limits=None, inches=1.9):
    """A grid of pictures; each row is a dict by title. By default its first sets its grey scale."""
    figure = Figure((inches * len(rows[0]), (inches + 0.2) * len(rows)), layout="constrained")
    for panels, row in zip(
        figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True
    ):
        low, high = limits or np.quantile(next(iter(row.values())), [0.03, 0.98])
        for axes, (title, picture) in zip(panels, row.items(), strict=True):
            axes.imshow(picture, cmap="gray", vmin=low, vmax=high, interpolation="nearest")
            axes.set_title(title, fontsize=10)
            axes.axis("off")
    figure.savefig(IMAGES / name, dpi=100, bbox_inches="tight", pad_inches=0.06)
    is_grey = all(picture.ndim == 2 for row in rows for picture in row.values())
    Image.open(IMAGES / name).convert("L" if is_grey else "RGB").save(IMAGES / name, optimize=True)


def presets():
    fibres, membranes = samples.fibers(), samples.membranes()
    volumes = {
        "broken fibres": (fibres.image, fibres.spacing),
        "membranes with holes": (membranes.image, membranes.spacing),
        "grains": (phantoms.with_noise(phantoms.grains((40, 110, 110), scale=8), 0.25), None),
    }
    rows = []
    for title, (image, spacing) in volumes.items():
        results = {title: image} | {
            name: nc.diffuse(image, name, spacing=spacing) for name in PRESETS
        }
        rows.append({name: result[len(result) // 2] for name, result in results.items()})
    draw("presets.png", rows)


def models():
    clean = phantoms.grains((128, 128), scale=10)
    clean[:, 64:] = phantoms.rings(128, 8)[:, 64:] / 255
    noisy = phantoms.with_noise(clean, 0.2)
    names = "ced", "eed", "hybrid", "perona-malik", "linear", "itk-cced", "itk-ceed"
    row = {"input": noisy} | {
        n: nc.diffuse(noisy, model=n, sigma=1, rho=3 if n.endswith("ced") else 1) for n in names
    }
    pictures = list(row.items())
    draw("models.png", [dict(pictures[:4]), dict(pictures[4:])], (-0.1, 1.1))


if __name__ == "__main__":
    presets()
    models()
