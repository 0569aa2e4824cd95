"""The copied command is run, and its output compared with the layer that the viewer makes."""

import shlex
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from napari.layers import Image
from napari.layers._source import layer_source

from napari_coherence import cli, io, layers
from napari_coherence.diffusion.recipe import Recipe
from napari_coherence.layers import commands
from napari_coherence.layers.commands import command_line
from tests.io.helpers import noise, scan
from tests.layers.test_diffusion import assert_close
from tests.layers.test_files import SAGITTAL

RECIPE = Recipe(time=2)


@pytest.fixture
def opened(tmp_path, plugin):
    def write_and_open(volume, name="a b.tif"):
        io.write(volume, tmp_path / name)
        return ViewerModel().open(tmp_path / name, plugin=plugin)

    return write_and_open


def output_of(line):
    _, *words = shlex.split(line.replace("\\", "/") if sys.platform == "win32" else line)
    assert cli.main(words) == 0
    return io.read(words[2], warn=False)


def filtered(layer, recipe=RECIPE, **reading):
    return layers.diffuse_layer(layer, recipe, folder=False, **reading).data


def test_a_files_own_voxel_size_and_the_defaults_go_without_saying(opened):
    (layer,) = opened(scan())
    line, remarks = command_line(layer, None, Recipe())
    assert (len(shlex.split(line)), remarks) == (4, [])


@pytest.mark.parametrize(
    ("recipe", "reading"),
    [
        (Recipe(time=2, rho=(1, 2, 4)), {}),
        (RECIPE, {"spacing": (1, 2, 3)}),
        (RECIPE, {"axes": "tyx"}),
        (RECIPE, {"axes": "ycx", "spacing": (3, 1)}),
    ],
)
def test_a_sagittal_scan_is_described_in_the_files_order(opened, recipe, reading):
    (layer,) = opened(scan((9, 10, 11), orientation=SAGITTAL), "a.nii")
    line, remarks = command_line(layer, None, recipe, **reading)
    output, expected = output_of(line).data, filtered(layer, recipe, **reading)
    assert not remarks
    assert_close(output.transpose([output.shape.index(n) for n in expected.shape]), expected)


def test_split_channels_are_filtered_together_or_apart_as_in_the_viewer(opened):
    first, second = opened(scan((2, 9, 10, 11), axes="czyx"))
    line, remarks = command_line(first, None, RECIPE, channels=[second], spacing=(1, 1, 2))
    joint = layers.diffuse_layers([first, second], RECIPE, folder=False, spacing=(1, 1, 2))
    assert_close(output_of(line).data, [layer.data for layer in joint])
    assert not remarks

    line, (remark,) = command_line(second, None, RECIPE)
    assert_close(output_of(f"{line} --overwrite").data[1], filtered(second))
    assert "each channel" in remark


def test_it_says_where_it_cannot_do_the_same(opened):
    first, second, _ = opened(scan((3, 5, 6, 7), axes="czyx"))
    assert "will differ" in command_line(first, None, RECIPE, channels=[second])[1][0]
    assert "region" in command_line(first, None, RECIPE, mask=np.ones((5, 6, 7)))[1][-1]
    series, _ = opened(scan((2, 2, 5, 6, 7), axes="tczyx"), "series.tif")
    assert "will differ" in command_line(series, None, RECIPE)[1][0]


def test_a_layer_that_lost_its_voxel_size_overrides_the_files(tmp_path):
    data, path = noise((9, 2, 10, 11)), tmp_path / "a.tif"
    tifffile.imwrite(path, data, imagej=True, metadata={"spacing": 3, "unit": "um", "axes": "ZCYX"})
    with layer_source(path=str(path), reader_plugin="napari"):
        layer = Image(data)
    line, _ = command_line(layer, None, RECIPE, axes="zcyx")
    assert_close(output_of(line).data.swapaxes(0, 1), filtered(layer, axes="zcyx"))


def test_a_layer_without_a_file_is_to_be_saved_first(tmp_path, monkeypatch, plugin):
    layer = Image(noise((9, 2, 10, 11)), scale=(3, 1, 1, 1), axis_labels=("z", "ch", "y", "x"))
    line, (remark,) = command_line(layer, None, RECIPE, spacing=(2, 1, 1))
    assert "in place of INPUT" in remark
    monkeypatch.chdir(tmp_path)
    layer.save("a.tif", plugin=plugin)
    output = output_of(line.replace("INPUT", "a.tif"))
    assert_close(output.data.swapaxes(0, 1), filtered(layer, spacing=(2, 1, 1)))


def test_another_size_of_the_same_proportions_goes_into_the_command(opened):
    (layer,) = opened(scan())
    layer.scale = layer.scale * 2
    assert output_of(command_line(layer, None, RECIPE)[0]).spacing == (5, 1.5, 1)


def test_on_windows_words_are_quoted_for_both_of_its_shells(opened, monkeypatch):
    (layer,), (other,) = opened(scan(), "R&D(1).tif"), opened(scan(), "50%.tif")
    monkeypatch.setattr(commands, "sys", SimpleNamespace(platform="win32"))
    line, remarks = command_line(layer, None, Recipe(rho=(1, 2, 4)))
    assert line.startswith(f'napari-coherence filter "{layer.source.path}" "')
    assert line.endswith('--rho "1,2,4"') and not remarks
    assert "may replace the %" in command_line(other, None, Recipe())[1][0]
    assert commands._quoted_for_windows('a "b" c\\') == '"a ""b"" c\\\\"'
