import numpy as np
import pytest
from scipy import ndimage

import napari_coherence as nc
from benchmarks import phantoms
from napari_coherence.core import Block, Evolution, Progress, Round, Scales, ThreadPool
from napari_coherence.core.eigen import eigenvalues_of
from tests import reference
from tests.images import error, streaks

GRIDS = [
    ((5, 6, 7, 19), (0.8, 2, 1, 1.2)),
    ((2, 3, 17, 16), (1, 1, 1, 1)),
    ((3, 1, 2, 4), (1,) * 4),
]


def evolve(u, tensors, scheme, round, spacing=(1, 1, 1, 1), is_open=None, damping=0.1):
    with ThreadPool() as pool:
        block = Block(u[None], None, spacing, pool, is_open, scheme == "lsas")
        evolution = Evolution(Scales(spacing, spacing, spacing), None, scheme, damping)
        evolution.run(block, [round], Progress(), reference.pack(tensors))
    return block.grid.view(block.channels[0])


@pytest.mark.parametrize(("shape", "spacing"), GRIDS)
def test_one_step_of_aos_is_equation_31_and_keeps_the_mean(shape, spacing):
    u, tensors = streaks(shape).astype(float), reference.random_tensors(shape)
    result = evolve(u, tensors, "aos", Round(1, 0.15), spacing)
    assert error(result, reference.aos_step(u, tensors, 0.15, spacing)) < 5e-7
    assert result.mean(dtype=float) == pytest.approx(u.mean(), abs=1e-7)


@pytest.mark.parametrize(("shape", "spacing"), GRIDS)
def test_one_step_of_lsas_is_the_papers_equation(shape, spacing):
    u, tensors = streaks(shape).astype(float), reference.random_tensors(shape)
    expected = reference.lsas_step(u, reference.on_cells(tensors), 0.7, spacing, 0.1)
    assert error(evolve(u, tensors, "lsas", Round(1, 0.7), spacing), expected) < 5e-7


def test_eigenvalues_are_those_of_lapack_at_any_scale_and_rank():
    tensors = reference.random_tensors((3, 4, 5, 6)).reshape(-1, 4, 4)
    needles = tensors[:, :, :1] @ tensors[:, :1]
    tensors = np.concatenate([tensors, 1e-20 * tensors, 1e20 * needles, [np.eye(4), 0 * np.eye(4)]])
    expected = np.linalg.eigvalsh(tensors)[:, ::-1].T
    assert (abs(eigenvalues_of(reference.pack(tensors)) - expected) <= 1e-6 * expected[0]).all()


@pytest.mark.parametrize(
    ("model", "threshold"),
    [("ced", 1e-4), ("eed", 0.2), ("perona-malik", 0.2), ("itk-cced", 0.05), ("itk-eed", 0.05)],
)
def test_a_whole_step_follows_the_papers_from_the_image_on(model, threshold):
    u, spacing = streaks((7, 8, 9, 18)).astype(float), (1.5, 2, 1, 1)
    structure = reference.structure_tensor(u, 1.2, 2, spacing, not model.startswith("itk"))
    tensors = reference.diffusion_tensor(structure, model, threshold, 0.01)
    settings = {"model": model, "threshold": threshold, "alpha": 0.01, "sigma": 1.2, "rho": 2}
    result = nc.diffuse(u, time=0.1, time_axis=0, time_spacing=1.5, spacing=spacing[1:], **settings)
    expected = reference.aos_step(u, tensors, 0.1, spacing)
    # Where two eigenvalues tie, we take the mean of their diffusivities.
    assert np.quantile(abs(result - expected), 0.95) < 1e-3 * np.std(expected - u)


def test_the_tensor_on_cells_sees_the_slope_of_a_ramp():
    slope, spacing = np.array([0.5, -1, 2, 0.25]), (2.0, 1.5, 1.0, 1.0)
    u = phantoms.positions((5, 6, 7, 19), spacing) @ slope
    with ThreadPool() as pool:
        block = Block(u[None], None, spacing, pool, cells=True)
        tensor = block.take_tensor(Scales((0.0,) * 4, (0.0,) * 4, spacing))
    for field, expected in zip(tensor, reference.pack(np.outer(slope, slope)), strict=True):
        np.testing.assert_allclose(block.grid.view(field)[1:, 1:, 1:, 1:], expected, rtol=1e-4)


def test_a_users_model_sees_four_eigenvalues():
    def eed(mu):
        return [1 - np.exp(-3.31488 * 0.2**8 / (mu[0] ** 4 + 1e-99)), 1, 1, 1]

    u, settings = streaks((6, 7, 8, 9)), {"time": 1, "time_axis": 0, "time_spacing": 1}
    expected = nc.diffuse(u, model="eed", threshold=0.2, **settings)
    assert error(nc.diffuse(u, model=eed, **settings), expected) < 1e-5


def test_aos_is_stable_up_to_a_step_of_3_16_and_not_beyond():
    """The worst case of von Neumann's analysis: long waves along a diagonal, across the fibre."""
    shape, fibre = (19,) * 4, np.array([-1, -1, 3, -1]) / np.sqrt(12)
    tensors = np.broadcast_to(np.outer(fibre, fibre), (*shape, 4, 4))
    u, middle = np.cos(0.7 * (np.indices(shape).sum(axis=0) - 36)), (9,) * 4
    for step in 3 / 16, 0.25:
        solves = np.mean(1 / (1 + 16 * step * fibre**2 * np.sin(0.35) ** 2))
        factor = (1 + step * np.sin(0.7) ** 2) * solves
        assert evolve(u, tensors, "aos", Round(1, step))[middle] == pytest.approx(factor, abs=1e-4)
        assert (factor > 1) == (step > 3 / 16)

    series = streaks((6, 6, 6, 6))
    assert nc.settle(series, time_axis=0, time_spacing=1).step == pytest.approx(2 / 11)
    assert nc.settle(series, time_axis=0, time_spacing=0.5).step == pytest.approx(2 / 43)
    with pytest.warns(UserWarning, match=r"step=0\.5 is above 0\.188"):
        nc.diffuse(series, time=1, step=0.5, time_axis=0, time_spacing=1)


def test_the_variance_never_grows_under_the_published_filter():
    noisy = phantoms.with_noise(phantoms.texture((10,) * 4, (-1, -1, 3, -1)), 0.5)
    stages = nc.scale_space(noisy, np.arange(0, 17, 2), time_axis=0, time_spacing=1)
    assert (np.diff(stages.reshape(9, -1).var(axis=1)) < 0).all()
    np.testing.assert_allclose(stages.reshape(9, -1).mean(axis=1), noisy.mean(), atol=1e-6)


@pytest.mark.parametrize("scheme", ["aos", "lsas"])
def test_a_flat_wall_acts_as_the_border_does(scheme):
    u, inside = streaks((7, 8, 9, 20)), np.s_[1:6, 2:, :7, 3:17]
    tensors = np.broadcast_to(reference.random_tensors((1,) * 4), (*u.shape, 4, 4))
    is_open = np.zeros(u.shape, bool)
    is_open[inside] = True
    expected = evolve(u[inside], tensors[inside], scheme, Round(3, 0.15))
    assert (
        error(evolve(u, tensors, scheme, Round(3, 0.15), is_open=is_open)[inside], expected) < 1e-6
    )


@pytest.mark.parametrize(("scheme", "step"), [("aos", 3 / 16), ("lsas", 50)])
def test_crooked_walls_keep_the_mean_and_let_nothing_grow(scheme, step):
    u, star = streaks((9, 9, 9, 9)), np.zeros((9,) * 4, bool)
    star[4, 4, 4, 4] = True
    rough = np.random.default_rng(0).uniform(size=u.shape) < 0.6
    for is_open in rough, ndimage.binary_dilation(star):
        tensors = np.broadcast_to(np.eye(4), (*u.shape, 4, 4))
        result = evolve(u, tensors, scheme, Round(30, step), is_open=is_open)[is_open]
        assert result.mean() == pytest.approx(u[is_open].mean(), abs=1e-6)
        assert result.var() < 0.5 * u[is_open].var()


@pytest.mark.parametrize("scheme", ["explicit", "lbr", "nonnegative"])
def test_the_other_schemes_say_which_to_take(scheme):
    with pytest.raises(ValueError, match="4-D with its time; take one of 'aos', 'lsas'"):
        nc.diffuse(streaks((3, 4, 5, 6)), scheme=scheme, time_axis=0, time_spacing=1)
