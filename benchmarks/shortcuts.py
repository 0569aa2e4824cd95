"""What the presets' shortcuts change: `python -m benchmarks.shortcuts`."""

import warnings
from unittest import mock

import numpy as np

import napari_coherence as nc
from napari_coherence.diffusion.presets import PRESETS
from napari_coherence.estimate import survey

from . import cases, phantoms
from .report import publish, table

NAMES = ["tubes", "texture", *(phantoms.REAL if phantoms.PUBLIC_DATA.is_dir() else ())]
EXACT = {"stepping": "plain", "guide": "fine"}
LARGE = 176  # a side from which the scales come from three boxes


def small_cases():
    for name in NAMES:
        for snr in 1, 4:
            yield cases.denoising_case(name, snr)[:2]


def large_cases():
    """Real volumes and tubes, mirrored to that size; and each of them in an empty volume."""
    for name in NAMES:
        if name != "texture":
            part = phantoms.tubes((96,) * 3, 7, 30) if name == "tubes" else phantoms.real(name, 96)
            widths = [(0, LARGE - n) for n in part.shape]
            empty = np.pad(part, widths, constant_values=np.quantile(part, 0.2))
            for clean in np.pad(part, widths, "symmetric"), empty:
                yield clean, phantoms.with_noise(clean, part.std(), seed=7).astype(np.float32)


def row(title, preset, trials):
    """Each trial is the clean image, the noisy one, the exact result and the quick one."""
    shares, gains = np.transpose(
        [
            (
                np.std(quick - exact) / np.std(exact - noisy),
                phantoms.psnr(quick, clean) - phantoms.psnr(exact, clean),
            )
            for clean, noisy, exact, quick in trials
        ]
    )
    changes = f"{np.median(shares):.1%}", f"{shares.max():.1%}"
    return title, f"`{preset}`", *changes, f"{gains.min():+.2f} to {gains.max():+.2f}"


def with_field(preset, field):
    for clean, noisy in small_cases():
        recipe = nc.settle(noisy, preset)
        quick = EXACT | {field: getattr(recipe, field)}
        yield clean, noisy, nc.diffuse(noisy, recipe, **EXACT), nc.diffuse(noisy, recipe, **quick)


def with_boxes(preset):
    for clean, noisy in large_cases():
        with mock.patch.object(survey, "_JUDGED_WHOLE", np.inf):
            exact = nc.diffuse(noisy, preset)
        yield clean, noisy, exact, nc.diffuse(noisy, preset)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    bridging = "fibers", "sheets"
    rows = [row("Chebyshev steps", name, with_field(name, "stepping")) for name in PRESETS]
    rows += [row("Coarse guide", name, with_field(name, "guide")) for name in bridging]
    rows += [row("Scales from three boxes", name, with_boxes(name)) for name in bridging]
    header = "Shortcut", "Preset", "Median difference", "Largest", "PSNR in dB"
    publish("accuracy.md", "shortcuts", table(header, rows))
