"""Patterns that no shell has expanded, and tables that are sent to a file."""

import io
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from napari_coherence.cli import main


@pytest.fixture
def pictures(command):
    def save(*names):
        for name in names:
            Path(name).parent.mkdir(exist_ok=True)
            np.save(name, np.sin(np.subtract(*np.indices((40, 40))) / 2))

    return save


def test_patterns_are_expanded(command, pictures):
    pictures("scans [1]/b.npy", "scans [1]/a.npy", "scans [1]/.hidden.npy")
    command("filter --time 1 --format tif", "scans [1]/*.npy", "out/")
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.tif", "b.tif"]
    table = pd.read_csv(io.StringIO(command("measure out/?.tif").out))
    assert [Path(name).name for name in table.file] == ["a.tif", "b.tif"]
    assert "*.nii does not exist" in command("info *.nii", status=1).err


def test_a_printed_table_is_utf_8_and_has_no_formulas(pictures, monkeypatch):
    pictures(*(names := ["試料-é.npy", "=1+1.npy"]))
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(file := io.BytesIO(), "cp1252"))
    assert main(["measure", *names, "--quiet"]) == 0
    sys.stdout.flush()
    assert list(pd.read_csv(io.BytesIO(file.getvalue())).file) == ["試料-é.npy", "'=1+1.npy"]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have no such names")
def test_a_latin_1_name_loses_nothing(command, pictures):
    pictures("good.npy", latin := os.fsdecode(b"caf\xe9.npy"))
    command("measure --quiet good.npy", latin, "table.csv")
    assert list(pd.read_csv("table.csv").file) == ["good.npy", r"caf\xe9.npy"]
    for suffix in "zarr", "ome.tif", "nrrd", "nii.gz", "mrc":
        command(f"filter --quiet --time 1 --dtype float32 --format {suffix}", latin, "out/")
        shutil.move(next(Path("out").iterdir()), f"moved.{suffix}")
        assert "40 × 40" in command(f"info moved.{suffix}").out


def test_an_array_larger_than_the_machine_is_not_blamed_on_the_budget(
    command, pictures, monkeypatch
):
    pictures("in.npy")
    monkeypatch.setattr("napari_coherence.cli.measure.measure_series", lambda *_: np.empty(2**56))
    said = command("measure in.npy", status=1).err
    assert "check the shape and voxel size" in said and "--memory" not in said
