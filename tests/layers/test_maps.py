import dask.array as da
import numpy as np
import pytest
from napari.layers import Image, Labels

from napari_coherence import layers, orientation
from napari_coherence.orienting.orientation import MAPS
from tests.layers.phantoms import bundle, noisy

VOLUME = noisy(bundle((16, 28, 32), (1, 2, 3)))
AUTO = {"sigma": "auto", "rho": "auto"}


@pytest.mark.parametrize("name", MAPS)
def test_each_map(name):
    result = layers.coherence_layer(Image(VOLUME, scale=(2, 1, 1)), measure=name, rho=3)
    expected = getattr(orientation(VOLUME, sigma="auto", rho=3, spacing=(2, 1, 1)), name)
    np.testing.assert_allclose(result.data, expected, rtol=1e-4)
    assert result.contrast_limits[0] <= np.median(expected) < result.contrast_limits[1]


@pytest.mark.parametrize("name", ["coherence_layer", "color_layer", "angle_layer"])
@pytest.mark.parametrize("factor", [0, 1e-12, 1e20])
def test_extreme_grey_levels_still_make_a_layer(name, factor):
    result = getattr(layers, name)(Image(VOLUME * np.float32(factor)))
    assert not np.isinf(result.data).any()
    assert result.contrast_limits[0] < result.contrast_limits[1] < np.inf


@pytest.mark.parametrize(("axis", "channel"), [(0, 2), (1, 1), (2, 0)])
def test_x_is_red_y_green_and_z_blue(axis, channel):
    result = layers.color_layer(Image(bundle((24, 24, 24), np.eye(3)[axis])))
    assert result.rgb
    assert result.ndim == 3
    mean = result.data.mean(axis=(0, 1, 2))
    assert mean[channel] > 2 * np.delete(mean, channel).max()


@pytest.mark.parametrize(
    ("reference", "expected"), [("z", 60), ("y", 90), ("x", 30), ((-1, 0, -1), 15), ("mean", 0)]
)
def test_the_angle_to_a_reference_axis(reference, expected):
    image = bundle((32, 48, 64), (1, 0, 3**0.5), (2, 1, 1), period=16)
    result = layers.angle_layer(Image(image, scale=(2, 1, 1)), reference=reference)
    assert np.nanmedian(result.data) == pytest.approx(expected, abs=1)


def test_flat_ground_has_no_angle():
    with pytest.warns(UserWarning, match="nothing to draw"):
        assert np.isnan(layers.angle_layer(Image(np.ones((9, 9)))).data).all()


@pytest.mark.parametrize("name", ["coherence_layer", "color_layer", "angle_layer"])
def test_stored_maps_equal_those_in_memory(name, tmp_path):
    series = np.stack([VOLUME, VOLUME[::-1]])
    lazy = Image(da.from_array(series, (1, 9, 20, 20)), contrast_limits=(0, 1))
    stored = getattr(layers, name)(lazy, folder=tmp_path)
    expected = getattr(layers, name)(Image(series, contrast_limits=(0, 1))).data
    assert stored.metadata["store"].startswith(str(tmp_path))
    tolerance = 1 if name == "color_layer" else 1e-3 * np.nanmax(expected)
    np.testing.assert_allclose(np.asarray(stored.data[0], float), expected, atol=tolerance)


def test_a_stored_coherence_keeps_extreme_values(tmp_path):
    huge = VOLUME * np.float32(1e20)
    stored = layers.coherence_layer(Image(huge), folder=tmp_path)
    np.testing.assert_allclose(stored.data[0], orientation(huge, **AUTO).coherence, rtol=1e-3)


def test_a_map_of_channels_shows_on_every_channel():
    data = np.stack([VOLUME, VOLUME[::-1]], axis=1)
    result = layers.coherence_layer(Image(data), axes="zcyx")
    for channel in range(2):
        expected = orientation(data, channel_axis=1, **AUTO).coherence
        np.testing.assert_allclose(result.data[:, channel], expected, rtol=1e-4)


def test_a_series_is_measured_one_volume_at_a_time():
    movie = np.stack([bundle((48, 48), along) for along in ((0, 1), (1, 1))])
    labels = np.ones(movie.shape, int)
    labels[1] = 4
    table = layers.measure_layer(Image(movie, name="movie"), Labels(labels), axes="tyx").table
    assert table[["layer", "t", "label"]].to_numpy().tolist() == [["movie", 0, 1], ["movie", 1, 4]]
    assert table.azimuth.tolist() == pytest.approx([0, 45], abs=1)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (layers.coherence_layer, {"measure": "beauty"}),
        (layers.coherence_layer, {"rhoo": 2}),
        (layers.color_layer, {"brightness": "dim"}),
        (layers.angle_layer, {"reference": (0, 0, 0)}),
        (layers.angle_layer, {"reference": "w"}),
    ],
)
def test_refusals_name_the_setting(make, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        make(Image(VOLUME), **options)
