"""Several inputs, --record and --report."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile

import napari_coherence as nc
from tests.recording.scans import bars, scan_of
from tests.recording.test_html import Page


@pytest.fixture(autouse=True)
def scans(tmp_path):
    """b is a in voxels of half the size, and c has dark bars."""
    images = {"a": bars(), "b": bars(10, 0, (192, 192), 48), "c": ~bars(angle=30)}
    for name, mask in images.items():
        volume = nc.Volume(scan_of(mask), spacing=1 if name == "b" else 2, unit="µm")
        nc.write(volume, tmp_path / f"{name}.tif")


def runs(name):
    return json.loads(Path(f"{name}.json").read_text())["runs"]


def test_measure_records_and_reports_each_input_but_one_that_fails(command):
    Path("bad.tif").write_text("no image")
    command("measure a.tif bad.tif b.tif c.tif t.csv --report r.html", status=1)
    assert [Path(run["input"]["file"]).name for run in runs("t.csv")] == ["a.tif", "b.tif", "c.tif"]
    text = Page(Path("r.html")).text
    assert "Report of 3 scans" in text
    assert "c.tif differs from the rest in its automatic choices: material." in text


def test_scans_with_equal_numbers_are_reported_and_a_series_is_named(command):
    with tifffile.TiffWriter("two.tif") as file:
        for side in 40, 50:
            file.write(np.zeros((side, side), "uint8"))
    shutil.copy("two.tif", "same.tif")
    command("measure two.tif same.tif t.csv --series 1 --report r.html")
    assert [run["input"]["series"] for run in runs("t.csv")] == ["1", "1"]
    assert "Report of 2 scans" in Page(Path("r.html")).text


@pytest.mark.parametrize(("task", "rows"), [("measure", 1), ("trace", 4)])
def test_an_input_that_is_named_twice_has_its_rows_twice(command, task, rows):
    command(f"{task} a.tif b.tif a.tif t.csv")
    assert pd.read_csv("t.csv").file.tolist() == [f"{n}.tif" for n in "aba" for _ in range(rows)]


def test_a_record_keeps_the_physical_scales_and_flags_override_it(command):
    command("measure a.tif first.csv --blocks 48")
    command("measure a.tif b.tif c.tif all.csv --record first.csv")
    first, table = pd.read_csv("first.csv"), pd.read_csv("all.csv")
    pd.testing.assert_frame_equal(table[:4].drop(columns="file"), first)
    assert table.groupby("file").rho.first().tolist() == [first.rho[0] * k for k in (1, 2, 1)]
    assert set(table.polarity) == {1}
    command("measure c.tif own.csv --record first.csv --material auto --blocks 96")
    assert pd.read_csv("own.csv")[["polarity", "rho"]].values.tolist() == [[-1, first.rho[0]]]


def test_without_a_unit_a_record_is_applied_in_voxels_with_a_warning(command):
    command("measure a.tif first.csv")
    np.save("bare.npy", scan_of(bars()))
    assert "as numbers of voxels" in command("measure bare.npy t.csv --record first.csv").err
    assert pd.read_csv("t.csv").rho[0] == pd.read_csv("first.csv").rho[0]
    assert "no voxel size" in runs("t.csv")[0]["warnings"][0]


def test_trace_takes_several_inputs(command):
    nc.write(nc.Volume(np.zeros((40, 40), "uint8"), spacing=2, unit="µm"), "blank.tif")
    said = command("trace a.tif blank.tif b.tif t.csv --summary s.csv --report r.html").out
    assert said == "wrote t.csv with 8 fibres\n"
    table, summary = pd.read_csv("t.csv"), pd.read_csv("s.csv")
    assert table.groupby("file").diameter.mean().to_dict() == pytest.approx(
        {"a.tif": 10, "b.tif": 10}, abs=0.5
    )
    assert summary[["file", "fibers"]].values.tolist() == [
        ["a.tif", 4],
        ["blank.tif", 0],
        ["b.tif", 4],
    ]
    assert len(runs("t.csv")) == len(runs("s.csv")) == 3
    assert "blank.tif has a warning" in Page(Path("r.html")).text


def test_a_mask_has_its_record_within_it_and_kept_masks_are_reported_too(command):
    command("segment a.tif masks/ --more -0.8")
    command("segment a.tif c.tif masks --skip-existing --record masks/a.tif --report r.html")
    mask = nc.read("masks/a.tif")
    assert mask.metadata["run"]["asked"] == {"material": "auto", "more": -0.8, "blur": "auto"}
    assert np.sum(mask.data) < nc.segment(scan_of(bars())).sum()
    asked = nc.read("masks/c.tif").metadata["run"]["asked"]
    assert (asked["material"], asked["more"]) == ("bright", -0.8)
    command("segment c.tif grey.tif --record masks/a.tif --material 80,200")
    assert Page(Path("r.html")).after("Material") == "Choices"
    assert f"{float(np.mean(mask.data)):#.3g}" in Page(Path("r.html")).texts


def test_a_histogram_of_thickness_has_a_record(command):
    command("thickness a.tif map.tif --material auto --histogram h.csv")
    (run,) = runs("h.csv")
    assert (run["task"], run["chosen"]["material"], run["units"]["to"]) == (
        "thickness",
        "bright",
        "µm",
    )
    assert "no settings to apply" in command("measure a.tif --record h.csv", status=1).err


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("measure a.tif --report r.pdf", "--report must end in .html"),
        ("segment a.tif m.tif --report old.html", "old.html exists"),
        ("trace a.tif --report old.html", "old.html exists"),
        ("measure a.tif mine.csv", "mine.csv.json, which is something else"),
        ("trace a.tif b.tif t.swc", "t.swc is for one image"),
        ("trace a.tif b.tif --label-image l.tif", "--label-image is for one image"),
        ("trace a.tif --record t.csv", "is a record of measure, not of trace"),
        ("segment a.tif m.tif --record b.tif", "carries no record"),
        ("segment a.tif m.tif --material 90 --more 0.5", "--more does not apply"),
    ],
)
def test_mistakes_are_refused_before_any_work(command, words, reason):
    command("measure a.tif t.csv")
    for name in "old.html", "mine.csv.json":
        Path(name).write_text("mine")
    before = sorted(Path().iterdir())
    assert reason in command(words, status=1).err
    assert sorted(Path().iterdir()) == before
