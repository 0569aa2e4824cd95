"""Prints what `denoise` gains where the noise was enlarged or blurred along with the image."""

import warnings
from functools import partial

import numpy as np
import tifffile
from scipy import ndimage
from skimage.morphology import skeletonize

import napari_coherence as nc

from . import phantoms
from .report import publish, table
from .scans import dice

SEEDS = 401, 402, 403  # none was used to choose a setting


def _enlarged(factor, order):
    return partial(ndimage.zoom, zoom=factor, order=order, mode="reflect", grid_mode=True)


STEPS = {
    "2×, nearest": _enlarged(2, 0),
    "3×, nearest": _enlarged(3, 0),
    "2×, linear": _enlarged(2, 1),
    "3×, cubic": _enlarged(3, 3),
    **{f"blur of {s}": partial(ndimage.gaussian_filter, sigma=s) for s in (0.7, 1, 1.5)},
}


def gains(step, seed):
    """In dB: the best Gaussian, `denoise`, and `denoise` with the true background."""
    clean = phantoms.tubes((200, 200), seed, 8, 2.5)
    noisy, clean = step(phantoms.with_noise(clean, 0.2, seed=seed + 50)), step(clean)
    background = ndimage.binary_erosion(np.abs(clean) < 0.01, iterations=2)
    blurred = [ndimage.gaussian_filter(noisy, width) for width in (1, 1.4, 2, 2.8, 4, 5.6)]
    results = [nc.diffuse(noisy, "denoise", background=each) for each in (None, background)]
    *gaussians, alone, helped = (phantoms.psnr(each, clean) for each in blurred + results)
    return np.array([max(gaussians), alone, helped]) - phantoms.psnr(noisy, clean)


def membrane_scores(section):
    """The clDice at the best Dice: of the image, the best Gaussian, `denoise` and `fibers`."""
    name = phantoms.PUBLIC_DATA / "truth" / f"em_section_{section}"
    image, truth = tifffile.imread(f"{name}.tif") * 1.0, tifffile.imread(f"{name}_truth.tif") > 0

    def score(result):
        masks = (result < level for level in np.quantile(result, np.linspace(0.005, 0.6, 120)))
        mask = max(masks, key=partial(dice, truth=truth))
        found, own = truth[skeletonize(mask)].mean(), mask[skeletonize(truth)].mean()
        return 2 * found * own / (found + own)

    blurred = max(score(ndimage.gaussian_filter(image, width)) for width in (1, 1.4, 2, 2.8, 4))
    return score(image), blurred, *(score(nc.diffuse(image, k)) for k in ("denoise", "fibers"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    means = {name: np.mean([gains(step, k) for k in SEEDS], axis=0) for name, step in STEPS.items()}
    rows = [(name, *(f"{gain:+.1f}" for gain in row)) for name, row in means.items()]
    header = "Image", "Gaussian", "`denoise`", "With a `background`"
    publish("accuracy.md", "grain", table(header, rows))
    if phantoms.PUBLIC_DATA.is_dir():
        rows = [(k, *(f"{x:.2f}" for x in membrane_scores(k))) for k in ("00", "07")]
        header = "Section", "Unfiltered", "Best Gaussian", "`denoise`", "`fibers`"
        publish("accuracy.md", "membranes", table(header, rows))
