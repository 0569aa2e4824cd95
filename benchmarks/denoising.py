"""Writes the figures of `denoise` in docs/accuracy.md."""

import sys
import warnings
from functools import partial

import numpy as np

import napari_coherence as nc
from napari_coherence.diffusion.presets import FORMER_PRESETS

from . import cases, peers, phantoms
from .report import publish, table

PAGE = "accuracy.md"
HAS_DATA = phantoms.PUBLIC_DATA.is_dir()
SETS = {
    "w2s": "W2S widefield, mean of ten",
    "tirf": "TIRF filaments, two frames",
    "actin": "actin",
    "mitochondria": "mitochondria",
    "neutron": "neutron CT, even against odd",
}
SEEDS = 301, 302  # neither was used to choose a setting


def real_noise():
    if not HAS_DATA:
        return
    rows = []
    for name, title in SETS.items():
        pairs = cases.real_noise(name)
        fixed, tuned = (
            cases.fitted_psnr(partial(nc.diffuse, recipe=recipe), pairs)
            for recipe in (FORMER_PRESETS["denoise"], "denoise")
        )
        others = cases.fitted_psnr(np.asarray, pairs), cases.best_fitted_gaussian(pairs), fixed
        rows.append((title, *(f"{value:.2f}" for value in (*others, tuned))))
    publish(
        PAGE, "real-noise", table(("Set", "Noisy", "Gaussian", "Fixed rules", "`denoise`"), rows)
    )


def harm():
    shares, rows = (0.01, 0.02, 0.05, 0.1, 0.3), []
    for shape in (64, 64, 64), (256, 256):
        for name, draw in cases.DENSE.items():
            images = {seed: draw(shape, seed) for seed in SEEDS}
            change = max(np.std(nc.diffuse(u, "denoise") - u) / np.ptp(u) for u in images.values())
            gains = (min(cases.gain(u, s, seed=k + 50) for k, u in images.items()) for s in shares)
            rows.append((f"{name}, {len(shape)}-D", f"{change:.2%}", *(f"{g:+.1f}" for g in gains)))
    header = "Structure", "Change without noise", *(f"Gain at {share:.0%}" for share in shares)
    publish(PAGE, "harm", table(header, rows))


def added_noise():
    names = ["tubes", "texture", *(phantoms.REAL if HAS_DATA else ())]
    trials = [(name, snr, "white") for snr in (1, 4) for name in names]
    trials += [(name, 2, kind) for kind in ("poisson", "correlated") for name in names[:5]]
    rows, margins = [], {}
    for name, snr, kind in trials:
        clean, noisy, deviation = cases.denoising_case(name, snr, kind)
        ours = phantoms.psnr(nc.diffuse(noisy, "denoise"), clean)
        others = [
            cases.best_gaussian(clean, noisy),
            cases.best_non_local_means(clean, noisy, deviation),
        ]
        try:
            if kind == "white":
                others.append(
                    phantoms.psnr(peers.run("bm4d", "bm4d", noisy, noise=deviation)[1], clean)
                )
                margins[name, snr] = ours - others[-1]
        except peers.Missing as reason:
            print(f"BM4D is missing: {reason}")
        cells = [f"{value:.1f}" for value in others] + [""] * (3 - len(others))
        rows.append(
            (name, kind, snr, *cells, f"**{ours:.1f}**" if ours > max(others) else f"{ours:.1f}")
        )
    text = table(
        ("Volume", "Noise", "SNR", "Gaussian", "Non-local means", "BM4D", "`denoise`"), rows
    )
    if margins:
        others = [margin for (name, _), margin in margins.items() if name != "microtubule"]
        text += (
            f"\n\nOn average `denoise` is {np.mean(list(margins.values())):+.2f} dB from BM4D, "
            f"and {np.mean(others):+.2f} dB without the microtubule."
        )
    publish(PAGE, "denoising", text)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in real_noise, harm, added_noise:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
