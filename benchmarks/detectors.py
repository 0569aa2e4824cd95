"""What `denoise` gains under the noise of detectors, beside the best Gaussian."""

import warnings

import numpy as np
from scipy import ndimage

import napari_coherence as nc

from . import phantoms
from .report import publish, table

SEED = 401  # it was not used to choose a setting
WIDTHS = 0.5, 0.7, 1, 1.4, 2, 2.8, 4, 5.6


def gain(result, noisy, clean):
    """In dB."""
    return phantoms.psnr(result, clean) - phantoms.psnr(noisy, clean)


def best_gaussian(noisy, clean):
    return max(gain(ndimage.gaussian_filter(noisy * 1.0, width), noisy, clean) for width in WIDTHS)


def trials(fibres, rng):
    """Names, clean images and noisy ones, for fibres of peak 1."""
    for peak in 2, 0.5, 0.25, 0.1:
        clean = peak * (0.02 + fibres)
        yield f"{peak} photons at the peak", clean, rng.poisson(clean)
    clean = 5 + 20 * fibres
    counts = rng.poisson(clean)
    yield "5 to 25 photons", clean, counts
    for share, extra in (0.002, 15), (0.002, 30), (0.002, 1000), (0.02, 100):
        is_hot = rng.random(clean.shape[-2:]) < share
        yield (
            f"the same, {share:.1%} of the pixels {extra} too high",
            clean,
            counts + extra * is_hot,
        )
    clean = 100 + 30 * fibres
    noisy, offsets = rng.normal(clean, 5), rng.normal(size=clean.shape[-1])
    offsets -= offsets.mean()  # which no image can tell from its own brightness
    yield "white noise of 5", clean, noisy
    for size in 1, 2.5, 5, 15:
        yield f"the same, column offsets of {size}", clean, noisy + size * offsets
    rows = rng.normal(0, 5, (*clean.shape[:-1], 1))
    yield "the same, row offsets of 5 in each slice", clean, noisy + rows - rows.mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cells = {}
    for shape, count in ((256, 256), 14), ((40, 80, 80), 30):
        fibres = phantoms.tubes(shape, SEED, count, 2)
        for name, clean, noisy in trials(fibres, np.random.default_rng(SEED)):
            ours = gain(nc.diffuse(noisy, "denoise"), noisy, clean)
            cells.setdefault(name, []).extend(
                f"{x:.1f}" for x in (best_gaussian(noisy, clean), ours)
            )
    header = "Noise", "Gaussian, 2-D", "`denoise`, 2-D", "Gaussian, 3-D", "`denoise`, 3-D"
    publish("accuracy.md", "detectors", table(header, [(k, *row) for k, row in cells.items()]))
