"""Writes the figures of docs/accuracy.md."""

import sys

import numpy as np

import napari_coherence as nc
from napari_coherence.core.schemes import SCHEMES

from . import budgets, cases, phantoms
from .report import publish, table

PAGE = "accuracy.md"
HAS_DATA = phantoms.PUBLIC_DATA.is_dir()


def schemes():
    shapes = {2: (280, 280), 3: (40, 140, 140)}
    images = {m: phantoms.with_noise(phantoms.tubes(s, count=40), 0.25) for m, s in shapes.items()}
    rows = []
    for scheme in SCHEMES:
        dimensions = SCHEMES[scheme].dimensions
        image = images[max(dimensions)]
        recipe = nc.Recipe(scheme=scheme)
        chunked = budgets.diffuse_within(1, image, recipe)
        difference = np.abs(chunked - nc.diffuse(image, recipe)).max() / np.ptp(image)
        spreads = (
            f"{cases.covariance_error(scheme, m):.2%}" if m in dimensions else "" for m in (2, 3)
        )
        rows.append(
            (
                f"`{scheme}`",
                *spreads,
                f"{cases.ring_error(scheme, damping=0):.1f}",
                f"{difference:.0e}",
            )
        )
    header = "Scheme", "Covariance, 2-D", "3-D", "Error on rings", "Chunked against whole"
    publish(PAGE, "schemes", table(header, rows))


def curvature():
    rows = [
        (spacing, *(f"{cases.radius_error(spacing, edge=edge):.2f}" for edge in (1, 0)))
        for spacing in [(1, 1), (2, 1), (4, 1), (1, 1, 1), (2, 1, 1), (4, 1, 1)]
    ]
    publish(PAGE, "curvature", table(("Spacing", "Smooth edge", "Binary image"), rows))


def damping():
    clean, noisy, _ = cases.denoising_case("tubes")
    rows = []
    for value in 0, 0.04, 0.1, 0.3, 1:
        stages = nc.scale_space(noisy, range(1, 25), "edges", damping=value)
        decibels = max(phantoms.psnr(stage, clean) for stage in stages)
        rows.append((value, f"{cases.ring_error('lsas', damping=value):.1f}", f"{decibels:.1f}"))
    publish(PAGE, "damping", table(("`damping`", "Error on rings", "Best PSNR on tubes, dB"), rows))


def directions():
    rows = []
    for spacing in (1, 1, 1), (2, 1, 1), (4, 1, 1):
        medians = []
        for seed in range(10):
            axis = np.random.default_rng(seed).normal(size=3)
            image = phantoms.texture((40, 48, 48), axis, seed, 2, spacing)
            cosines = np.tensordot(axis, nc.orientation(image, spacing=spacing).direction, 1)
            medians.append(np.degrees(np.arccos(np.median(np.abs(cosines)) / np.linalg.norm(axis))))
        rows.append((spacing, f"{max(medians):.2f}°"))
    publish(PAGE, "directions", table(("Spacing", "Median error, worst of ten directions"), rows))


def baselines():
    if HAS_DATA:
        rows = [
            (
                b.name,
                f"`{b.model}`",
                f"{b.difference():.2f}",
                b.limit,
                f"{b.difference(like_itk=True):.2f}",
                f"{b.difference(b.rival, like_itk=True):.2f} (`{b.rival}`)",
            )
            for b in cases.ITK_BASELINES
        ]
        header = "Baseline", "Model", "RMS difference", "Limit", "Like ITK", "Other model, like ITK"
        publish(PAGE, "baselines", table(header, rows))


def colour():
    rows = []
    for snr in 1, 4:
        _, noisy = cases.noisy_photograph(snr)
        reached = cases.relative_variance(
            nc.diffuse(noisy, cases.COLOUR, snr=snr, channel_axis=-1), noisy
        )
        gains = (f"{gain:.2f}×" for gain in cases.colour_gains(snr))
        rows.append((snr, f"{1 / (1 + 1 / snr):.4f}", f"{reached:.4f}", *gains))
    header = "SNR", "Relative variance wanted", "Reached", "Error cut, shared tensor", "One by one"
    publish(PAGE, "colour", table(header, rows))


if __name__ == "__main__":
    parts = schemes, curvature, damping, directions, baselines, colour
    for part in parts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
