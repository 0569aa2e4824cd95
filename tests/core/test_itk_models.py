"""ITK's five models against Mirebeau 2015, on generated data: its formulas and its Fig. 8."""

import itertools

import numpy as np
import pytest

import napari_coherence as nc
from benchmarks import phantoms
from napari_coherence.core.block import Block
from napari_coherence.core.models import MODELS
from napari_coherence.core.steering import Formula
from napari_coherence.core.threads import ThreadPool
from tests import reference
from tests.images import error

# Eq. 8 to 12 as printed: eigenvalues v rise along the first axis, t is λ, and h(x) is
# (1 − α)·exp(−xᵐ).
PAPER = {
    "itk-eed": lambda v, t, h, alpha: 1 - h(t / (v - v[0])),
    "itk-ceed": lambda v, t, h, alpha: 1 - h(t / v),
    "itk-isotropic": lambda v, t, h, alpha: 1 - h(t / v[-1]) + 0 * v,
    "itk-ced": lambda v, t, h, alpha: alpha + h(t / (v[-1] - v)),
    "itk-cced": lambda v, t, h, alpha: alpha + h((t + v) / (v[-1] - v)),
}
RECIPE = nc.Recipe(scheme="lbr", update_every=1, threshold=0.05, sigma=0.5, rho=2)
Y, X = np.indices((40, 40)) - 19.5


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize(("level", "alpha", "m"), [(0.05, 0.01, 2), (0.3, 0.2, 4)])
@pytest.mark.parametrize("model", PAPER)
def test_the_diffusivities_are_those_of_its_own_equation_alone(model, level, alpha, m, ndim):
    """A diagonal structure tensor gives a diagonal D, whose entries are the diffusivities."""
    values = np.array(list(itertools.combinations(np.geomspace(1e-3, 1, 20), ndim))).T
    # Eigenvalues within 0.2% of the largest of each other share their diffusivities, by design.
    values = values[:, np.diff(values, axis=0).min(axis=0) > 0.002 * values[-1]]
    shape, diagonal = (*[1] * (ndim - 1), values.shape[1]), [0, 2] if ndim == 2 else [0, 3, 5]
    with ThreadPool() as pool:
        block = Block(np.zeros((1, *shape)), None, (1.0,) * ndim, pool)
        entries = [block.grid.view(block.tensor[k]) for k in diagonal]
        for entry, row in zip(entries, values, strict=True):
            entry[...] = row
        Formula(MODELS[model].code, level, alpha, float(m)).steer(block.space, block.tensor)
    for name, equation in PAPER.items():
        with np.errstate(divide="ignore"):
            expected = equation(values, level, lambda x: (1 - alpha) * np.exp(-(x**m)), alpha)
        difference = np.abs(np.reshape(entries, values.shape) - expected).max()
        assert difference < 1e-5 if name == model else difference > 0.1, name


def test_with_itks_settings_each_model_gives_its_own_result():
    """The counterpart of ITK's baselines, with NumPy in the place of ITK."""
    u = phantoms.with_noise(np.cos(np.maximum(abs(Y), X))[8:26, 16:36], 0.3)
    structure = reference.structure_tensor(u, 1, 2, (1, 1), trims_border=False)
    results = {name: nc.diffuse(u, RECIPE, model=name, sigma=1, time=0.1) - u for name in PAPER}
    for model in PAPER:
        tensors = reference.diffusion_tensor(structure, model, 0.05, 0.01)
        expected = reference.lbr_step(u, tensors, 0.1) - u
        for name, result in results.items():
            difference = error(result, expected)
            assert difference < 1e-4 if name == model else difference > 0.02, (model, name)


@pytest.mark.parametrize(
    ("plain", "conservative", "image"),
    [
        ("itk-eed", "itk-ceed", 1.0 * (np.maximum(abs(Y), abs(X)) < 10)),
        ("itk-ced", "itk-cced", np.cos(np.maximum(abs(Y), X))),
    ],
    ids=["corners", "fronts"],
)
def test_the_conservative_models_keep_corners_better(plain, conservative, image):
    lost = [
        np.abs(nc.diffuse(image, RECIPE, model=model, time=5) - image)[abs(Y) == X].max()
        for model in (plain, conservative)
    ]
    assert lost[1] < 0.7 * lost[0]
