"""Few photons, hot pixels and offsets of lines: found, removed and named."""

from dataclasses import replace
from functools import partial
from unittest.mock import patch

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_coherence as nc
from benchmarks import cases, phantoms
from benchmarks.budgets import diffuse_within, series_of
from benchmarks.detectors import best_gaussian, gain
from napari_coherence.core import Progress
from napari_coherence.diffusion.noise_planner import NoisePlanner
from napari_coherence.diffusion.presets import PRESETS, as_recipe, former_versions
from napari_coherence.diffusion.report import summary
from napari_coherence.diffusion.run import diffuse_box
from napari_coherence.diffusion.series import diffusion_job
from napari_coherence.estimate.defects import Defects, find_defects
from napari_coherence.estimate.noise.counts import as_counts
from napari_coherence.execution import Scan, TimeSeries, with_stats
from tests.images import error

RNG = np.random.default_rng
PLANE = phantoms.tubes((200, 240), seed=5, count=12, radius=2)
VOLUME = phantoms.tubes((20, 64, 72), seed=5, count=10, radius=2)
MEND = nc.Recipe(time=0, defects="remove")


def filtered(image, recipe="denoise"):
    result = diffusion_job(series_of(image), as_recipe(recipe)).run(None, Progress())
    return result.data[0], result.metadata


def some_pixels(clean, share=0.003):
    return RNG(1).random(clean.shape[-2:]) < share


def offsets(shape, size=5):
    values = RNG(2).normal(0, size, shape)
    return values - values.mean()


def faulty(clean):
    return RNG(0).normal(100 + 30 * clean, 5) + 300 * some_pixels(clean) + offsets(clean.shape[-1])


def has_defects(image):
    return nc.settle(image, MEND, threshold=1).defects == "remove"


@pytest.mark.parametrize(("fibres", "gain_of_camera"), [(PLANE, 1), (PLANE, 2.3), (VOLUME, 1)])
def test_a_quarter_of_a_photon(fibres, gain_of_camera):
    rate, zero = 0.005 + 0.25 * fibres, 100 * (gain_of_camera - 1)
    clean, image = (zero + gain_of_camera * x for x in (rate, RNG(0).poisson(rate)))
    result, metadata = filtered(image)
    assert gain(result, image, clean) > best_gaussian(image, clean)
    assert result.min() >= zero
    assert metadata["report"]["noise"][0]["photons"] == pytest.approx(rate.mean(), rel=0.1)
    assert metadata["report"]["warnings"] == []
    assert "photons per voxel" in summary(metadata)


@pytest.mark.parametrize("preset", PRESETS)
def test_counts_do_not_become_negative(preset):
    image = RNG(0).poisson(0.3 + 200 * PLANE[:96, :96] ** 4)
    assert nc.diffuse(image, preset).min() >= 0


def test_masks_and_bursts_are_no_photon_counts():
    photons = RNG(0).poisson(0.02 + PLANE).astype(float)
    assert as_counts([photons + 500 * some_pixels(PLANE, 1e-4)])
    assert not as_counts([1.0 * some_pixels(PLANE, 0.2)])
    assert not as_counts([np.rint(4 * PLANE)])
    assert not as_counts([photons * RNG(1).integers(1, 4, PLANE.shape)])


@pytest.mark.parametrize(("fibres", "dark"), [(PLANE, 5), (PLANE, 0.02), (VOLUME, 5)])
def test_hot_pixels_are_removed_and_counted(fibres, dark):
    clean, is_hot = dark * (1 + 10 * fibres), some_pixels(fibres)
    counts = RNG(0).poisson(clean)
    result, metadata = filtered(counts + 200 * is_hot)
    assert gain(result, counts, clean) > best_gaussian(counts, clean)
    (found,) = metadata["report"]["defects"]
    assert found["hot_pixels"] == pytest.approx(is_hot.sum(), rel=0.1)
    assert f"{found['hot_pixels']} hot or dead pixels" in summary(metadata)


def test_dead_pixels_and_stray_hits_are_mended_and_little_else():
    counts = RNG(0).poisson(100 + 100 * VOLUME)
    is_hit = RNG(3).random(VOLUME.shape) < 0.001
    image = counts * ~some_pixels(VOLUME) + 500 * is_hit
    result = nc.diffuse(image, MEND)
    assert np.abs(result - counts).max() < 70
    assert np.sum(result != image) < 1.2 * np.sum(image != counts)


def test_a_stack_shows_pixels_that_are_too_weak_for_one_slice():
    is_hot = some_pixels(VOLUME)
    image = RNG(0).normal(4 * VOLUME) + 3.5 * is_hot
    assert not has_defects(image[0])
    assert np.mean((image - nc.diffuse(image, MEND))[:, is_hot]) > 2.8


@pytest.mark.parametrize(
    ("lines", "name"), [((72,), "column"), ((64, 1), "row"), ((20, 64, 1), "row")]
)
def test_offsets_are_removed_and_named(lines, name):
    clean = 100 + 30 * VOLUME
    image = RNG(0).normal(clean, 5)
    result, metadata = filtered(image + offsets(lines), replace(MEND, noise_slope="auto"))
    assert np.std(result - image) < (2.5 if len(lines) == 3 else 0.6)
    assert metadata["report"]["defects"][0][f"{name}_offsets"] == pytest.approx(5, rel=0.25)
    assert f"{name} offsets" in summary(metadata)


def test_denoise_gains_nearly_as_much_with_offsets_as_without():
    clean = 100 + 30 * VOLUME
    image = RNG(0).normal(clean, 5)
    with_offsets, without = (nc.diffuse(image + x, "denoise") for x in (offsets(72), 0))
    assert gain(with_offsets, image, clean) > gain(without, image, clean) - 1


def test_a_fibre_along_the_offsets_and_padding_are_kept():
    fibre = 40 * np.exp(-0.5 * (np.arange(240) - 80) ** 2 / 2**2)
    image = RNG(0).normal(fibre + 0 * PLANE, 5) + offsets(240)
    image[:30] = 0
    result = nc.diffuse(image, MEND)
    assert result[30:, 78:83].mean() == pytest.approx(fibre[78:83].mean(), rel=0.2)
    assert np.std(result[30:, 120:].mean(axis=0)) < 1.5
    assert not result[:30].any()


def spots(width, peak):
    places = RNG(4).uniform(0, PLANE.shape, (80, 2))
    y, x = np.indices(PLANE.shape)
    image = sum(np.exp(-((y - a) ** 2 + (x - b) ** 2) / 2 / width**2) for a, b in places)
    return RNG(0).normal(peak * image)


def along_rows(count, width):
    profile = np.bincount(RNG(4).integers(0, 200, count), minlength=200) * 1.0
    return RNG(0).normal(ndimage.gaussian_filter(profile, width)[:, None] + 0 * PLANE, 0.05)


def crossing(angle, noise, kind):
    """The volumes that `cases.crossing_kept` filters."""
    with patch.object(nc, "diffuse", side_effect=lambda image, *_, **__: image) as diffuse:
        for seed in 201, 202, 203:
            cases.crossing_kept(None, 1.2, angle, noise, kind, seed=seed)
    return [call.args[0] for call in diffuse.call_args_list]


@pytest.mark.parametrize("case", [(90, 0, "none"), (45, 0.1, "poisson")])
def test_thin_bright_fibres_are_not_mended(case):
    assert not any(map(has_defects, crossing(*case)))


SOUND = {
    "faint beads": lambda: spots(0.6, 10),
    "bright beads": lambda: spots(0.5, 200),
    "one sharp fibre along a row": lambda: along_rows(1, 0),
    "many fibres along rows": lambda: along_rows(120, 0.7),
    "single photons over read noise": lambda: RNG(0).normal(RNG(1).poisson(0.1 * PLANE**2), 0.12),
    "noise with a long tail": lambda: RNG(0).lognormal(size=PLANE.shape),
    "no noise": lambda: np.broadcast_to(some_pixels(PLANE), (6, *PLANE.shape)),
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_images_are_not_mended(name):
    assert not has_defects(SOUND[name]())


def test_public_images_are_not_mended(public_data):
    patterns = "noise/*.tif", "volumes/*.tif", "truth/*.tif", "formats/*.tif"
    paths = [path for pattern in patterns for path in public_data.glob(pattern)]
    scans = {path.name: TimeSeries(nc.read(path, warn=False)).first for path in paths}
    assert len(scans) > 20
    found = {name: find_defects(with_stats(x, Progress()), Progress()) for name, x in scans.items()}
    assert [name for name, defects in found.items() if defects] == []


@pytest.mark.parametrize(("clean", "recipe"), [(VOLUME, MEND), (PLANE, as_recipe("edges", time=2))])
def test_every_way_to_run_gives_the_same(clean, recipe, tmp_path):
    image = faulty(clean)
    whole = nc.diffuse(image, recipe)
    assert np.abs(whole - 100 - 30 * clean).max() < 40
    settled = nc.Recipe.from_json(nc.settle(image, recipe).to_json())
    assert np.array_equal(nc.diffuse(image, settled), whole)
    assert error(diffuse_within(1, image, recipe), whole) < 1e-4
    lazy = nc.diffuse(da.from_array(image, 31), recipe)
    assert lazy.chunks == da.from_array(image, 31).chunks
    assert error(lazy, whole) < 1e-4
    assert error(lazy[..., 40:50, 25:60], whole[..., 40:50, 25:60], whole) < 1e-4
    nc.write(nc.Volume(image, spacing=2, unit="µm"), tmp_path / "in.zarr")
    assert (
        error(nc.diffuse_file(tmp_path / "in.zarr", tmp_path / "out.zarr", recipe).data, whole)
        < 1e-4
    )

    plan = NoisePlanner(series_of(image).first).settle(recipe, Progress())
    box = np.s_[5:9, 20:50, 30:60][-image.ndim :]
    assert error(diffuse_box(plan, box, Progress())[0], whole[box], whole) < 0.01


@pytest.mark.parametrize("lazy", [np.asarray, partial(da.from_array, chunks=37)])
def test_walls_and_sound_channels_stay_as_they_are(lazy):
    image = np.stack([faulty(PLANE), RNG(5).normal(PLANE)])
    mask = np.hypot(*np.ogrid[-100:100, -120:120]) < 90
    result = np.asarray(nc.diffuse(lazy(image), MEND, mask=mask, channel_axis=0))
    assert np.abs(result[0] - 100 - 30 * PLANE)[mask].max() < 40
    assert np.array_equal(result[1], image[1])
    assert np.array_equal(result[:, ~mask], image[:, ~mask])
    other = nc.diffuse(np.where(mask, image, np.inf), MEND, mask=mask, channel_axis=0)
    assert error(other[:, mask], result[:, mask]) < 1e-6


@pytest.mark.parametrize("mask", [None, RNG(6).random(VOLUME.shape) < 0.98])
def test_a_sample_of_a_lazy_scan_mends_its_surroundings_and_not_its_chunks(mask):
    image, box = faulty(VOLUME)[None], np.s_[:, 8:12, 28:36, 30:38]
    scan = with_stats(Scan(image, (1.0,) * 3, mask), Progress())
    defects = find_defects(scan, Progress())
    expected = defects.removed_from(scan, Progress()).values
    lazy = replace(scan, values=da.from_array(image, (1, 10, 32, 36)))
    with patch.object(Defects, "_mended", autospec=True, side_effect=Defects._mended) as mend:
        mended = defects.removed_from(lazy, Progress()).values
        mend.reset_mock()
        assert np.array_equal(mended[box].compute(), expected[box])
        assert 0 < sum(call.args[3].size for call in mend.call_args_list) < 10 * 32 * 36 / 4
    assert np.array_equal(mended.compute(), expected)


def test_any_number_of_axes_may_come_before_the_planes():
    image = faulty(VOLUME).reshape(1, 4, 5, 64, 72)
    scan = with_stats(Scan(image, (1.0,) * 4), Progress())
    mended = find_defects(scan, Progress()).removed_from(scan, Progress()).values
    assert np.std(mended.reshape(VOLUME.shape) - 30 * VOLUME) < 5.2


def test_one_planner_serves_recipes_with_and_without_mending():
    image = faulty(PLANE)
    planner = NoisePlanner(series_of(image).first)
    for recipe in MEND, replace(MEND, defects="keep"), MEND, replace(MEND, strength=0):
        plan = planner.settle(recipe, Progress())
        assert plan.recipe.changes_nothing == (recipe is not MEND)
        assert plan.recipe.changes_nothing == np.array_equal(plan.scan.values[0], image)


@pytest.mark.parametrize("is_former", [False, True])
def test_an_interrupted_run_resumes_as_it_began(is_former, tmp_path):
    def interrupt(fraction):
        if fraction > 0.6:
            raise KeyboardInterrupt

    image, recipe = faulty(PLANE), former_versions("edges")[0] if is_former else PRESETS["edges"]
    to_file = partial(nc.diffuse_file, nc.Volume(image), tmp_path / "a.zarr", memory="2MiB")
    with pytest.raises(KeyboardInterrupt):
        to_file(recipe, progress=interrupt)
    assert list(tmp_path.rglob("journal"))
    resumed = to_file("edges")
    assert error(resumed.data, nc.diffuse(image, recipe)) < 1e-4
    assert (np.max(resumed.data) > 300) == is_former
    assert ("defects" in resumed.metadata["report"]) != is_former
