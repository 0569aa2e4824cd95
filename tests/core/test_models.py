import numpy as np
import pytest

import napari_coherence as nc
from benchmarks import phantoms
from napari_coherence.core.models import MODELS
from tests import reference
from tests.images import SCHEMES, error, streaks

THRESHOLDS = {"ced": 0.003, "eed": 0.3, "perona-malik": 0.2, "linear": None} | {
    name: 0.1 for name in MODELS if name.startswith("itk")
}


@pytest.mark.parametrize("spacing", [(1, 1.5), (2, 1, 1)])
@pytest.mark.parametrize(("model", "threshold"), THRESHOLDS.items())
@pytest.mark.parametrize("exponent", [2, 3.5])
def test_a_round_follows_the_papers_formula(model, threshold, exponent, spacing):
    u = streaks((9, 14, 19)[-len(spacing) :]).astype(float)
    alpha = 0.001 if model == "ced" else 0.01
    structure = reference.structure_tensor(u, 1, 2, spacing, not model.startswith("itk"))
    tensors = reference.diffusion_tensor(structure, model, threshold, alpha, exponent)
    expected = reference.aos_step(
        reference.aos_step(u, tensors, 0.5, spacing), tensors, 0.5, spacing
    )
    settings = {"model": model, "threshold": threshold, "exponent": exponent}
    assert (
        error(nc.diffuse(u, time=1, sigma=1, rho=2, spacing=spacing, **settings), expected) < 1e-5
    )


def test_the_tensor_is_measured_again_after_each_interval():
    expected = u = streaks((20, 25)).astype(float)
    for steps in 2, 2, 1:
        structure = reference.structure_tensor(expected, 1, 4, (1, 1))
        tensors = reference.diffusion_tensor(structure, "ced", 0.001, 0.001)
        for _ in range(steps):
            expected = reference.aos_step(expected, tensors, 0.5, (1, 1))
    assert error(nc.diffuse(u, time=2.5, update_every=1, sigma=1, threshold=0.001), expected) < 1e-5


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("direction", [(1, 2), (1, 2, 3)])
def test_every_model_denoises_with_every_scheme(model, scheme, direction):
    clean = phantoms.texture((24,) * len(direction), direction, width=3)
    noisy = phantoms.with_noise(clean, 0.7)
    result = nc.diffuse(noisy, model=model, scheme=scheme, time=3)
    assert phantoms.psnr(result, clean) > phantoms.psnr(noisy, clean) + 1
    assert result.mean() == pytest.approx(noisy.mean(), abs=1e-6)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("shape", [(30, 35), (12, 15, 20)])
def test_a_users_function_sees_eigenvalues_in_the_images_units(scheme, shape):
    u = 1e9 * streaks(shape)

    def edge_enhancing(mu):
        return np.moveaxis(reference.diffusivities("eed", np.moveaxis(mu, 0, -1), 3e8, 0), -1, 0)

    built_in = nc.diffuse(u, model="eed", threshold=3e8, scheme=scheme, time=2)
    assert error(nc.diffuse(u, model=edge_enhancing, scheme=scheme, time=2), built_in) < 1e-4


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda mu: mu[0], "shape"),
        (lambda mu: mu + 2, "0 to 1"),
        (lambda mu: mu * np.nan, "0 to 1"),
    ],
)
def test_a_faulty_function_is_named(function, message):
    with pytest.raises(ValueError, match=f"model must return.*{message}"):
        nc.diffuse(streaks((9, 9)), model=function)


def test_cottet_germain_smooths_along_level_lines_only():
    u = phantoms.texture((40, 40), (0, 1))
    assert error(nc.diffuse(u, rho=0, alpha=0, threshold=0), u) < 1e-6
    noisy = phantoms.with_noise(u, 0.05)
    assert np.std(nc.diffuse(noisy, rho=0, alpha=0, time=1) - u) < 0.04


def test_an_undecided_direction_is_shared_between_the_axes():
    """Without ρ the tensor has rank one, and every direction along a level surface is the last."""
    u = streaks((14, 14, 14))
    result = nc.diffuse(u, rho=0, alpha=0, time=2)
    assert error(nc.diffuse(u.T, rho=0, alpha=0, time=2).T, result) < 1e-4
