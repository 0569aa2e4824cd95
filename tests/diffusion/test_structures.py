"""The presets `fibers` and `sheets`, and automatic scales."""

import dask.array as da
import numpy as np
import pytest

import napari_coherence as nc
from benchmarks import cases, phantoms
from benchmarks.budgets import diffuse_within, series_of
from napari_coherence.core.progress import Progress
from napari_coherence.diffusion.forecast import forecast
from napari_coherence.diffusion.planner import Planner
from napari_coherence.diffusion.presets import PRESETS
from napari_coherence.diffusion.run import diffuse_box
from napari_coherence.estimate import survey
from tests.images import error

NOISES = [
    (0.2, "white", (1, 1, 1)),
    (0.15, "poisson", (1, 1, 1)),
    (0.15, "correlated", (1, 1, 1)),
    (0.15, "white", (1.5, 1, 1)),
]
both = pytest.mark.parametrize("preset", ["fibers", "sheets"])


def noisy_tubes(shape=(120, 130), radius=1.2, count=6, noise=0.15):
    return phantoms.with_noise(phantoms.tubes(shape, 41, count, radius), noise, seed=41)


@pytest.mark.parametrize(("noise", "kind", "spacing"), NOISES)
def test_fibers_closes_gaps_and_keeps_neighbours_apart(noise, kind, spacing):
    assert cases.fibre_counts(None, noise, kind, 31, spacing)[0] == 0
    closed, merged = cases.fibre_counts("fibers", noise, kind, 31, spacing)
    assert closed >= 17
    assert merged == 0


@pytest.mark.parametrize(("noise", "kind", "spacing"), NOISES)
def test_sheets_closes_holes_and_keeps_neighbours_apart(noise, kind, spacing):
    assert cases.membrane_counts(None, noise, kind, 31, spacing)[0] <= 1
    assert cases.membrane_counts("sheets", noise, kind, 31, spacing) == (20, 0)


@pytest.mark.parametrize(
    "shape",
    [{"radius": 25}, {"radius": 40, "gap": 4, "period": 12}, {"radius": 40, "width": 3, "gap": 6}],
    ids=["bent", "dashed", "thick"],
)
def test_fibers_closes_gaps_in_a_ring(shape):
    assert cases.ring_gaps("fibers", seed=41, **shape) > 0.5


@both
@pytest.mark.parametrize("kind", ["white", "poisson"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_little_is_left_of_pure_noise(preset, kind, ndim):
    assert cases.noise_left(preset, ndim, kind, 41) < 0.06


@both
def test_the_background_has_no_islands_of_noise(preset):
    clean = phantoms.tubes((56,) * 3, 41, 3)
    result = nc.diffuse(phantoms.with_noise(clean, 0.2, seed=41), preset)
    assert np.abs(result[clean == 0]).max() < 0.1


@both
@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize(
    ("width", "noise", "beside"), [(1, 0.1, None), (3, 0, None), (1.5, 0.1, 5)]
)
def test_a_spot_keeps_its_peak(preset, ndim, width, noise, beside):
    assert cases.spot_kept(preset, width, noise, ndim=ndim, seed=41, beside=beside) > 0.9


@both
@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize(("width", "angle"), [(1.2, 45), (1.2, 90), (2.5, 60)])
def test_both_fibres_survive_a_crossing(preset, ndim, width, angle):
    assert cases.crossing_kept(preset, width, angle, ndim=ndim, seed=41) > 0.9


def test_a_clean_weave_is_not_taken_for_noise():
    places = phantoms.positions((96, 96))
    weave = np.cos(places @ [0.5, 0.3]) + np.cos(places @ [-0.3, 0.5])
    assert np.std(nc.diffuse(weave, "fibers") - weave) < 0.1 * weave.std()


@both
def test_the_scales_follow_the_thickness_and_the_voxels(preset):
    thin, thick = (noisy_tubes((56,) * 3, radius, 4) for radius in (1.2, 4))
    fine, coarse = nc.settle(thin, preset), nc.settle(thick, preset)
    assert coarse.sigma > fine.sigma
    assert coarse.rho > fine.rho
    assert coarse.time > fine.time
    assert nc.settle(thin, preset, spacing=(4, 1, 1)).sigma > 2 * fine.sigma


@pytest.mark.parametrize("model", ["ced", "hybrid", "itk-ced", "fiber", lambda mu: mu * 0 + 1])
def test_every_model_takes_automatic_scales(model):
    u, recipe = noisy_tubes(), nc.Recipe(model=model, sigma="auto", rho="auto")
    settled = nc.settle(u, recipe)
    assert 0 < settled.sigma < settled.rho
    assert np.array_equal(nc.diffuse(u, settled), nc.diffuse(u, recipe))
    assert min(forecast(series_of(u).first, recipe)) > 0


@both
def test_given_settings_are_kept(preset):
    u = noisy_tubes()
    for name, value in {"time": 5, "sigma": (2, 1), "rho": 3, "threshold": 0.2}.items():
        assert getattr(nc.settle(u, preset, **{name: value}), name) == value
    usual = nc.settle(u, preset)
    assert nc.settle(u, preset, strength=0.5).time == usual.time / 2
    assert nc.settle(u, preset, coverage=0.05).threshold > usual.threshold
    assert 0 < nc.settle(u, preset, snr="auto").time < usual.time


@pytest.mark.parametrize("is_round", [False, True])
def test_padding_does_not_decide_the_scales(is_round):
    u = noisy_tubes((200, 200), count=12) + 5
    padded = u * (np.hypot(*phantoms.positions(u.shape).T) < 100) if is_round else np.pad(u, 60)
    expected, found = nc.settle(u, "fibers"), nc.settle(padded, "fibers")
    assert (found.rho, found.time) == (expected.rho, expected.time)
    assert found.sigma == pytest.approx(expected.sigma, rel=0.1)
    lazy = Planner(series_of(da.from_array(padded, 50), 2**20).first)
    settled = lazy.settle(PRESETS["fibers"], Progress()).recipe
    assert (settled.sigma, settled.rho, settled.time) == (found.sigma, found.rho, found.time)


def test_dark_structure_chunks_and_the_preview_give_the_same():
    u = noisy_tubes((100, 260), count=14)
    result, settled = nc.diffuse(u, "fibers"), nc.settle(u, "fibers")
    assert error((7 - nc.diffuse(7 - 3 * u, "fibers")) / 3, result, u) < 1e-4
    assert error(diffuse_within(1, da.from_array(u, 40), settled), result, u) < 1e-4
    plan, box = Planner(series_of(u).first).settle(settled, Progress()), np.s_[0:100, 110:150]
    assert error(diffuse_box(plan, box, Progress())[0], result[box], u) < 0.01


@pytest.mark.parametrize("radius", [1.2, 4])
def test_a_large_scan_takes_its_scales_from_boxes_that_hold_its_structure(radius, monkeypatch):
    part = phantoms.tubes((700, 700), 41, 30, radius)
    u = phantoms.with_noise(np.pad(part, [(1500, 0), (100, 1400)]), 0.15, seed=41)
    expected = nc.settle(u[1500:, 100:800], sigma="auto", rho="auto")
    judged, find = [], survey.find_structures
    monkeypatch.setattr(
        survey, "find_structures", lambda scan, *rest: judged.append(scan.size) or find(scan, *rest)
    )
    found = nc.settle(u, sigma="auto", rho="auto")
    assert sum(judged) < u.size / 3
    assert (found.sigma, found.rho) == pytest.approx((expected.sigma, expected.rho), rel=0.2)
    lazy = nc.settle(da.from_array(u, 500), sigma="auto", rho="auto")
    assert (lazy.sigma, lazy.rho) == (found.sigma, found.rho)
