"""Writes the figures for diffusion along time, in docs/accuracy.md and docs/performance.md."""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import ndimage

import napari_coherence as nc

from . import phantoms
from .large import measured
from .report import machine, publish, table

SEED = 401  # it took no part in choosing a setting
NOISE = 0.25
MAKE = """
import sys, napari_coherence as nc
from benchmarks.series import long_film
nc.write(nc.Volume(long_film(int(sys.argv[2]), 64), "tzyx", spacing=(1, 1, 1)), sys.argv[1])
"""


def film(frames, shape, speed, count=12):
    clean = phantoms.moving_tubes(frames, shape, speed, SEED, count=count)
    return clean, phantoms.with_noise(clean, NOISE, seed=SEED).astype(np.float32)


def flash_kept(clean, noisy, recipe, width, peak):
    """The share of a spot's peak before, in and after the one time point in which it is lit.

    It lies where the structure is faintest. The same noise without the spot is subtracted.
    """
    middle, inner = len(clean) // 2, (slice(6, -6),) * (clean.ndim - 1)
    near = ndimage.gaussian_filter(clean[middle], 3)[inner]
    at = np.add(np.unravel_index(near.argmin(), near.shape), 6)
    squares = np.sum((np.moveaxis(np.indices(clean.shape[1:]), 0, -1) - at) ** 2, axis=-1)
    lit = noisy.copy()
    lit[middle] += peak * np.exp(-squares / (2 * width**2))
    change = nc.diffuse(lit, recipe, time_axis=0) - nc.diffuse(noisy, recipe, time_axis=0)
    return change[middle - 1 : middle + 2, *at] / peak


def gains():
    rows = []
    for frames, shape in (24, (128, 128)), (14, (48, 48, 48)):
        for speed in 0, 0.3, 1, 2, None:
            clean, noisy = film(frames, shape, speed)
            row = [f"{len(shape)}-D", "unrelated" if speed is None else speed]
            for preset in "denoise", "edges", "fibers", None:
                alone = phantoms.psnr(nc.diffuse(noisy, preset, time_axis=0), clean)
                result = nc.diffuse(noisy, preset, time_axis=0, time_spacing="auto")
                row.append(f"{alone:.1f} {phantoms.psnr(result, clean) - alone:+.1f}")
            rows.append(row)
    header = "Frames", "Voxels moved per frame", "`denoise`", "`edges`", "`fibers`", "Published CED"
    publish("accuracy.md", "along-time", table(header, rows))


def flashes():
    rows, spots = [], [(1, 4), (1.5, 2), (1.5, 4), (2.5, 2), (2.5, 4), (1.5, 16)]
    for frames, shape in (24, (128, 128)), (14, (48, 48, 48)):
        clean, noisy = film(frames, shape, 0.3)
        alone = nc.settle(noisy[frames // 2], "denoise")
        together = nc.settle(noisy, "denoise", time_axis=0, time_spacing="auto")
        for name, recipe in ("one by one", alone), ("along time", together):
            kept = [flash_kept(clean, noisy, recipe, width, NOISE * k) for width, k in spots]
            beside = max(abs(each[::2]).max() for each in kept)
            rows.append(
                (f"{len(shape)}-D, {name}", *(f"{x[1]:.0%}" for x in kept), f"{beside:.0%}")
            )
    header = "Frames", *(f"{width:g}, {k}" for width, k in spots), "Most in a neighbour"
    publish("accuracy.md", "flashes", table(header, rows))


def real():
    if not phantoms.PUBLIC_DATA.is_dir():
        return
    frames = np.asarray(nc.read(phantoms.PUBLIC_DATA / "noise/tirf_frames.tif", warn=False).data)
    noisy, truth = frames[:10].astype(float), frames[10:].mean(axis=0)
    results = [nc.diffuse(noisy, "denoise", time_axis=0, time_spacing=x) for x in (None, "auto")]
    before, alone, together = (phantoms.psnr(each, truth) for each in (noisy, *results))
    text = (
        f"Ten real TIRF frames of still filaments have {before:.1f} dB against the mean of ten "
        f"others, {alone:.1f} dB after `denoise` one by one, and {together:.1f} dB along time."
    )
    publish("accuracy.md", "along-time-real", text)


def _seconds(function, *arguments, **settings):
    start = time.perf_counter()
    function(*arguments, **settings)
    return time.perf_counter() - start


def long_film(frames, side):
    """A small one, mirrored until it is large, with fresh noise."""
    clean = film(12, (32,) * 3, 0.3, count=6)[0].astype(np.float32)
    clean = np.pad(clean, [(0, frames - 12), *[(0, side - 32)] * 3], "symmetric")
    return clean + NOISE * np.random.default_rng(SEED).standard_normal(clean.shape, np.float32)


def speed():
    rows = []
    for preset in "denoise", "edges", "fibers", None:
        nc.diffuse(long_film(12, 32), preset, time_axis=0, time_spacing="auto")  # compiles
    for frames, side in (14, 48), (24, 128):
        noisy = long_film(frames, side)
        for preset in "denoise", "edges", "fibers", None:
            alone, auto, given = (
                _seconds(nc.diffuse, noisy, preset, time_axis=0, time_spacing=spacing)
                for spacing in (None, "auto", 1)
            )
            name = f"`{preset}`" if preset else "published CED"
            ratios = f"{auto / alone:.1f}", f"{given / alone:.1f}"
            rows.append((f"{frames} × {side}³", name, f"{alone:.1f} s", *ratios))
    header = "Series", "Filter", "One by one", 'Times as long with `"auto"`', "With a spacing of 1"
    text = f"{table(header, rows)}\n\nMeasured once, on: {machine()}."
    publish("performance.md", "along-time-speed", text)


def memory():
    """Run it in a small process: a child's peak memory starts from its parent's."""
    rows = []
    with tempfile.TemporaryDirectory() as name:
        for frames in 100, 200, 400:
            source, target = Path(name, f"{frames}.zarr"), Path(name, "out.zarr")
            measured("-c", MAKE, source, str(frames))
            flags = [
                "--preset",
                "denoise",
                "--time-spacing",
                "auto",
                "--memory",
                "1GiB",
                "--overwrite",
                "--quiet",
            ]
            seconds, peak = measured("-m", "napari_coherence", "filter", source, target, *flags)
            rows.append((f"{frames} × 64³", f"{seconds:.0f} s", f"{peak:.2f} GiB"))
    publish("performance.md", "along-time-memory", table(("Series", "Time", "Peak memory"), rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in gains, flashes, real, speed, memory:
        if part.__name__ in sys.argv[1:]:
            part()
