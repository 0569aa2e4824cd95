"""Redraws the pictures of the gallery and of the worked examples: `python -m docs.gallery`."""

import contextlib
import re
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

import napari_coherence as nc
from benchmarks import phantoms
from napari_coherence import samples
from napari_coherence.core.schemes import SCHEMES

from .figures import IMAGES, draw


def closing_gaps():
    """Weickert 1999, Fig. 2. Its C = 1 is for grey values from 0 to 255."""
    image = 255 * ndimage.gaussian_filter(samples.ridges().image, 0.7)
    results = {
        "input": image,
        "curvature motion": nc.curvature_flow(image, time=10),
        "Cottet–Germain": nc.diffuse(image, time=20, sigma=2, rho=0, alpha=0, threshold=1),
        "CED": nc.diffuse(image, time=20, sigma=0.5, rho=4, threshold=1),
    }
    draw("gallery-gaps.png", [{k: v[70:186, 70:186] for k, v in results.items()}], (0, 255), 2.4)


def rings():
    """Welk 2006, Fig. 4."""
    image = phantoms.rings()
    recipe = nc.Recipe(sigma=0.5, rho=4, threshold=1, time=250, step=1 / 6, damping=0)
    results = {"exact": ndimage.gaussian_filter(image, np.sqrt(2 * 0.001 * 250))}
    results |= {name: nc.diffuse(image, recipe, scheme=name) for name in SCHEMES}
    names = ("exact", "lsas", "nonnegative"), ("lbr", "aos", "explicit")
    rows = [{name: results[name][64:, 64:] for name in row} for row in names]
    draw("schemes.png", rows, (0, 255), 2.2)


def itk_models():
    """Mirebeau 2015, Figs. 2, 3 and 8."""
    y, x = np.indices((64, 64)) - 31.5
    shape = (np.hypot(y, x) < 24) & (abs(y) > 0.6 * x)
    waves = 0.5 + 0.5 * np.cos(2 * np.pi * np.maximum(abs(y), x + 12) / 7)
    rows = []
    for clean, sigma in (1.0 * shape, 1), (waves, 0.5):
        noisy = phantoms.with_noise(clean, 0.2)
        recipe = nc.Recipe(
            scheme="lbr", update_every=1, time=20, threshold=0.05, sigma=sigma, rho=2
        )
        names = "itk-eed", "itk-ceed", "itk-ced", "itk-cced", "itk-isotropic"
        rows.append({"input": noisy} | {n: nc.diffuse(noisy, recipe, model=n) for n in names})
    draw("gallery-itk.png", rows, (-0.1, 1.1), 1.6)


def colour():
    """Weickert's colour paper: one tensor for all channels, and the stop by the variance."""
    ridges = samples.ridges().clean[64:192, 64:192, None]
    clean = np.array([0.35, 0.4, 0.55]) + (ridges - 0.5) * np.array([0.7, 0.22, -0.16])
    noisy, variances = phantoms.with_noise(clean, 0.2), clean.var(axis=(0, 1))
    recipe = nc.Recipe(sigma=0.5, rho=3, coverage=0.99, time=200)
    apart = [nc.diffuse(noisy[..., k], recipe, snr=variances[k] / 0.2**2) for k in range(3)]
    results = {
        "clean": clean,
        "noisy": noisy,
        "each channel alone": np.dstack(apart),
        "shared tensor": nc.diffuse(noisy, recipe, snr=variances.mean() / 0.2**2, channel_axis=-1),
    }
    rows = [
        {name: image.clip(0, 1) for name, image in results.items()},
        {f"{name}, blue": image[..., 2] for name, image in results.items()},
    ]
    draw("gallery-colour.png", rows, (0.33, 0.77), 2.2)


def examples():
    """Run the page's own code, and keep its figures."""
    page = (IMAGES.parent / "examples.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
        for path in Path().glob("*.png"):
            picture = Image.open(path).convert("RGB")
            picture.thumbnail((900, 450))
            picture.save(IMAGES / f"example-{path.name}", optimize=True)


if __name__ == "__main__":
    for part in closing_gaps, rings, itk_models, colour, examples:
        part()
