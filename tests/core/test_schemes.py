import itertools

import numpy as np
import pytest
from scipy import ndimage

import napari_coherence as nc
from benchmarks import cases, phantoms
from napari_coherence.core.schemes import lbr_lanes
from tests import reference
from tests.images import SCHEMES, error, streaks

GRIDS = [
    ((9, 37), (1, 1)),
    ((40, 300), (1, 2.5)),
    ((7, 9, 21), (1, 1, 1)),
    ((5, 16, 16), (3, 1, 1.5)),
    ((2, 1, 3), (1, 1, 1)),
]


@pytest.mark.parametrize(("shape", "spacing"), GRIDS)
@pytest.mark.parametrize(("scheme", "step"), [("aos", 0.5), ("explicit", 0.1), ("lsas", 0.7)])
def test_one_step_is_the_papers_equation(scheme, step, shape, spacing):
    u, tensors = streaks(shape).astype(float), reference.random_tensors(shape)
    result = nc.diffuse_linear(
        u, reference.pack(tensors), time=step, step=step, scheme=scheme, spacing=spacing, damping=0
    )
    if scheme == "lsas":
        tensors = reference.on_cells(tensors)
    assert error(result, getattr(reference, f"{scheme}_step")(u, tensors, step, spacing)) < 5e-7


@pytest.mark.parametrize("spacing", [(1, 1), (1, 2.5)])
def test_one_step_of_lbr_follows_sellings_decomposition(spacing):
    u, field = streaks((14, 19)).astype(float), reference.random_tensors((14, 19))
    tensors = 0.01 * np.eye(2) + 0.99 * np.linalg.matrix_power(field, 4)
    result = nc.diffuse_linear(u, reference.pack(tensors), time=0.1, scheme="lbr", spacing=spacing)
    assert error(result, reference.lbr_step(u, tensors / np.outer(spacing, spacing), 0.1)) < 5e-7


@pytest.mark.parametrize(("shape", "spacing"), GRIDS)
def test_damping_shrinks_the_higher_haar_coefficients(shape, spacing):
    u, tensors = streaks(shape).astype(float), reference.random_tensors(shape)
    result = nc.diffuse_linear(
        u, reference.pack(tensors), time=0.3, step=0.3, scheme="lsas", spacing=spacing, damping=0.4
    )
    expected = reference.lsas_step(u, reference.on_cells(tensors), 0.3, spacing, 0.4)
    assert error(result, expected) < 5e-7


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_point_spreads_to_covariance_2dt(scheme, ndim):
    assert cases.covariance_error(scheme, ndim) < 0.06


@pytest.mark.parametrize("shape", [(30, 41), (12, 13, 19)])
@pytest.mark.parametrize("seed", range(3))
def test_lbr_keeps_mean_and_range_under_any_field_and_step(shape, seed):
    u = np.random.default_rng(seed).integers(0, 2, shape).astype(float)
    needles = np.linalg.matrix_power(reference.random_tensors(shape, seed), 8)
    with pytest.warns(UserWarning, match="stable limit"):
        result = nc.diffuse_linear(u + 5, reference.pack(needles), time=20, step=5, scheme="lbr")
    assert 5 <= result.min() < result.max() <= 6
    assert result.mean() - 5 == pytest.approx(u.mean(), abs=1e-6)  # so nothing was clipped away
    assert result.var() < 0.9 * u.var()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_variance_never_grows_on_fibres_along_the_diagonal(scheme):
    noisy = phantoms.with_noise(phantoms.texture((24, 24, 24), (1, 1, 1)), 0.5)
    stages = nc.scale_space(noisy, np.arange(0, 16.5, 0.5), scheme=scheme)
    assert (np.diff(stages.var(axis=(1, 2, 3))) < 0).all()
    np.testing.assert_allclose(stages.mean(axis=(1, 2, 3)), noisy.mean(), atol=1e-6)


def test_the_papers_step_runs_in_3d_with_a_warning_that_gives_the_limit():
    with pytest.warns(UserWarning, match=r"step=2 is above 0\.5"):
        assert np.isfinite(nc.diffuse(streaks((8, 8, 8)), step=2)).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_linear_model_is_a_gaussian(scheme):
    u = ndimage.gaussian_filter(streaks((20, 30, 30)), 2)
    result = nc.diffuse(
        u, model="linear", scheme=scheme, time=2, step=0.02, damping=0.3, spacing=(1.5, 1, 1)
    )
    assert error(result, ndimage.gaussian_filter(u, (2 / 1.5, 2, 2))) < 0.01


def test_lsas_is_far_sharper_than_aos_on_rings():
    assert cases.ring_error("lsas", damping=0) <= cases.ring_error("aos") / 3


@pytest.mark.parametrize("baseline", cases.ITK_BASELINES, ids=lambda case: case.name)
def test_itks_baselines(baseline, public_data):
    assert baseline.difference() <= baseline.limit


@pytest.mark.parametrize("baseline", cases.ITK_BASELINES, ids=lambda case: case.name)
def test_run_like_itk_each_baseline_is_nearest_to_its_own_model(baseline, public_data):
    """With one largest trace for the whole run, `itk-ced` is as near to the cCED baselines."""
    own = baseline.difference(like_itk=True)
    assert own < min(2.5, baseline.difference())
    assert own < 0.7 * baseline.difference(baseline.rival, like_itk=True)


@pytest.mark.parametrize(
    ("scheme", "shape"),
    [*itertools.product(SCHEMES, [(30, 40), (14, 20, 24)]), ("nonnegative", (30, 40))],
)
class TestWalls:
    def test_they_keep_their_value_and_influence_nothing(self, scheme, shape):
        u, mask = streaks(shape), streaks(shape, seed=1) > -0.5
        result = nc.diffuse(u, scheme=scheme, mask=mask)
        other = nc.diffuse(np.where(mask, u, np.inf), scheme=scheme, mask=mask)
        as_nan = nc.diffuse(np.where(mask, u, np.nan), scheme=scheme)
        assert np.array_equal(result[~mask], u[~mask])
        assert np.array_equal(result[mask], other[mask])
        assert np.array_equal(as_nan, np.where(mask, result, np.nan), equal_nan=True)
        assert result[mask].mean(dtype=float) == pytest.approx(u[mask].mean(dtype=float), abs=1e-6)
        assert result[mask].var() < 0.95 * u[mask].var()

    def test_nothing_crosses_a_wall_one_voxel_thick(self, scheme, shape):
        u = phantoms.texture(shape, (1, 3, 7)[-len(shape) :])
        u[..., 12] = np.nan
        result = nc.diffuse(u, scheme=scheme)
        for side in np.s_[..., :12], np.s_[..., 13:]:
            assert result[side].mean() == pytest.approx(u[side].mean(), abs=1e-6)

    def test_a_box_of_them_acts_as_the_border(self, scheme, shape):
        u = streaks(shape)
        walled = nc.diffuse(np.pad(u, 3, constant_values=np.nan), model="linear", scheme=scheme)
        inside = walled[(slice(3, -3),) * u.ndim]
        assert error(inside, nc.diffuse(u, model="linear", scheme=scheme), u) < 1e-6


@pytest.mark.parametrize(
    ("shape", "settings"),
    [
        ((30, 41, 70), {}),
        ((30, 41, 70), {"spacing": (2, 1, 1), "rho": 1}),  # more offsets than a vector lists
        ((3, 2, 17), {"model": "itk-cced"}),
        ((20, 20, 48), {"step": 1}),  # which the limiter has to hold
    ],
)
@pytest.mark.filterwarnings("ignore:step=1 is above")
def test_lbr_on_whole_vectors_equals_lbr_by_voxels(shape, settings, monkeypatch):
    u, calls, prepare = streaks(shape), [], lbr_lanes.prepare
    settings = {"model": "itk-ced", "scheme": "lbr", "time": 4} | settings
    monkeypatch.setattr(lbr_lanes, "prepare", lambda *a: calls.append(1) or prepare(*a))
    result = nc.diffuse(u, **settings)
    monkeypatch.setattr(lbr_lanes, "suits", lambda *_: False)
    assert error(result, nc.diffuse(u, **settings), u) < 5e-6
    assert len(calls) == 2
    assert result.mean(dtype=float) == pytest.approx(u.mean(dtype=float), abs=1e-6)
