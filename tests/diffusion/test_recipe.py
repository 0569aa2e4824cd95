import dataclasses
import json

import numpy as np
import pytest

import napari_coherence as nc
from napari_coherence.diffusion.presets import PRESETS
from napari_coherence.diffusion.recipe import FIELDS

RECIPE = nc.Recipe(
    model="itk-ceed", rho=(0, 2), threshold=0.1 / 3, snr="auto", channel_weights=[1, 2]
)

# Files of format version 1 must open in every later release.
VERSION_1 = """{"version": 1, "model": "eed", "scheme": "lsas", "time": 3.0, "sigma": [0.5, 1.0],
"rho": 0.0, "threshold": null, "coverage": 0.9, "alpha": null, "exponent": 2.0, "step": 0.25,
"update_every": 1.0, "snr": 4.0, "channel_weights": "noise", "damping": 0.1, "feedback": 0.5,
"strength": 1.5}"""


def test_a_version_1_file_opens_whole():
    assert nc.Recipe.from_json(VERSION_1).to_dict().items() >= json.loads(VERSION_1).items()


def test_it_is_a_frozen_value():
    assert nc.Recipe(rho=np.array([1, 2]), time=np.int8(3)) == nc.Recipe(rho=(1.0, 2.0), time=3.0)
    assert len({RECIPE, dataclasses.replace(RECIPE)}) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        RECIPE.time = 1


def test_every_field_is_described():
    assert [field.name for field in dataclasses.fields(nc.Recipe)] == list(FIELDS)


@pytest.mark.parametrize("recipe", [RECIPE, *PRESETS.values()])
def test_saving_and_loading(recipe, tmp_path):
    recipe.save(tmp_path / "рецепт 1.json")
    assert nc.Recipe.load(tmp_path / "рецепт 1.json") == recipe
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_files_as_editors_save_them(encoding, tmp_path):
    (tmp_path / "r.json").write_text(RECIPE.to_json(), encoding=encoding, newline="\r\n")
    assert nc.Recipe.load(tmp_path / "r.json") == RECIPE


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not valid JSON"),
        (b"\x89PNG\r\n", "not valid JSON"),
        (b"[" * 100_000, "not valid JSON"),
        (b"[1]", "JSON object"),
        (b'{"sigm": 1}', "did you mean 'sigma'"),
        (b'{"time": NaN}', "time must be"),
        (b'{"time": true}', "time must be"),
        (b'{"time": 1' + b"0" * 400 + b"}", "time must be"),
        (b'{"time": 1, "time": 2}', "'time' twice"),
        (b'{"version": 2}', "version 2"),
        (b'{"version": "1"}', "version must be a number"),
        (b'{"model": "function:mine"}', "Python function:mine"),
        (b" " * 2**20 + b"{}", "limit is 1 MiB"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_faulty_file_is_named_with_the_cause(content, message, tmp_path):
    (tmp_path / "r.json").write_bytes(content)
    with pytest.raises(ValueError, match=f"r.json: .*{message}"):
        nc.Recipe.load(tmp_path / "r.json")


def test_a_function_is_not_saved_and_spoils_no_file(tmp_path):
    RECIPE.save(tmp_path / "r.json")
    with pytest.raises(ValueError, match="function"):
        nc.Recipe(model=np.ones_like).save(tmp_path / "r.json")
    assert nc.Recipe.load(tmp_path / "r.json") == RECIPE
