"""The formats of CT labs, from napari and from the command."""

from fnmatch import fnmatch
from pathlib import Path

import pytest
import yaml
from numpy.testing import assert_allclose, assert_array_equal

from napari_coherence import diffuse_file
from napari_coherence.cli import main
from napari_coherence.io import read
from napari_coherence.layers.files import get_reader
from tests.io import test_amira
from tests.io.test_scanners import PCR, SIGNED, STACK, save_isq, save_pcr, save_xtekct


@pytest.fixture
def files(tmp_path):
    """Each file, and its voxels."""
    return {
        test_amira.save(tmp_path / "a.am", STACK, "HxZip"): STACK,
        save_isq(tmp_path / "b.ISQ;1"): SIGNED / 4096,
        save_pcr(tmp_path / "c.pcr", volume="c.vol")[0]: STACK,
        save_xtekct(tmp_path / "d.xtekct", volume="d.vol")[0]: STACK,
        save_xtekct(tmp_path / "e.xtekVolume", volume="e.raw")[1]: STACK,
    }


def test_napari_opens_them(files):
    manifest = yaml.safe_load((Path(__file__).parents[2] / "napari.yaml").read_bytes())
    (reader,) = manifest["contributions"]["readers"]
    for path, voxels in files.items():
        assert any(fnmatch(path.name.lower(), each) for each in reader["filename_patterns"])
        ((data, settings, kind),) = get_reader(str(path))(str(path))
        assert (kind, settings["name"]) == ("image", path.name[0])
        assert settings["scale"] == read(path).spacing
        assert_array_equal(data, voxels)


def test_an_amira_label_field_opens_as_labels(tmp_path):
    path = str(test_amira.save(tmp_path / "a.am", None, "HxByteRLE", "byte", Labels=STACK))
    ((data, _, kind),) = get_reader(path)(path)
    assert kind == "labels"
    assert_array_equal(data, STACK)


def test_a_batch_takes_them(files, tmp_path):
    assert main(["filter", *map(str, files), str(tmp_path / "out"), "--time", "0"]) == 0
    for path, voxels in files.items():
        result = read(tmp_path / "out" / f"{path.name[0]}.ome.zarr")
        assert_allclose(result.data, voxels, atol=1e-4)
        assert_allclose(result.spacing, read(path).spacing)


def test_no_output_replaces_the_volume_of_a_header(tmp_path):
    header, file = save_pcr(tmp_path / "a.pcr", PCR.replace(".vol", ".rec"), volume="part.rec")
    with pytest.raises(ValueError, match="would replace the input"):
        diffuse_file(header, file, time=0, overwrite=True)
    assert file.read_bytes() == STACK.tobytes()
