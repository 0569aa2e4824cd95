"""Automatic settings, channels, scale space and progress."""

import threading

import dask.array as da
import numpy as np
import pytest

import napari_coherence as nc
from benchmarks import cases, phantoms
from benchmarks.budgets import series_of
from napari_coherence.core.models import MODELS
from napari_coherence.core.progress import Progress
from napari_coherence.diffusion.noise_planner import NoisePlanner
from napari_coherence.diffusion.presets import PRESETS
from napari_coherence.diffusion.run import diffuse_box
from tests.images import SCHEMES, error, streaks


@pytest.mark.parametrize("coverage", [0.99, 0.7, 0.2])
@pytest.mark.parametrize("shape", [(150, 160), (40, 50, 60)])
def test_coverage_is_the_share_of_voxels_above_the_threshold(coverage, shape):
    u = 100 * streaks(shape)
    threshold = nc.settle(u, coverage=coverage).threshold
    assert np.mean(nc.orientation(u).coherence > threshold) == pytest.approx(coverage, abs=0.01)


@pytest.mark.parametrize(
    "recipe",
    [
        *PRESETS,
        *(nc.Recipe(model=m) for m in MODELS),
        nc.Recipe(snr=9, channel_weights="noise", strength=2),
    ],
)
def test_the_settled_recipe_repeats_the_result_exactly(recipe):
    u = np.stack([streaks((12, 20, 20), seed) for seed in range(2)])
    settled = nc.Recipe.from_json(nc.settle(u, recipe, channel_axis=0).to_json())
    assert None not in (settled.time, settled.step)
    assert settled.threshold is not None or settled.model == "linear"
    assert np.array_equal(
        nc.diffuse(u, settled, channel_axis=0), nc.diffuse(u, recipe, channel_axis=0)
    )


@pytest.mark.parametrize("snr", [1, 4])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_snr_stop_lands_on_the_papers_relative_variance(snr, scheme):
    _, noisy = cases.noisy_photograph(snr)
    result = nc.diffuse(noisy, cases.COLOUR, snr=snr, scheme=scheme, channel_axis=-1)
    assert cases.relative_variance(result, noisy) == pytest.approx(1 / (1 + 1 / snr), abs=1e-4)


@pytest.mark.parametrize("snr", [1, 4])
def test_a_shared_tensor_beats_channels_one_by_one(snr):
    shared, separate = cases.colour_gains(snr)
    assert shared > separate > 1


@pytest.mark.parametrize("kind", ["white", "poisson"])
def test_the_snr_is_estimated_where_none_is_given(kind):
    clean = phantoms.texture((40, 40, 40), (1, 2, 3), width=2)
    noisy = phantoms.with_noise(clean, 0.6, kind)
    assert nc.diffuse(noisy, snr="auto", time=20).var() == pytest.approx(clean.var(), rel=0.02)


def test_time_limits_the_snr_stop_and_says_so():
    u = streaks((30, 30))
    with pytest.warns(UserWarning, match="allow a longer time"):
        assert np.array_equal(nc.diffuse(u, snr=0.01, time=3), nc.diffuse(u, time=3))


def test_weights_choose_the_channel_that_steers():
    u = np.stack([streaks((30, 30), seed) for seed in range(2)], axis=1)
    steered = nc.diffuse(u, channel_axis=1, channel_weights=(0, 5), threshold=1e-3)
    assert error(steered[:, 1], nc.diffuse(u[:, 1], threshold=1e-3)) < 1e-6
    assert error(steered[:, 0], nc.diffuse(u[:, 0], threshold=1e-3)) > 0.01


def test_noise_weights_are_inverse_variances():
    clean = phantoms.texture((150, 150), (1, 2), width=3)
    u = np.stack([phantoms.with_noise(clean, level, seed=k) for k, level in enumerate([0.1, 0.2])])
    weights = nc.settle(u, channel_axis=0, channel_weights="noise").channel_weights
    assert weights == pytest.approx((0.8, 0.2), abs=0.02)


@pytest.mark.parametrize("wrap", [np.asarray, lambda u: da.from_array(u, 9)])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_scale_space_holds_what_diffuse_gives(scheme, wrap):
    u, times = (
        np.stack([streaks((20, 24), seed) for seed in range(3)], axis=-1),
        [5, 0, 0.7, 2, 3.1],
    )
    stages = nc.scale_space(wrap(u), times, scheme=scheme, channel_axis=-1)
    assert type(stages) is type(wrap(u))
    expected = [nc.diffuse(u, time=time, scheme=scheme, channel_axis=-1) for time in times]
    assert error(stages, expected) < 1e-6


@pytest.fixture(scope="module")
def tubes():
    return phantoms.with_noise(phantoms.tubes((90, 80, 80), count=40), 0.25)


@pytest.mark.parametrize("recipe", [None, *PRESETS, nc.Recipe(time=30), nc.Recipe(scheme="lbr")])
def test_a_region_is_within_a_hundredth_of_the_whole(recipe, tubes):
    u = tubes
    plan = NoisePlanner(series_of(u).first).settle(nc.settle(u, recipe), Progress())
    box, whole = np.s_[45:46, 30:50, 25:80], nc.diffuse(u, plan.recipe)
    assert error(diffuse_box(plan, box, Progress())[0], whole[box], whole) < 0.01


@pytest.mark.parametrize("settings", [{}, {"snr": 9}, {"time": 0}])
def test_progress_rises_to_one(settings):
    seen = []
    nc.diffuse(streaks((20, 20, 20)), progress=seen.append, **settings)
    assert seen == sorted(seen)
    assert (seen[0], seen[-1]) == (0, 1)


@pytest.mark.parametrize("times", [[0], range(3)])
@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_the_progress_of_a_scale_space_rises_to_one(wrap, times):
    seen = []
    nc.scale_space(wrap(streaks((20, 20))), times, progress=seen.append)
    assert seen == sorted(seen)
    assert seen[0] < 0.1
    assert seen[-1] == 1


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_no_time_changes_no_bit(wrap):
    u = np.random.default_rng(0).normal(size=(9, 11))
    assert error(nc.diffuse(wrap(u), time=0), u) == 0
    assert error(nc.scale_space(wrap(u), [1, 0])[1], u) == 0
    assert error(nc.diffuse_linear(wrap(u), [1, 0, 1], time=0), u) == 0
    assert not np.shares_memory(nc.diffuse(u, time=0), u)


@pytest.mark.parametrize(
    "call",
    [
        lambda u: nc.diffuse(u, step=2),
        lambda u: nc.settle(u, snr=1e-3),
        lambda u: nc.diffuse_linear(u, [1, 0, 0, 1, 0, 1], time=2, step=2),
    ],
)
def test_warnings_point_at_the_callers_line(call):
    with pytest.warns(UserWarning, match="stable limit|longer time") as caught:
        call(streaks((8, 8, 8)))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("image", "advice"),
    [
        ("scan.tif", "image .* the path 'scan.tif'; open it with read"),
        (nc.Volume(np.eye(3)), "image .* a Volume; pass its .data"),
        ([[1, 2], [3]], "image must have rows of equal length"),
    ],
)
def test_what_is_nearly_an_array_gets_advice(image, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        nc.diffuse(image)


def test_raising_in_progress_cancels_and_leaves_no_thread():
    def cancel(fraction):
        if fraction > 0.3:
            raise KeyboardInterrupt

    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        nc.diffuse(streaks((70, 70, 70)), progress=cancel)
    assert set(threading.enumerate()) <= before


def test_lbr_magnifies_the_rounding_of_a_gain_no_more_than_the_manual_says():
    u, recipe = streaks((6, 6, 3), 23), nc.Recipe(scheme="lbr", time=1, sigma=0.5, rho=1)
    assert error(nc.diffuse(37.5 * u.astype(float), recipe) / 37.5, nc.diffuse(u, recipe), u) < 1e-3
