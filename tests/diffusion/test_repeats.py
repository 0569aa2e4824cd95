"""A repeat is used only if it is an independent scan of the same specimen."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_coherence as nc
from benchmarks import phantoms
from napari_coherence.core import Progress
from napari_coherence.diffusion.noise_planner import NoisePlanner
from napari_coherence.diffusion.presets import PRESETS
from napari_coherence.estimate.noise.repeats import DEPENDENT, DIFFERENT
from napari_coherence.execution import TimeSeries
from napari_coherence.volume import from_array

CLEAN, OTHER = (phantoms.tubes((200, 200), seed, 14, 2) for seed in (5, 6))
EVEN, ODD = (phantoms.with_noise(CLEAN, 0.3, seed=seed) for seed in (1, 2))
FOAM = phantoms.foam((200, 200))
FIRST, SECOND = (phantoms.with_noise(FOAM, 0.03, "correlated", seed) for seed in (1, 2))
CHANGED = np.where(np.arange(200)[:, None] < 20, OTHER, CLEAN)


def planner_of(image, repeat):
    return NoisePlanner(TimeSeries(from_array(image), repeat=from_array(repeat)).first)


def report_on(image, repeat):
    return planner_of(image, repeat).noise_report(None, Progress())


WRONG = {
    "one half": ((EVEN + ODD) / 2, EVEN, DEPENDENT),
    "one half, in other units": ((EVEN + ODD) / 2, 3 * EVEN + 7, DEPENDENT),
    "one half, where texture hides the noise": ((FIRST + SECOND) / 2, FIRST, DEPENDENT),
    "the average": (EVEN, (EVEN + ODD) / 2, DEPENDENT),
    "a median": (EVEN, ndimage.median_filter(EVEN, 3), DEPENDENT),
    "a blurred copy": (FIRST, ndimage.gaussian_filter(FIRST, 1.5), DEPENDENT),
    "another specimen": (EVEN, ODD - CLEAN + OTHER, DIFFERENT),
    "another texture": (FIRST, SECOND.T, DIFFERENT),
    "shifted": (EVEN, np.roll(ODD, 2, 1), DIFFERENT),
    "changed in a part": (EVEN + 4 * CLEAN, ODD - CLEAN + 5 * CHANGED, DIFFERENT),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_repeat_is_recognised(name):
    image, repeat, fault = WRONG[name]
    report = report_on(image, repeat)
    assert (report["source"], report["warnings"][0]) == ("image", fault)


def test_the_result_is_that_without_it():
    image = (EVEN + ODD) / 2
    with pytest.warns(UserWarning, match="set aside"):
        result = nc.diffuse(image, "denoise", repeat=EVEN)
    assert np.array_equal(result, nc.diffuse(image, "denoise"))


@pytest.mark.parametrize(
    "pair", [(EVEN, ODD), (EVEN, 3 * CLEAN), (FIRST, SECOND), (EVEN - CLEAN, ODD - CLEAN)]
)
def test_a_right_repeat_is_used(pair):
    report = report_on(*pair)
    assert (report["source"], report["warnings"]) == ("repeat", [])


def test_a_repeat_loses_its_hot_pixels_too():
    hot = 30 * (np.random.default_rng(0).random(CLEAN.shape) < 0.003)
    planner = planner_of(EVEN + hot, ODD + hot)
    plan = planner.settle(PRESETS["edges"], Progress())
    assert planner.noise_report(None, Progress())["source"] == "repeat"
    assert plan.recipe.noise_range == pytest.approx((0.3, 0.3), rel=0.07)
    assert plan.scan.repeat.max() < 3


def test_real_repeats_are_used(public_data):
    names = "neutron_even", "neutron_odd", "tirf_frames", "actin_noisy", "actin_reference"
    even, odd, frames, *actin = (tifffile.imread(public_data / f"noise/{x}.tif") for x in names)
    for pair in (even, odd), frames[:2], frames[::19], actin:
        assert report_on(*pair)["source"] == "repeat"
    assert report_on((even + odd) / 2, even)["warnings"][0] == DEPENDENT
