"""The noise model, against noise whose level, slope and correlation are known."""

import numpy as np
import pytest
from scipy import ndimage

import napari_coherence as nc
from benchmarks import cases, phantoms
from napari_coherence.core.progress import Progress
from napari_coherence.diffusion.noise_planner import NoisePlanner
from napari_coherence.execution import TimeSeries
from napari_coherence.volume import from_array

TUBES = phantoms.tubes((40, 56, 64), seed=1)
PLANE = phantoms.tubes((200, 220), seed=2, radius=2)
FOAM = phantoms.foam((40, 48, 48), seed=3, cell=5, wall=0.5)


def normal(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def report_on(image, background=None, repeat=None):
    repeat = None if repeat is None else from_array(repeat)
    series = TimeSeries(from_array(image), background=background, repeat=repeat)
    return NoisePlanner(series.first).noise_report(None, Progress())


def noise_in(image, **guides):
    report = report_on(image, **guides)
    assert report["warnings"] == []
    return report["noise"][0]


@pytest.mark.parametrize("clean", [TUBES, PLANE])
@pytest.mark.parametrize("deviation", [0.02, 0.3])
def test_white_noise(clean, deviation):
    found = noise_in(clean + deviation * normal(clean.shape))
    assert found["deviation"] == pytest.approx(deviation, rel=0.05)
    assert found["correlation"] == [0] * clean.ndim
    assert found["unevenness"] == 1


def test_photon_noise_grows_with_the_root_of_the_brightness():
    rate = 20 + 380 * ndimage.gaussian_filter(phantoms.grains((256, 256), scale=12), 3)
    counts = np.random.default_rng(0).poisson(rate)
    found = noise_in(100 + 2 * counts)
    assert found["deviation"] == pytest.approx(2 * np.sqrt(rate.mean()), rel=0.05)
    assert found["brightest"] == pytest.approx(2 * np.sqrt(counts.max()), rel=0.07)
    assert found["darkest"] == pytest.approx(2 * np.sqrt(20), rel=0.2)
    assert found["unevenness"] == 1


def test_correlation_along_each_axis():
    noise = ndimage.gaussian_filter(normal(TUBES.shape), (0, 0.5, 0.7), mode="wrap")
    noise *= 0.1 / noise.std()
    true = [np.mean(noise * np.roll(noise, 1, axis)) / 0.01 for axis in range(3)]
    found = noise_in(TUBES + noise)
    assert found["correlation"] == pytest.approx(true, abs=0.06)
    assert found["deviation"] == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("clean", [TUBES, PLANE])
def test_noise_that_varies_with_the_place_is_no_slope(clean):
    deviation = np.where(np.arange(clean.shape[-1]) < clean.shape[-1] // 2, 0.05, 0.2)
    found = noise_in(clean + deviation * normal(clean.shape))
    assert found["darkest"] == found["brightest"] == pytest.approx(0.05, rel=0.12)
    assert found["unevenness"] == pytest.approx(4, rel=0.2)


def test_padding_clipping_and_walls_are_left_out():
    image = PLANE + 0.1 * normal(PLANE.shape)
    clipped = np.minimum(image + np.linspace(0, 2, 220), 1.6)
    walls = np.where(phantoms.blobs(PLANE.shape, width=9) > 0, image, np.nan)
    for each in np.pad(image, 150), clipped, walls:
        assert noise_in(each)["deviation"] == pytest.approx(0.1, rel=0.07)


def test_dense_structure_is_not_taken_for_noise():
    report = report_on(FOAM + 0.01 * normal(FOAM.shape))
    assert report["noise"][0]["deviation"] < 0.012
    assert "could not be told from fine texture" in report["warnings"][0]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_flat_spectrum_is_not_believed_against_a_sharp_histogram(sign):
    clean = sign * phantoms.tubes((128, 128), 11, 150, 0.6)
    with pytest.warns(UserWarning, match="fine texture"):
        assert cases.gain(clean, 0.01) > -0.5


@pytest.mark.parametrize("slices", [slice(None), slice(7, 8)])
def test_a_background_shows_the_noise_under_dense_structure(slices):
    is_air = np.indices(FOAM.shape)[2] < 20
    marked = np.zeros_like(is_air)
    marked[slices] = is_air[slices]
    report = report_on(FOAM * ~is_air + 0.01 * normal(FOAM.shape), background=marked)
    assert report["source"] == "background"
    assert report["noise"][0]["deviation"] == pytest.approx(0.01, rel=0.1)
    assert ["too thin" in text for text in report["warnings"]] == [True] * (not marked[0].any())


def test_a_repeat_may_have_another_gain_and_less_noise():
    image, again = (FOAM + s * normal(FOAM.shape, k) for k, s in enumerate([0.04, 0.02]))
    assert noise_in(image, repeat=3 * again + 50)["deviation"] == pytest.approx(0.04, rel=0.07)


def test_poor_guides_get_a_warning():
    image, again = (TUBES + 0.02 * normal(TUBES.shape, seed) for seed in range(2))
    assert "is shifted" in report_on(image, repeat=np.roll(again, 2, 1))["warnings"][0]
    assert "holds structure" in report_on(image, background=np.ones(image.shape))["warnings"][0]


IMAGE = normal((40, 40))


@pytest.mark.parametrize(
    ("recipe", "settings", "words"),
    [
        ("denoise", {"repeat": IMAGE}, "must be an independent scan"),
        ("denoise", {"repeat": 0 * IMAGE}, "repeat is flat"),
        ("denoise", {"repeat": IMAGE[1:]}, "repeat must have the image's shape"),
        ("denoise", {"background": np.eye(40)}, "background is too small"),
        ("denoise", {"background": np.zeros((40, 40))}, "background is too small"),
        ("denoise", {"noise": 1, "repeat": -IMAGE}, "only one of .* noise and repeat"),
        ("denoise", {"noise": (1, 2)}, "noise needs one number"),
        ("denoise", {"noise": -1}, "noise must be"),
        ("denoise", {"noise_range": (2, 1)}, "lower number first"),
        ("denoise", {"noise_range": (1, 2, 3, 4)}, "noise_range needs two numbers"),
        ("denoise", {"band_gains": (1, 1)}, "3 numbers for each channel"),
        (None, {"noise": 1}, "no effect on this recipe"),
    ],
)
def test_refusals(recipe, settings, words):
    with pytest.raises(ValueError, match=words):
        nc.diffuse(IMAGE, recipe, **settings)
