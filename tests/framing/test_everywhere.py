"""The same frame on arrays, on layers and in the command."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import tifffile
from napari.layers import Image, Labels, Points, Shapes

import napari_coherence as nc
from benchmarks import wound
from napari_coherence import io, layers, report
from napari_coherence.cli import main
from napari_coherence.layers.files import layer_data

pytestmark = pytest.mark.filterwarnings("ignore:part of the image is empty", "ignore:Non-orthog")

IMAGE, SPACING, MASK, AROUND = wound.wall(35, (30, 24), 12, 72, spacing=(2, 1, 1))
COLUMNS = ["helix_angle", "transverse_angle", "radius", "surface_angle", "distance"]
SETTINGS = {"spacing": SPACING, "around": AROUND, "surface": MASK}


def assert_same(found, expected, columns=COLUMNS):
    np.testing.assert_allclose(found[columns], expected[columns], atol=1e-2)


def placed(place):
    """The image, its wall, and points on its axis that are given in the world."""
    image = Image(IMAGE, **place)
    points = Points([image.data_to_world(each) for each in AROUND])
    return image, {"around": points, "surface": Labels(MASK, **place)}


@pytest.mark.parametrize(
    ("place", "hand"),
    [
        ({"scale": SPACING}, 1),
        ({"scale": SPACING, "rotate": (20, 30, 40), "translate": (5, -9, 2)}, 1),
        ({"scale": (2, -1, 1), "rotate": 25}, -1),
    ],
)
def test_a_layer_gives_the_answer_of_its_array(place, hand):
    expected, (image, frame) = nc.measure(IMAGE, shells=4, **SETTINGS), placed(place)
    assert_same(layers.measure_layer(image, shells=4, **frame).table, expected)
    world = layers.measure_layer(image, shells=4, frame="world", **frame).table
    world[["helix_angle", "transverse_angle"]] *= hand
    assert_same(world, expected)
    fibers = layers.fiber_layer(image, **frame).metadata["fibers"]
    assert_same(fibers.table, nc.trace(IMAGE, **SETTINGS).table)
    for name, sign in ("image", 1), ("world", hand):
        angles = layers.angle_layer(image, frame=name, **frame).data
        assert np.nanmedian(angles) == pytest.approx(35 * sign, abs=2)


def test_a_file_gives_the_answer_of_its_array(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, data in ("in.tif", IMAGE), ("wall.tif", MASK.astype(np.uint8)):
        io.write(io.Volume(data, spacing=SPACING, unit="mm"), name)
    flags = ["--around", *map(str, AROUND.ravel()), "--surface", "wall.tif"]
    figures = ["--shells", "4", "--profile", "p.svg", "--rose", "r.svg", "--plane", "-1,0.3,0"]
    assert main(["measure", "in.tif", *flags, "rows.csv", *figures]) == 0
    assert_same(pd.read_csv("rows.csv"), nc.measure(IMAGE, shells=4, **SETTINGS))
    assert "distance outside the surface (mm)" in (tmp_path / "p.svg").read_text()
    assert "Angle around (0.96," in (tmp_path / "r.svg").read_text()
    assert main(["trace", "in.tif", "fibres.csv", *flags]) == 0
    assert_same(pd.read_csv("fibres.csv"), nc.trace(IMAGE, **SETTINGS).table)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--around 1,2,3,1,2,3", "are the same"),
        ("--around -1,2", "two points (z, y, x)"),
        ("--around 1,2,3,4", "expected two points"),
        ("--surface far.tif", "surface"),
        ("--shells 3", "--shells needs --around or --surface"),
        ("--side inside", "--side needs --surface"),
        ("--time-plot t.png", "needs a series"),
        ("--surface far.tif --rose far.tif --overwrite", "far.tif"),
    ],
)
def test_the_command_names_what_is_wrong(flags, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    io.write(io.Volume(IMAGE[:8], spacing=1, unit="mm", origin=(0, 0, 0)), "in.tif")
    far = io.Volume(np.ones((4, 4, 4), np.uint8), spacing=1, unit="mm", origin=(900, 0, 0))
    io.write(far, "far.tif")
    try:
        status = main(["measure", "in.tif", *flags.split()])
    except SystemExit as stop:
        status = stop.code
    assert status
    assert words in capsys.readouterr().err


def test_the_axis_may_be_a_line_or_indices_and_follows_a_crop_and_a_level():
    fine = np.repeat(np.repeat(IMAGE, 2, 1), 2, 2)
    pyramid = Image([fine, IMAGE], scale=(2, 0.5, 0.5), multiscale=True)
    indices = AROUND * (1, 2, 2) + (0, 0.5, 0.5)
    line = Shapes([indices], shape_type="line", scale=pyramid.scale)
    box = Shapes([[(4, 4), (120, 130)]], shape_type="rectangle", scale=(0.5, 0.5))
    expected = nc.measure(IMAGE[:, 2:60, 2:65], spacing=SPACING, around=AROUND - (0, 2, 2))
    for around in line, indices:
        found = layers.measure_layer(pyramid, around=around, level=1, mask=box).table
        assert_same(found, expected, COLUMNS[:3])


def test_a_drawn_shape_is_a_surface():
    image, _, mask, _ = wound.boundary(90)
    ellipse = Shapes([[(127.5, 127.5), (45, 70)]], shape_type="ellipse")
    expected = nc.measure(image, surface=mask, shells=20)
    layer = Image(image)
    assert_same(
        layers.measure_layer(layer, surface=ellipse, shells=20).table, expected, COLUMNS[3:]
    )
    angles = layers.angle_layer(layer, surface=ellipse)
    assert (angles.metadata["reference"], angles.contrast_limits) == ("surface", [0, 90])
    assert np.nanmedian(angles.data) > 85


def test_a_layer_names_what_is_wrong():
    image = Image(IMAGE)
    with pytest.raises(ValueError, match=r"'axis' must hold two points or one line .* has 1 point"):
        layers.measure_layer(image, around=Points([[1, 2, 3]], name="axis"))
    with pytest.raises(ValueError, match="is 2-D, but an axis in a 3-D image needs z too"):
        layers.measure_layer(image, around=Points([[1, 2], [3, 4]]))
    with pytest.raises(ValueError, match="covers none of the image"):
        layers.measure_layer(image, surface=Shapes([[(500, 500), (600, 600)]]))
    with pytest.raises(TypeError, match="around must be a Points or Shapes layer"):
        layers.measure_layer(image, around=image)
    with pytest.raises(ValueError, match="reference='surface' needs surface"):
        layers.angle_layer(image, reference="surface", around=AROUND)
    with pytest.raises(ValueError, match="reference must be helix or transverse"):
        layers.angle_layer(image, reference="x", around=AROUND)


def test_the_angle_map_of_a_lazy_layer_and_on_the_axis(tmp_path):
    frame = {"around": AROUND, "surface": MASK, "reference": "transverse"}
    expected = layers.angle_layer(Image(IMAGE, scale=SPACING), **frame).data
    lazy = layers.angle_layer(Image(da.from_array(IMAGE, 20), scale=SPACING), **frame)
    assert lazy.metadata["store"]
    np.testing.assert_allclose(np.asarray(lazy.data[0]), expected, atol=0.1)
    rod = np.exp(-np.sum((np.indices((20, 21, 21))[1:] - 10) ** 2, axis=0) / 18)
    angles = layers.angle_layer(Image(rod), around=[(0, 10, 10), (1, 10, 10)]).data
    assert np.isnan(angles[:, 10, 10]).all()
    assert np.abs(angles[:, 10, 11]).min() > 89


def test_each_time_point_has_its_own_surface():
    y, x = np.indices((60, 60))
    series = Image(np.stack([np.sin(y / 2)] * 2), axis_labels=tuple("tyx"))
    surface = np.stack([y > 30, x > 30])
    table = layers.measure_layer(series, surface=surface).table
    assert table.surface_angle.tolist() == pytest.approx([0, 90], abs=1)
    angles = layers.angle_layer(series, surface=surface).data
    assert np.nanmean(angles, axis=(1, 2)) == pytest.approx([0, 90], abs=1)
    with pytest.raises(ValueError, match="no border within time point 1"):
        layers.measure_layer(series, surface=np.stack([y > 30, y < 0]))


@pytest.mark.parametrize("as_data", [np.asarray, da.from_array])
def test_regions_are_coloured_by_any_column(as_data):
    halves = np.where(MASK, 3 + (np.indices(MASK.shape)[2] >= 36), 0)
    image, frame = Image(as_data(IMAGE), scale=SPACING), {"around": AROUND}
    table = layers.measure_layer(image, halves, blocks=(18, 72, 72), shells=8, **frame).table
    table["mine"] = np.arange(len(table)) * 2.0
    colored = layers.region_layer(image, table[1:], "mine", halves, **frame)
    assert isinstance(colored.data, da.Array) == (as_data is da.from_array)
    values, counts = np.unique(np.asarray(colored.data), return_counts=True)
    assert values[:-1].tolist() == table.mine[1:].tolist()
    assert counts[:-1].tolist() == table.voxels[1:].tolist()
    assert np.isnan(values[-1])
    for arguments, words in [
        (("mine", halves), "give the around and surface"),
        (("layer", halves), "no column of numbers"),
        (("mine",), "labels must be given"),
    ]:
        with pytest.raises(ValueError, match=words):
            layers.region_layer(image, table, *arguments)


def test_a_series_is_plotted_in_the_unit_of_its_file(tmp_path):
    t, y, x = np.indices((4, 48, 48))
    turning = np.sin((y * np.cos(t / 5) - x * np.sin(t / 5)) / 2).astype(np.float32)
    path, metadata = tmp_path / "in.tif", {"axes": "TYX", "finterval": 2.5, "tunit": "min"}
    tifffile.imwrite(path, turning, imagej=True, metadata=metadata)
    ((data, options, _),) = layer_data(io.read(path, warn=False), "in")
    layer = Image(data, **options)
    for each in layer, layers.diffuse_layer(layer, time=0.1):
        found = layers.measure_layer(each)
        assert found.table.time.tolist() == [0, 150, 300, 450]
        upper, lower = report.time_plot(found).axes
        assert lower.get_xlabel() == "time (min)"
        expected = np.c_[2.5 * np.arange(4), np.degrees(np.arange(4) / 5)]
        np.testing.assert_allclose(upper.lines[0].get_xydata(), expected, atol=1)
    assert main(["measure", str(path), "--time-plot", str(tmp_path / "t.svg")]) == 0
    assert "time (min)" in (tmp_path / "t.svg").read_text()
    assert np.all(layers.region_layer(layer, found, "time").data[2] == 300)
