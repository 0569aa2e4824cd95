"""A program written against any release still finds its names, arguments and flags."""

import functools
import json

import numpy as np
import pytest

import napari_coherence as nc
from tests.compatibility import cases

KINDS = ("measure", "coherence", "color", "angle", "vector", "streamline")
AUTOMATIC = ("measure", *(f"{kind}_layer" for kind in KINDS))


@pytest.fixture(params=sorted(cases.RELEASES.iterdir()), ids=lambda path: path.name)
def released(request):
    return json.loads((request.param / "interface.json").read_text())


def find(name):
    owner = next(each for each in cases.names() if f"{name}.".startswith(f"{each}."))
    return functools.reduce(getattr, name.removeprefix(owner).split(".")[1:], cases.resolve(owner))


def test_names(released):
    for name in released["names"]:
        find(name)
    assert {name for name in released["names"] if "." not in name} <= set(nc.__all__)


def test_arguments_keep_their_names_places_and_defaults(released):
    for name, before in released["signatures"].items():
        now = cases.parameters(find(name))
        by_place = [each for each in before if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(by_place)] == by_place, name
        changed = [each[0] for each in before if each not in now]
        # Fixed scales gave biased numbers, so they became automatic.
        if name.rpartition(".")[2] in AUTOMATIC:
            assert changed in ([], ["sigma", "rho"]), name
            now = [each for each in now if each[0] not in changed or each[2] != "'auto'"]
            assert not {each[0] for each in now} & set(changed), name
        else:
            assert changed == [], name
        added = [each for each in now if each not in before and not each[1].startswith("VAR")]
        assert all(default is not None for _, _, default in added), name


def test_flags(released):
    for command, flags in released["flags"].items():
        assert flags
        assert set(flags) <= set(cases.flags(command)), command


def test_the_manifest(released):
    for kind, now in cases.manifest().items():
        assert set(released["manifest"][kind]) <= set(now), kind


def test_the_columns_of_a_table_keep_their_places(released):
    for ndim, columns in released["columns"].items():
        assert list(nc.measure(np.ones((4,) * int(ndim))))[: len(columns)] == columns


@pytest.mark.parametrize("ndim", [2, 3])
def test_every_table_keeps_its_columns_in_their_order(ndim):
    now = cases.tables(ndim)
    stored = [json.loads(path.read_text()) for path in cases.RELEASES.glob("*/interface.json")]
    before = [item for each in stored for item in each.get("tables", {}).get(str(ndim), {}).items()]
    assert before
    for name, columns in before:
        assert [column for column in now[name] if column in columns] == columns, name


def test_the_keywords_that_read_a_layer(released):
    assert set(released.get("keywords", ())) <= set(find("layers.reading.Reading").__annotations__)
