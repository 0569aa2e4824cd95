"""What holds for every scheme and model, on drawn shapes, spacings and settings."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import napari_coherence as nc
from benchmarks.budgets import diffuse_within
from napari_coherence.core.models import MODELS
from tests.images import SCHEMES, error, streaks

pytestmark = pytest.mark.parametrize("scheme", SCHEMES)
# LBR's weights magnify the tensor's rounding by the square of their offsets, up to 1/α: a change of
# the input's last bit moves its result as much as turning it does.
ROUNDING = {"lbr": 1e-3}
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=15)


@st.composite
def problems(draw):
    ndim = draw(st.sampled_from([2, 3]))
    shape = draw(st.tuples(*[st.integers(3, 30)] * ndim))
    spacing = draw(st.tuples(*[st.sampled_from([1, 1.3, 4])] * ndim))
    recipe = nc.Recipe(
        model=draw(st.sampled_from(list(MODELS))),
        time=draw(st.floats(0.1, 4)),
        sigma=draw(st.sampled_from([0.5, 1, 2])),
        rho=draw(st.sampled_from([1, 2, 4])),
    )
    return streaks(shape, draw(st.integers(0, 99))), recipe, spacing


@seeded
@given(problem=problems())
def test_the_mean_is_kept_and_the_variance_never_grows(scheme, problem):
    u, recipe, spacing = problem
    stages = nc.scale_space(
        u, np.linspace(0, recipe.time, 5), recipe, scheme=scheme, spacing=spacing
    )
    stages = stages.reshape(5, -1).astype(float)
    np.testing.assert_allclose(stages.mean(axis=1), u.mean(dtype=float), atol=1e-6)
    assert (np.diff(stages.var(axis=1)) <= 1e-7).all()


@seeded
@given(problem=problems(), gain=st.sampled_from([1, -1, 37.5, -1e-7]), shift=st.floats(-1e3, 1e3))
def test_grey_level_shifts_and_contrast_reversal(scheme, problem, gain, shift):
    u, recipe, spacing = problem
    result = nc.diffuse(gain * (u.astype(float) + shift), recipe, scheme=scheme, spacing=spacing)
    assert (
        error(result / gain - shift, nc.diffuse(u, recipe, scheme=scheme, spacing=spacing), u)
        < 1e-4
    )


@seeded
@given(problem=problems(), data=st.data())
def test_flips_and_permutations_of_axes(scheme, problem, data):
    u, recipe, spacing = problem
    order = data.draw(st.permutations(range(u.ndim)))
    flipped = tuple(data.draw(st.sets(st.sampled_from(order))))

    def turn(image):
        return np.flip(image.transpose(order), flipped)

    result = nc.diffuse(turn(u), recipe, scheme=scheme, spacing=[spacing[k] for k in order])
    expected = turn(nc.diffuse(u, recipe, scheme=scheme, spacing=spacing))
    assert error(result, expected, u) < ROUNDING.get(scheme, 1e-4)


@seeded
@given(problem=problems(), chunk=st.integers(9, 70))
def test_chunked_equals_whole(scheme, problem, chunk):
    small, recipe, spacing = problem
    u = streaks((*small.shape[:-1], 150), chunk)
    recipe = nc.settle(u, recipe, scheme=scheme, spacing=spacing)
    chunked = diffuse_within(1, da.from_array(u, chunk), recipe, spacing=spacing)
    assert error(chunked, nc.diffuse(u, recipe, spacing=spacing), u) < 1e-4
