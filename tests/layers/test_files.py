import dask.array as da
import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from napari.layers import Image, Layer
from npe2 import PluginManifest
from numpy.testing import assert_allclose, assert_array_equal

from napari_coherence.diffusion.recipe import Recipe
from napari_coherence.io import Volume, formats, read, write
from napari_coherence.layers import files
from tests.io.helpers import PUBLIC, SUFFIXES, TILT, noise, scan
from tests.versions import old_napari

SKEW = np.array([[0.8, 0, 0], [0.6, 1, 0], [0, 0, 1]])
SAGITTAL = np.array([[0, -1, 0], [0, 0, 1], [-1, 0, 0]])


@pytest.fixture(autouse=True)
def shown(monkeypatch):
    messages = []
    monkeypatch.setattr(files, "show_warning", messages.append)
    return messages


def opened(path):
    return [Layer.create(*data) for data in files.get_reader(str(path))(str(path))]


def saved(layer, path):
    assert files.write_image(str(path), *layer.as_layer_data_tuple()[:2]) == [str(path)]
    return read(path, warn=False)


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.filterwarnings("ignore:Non-orthogonal slicing")
def test_public_files_open_calibrated(public_data, plugin, shown, name):
    axes, shape, spacing, unit, words = PUBLIC[name]
    viewer = ViewerModel()
    viewer.open(str(public_data / name), plugin=plugin)
    assert len(viewer.layers) == (shape[0] if "c" in axes else 1)
    for layer in viewer.layers:
        assert tuple(layer.level_shapes[0]) == shape[-3:]
        assert_allclose(layer.scale, spacing, rtol=5e-4)
        assert {str(each) for each in layer.units} == {unit or "pixel"}
    assert words in " ".join(shown) if words else not shown
    assert "spacing=" not in " ".join(shown)  # advice for Python, not for the viewer


def test_the_manifest_names_every_suffix_that_is_read():
    (reader,) = PluginManifest.from_distribution("napari-coherence").contributions.readers
    suffixes = {suffix for each in formats.READ.values() for suffix in each}
    assert set(reader.filename_patterns) - {"*.zarr/*", "*.zarr[?]*"} == {
        f"*{each.removeprefix('.ome')}" for each in suffixes
    }


@pytest.mark.parametrize("orientation", [None, TILT, TILT * [1, -1, 1], SKEW, -np.eye(3)])
@pytest.mark.filterwarnings("ignore:Non-orthogonal slicing")
def test_a_layer_lies_where_its_file_says_and_is_saved_so(tmp_path, orientation):
    volume = scan(orientation=orientation)
    write(volume, tmp_path / "a.nrrd")
    (layer,) = opened(tmp_path / "a.nrrd")
    assert_allclose(layer.data_to_world((3, 2, 1)), (volume.affine @ [3, 2, 1, 1])[:3])
    assert_allclose(layer.scale, volume.spacing)
    back = saved(layer, tmp_path / "b.tif")
    assert_allclose(back.affine, volume.affine, atol=1e-12)
    assert (back.unit, layer.name) == ("millimeter", "a")


def test_a_sagittal_scan_can_be_scrolled_and_stays_in_place(tmp_path):
    data = np.arange(5 * 6 * 7, dtype="int16").reshape(5, 6, 7)
    volume = scan(orientation=SAGITTAL).with_data(data)
    write(volume, tmp_path / "a.nii")
    (layer,) = opened(tmp_path / "a.nii")
    viewer = ViewerModel()
    viewer.add_layer(layer)
    for index in (0, 0, 0), (3, 2, 1), (4, 5, 6):
        point = (volume.affine @ [*index, 1])[:3]
        viewer.dims.set_point(0, point[0])
        assert layer.get_value(point, world=True) == data[index]


def test_channels_become_layers_and_colour_stays_one(tmp_path):
    volume = scan((2, 2, 3, 4, 5), axes="tczyx", channels=("actin", "=DNA"), time_step=3)
    write(volume, tmp_path / "cells.ome.zarr")
    actin, dna = opened(tmp_path / "cells.ome.zarr")
    assert (actin.name, dna.name) == ("cells: actin", "cells: =DNA")
    assert_array_equal(dna.data, volume.data[:, 1])
    back = saved(dna, tmp_path / "dna.tif")
    assert (back.axes, back.time_step, back.spacing) == ("tzyx", 3, volume.spacing)

    colour = Volume(noise((3, 4, 5, 6), "uint8"), "czyx", rgb=True)
    (layer,) = (Layer.create(*data) for data in files.layer_data(colour, "colour"))
    assert (layer.rgb, layer.data.shape) == (True, (4, 5, 6, 3))
    back = saved(layer, tmp_path / "colour.tif")
    assert (back.rgb, back.calibrated) == (True, False)
    assert_array_equal(back.data, colour.data)


def test_a_pyramid_opens_multiscale_and_its_finest_level_is_saved(tmp_path):
    volume = scan((3, 600, 40))
    write(volume, tmp_path / "a.zarr")
    (layer,) = opened(tmp_path / "a.zarr")
    assert (layer.multiscale, len(layer.data)) == (True, 3)
    assert_array_equal(saved(layer, tmp_path / "b.mrc").data, volume.data)


def test_contrast_limits_read_a_few_planes_and_skip_nan():
    calls = []
    data = da.from_array(np.tile([[np.nan, -3, 8]], (200, 4, 1)), chunks=(1, 4, 3))
    data = data.map_blocks(lambda block: calls.append(1) or block, meta=data._meta)
    assert files.layer_data(Volume(data), "a")[0][1]["contrast_limits"] == (-3, 8)
    assert len(calls) <= 5


@pytest.mark.parametrize("value", [0, -4, 1e20, np.nan])
def test_a_constant_image_opens(value):
    (data,) = files.layer_data(Volume(np.full((4, 5), value, "float32")), "flat")
    low, high = Layer.create(*data).contrast_limits
    assert low < high


def test_the_recipe_travels_with_the_layer(tmp_path, shown):
    recipe = Recipe(time=3, sigma=0.7)
    layer = Image(noise((4, 5, 6)), metadata={"recipe": recipe, "who": "007", "hook": print})
    assert saved(layer, tmp_path / "a.tif").metadata == {"recipe": recipe.to_dict(), "who": "007"}
    assert "'hook' is not saved" in shown[0]
    assert opened(tmp_path / "a.tif")[0].metadata["recipe"] == recipe


def test_the_whole_transform_is_saved_in_one_unit(tmp_path):
    affine = np.eye(4)
    affine[:3, 3] = 1, 2, 3
    layer = Image(noise((4, 5, 6)), scale=(2, -300, 400), affine=affine, units=("um", "nm", "nm"))
    back = saved(layer, tmp_path / "a.nii")
    assert_allclose(back.spacing, (2000, 300, 400))
    assert_allclose(back.affine @ [1, 1, 1, 1], (3000, -298, 403, 1))


@pytest.mark.parametrize(
    ("labels", "axes", "shape"),
    [
        (None, "tzyx", (2, 3, 5, 6)),
        (("z", "channel", "y", "x"), "czyx", (3, 2, 5, 6)),
        (("diffusion time", "z", "y", "x"), "tzyx", (2, 3, 5, 6)),
    ],
)
def test_axis_labels_name_the_axes(tmp_path, labels, axes, shape):
    back = saved(Image(noise((2, 3, 5, 6)), axis_labels=labels), tmp_path / "a.zarr")
    assert (back.axes, back.data.shape) == (axes, shape)


@pytest.mark.parametrize(
    "suffix",
    [pytest.param(s, marks=[old_napari("sees only .gz")] * s.endswith("gz")) for s in SUFFIXES],
)
def test_napari_saves_through_the_manifest(tmp_path, plugin, suffix):
    layer = Image(noise((4, 5, 6)), scale=(3, 2, 2), units="nm")
    path = str(tmp_path / f"a{suffix}")
    assert layer.save(path, plugin=plugin) == [path]
    assert_array_equal(read(path).data, layer.data)
    assert (read(path).spacing, read(path).unit) == ((3, 2, 2), "nanometer")


def test_a_few_series_are_all_opened(tmp_path, shown, monkeypatch):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for name in "left", "right":
            file.write(noise((5, 6)), metadata={"Name": name})
    assert [layer.name for layer in opened(tmp_path / "a.ome.tif")] == ["a: left", "a: right"]
    monkeypatch.setattr(files, "_MOST_SERIES", 1)
    assert [layer.name for layer in opened(tmp_path / "a.ome.tif")] == ["a: left"]
    assert "only the first 1 of its 2 images" in shown[-1]


def test_other_files_are_left_to_other_plugins(tmp_path):
    (tmp_path / "points.csv").write_text("1,2")
    for path in str(tmp_path / "points.csv"), str(tmp_path), "absent.tif", ["a.tif", "b.tif"]:
        assert files.get_reader(path) is None


@pytest.mark.parametrize(
    ("naming", "times"),
    [
        ({}, 2),
        ({"units": ("pixel", "s", "um", "um", "um")}, 3),
        ({"axis_labels": ("position", "frame", "z", "y", "x")}, 3),
        ({"axis_labels": ("c", "channel", "z", "y", "x")}, 2),
    ],
)
def test_of_two_further_axes_the_one_named_time_is_saved_as_time(tmp_path, naming, times):
    back = saved(Image(noise((2, 3, 4, 5, 6)), **naming), tmp_path / "a.zarr")
    assert (back.sizes["t"], back.sizes["c"]) == (times, 5 - times)
