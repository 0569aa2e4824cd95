"""Any ordinary input works, and the rest is refused by name."""

import warnings
from functools import cache

import dask.array as da
import numpy as np
import pytest
import zarr

import napari_coherence as nc
from napari_coherence.diffusion.presets import PRESETS
from tests.images import SCHEMES, angles, error, streaks
from tests.versions import IS_OLDEST_NUMBA

CLEAN = np.round(streaks((10, 18, 21)) * 20).clip(-50, 50).astype(float) + 50  # whole, 0 to 100
RECIPES = [*PRESETS, nc.Recipe(model="itk-cced", scheme="lbr", time=2), nc.Recipe(snr="auto")]
pytestmark = pytest.mark.filterwarnings("ignore:the variance had not fallen")
IMAGES = {"clean": CLEAN, "pattern": CLEAN > 50, "large": streaks((40, 60, 90)) + 5}


@cache
def plain_result(name, recipe):
    """What many variants of one of the `IMAGES` are compared with."""
    return nc.diffuse(IMAGES[name], recipe)


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize("dtype", [*"bBhHiIqQefd", ">u2", ">f4", ">f8"])
def test_every_dtype_at_its_extremes(dtype, recipe, request):
    is_known = IS_OLDEST_NUMBA and (dtype, recipe) == ("e", "fibers")
    request.applymarker(pytest.mark.xfail(is_known, reason="there, rounding grows to 1.02e-4"))
    dtype = np.dtype(dtype)
    limits = (np.finfo if dtype.kind == "f" else np.iinfo)(dtype)
    pattern = IMAGES["pattern"]
    u = np.where(pattern, dtype.type(limits.max), dtype.type(limits.min)).astype(dtype)
    result = nc.diffuse(u, recipe)
    assert result.dtype == (np.float64 if dtype.name == "float64" else np.float32)
    low, high = float(limits.min) / 2, float(limits.max) / 2
    expected = plain_result("pattern", recipe)
    expected = expected.clip(0, 1) if dtype.kind == "f" and dtype.itemsize > 2 else expected
    assert error((result.astype(float) / 2 - low) / (high - low), expected, pattern) < 1e-4


def read_only(u):
    u.flags.writeable = False
    return u


@pytest.mark.parametrize(
    "disguise",
    [
        np.asfortranarray,
        lambda u: np.repeat(u, 2, axis=1)[:, ::2],
        lambda u: u[::-1].copy()[::-1],
        read_only,
        lambda u: u.astype(">f8"),
        lambda u: u.tolist(),
        lambda u: da.from_array(u, 8),
        lambda u: zarr.array(u, chunks=(4, 8, 8)),
    ],
)
def test_layout_in_memory_changes_nothing(disguise):
    u = disguise(CLEAN.copy())
    assert error(nc.diffuse(u), nc.diffuse(CLEAN)) < 1e-6
    assert error(nc.orientation(u).anisotropy, nc.orientation(CLEAN).anisotropy) < 1e-6
    assert np.array_equal(np.asarray(u), CLEAN)


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize(
    ("gain", "offset", "dtype"),
    [(1e-12, 0, "f4"), (1e20, 0, "f4"), (1, 1e9, "f8"), (1e-300, 0, "f8"), (1e300, 0, "f8")],
)
def test_scale_and_offset_change_nothing(gain, offset, dtype, recipe):
    result = nc.diffuse((CLEAN * gain + offset).astype(dtype), recipe).astype(float)
    assert error((result - offset) / gain, plain_result("clean", recipe), CLEAN) < 1e-4


def test_only_the_ratios_of_the_spacing_matter():
    in_metres = nc.diffuse(CLEAN, spacing=(8e-7, 1e-7, 1e-7))
    assert np.array_equal(in_metres, nc.diffuse(CLEAN, spacing=np.array([8, 1, 1])))


@pytest.mark.parametrize(
    "recipe", [*RECIPES, *(nc.Recipe(scheme=scheme) for scheme in SCHEMES[1:])]
)
class TestOddVolumes:
    def test_a_constant_one_stays_as_it_is(self, recipe):
        for value in 0, 0.1, np.nan:
            u = np.full((5, 6, 7), value)
            assert np.array_equal(nc.diffuse(u, recipe), u, equal_nan=True)

    @pytest.mark.parametrize(
        "shape", [(1, 1), (1, 30), (2, 2, 2), (1, 1, 1), (2, 20, 20), (20, 20, 2)]
    )
    def test_short_axes(self, recipe, shape):
        u = streaks(shape)
        result = nc.diffuse(u, recipe)
        assert result.mean() == pytest.approx(u.mean(), abs=1e-5)
        assert result.var() <= u.var() + 1e-6

    @pytest.mark.parametrize("axis", range(3))
    def test_a_single_slice_is_a_2d_image(self, recipe, axis):
        u = streaks((20, 25))
        result = nc.diffuse(np.expand_dims(u, axis), recipe, spacing=np.insert([2.0, 4], axis, 1))
        assert np.array_equal(result.squeeze(), nc.diffuse(u, recipe, spacing=(1, 2)))

    @pytest.mark.parametrize(
        "settings", [{"rho": 200}, {"spacing": (20, 1, 1)}, {"spacing": (20, 20, 1)}]
    )
    def test_extreme_geometry(self, recipe, settings):
        result = nc.diffuse(CLEAN, recipe, **settings)
        assert result.mean() == pytest.approx(CLEAN.mean())
        assert 0 < result.var() < CLEAN.var()


@pytest.mark.parametrize("recipe", [None, *PRESETS])
def test_hot_voxels_leave_the_rest_alone(recipe):
    u = IMAGES["large"]
    expected, far = plain_result("large", recipe), np.s_[10:-10, 10:-10, 50:-10]
    change = np.std((expected - u)[far])
    hot = u.copy()
    hot[3, 3, 3] = hot[20, 30, 5] = 1e6
    assert np.std((nc.diffuse(hot, recipe) - expected)[far]) < 0.1 * change


@pytest.mark.parametrize("recipe", [None, *PRESETS])
def test_padding_leaves_alone_what_its_edge_does_not_reach(recipe):
    u, far = streaks((140, 150)) + 5, np.s_[35:-35, 35:-35]
    expected, padded = nc.diffuse(u, recipe), nc.diffuse(np.pad(u, 150), recipe)
    assert np.isfinite(padded).all()
    difference = padded[150:-150, 150:-150] - expected
    assert np.std(difference[far]) < 0.1 * np.std((expected - u)[far])


# "sheets" counts the border layers, as ITK does, and padding changes those.
@pytest.mark.parametrize("recipe", [None, "fibers", "edges", "denoise"])
def test_the_edge_of_padding_does_not_decide_the_settings(recipe):
    u, far = IMAGES["large"], np.s_[10:-10, 10:-10, 50:-10]
    expected = plain_result("large", recipe)
    difference = nc.diffuse(u, nc.settle(np.pad(u, 45), recipe)) - expected
    assert np.std(difference[far]) < 0.1 * np.std((expected - u)[far])


def test_a_hot_voxel_leaves_directions_elsewhere_alone():
    u = np.sin(np.indices((30, 80))[0]).astype(np.float32)
    u[0, 0] = 1e9
    assert angles(nc.orientation(u).direction[:, :, 40:], np.array([0, 1])).max() < 0.1


@pytest.mark.parametrize("rows", [1, 25])
def test_a_marker_for_missing_data_that_drowns_the_image_is_named(rows):
    u = streaks((30, 30))
    u[:rows] = np.finfo(np.float32).min
    with pytest.warns(UserWarning, match=r"holds -3\.4e\+38.*NaN or mask it"):
        nc.diffuse(u)
    with warnings.catch_warnings(action="error"):
        masked = nc.diffuse(u, mask=u > -1e38)
    assert np.array_equal(masked[rows:], nc.diffuse(np.where(u > -1e38, u, np.nan))[rows:])


INFINITE = np.where(np.arange(21) == 4, -np.inf, CLEAN)


@pytest.mark.parametrize("function", [nc.diffuse, nc.orientation, nc.structure_tensor])
@pytest.mark.parametrize(
    ("image", "settings", "kind", "message"),
    [
        (INFINITE, {}, ValueError, r"infinite value at voxel \(0, 0, 4\)"),
        (da.from_array(INFINITE, 7), {}, ValueError, "infinite"),
        (CLEAN + 1j, {}, TypeError, "real numbers.*complex128"),
        ("scan.tif", {}, TypeError, "image must be an array.*scan.tif"),
        (np.ma.masked_less(CLEAN, 9), {}, TypeError, "mask="),
        (np.zeros((0, 4)), {}, ValueError, "image is empty"),
        (np.zeros(4), {}, ValueError, "2 or 3 spatial axes"),
        (np.zeros((2, 2, 2, 2)), {}, ValueError, "channel_axis"),
        (CLEAN, {"channel_axis": 3}, ValueError, "channel_axis 3"),
        (CLEAN, {"sigma": -1}, ValueError, "sigma must be.*got -1"),
        (CLEAN, {"rho": np.nan}, ValueError, "rho must be.*got nan"),
        (CLEAN, {"rho": 1e6}, ValueError, "rho must be.*at most 1000"),
        (CLEAN, {"rho": "4"}, TypeError, "rho must be"),
        (CLEAN, {"rho": (1, 2)}, ValueError, "rho needs one number for each of 3"),
        (CLEAN, {"spacing": (1, 0, 1)}, ValueError, "spacing must be"),
        (CLEAN, {"spacing": (1, 1)}, ValueError, "spacing needs"),
        (CLEAN, {"sigmma": 1}, TypeError, "sigmma"),
    ],
)
def test_refusals(function, image, settings, kind, message):
    with pytest.raises(kind, match=message):
        function(image, **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mask": np.ones((18, 21))}, r"mask must have.*\(10, 18, 21\); got \(18, 21\)"),
        ({"time": 1e12}, "steps, and the limit is 1,000,000"),
        ({"step": 1e-9}, "limit"),
        ({"update_every": 1e-300}, "limit"),
        ({"time": np.inf}, "time must be a finite"),
        ({"recipe": "fibres"}, "preset.*'fibers'"),
        ({"model": "ced2"}, "model must be 'ced'"),
        ({"channel_weights": (1, 2)}, "each of 1 channels"),
        ({"channel_weights": [0]}, "not all 0"),
    ],
)
def test_refusals_of_diffuse(settings, message):
    with pytest.raises(ValueError, match=message):
        nc.diffuse(CLEAN, **settings)


@pytest.mark.parametrize(
    ("tensor", "message"),
    [
        ([1, 0, 1], "must have shape"),
        ([1, 2, 0, 1, 0, 1], "positive semi-definite"),
        ([0, 1, 0, 0, 0, 0], "positive semi-definite"),
        ([-1, 0, 0, -1, 0, -1], "positive semi-definite"),
        ([1, 0, 0, np.nan, 0, 1], "finite"),
        ([1e12, 0, 0, 1, 0, 1], "limit"),
    ],
)
def test_refusals_of_a_given_tensor(tensor, message):
    with pytest.raises(ValueError, match=message):
        nc.diffuse_linear(CLEAN, tensor, time=1)
