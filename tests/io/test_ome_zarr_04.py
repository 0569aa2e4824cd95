import json

import ngff_zarr
import numpy as np
import pytest
import yaozarrs
import zarr

import napari_coherence as nc
from napari_coherence.cli import main
from napari_coherence.io.formats import omezarr_writing
from tests.io.helpers import contents, described, scan


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
def test_it_holds_what_0_5_does_and_others_read_it(dtype, tmp_path, monkeypatch):
    monkeypatch.setattr(omezarr_writing, "_MOST_UNSHARDED", 10)
    volume = scan((2, 2, 3, 300, 140), dtype, axes="tczyx", channels=("a", "=b"), time_step=2)
    old, new = tmp_path / "old.zarr", tmp_path / "new.zarr"
    nc.write(volume, old, ome_version="0.4")
    nc.write(volume, new)
    assert described(nc.read(old)) == described(nc.read(new))
    assert not list(old.rglob("zarr.json"))
    assert json.loads((old / ".zattrs").read_text())["multiscales"][0]["version"] == "0.4"
    assert json.loads((old / "0/.zarray").read_text())["dimension_separator"] == "/"

    yaozarrs.validate_zarr_store(old)
    images = ngff_zarr.from_ngff_zarr(str(old), validate=True, version="0.4").images
    assert [images[0].scale[a] for a in "tzyx"] == [2, *volume.spacing]
    assert np.array_equal(images[0].data, volume.data)
    assert np.array_equal(images[1].data, zarr.open_array(new / "1")[:])


@pytest.mark.parametrize("command", ["filter", "orient", "segment"])
def test_each_command_writes_it_as_write_does(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", np.sin(np.indices((40, 600))[1] / 2))
    assert main([command, "in.npy", "direct.zarr", "--ome-version", "0.4"]) == 0
    assert main([command, "in.npy", "new.zarr"]) == 0
    nc.write(nc.read("new.zarr", warn=False), "copied.zarr", ome_version="0.4")
    assert contents(tmp_path / "direct.zarr") == contents(tmp_path / "copied.zarr")


@pytest.mark.parametrize(
    ("name", "version", "words"),
    [("a.tif", "0.4", "end the name in .zarr"), ("a.zarr", 0.4, "the text '0.5' or '0.4'")],
)
def test_a_wrong_choice_is_refused_before_any_work(name, version, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        nc.diffuse_file(np.eye(9), tmp_path / name, ome_version=version)
    assert not list(tmp_path.iterdir())
