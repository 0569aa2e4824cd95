"""Redraws the manual's drawings from generated data: `python -m docs.figures`."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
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


def closed_gaps():
    """The README's picture, and that of the worked example on a confocal stack."""
    sample = samples.fibers()
    closed = nc.diffuse(sample.image, "fibers", spacing=sample.spacing)
    middle, limits = len(closed) // 2, (-0.15, 1.05)
    before, after = sample.image[middle], closed[middle]
    draw("before-after.png", [{"Before": before, "After": after}], limits, 3.1)
    ids = nc.trace(closed, spacing=sample.spacing).labels()[middle]
    traced = colormaps["tab20"](ids % 20)[..., :3] * (ids > 0)[..., None]
    draw(
        "example-stack.png",
        [{"Stack": before, "Gaps closed": after, "Traced": traced}],
        limits,
        2.6,
    )


def tomogram():
    sample = samples.membranes()
    smooth = nc.diffuse(-sample.image, "sheets", spacing=sample.spacing)
    mask = nc.segment(smooth, material="dark", spacing=sample.spacing)
    volumes = {"Tomogram": -sample.image, "Filtered": smooth, "Mask": np.where(mask, -2, 1)}
    slices = {title: volume[len(volume) // 2] for title, volume in volumes.items()}
    draw("example-tomogram.png", [slices], (-1.1, 0.5), 2.6)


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


def helix_sign():
    """Two screws in right-handed axes, and the transverse angle in a slice as napari shows it."""
    figure = Figure((7.6, 2.9), layout="constrained")
    panels = figure.subplots(1, 3)
    arrow = {"arrowstyle": "<-", "shrinkA": 0, "shrinkB": 0}

    def point(axes, start, step, text, color="black", **more):
        end = np.add(start, step)
        axes.annotate("", start, end, arrowprops=arrow | {"color": color, "lw": 1.3})
        axes.text(*end, text, color=color, fontsize=9, **more)

    for axes, hand, name in (panels[0], 1, "right"), (panels[1], -1, "left"):
        turn = np.linspace(-1.25, 1.25, 600) * 2 * np.pi  # 0 faces the reader
        slope = hand * np.tan(np.radians(15))
        across, up = np.sin(turn), slope * turn
        for is_near, style in (True, {"lw": 2.5}), (False, {"lw": 1, "alpha": 0.35}):
            chosen = np.where((np.cos(turn) > 0) == is_near, across, np.nan)
            axes.plot(chosen, up, color="#c0392b", **style)
        axes.vlines([-1, 1], -2.2, 2.2, color="#999999", lw=0.8)
        point(axes, (0, 0), (0, 2.5), " axis, from a to b")
        point(axes, (0, 0), (1.9, 0), " hoop", va="center")
        point(axes, (0, 0), (1.8, 1.8 * slope), " fibre", "#c0392b", va="center")
        axes.set_title(f"helix angle {15 * hand:+}°: {name}-handed".replace("-1", "−1"), size=10)
        axes.set(xlim=(-1.5, 2.9), ylim=(-2.4, 3))
    axes, turn = panels[2], np.linspace(0, 2 * np.pi, 200)
    axes.plot(1.6 * np.cos(turn), 1.6 * np.sin(turn), color="#999999", lw=0.8)
    axes.plot(0, 0, "k.")
    point(axes, (-2.2, -2.2), (0.8, 0), " x", va="center")
    point(axes, (-2.2, -2.2), (0, 0.8), "y", ha="center", va="top")
    point(axes, (1.6, 0), (1.2, 0), " radial", va="center")
    point(axes, (1.6, 0), (0, 1.8), "hoop", ha="center", va="top")
    point(axes, (1.6, 0), (0.85, 1.47), " fibre", "#c0392b", va="top")
    axes.set_title("transverse angle +30°", size=10)
    axes.set(xlim=(-2.5, 3.7), ylim=(2.6, -2.8))
    for axes in panels:
        axes.set_aspect("equal")
        axes.axis("off")
    figure.savefig(IMAGES / "helix.png", dpi=100, bbox_inches="tight", pad_inches=0.06)


if __name__ == "__main__":
    closed_gaps()
    tomogram()
    helix_sign()
    presets()
    models()
