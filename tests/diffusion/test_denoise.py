"""The preset that tunes itself: its gain, its harm, its report and its settled recipe."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_coherence as nc
from benchmarks import cases, phantoms
from benchmarks.budgets import diffuse_within, series_of
from napari_coherence.core.progress import Progress
from napari_coherence.diffusion import tuning
from napari_coherence.diffusion.noise_planner import NoisePlanner
from napari_coherence.diffusion.presets import PRESETS, as_recipe
from napari_coherence.diffusion.run import diffuse_box
from napari_coherence.diffusion.series import diffusion_job
from napari_coherence.estimate.sampler import boxes
from tests.images import error

pytestmark = pytest.mark.filterwarnings("ignore:The noise could not be told")

PLANE = phantoms.tubes((200, 240), seed=2, count=16, radius=2)
STEP = np.where(np.arange(240) < 160, 0.05, 0.25)  # the noise's deviation along x


def noisy(clean, deviation, seed=0):
    return clean + deviation * np.random.default_rng(seed).normal(size=clean.shape)


def filtered(image, recipe="denoise", **settings):
    recipe = as_recipe(recipe, **settings)
    result = diffusion_job(series_of(image), recipe).run(None, Progress())
    return result.data[0], result.metadata["report"]


@pytest.mark.parametrize(
    ("name", "least"),
    [("w2s", 31.2), ("tirf", 29.4), ("actin", 28.2), ("mitochondria", 21.6), ("neutron", 28.4)],
)
def test_real_noise(name, least, public_data):
    """The least is the best Gaussian, or the first release's figure less 0.2 dB; more for W2S."""
    assert cases.fitted_psnr(partial(nc.diffuse, recipe="denoise"), cases.real_noise(name)) > least


@pytest.mark.parametrize("detector", ["camera", "ct"])
def test_simulated_detectors(detector):
    """Scored as real noise is, against a reference with noise and a gain of its own."""
    rng = np.random.default_rng(0)

    def record():
        if detector == "ct":
            return PLANE + phantoms.with_noise(0 * PLANE, 0.15, "correlated", rng.integers(99))
        return np.rint(100 + 2.2 * rng.poisson(3 + 20 * PLANE) + rng.normal(0, 2, PLANE.shape))

    pairs = [(record(), sum(record() for _ in range(30)))]
    ours = cases.fitted_psnr(partial(nc.diffuse, recipe="denoise"), pairs)
    assert ours > cases.best_fitted_gaussian(pairs) + 1


def test_a_trial_that_ran_out_of_rounds_does_not_mislead_the_search(monkeypatch):
    clean, image, _ = cases.denoising_case("tubes")
    in_full = phantoms.psnr(nc.diffuse(image, "denoise"), clean)
    monkeypatch.setattr(tuning._Search, "_in_full", lambda self, place, found, *_: found)
    assert in_full > phantoms.psnr(nc.diffuse(image, "denoise"), clean) + 0.2


@pytest.mark.parametrize("name", cases.DENSE)
@pytest.mark.parametrize("shape", [(36, 40, 40), (192, 192)])
def test_dense_structure_comes_to_no_harm(name, shape):
    clean = cases.DENSE[name](shape, 41)
    assert np.std(nc.diffuse(clean, "denoise") - clean) < 0.01 * np.ptp(clean)
    assert min(cases.gain(clean, share, seed=42) for share in (0.01, 0.05)) > -0.5


@pytest.mark.parametrize("kind", ["white", "poisson", "correlated"])
def test_the_estimated_gain_is_near_the_true_one(kind):
    clean = phantoms.foam((40, 48, 48), cell=20)
    image = phantoms.with_noise(clean, 0.2, kind)
    result, report = filtered(image)
    true = phantoms.psnr(result, clean) - phantoms.psnr(image, clean)
    assert true > 4
    assert report["gain"] == pytest.approx(true, abs=2)


def test_a_known_level_or_a_repeat_cleans_what_the_image_alone_leaves():
    clean = phantoms.texture((36, 40, 40), (3, -1, 2), width=1)
    image, again = (noisy(clean, 0.05, seed) for seed in range(2))
    before = phantoms.psnr(image, clean)
    for guide in {"noise": 0.05}, {"repeat": again}:
        assert phantoms.psnr(nc.diffuse(image, "denoise", **guide), clean) > before + 3


def test_removing_structure_gets_a_warning():
    with pytest.warns(UserWarning, match="What was removed holds structure"):
        _, report = filtered(noisy(PLANE, 0.05), "edges", threshold=1)
    assert report["gain"] < 0
    with pytest.warns(UserWarning, match="What was removed holds structure"):
        assert filtered(PLANE, "edges", threshold=1)[1]["gain"] is None


def test_denoise_gains_by_following_noise_that_varies_with_the_place():
    image = noisy(PLANE, STEP)
    local = nc.diffuse(image, "denoise")
    even = nc.diffuse(image, "denoise", noise_range=None, channel_weights=None)
    assert phantoms.psnr(local, PLANE) > phantoms.psnr(even, PLANE) + 0.5


@pytest.mark.parametrize("preset", ["edges", "fibers"])
@pytest.mark.parametrize("base", [0, 10 * STEP])
def test_a_noisy_or_bright_part_is_cleaned_like_the_rest(preset, base):
    image, part = noisy(base + np.zeros(PLANE.shape), STEP), np.s_[:, 175:]
    local = nc.diffuse(image, preset)
    even = nc.diffuse(image, preset, noise_range=None, noise_slope=None)
    alone = nc.diffuse(image[part], preset)
    assert local[part].std() < 1.2 * alone.std() < even[part].std()


def test_local_channel_weights_let_the_clearer_channel_steer():
    deviation = np.where(np.arange(240) < 120, 0.05, 0.6)
    image = np.stack([noisy(PLANE, deviation), noisy(PLANE, deviation[::-1], 1)])
    local, even = (
        phantoms.psnr(
            nc.diffuse(image, channel_axis=0, channel_weights=weights, sigma=0.7, rho=1), PLANE
        )
        for weights in ("local", "noise")
    )
    assert local > even + 0.3


def test_a_noiseless_channel_is_left_alone():
    result = nc.diffuse(np.stack([noisy(PLANE, 0.2), PLANE]), "denoise", channel_axis=0)
    assert error(result[1], PLANE) < 1e-3
    assert np.std(result[0] - PLANE) < 0.05


def test_bands_are_the_weighted_sum_that_the_manual_gives():
    image, gains, feedback = noisy(PLANE, 0.2), (0.5, 1.2, 0.9), (0.1, 0.2, 0.3, 0.4)

    def bands(u):
        smooth = [u]
        for step in np.sqrt(np.diff(np.square([0, 0.7, 1.4, 2.8]))):
            smooth.append(ndimage.gaussian_filter(smooth[-1], step))
        return -np.diff([*smooth, 0 * u], axis=0)

    plain = nc.diffuse(image)
    expected = np.tensordot([*gains, 1], bands(plain), 1)
    expected += np.tensordot(feedback, bands(image - plain), 1)
    assert error(nc.diffuse(image, band_gains=gains, band_feedback=feedback), expected) < 1e-3


def test_a_spot_that_the_settings_have_never_seen_survives():
    image = noisy(phantoms.blobs((200, 200), width=8), 4)
    recipe = nc.settle(image, "denoise")
    image[100, 100] += 100
    assert nc.diffuse(image, recipe)[100, 100] == pytest.approx(image[100, 100])


def test_the_settled_recipe_repeats_and_transfers():
    image = noisy(PLANE, 0.2)
    recipe = nc.Recipe.from_json(nc.settle(image, "denoise").to_json())
    assert np.array_equal(nc.diffuse(image, recipe), nc.diffuse(image, "denoise"))
    other = phantoms.tubes((200, 240), seed=9, count=16, radius=2)
    image = noisy(other, 0.2, 1)
    assert phantoms.psnr(nc.diffuse(image, recipe), other) > cases.best_gaussian(other, image) + 1


@pytest.mark.parametrize("deviation", [0.2, STEP])
def test_chunks_stores_and_the_preview_give_the_same(deviation, tmp_path):
    image = noisy(PLANE, deviation)
    whole = nc.diffuse(image, "denoise")
    assert error(diffuse_within(1, image, PRESETS["denoise"]), whole) < 1e-4
    assert error(nc.diffuse(da.from_array(image, 70), "denoise"), whole) < 1e-4

    def interrupt(fraction):
        if fraction > 0.95:
            raise KeyboardInterrupt

    to_file = partial(nc.diffuse_file, nc.Volume(image), tmp_path / "a.zarr", "denoise")
    with pytest.raises(KeyboardInterrupt):
        to_file(progress=interrupt)
    assert error(to_file().data, whole) < 1e-4
    assert nc.read(tmp_path / "a.zarr", warn=False).metadata["report"]["gain"] > 5

    plan = NoisePlanner(series_of(image).first).settle(PRESETS["denoise"], Progress())
    box = np.s_[80:120, 130:190]
    assert error(diffuse_box(plan, box, Progress())[0], whole[box], whole) < 0.01


def test_patches_stand_in_for_a_large_image_whatever_its_chunks(monkeypatch):
    clean = np.tile(PLANE, (6, 5))
    image = noisy(clean, 0.2)
    monkeypatch.setattr(boxes, "READ_WHOLE", 1000)
    recipe = nc.settle(image, "denoise")
    assert nc.settle(da.from_array(image, 333), "denoise") == recipe
    part = image[:200, :240]
    own = phantoms.psnr(nc.diffuse(part, "denoise"), PLANE)
    assert phantoms.psnr(nc.diffuse(part, recipe), PLANE) > own - 0.3


def test_less_strength_leads_back_to_the_input():
    image = noisy(PLANE, 0.2)
    changes = [np.std(nc.diffuse(image, "denoise", strength=s) - image) for s in (0, 0.02, 1)]
    assert changes[0] < 1e-6 < changes[1] < changes[2]
