import dask.array as da
import numpy as np
import pytest

import napari_coherence as nc
from benchmarks import cases, phantoms
from benchmarks.budgets import diffuse_within
from napari_coherence.cli import main
from napari_coherence.core.models import MODELS
from tests import reference
from tests.images import error, streaks

RECIPE = nc.Recipe(scheme="nonnegative", time=4)


def field(angles, condition):
    """Tensors with the diffusivity 1 along `angles`, and 1/condition across."""
    along = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    outer = along[..., :, None] * along[..., None, :]
    return reference.pack(np.eye(2) / condition + (1 - 1 / condition) * outer)


def diffuse(image, tensor, **settings):
    return nc.diffuse_linear(image, tensor, scheme="nonnegative", **settings)


@pytest.mark.parametrize(
    ("shape", "spacing"),
    [((9, 37), (1, 1)), ((20, 70), (1, 2.5)), ((2, 3), (3, 1)), ((1, 20), (1, 1))],
)
def test_one_step_is_the_papers_equation(shape, spacing):
    u, tensors = streaks(shape).astype(float), reference.random_tensors(shape)
    result = diffuse(u, reference.pack(tensors), time=0.15, step=0.15, spacing=spacing)
    assert error(result, reference.nonnegative_step(u, tensors, 0.15, spacing)) < 5e-7


def test_a_point_spreads_to_covariance_2dt():
    assert cases.covariance_error("nonnegative", 2) < 1e-4


@pytest.mark.parametrize(
    ("spacing", "limit", "beyond"), [((1, 1), 5.8, 6.5), ((2, 1), 2.6, 2.9), ((1, 4), 1.64, 1.8)]
)
def test_it_keeps_mean_and_range_up_to_the_limit_of_the_condition_number(spacing, limit, beyond):
    rng = np.random.default_rng(0)
    u = rng.integers(0, 2, (40, 50)).astype(float)
    rough = field(rng.uniform(0, np.pi, u.shape), limit)
    for time in 0.17, 1, 20:
        result = diffuse(u, rough, time=time, spacing=spacing)
        assert -1e-6 < result.min() <= result.max() < 1 + 1e-6
        assert result.mean() == pytest.approx(u.mean(), abs=1e-6)
    assert result.var() < 0.1 * u.var()

    # One point in every stripe, and a stripe for every direction. Nothing is clipped to the range.
    points = np.zeros((5 * 180, 5))
    points[2::5, 2] = 1
    angles = np.radians(np.indices(points.shape)[0] // 5)
    within, outside = (
        diffuse(points, field(angles, condition), time=0.15, spacing=spacing).min()
        for condition in (limit, beyond)
    )
    assert outside < -1e-4 < -1e-7 < within


def test_the_largest_step_without_a_warning_keeps_the_range_in_the_worst_field():
    """A point whose diagonal neighbours all diffuse towards it, and whose others are isotropic."""
    y, x = np.indices((3, 3)) - 1
    tensor = np.where(y * x == 0, field(0 * y, 1), field(np.arctan2(x, y), 5.8))
    assert diffuse((y == 0) & (x == 0), tensor, time=0.2, step=0.2).min() >= 0
    with pytest.warns(UserWarning, match=r"step=0\.25 is above 0\.2,"):
        assert diffuse((y == 0) & (x == 0), tensor, time=0.25, step=0.25).min() < 0


@pytest.mark.parametrize("degrees", [10, 27, 63, 117])
def test_borders_and_walls_amplify_nothing_under_a_needle(degrees):
    u = np.where(streaks((30, 30), 1) > 1, np.nan, streaks((30, 30)))
    tensor = field(np.radians(degrees), 1e9)
    assert (np.diff([np.nanvar(diffuse(u, tensor, time=t)) for t in (0, 10, 100, 400)]) < 0).all()


def test_nothing_crosses_a_diagonal_wall():
    y, x = np.indices((20, 20))
    u = np.where(y == x, np.nan, y > x)
    assert error(diffuse(u, field(-np.pi / 4, 5), time=5), u) < 1e-6


def test_on_rings_it_blurs_as_in_the_paper():
    """The paper's errors are 17.99 for this scheme and 3.81 for LSAS, on rings of its own."""
    assert 2.5 * cases.ring_error("lsas", damping=0) < cases.ring_error("nonnegative") < 25


@pytest.mark.parametrize("model", MODELS)
def test_every_model_denoises_with_it(model):
    clean = phantoms.texture((24, 24), (1, 2), width=3)
    noisy = phantoms.with_noise(clean, 0.7)
    result = nc.diffuse(noisy, RECIPE, model=model, time=3)
    assert phantoms.psnr(result, clean) > phantoms.psnr(noisy, clean) + 1
    assert result.mean() == pytest.approx(noisy.mean(), abs=1e-6)


@pytest.mark.parametrize("spacing", [None, (1, 3)])
def test_chunked_equals_whole(spacing):
    u = np.where(streaks((200, 210), 1) > 1.5, np.nan, streaks((200, 210)))
    whole, lazy = nc.diffuse(u, RECIPE, spacing=spacing), da.from_array(u, 50)
    result = nc.diffuse(lazy, RECIPE, spacing=spacing)
    assert result.chunks == lazy.chunks
    assert error(result, whole) < 1e-4
    assert error(diffuse_within(1, lazy, RECIPE, spacing=spacing), whole) < 1e-4


def test_flips_and_transposes_change_nothing():
    u = streaks((40, 50))
    turned = nc.diffuse(u.T[::-1], RECIPE, spacing=(1, 2))[::-1].T
    assert error(turned, nc.diffuse(u, RECIPE, spacing=(2, 1))) < 1e-4


def test_a_volume_is_refused_but_a_single_slice_is_not():
    u, message = streaks((4, 20, 20)), "'nonnegative' is for 2-D images only.*'lsas'"
    for recipe in None, "denoise":
        with pytest.raises(ValueError, match=message):
            nc.diffuse(u, recipe, scheme="nonnegative")
    with pytest.raises(ValueError, match=message):
        diffuse(u, [1, 0, 0, 1, 0, 1], time=1)
    assert np.array_equal(nc.diffuse(u[:1], RECIPE)[0], nc.diffuse(u[0], RECIPE))


def test_a_tensor_that_jumps_from_pixel_to_pixel_gets_a_warning():
    with pytest.warns(UserWarning, match="may amplify noise at any step; raise rho to 4"):
        nc.diffuse(streaks((20, 20)), RECIPE, rho=2, spacing=(4, 1))


def test_the_command_offers_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    u, flags = streaks((4, 20, 20)), ["--scheme", "nonnegative", "--time", "4"]
    nc.write(nc.Volume(u[0]), "plane.tif")
    nc.write(nc.Volume(u), "volume.tif")
    assert main(["filter", "plane.tif", "flat.tif", *flags]) == 0
    assert error(nc.read("flat.tif").data, nc.diffuse(u[0], RECIPE)) < 1e-6
    assert main(["filter", "volume.tif", "out.tif", *flags]) != 0
    assert "for 2-D images only" in capsys.readouterr().err
