import dask.array as da
import numpy as np
import pytest

import napari_coherence as nc
from benchmarks import phantoms
from tests import reference
from tests.images import error, streaks


def soft(coefficients):
    details = coefficients[..., 1:]
    details[...] = np.sign(details) * np.maximum(np.abs(details) - 0.4, 0)
    return coefficients


def coupled(coefficients):
    details = coefficients[..., 1:]
    details *= 1 - 0.4 / np.maximum(np.linalg.norm(details, axis=-1, keepdims=True), 0.4)
    return coefficients


@pytest.mark.parametrize("rule", [soft, coupled])
@pytest.mark.parametrize("wrap", [np.asarray, lambda u: da.from_array(u, 9)])
def test_the_isotropic_rules(rule, wrap):
    u = streaks((21, 30)).astype(float)
    result = nc.haar_shrink(wrap(u), 0.4, rule=rule.__name__)
    assert error(result, reference.haar_cycle(u, rule)) < 1e-6


def test_an_anisotropic_cycle_is_one_lsas_step_of_the_paper():
    u, recipe = phantoms.rings(64), nc.Recipe(sigma=0.5, rho=4, threshold=1)
    result = nc.haar_shrink(u, 1 / 6, rule="anisotropic", recipe=recipe)
    tensors = reference.diffusion_tensor(
        reference.cell_structure_tensor(u, 0.5, 4), "ced", 1, 0.001
    )
    away_from_the_centre = np.linalg.norm(phantoms.positions(u.shape), axis=-1) > 2
    expected = reference.lsas_step(u, tensors, 1 / 6, (1, 1))
    assert error(result[away_from_the_centre], expected[away_from_the_centre]) < 1e-5
    step = nc.diffuse(u, recipe, scheme="lsas", damping=0, time=1 / 6, step=1 / 6)
    assert np.array_equal(result, step)


def test_a_recipe_gives_the_anisotropic_rule_only_its_tensor():
    u = streaks((20, 20))
    plain = nc.haar_shrink(u, 0.2, rule="anisotropic")
    assert np.array_equal(nc.haar_shrink(u, 0.2, rule="anisotropic", feedback=1, damping=3), plain)


@pytest.mark.parametrize("rule", ["soft", "coupled", "anisotropic"])
def test_nan_does_not_spread_and_the_mean_is_kept(rule):
    u = streaks((20, 20)).astype(float)
    u[5:8, 9] = np.nan
    result = nc.haar_shrink(u, 0.5, rule=rule)
    assert np.array_equal(np.isnan(result), np.isnan(u))
    assert np.nanmean(result) == pytest.approx(np.nanmean(u), abs=1e-6)
    assert error(nc.haar_shrink(u, 0, rule=rule), u) < 1e-6


def test_refusals():
    with pytest.raises(ValueError, match="2-D"):
        nc.haar_shrink(np.zeros((3, 3, 3)), 1)
    with pytest.raises(ValueError, match="rule must be 'soft', 'coupled' or 'anisotropic'"):
        nc.haar_shrink(np.eye(3), 1, rule="hard")
    with pytest.raises(ValueError, match="threshold"):
        nc.haar_shrink(np.eye(3), -1)
    with pytest.raises(ValueError, match="anisotropic"):
        nc.haar_shrink(np.eye(3), 1, sigma=2)
