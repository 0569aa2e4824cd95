"""What each release stored opens, repeats and resumes."""

import json
import shutil

import numpy as np
import pytest

import napari_coherence as nc
from napari_coherence.execution.chunk_files import ChunkFiles
from tests.compatibility import cases
from tests.images import error
from tests.io.helpers import described

pytestmark = pytest.mark.filterwarnings("ignore::napari_coherence.io.AmbiguousFileWarning")


def stored(pattern):
    paths = sorted(cases.RELEASES.glob(f"*/{pattern}"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parents[1].name}/{p.name}")


def result(path, key):
    with np.load(path.parents[1] / "results.npz") as results:
        return results[key]


def input_of(path, name="volume.tif"):
    return nc.read(path.parents[1] / "inputs" / name)


@stored("inputs/volume.tif")
def test_default_results_are_kept(path):
    for name, found in cases.default_results(np.asarray(nc.read(path).data)).items():
        expected = result(path, f"default {name}")
        if name in ("direction", "normal"):
            found = found * np.sign(np.sum(found * expected, axis=0))
        assert error(found, expected) < 0.01, name


@stored("recipes/*.json")
def test_a_recipe_opens_whole_and_gives_its_old_result(path):
    recipe, image = nc.Recipe.load(path), np.asarray(input_of(path).data)
    assert recipe.to_dict() == json.loads(path.read_text())
    found = nc.diffuse(image, recipe, spacing=cases.SPACING)
    assert error(found, result(path, f"recipe {path.stem}")) < 1e-4


@stored("outputs/*")
def test_an_output_opens_with_its_voxels_geometry_and_record(path):
    volume = nc.read(path)
    expected = json.loads((path.parents[1] / "descriptions.json").read_text())[path.name]
    assert json.loads(json.dumps(described(volume))) == expected
    np.testing.assert_array_equal(volume.data, result(path, f"output {path.name}"))


@stored("outputs/filtered.*")
def test_the_recipe_in_an_output_makes_it_again(path, tmp_path):
    recipe = nc.Recipe.from_dict(nc.read(path).metadata["recipe"])
    again = nc.diffuse_file(input_of(path), tmp_path / "again.tif", recipe)
    assert error(again.data, result(path, f"output {path.name}")) < 1e-4


@stored("runs/*.unfinished")
def test_an_interrupted_run_resumes_without_redoing_its_work(path, tmp_path, monkeypatch):
    name, inputs = path.name.partition(".")[0], path.parents[1] / "inputs"
    blocks, store = [], ChunkFiles.write
    monkeypatch.setattr(ChunkFiles, "write", lambda *a, **k: blocks.append(1) or store(*a, **k))
    afresh = tmp_path / f"afresh-{path.stem}"
    cases.run(name, inputs, afresh)
    all_blocks = len(blocks)

    blocks.clear()
    shutil.copytree(path, tmp_path / path.name)
    resumed = cases.run(name, inputs, tmp_path / path.stem)
    assert error(resumed.data, result(path, f"run {name}")) < 1e-4
    assert len(blocks) < all_blocks
    assert {each.name for each in tmp_path.iterdir()} == {afresh.name, path.stem}


def test_maps_resume_with_their_own_scales_if_the_automatic_ones_have_changed(
    tmp_path, monkeypatch
):
    path = cases.RELEASES / "b6be744" / "runs" / "automatic-maps.tif.unfinished"
    shutil.copytree(path, tmp_path / path.name)
    monkeypatch.setattr("napari_coherence.estimate.scales._over_neighbours", lambda rule: 9.0)
    with pytest.warns(UserWarning, match="the unfinished run has rho="):
        resumed = cases.run("automatic-maps", path.parents[1] / "inputs", tmp_path / path.stem)
    assert error(resumed.data, result(path, "run automatic-maps")) < 1e-4
