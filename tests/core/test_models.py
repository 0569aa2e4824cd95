import numpy as np
import pytest
from scipy import ndimage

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


def ramp(x, start, stop):
    t = np.clip((x - start) / (stop - start), 0, 1)
    return t * t * (3 - 2 * t)


def outer(v):
    return v[..., :, None] * v[..., None, :]


def bridging_tensor(u, is_sheet, level, spacing, alpha=0.0002, rho=5):
    """D of `fiber` and `sheet` as docs/methods.md has it, and the share that gaps opened."""
    ndim, pick = u.ndim, -1 if is_sheet else 0  # eigh puts the smallest eigenvalue first
    wide, near = (reference.structure_tensor(u, 1, r, spacing) for r in (rho, rho / 4))
    (big, axes), (mu, vectors) = np.linalg.eigh(wide), np.linalg.eigh(near)
    low, high = (1, 2) if is_sheet else (0, 1)
    guide, trace = axes[..., pick], mu.sum(-1)
    clear = 1 - ramp(big[..., low] / big[..., high], *((0.35, 0.55) if is_sheet else (0.6, 0.85)))
    clear *= ramp((big[..., high] - big[..., low]) / level, 0.2, 0.4)
    clear *= ramp(big[..., high] / big[..., -1], 0.01, 0.03)
    share = clear * ramp(trace / big.sum(-1), 0.2, 0.5)

    def tangent(v):
        return np.eye(ndim) - outer(v) if is_sheet else outer(v)

    along = np.sum(near * tangent(guide), axis=(-1, -2))
    excess = trace - along - (1 if is_sheet else ndim - 1) * along
    support = clear * np.maximum(excess, 0)

    def at(field, offset):
        places = np.indices(u.shape) + np.moveaxis(offset * rho / spacing, -1, 0)
        return ndimage.map_coordinates(field, places, order=1, mode="nearest")

    def ahead(v):
        rows = np.moveaxis(share[..., None, None] * outer(guide), (-2, -1), (0, 1))
        turned = np.stack([sum(at(m, 1.25 * v) * v[..., j] for j, m in enumerate(r)) for r in rows])
        length = np.linalg.norm(turned, axis=0)
        w = np.moveaxis(turned / np.maximum(length, 1e-30), 0, -1)
        bent = np.maximum(0.75 * at(support, 0.625 * (v + w)), at(support, 2.5 * w))
        return length * np.array([at(support, 2.5 * v), bent])

    if is_sheet:
        around = sum(
            np.sum(v * v, -1) / 2 * np.minimum(at(support, 1.6 * v), at(support, -1.6 * v))
            for v in np.moveaxis(tangent(guide), -1, 0)
        )
        gap = ramp(around / trace, 0.1, 0.3)
    else:
        straight, bent = np.minimum(ahead(guide), ahead(-guide))
        own = np.maximum(excess, 0.3 * trace)
        gap = np.maximum(ramp(straight / trace, 0.3, 0.6), ramp(bent / own, 1.5, 2.5))
    loud = ramp(along / (2 if is_sheet else 1) / level, 0.7, 1.6)
    weight = (share * (1 - loud * (1 - gap)))[..., None]
    unsure = ramp(mu[..., [low]] / mu[..., [high]], *((0.02, 0.08) if ndim == 3 else (0.05, 0.2)))
    own = alpha + (1 - alpha) * (1 - unsure) * (np.arange(ndim) <= low)
    lambdas = (1 - weight) * (1 - (1 - alpha) * np.exp(-((level / mu) ** 4))) + weight * own
    for k in range(ndim - 1):  # eigenvalues that all but tie share their diffusivities
        pair, apart = lambdas[..., k : k + 2], np.diff(mu)[..., [k]] / (0.002 * mu[..., -1:])
        pair += (1 - np.minimum(apart, 1)) * (pair.mean(-1, keepdims=True) - pair)
    tensors = vectors * lambdas[..., None, :] @ np.swapaxes(vectors, -1, -2)
    tensors += ((1 - alpha) * weight * unsure)[..., None] * tangent(guide)
    return tensors, np.mean(share * loud * gap)


@pytest.mark.parametrize("spacing", [(1, 1.5), (1.5, 1, 1)])
@pytest.mark.parametrize("model", ["fiber", "sheet"])
def test_the_bridging_models_follow_their_formula(model, spacing):
    shape = (48, 50) if len(spacing) == 2 else (16, 26, 28)
    is_sheet = model == "sheet" and len(shape) == 3
    clean = phantoms.membranes(shape) if is_sheet else phantoms.tubes(shape, count=5)
    u = phantoms.with_noise(clean * (streaks(shape) > -1), 0.1)
    tensors, opened = bridging_tensor(u, is_sheet, 0.03**2, spacing)
    assert opened > 0.005
    settings = {"model": model, "threshold": 0.03, "sigma": 1, "rho": 5, "spacing": spacing}
    result = nc.diffuse(u, scheme="explicit", time=0.1, step=0.1, **settings)
    assert error(result, reference.explicit_step(u, tensors, 0.1, spacing)) < 1e-5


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
