"""The record beside a saved table, and its use on other scans."""

import json
import pickle
from multiprocessing.reduction import ForkingPickler
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from napari.layers import Image, Labels
from napari.layers._source import layer_source

import napari_coherence as nc
from napari_coherence import layers, report
from napari_coherence.layers.writers import save_lines
from napari_coherence.recording.slices import LEFT_OUT, slice_boxes
from napari_coherence.recording.tables import runs_of
from tests.recording.scans import bars, rods, scan_of


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(table, name="t.csv"):
    report.save_csv(table, name)
    return json.loads(Path(f"{name}.json").read_text("ascii"))["runs"]


def test_a_record_has_the_input_the_settings_and_the_units():
    image = Image(scan_of(rods()), name="rods µ", scale=(0.5,) * 3, units="um")
    regions = Labels(np.ones(image.data.shape, int), name="all", scale=image.scale, units="um")
    table = layers.measure_layer(image, regions, rho=2, morphometry=True).table
    (run,) = saved(table)
    assert (run["task"], run["version"], run["warnings"]) == ("measure", nc.__version__, [])
    assert run["input"] == {
        "layer": "rods µ",
        "shape": [24, 40, 56],
        "spacing": [0.5, 0.5, 0.5],
        "unit": "micrometer",
    }
    asked, chosen, units = run["asked"], run["chosen"], run["units"]
    assert (asked["sigma"], asked["rho"], asked["labels"]) == ("auto", 2, {"layer": "all"})
    assert (chosen["material"], chosen["sigma"]) == ("bright", table.sigma[0])
    assert chosen["threshold"] == pytest.approx(50, rel=0.25)  # half of the contrast
    assert chosen["white_noise"] == pytest.approx(3, rel=0.2)
    named = [units[k] for k in ("azimuth", "thickness", "surface_density", "connectivity_density")]
    assert named == ["°", "µm", "µm⁻¹", "µm⁻³"]
    assert "alignment" not in units
    assert list(pd.read_csv("t.csv", encoding="utf-8-sig")) == list(table)


def test_a_record_has_the_warnings_of_the_run_and_of_single_rows():
    image = scan_of(bars())
    image[:, 48:] = np.random.default_rng(1).normal(50, 3, (96, 48))
    labels = 1 + (np.indices(image.shape)[1] > 60)
    with pytest.warns(UserWarning):
        (run,) = saved(nc.measure(image, labels, sigma=0.5, spacing=(3, 1)))
    assert run["warnings"][0].startswith("sigma=0.5 is too small")
    assert any(text.startswith("1 of 2 rows have warning 1:") for text in run["warnings"])


def test_choices_that_differ_between_regions_have_their_range():
    thin, thick = scan_of(bars(3, period=12)), scan_of(~bars(12, period=48))
    table = nc.measure(np.hstack([thin, thick]), np.repeat([[1] * 96 + [2] * 96], 96, axis=0))
    (run,) = saved(table)
    assert run["ranges"]["material"] == ["bright", "dark"]
    assert run["ranges"]["sigma"] == sorted(table.sigma)


def test_every_kind_of_table_gets_the_record():
    fibers = nc.trace(scan_of(bars() | bars(angle=90)), branches=True)
    tables = fibers.table, fibers.junctions, fibers.summary.to_frame().T
    for table in *tables, report.histogram_table(fibers):
        assert saved(table)[0]["asked"]["branches"] is True
    blocks = nc.measure(scan_of(bars()), blocks=48)
    assert saved(report.histogram_table(blocks))[0]["asked"]["blocks"] == 48
    report.save_vtk(blocks, "blocks.vtk")
    fibers.save("lines.vtk")
    fibers.save("lines.swc")
    for name in "blocks.vtk", "lines.vtk", "lines.swc":
        assert report.read_settings(name)["material"] == "bright"


def test_a_record_follows_its_rows_and_no_others():
    first, second = (nc.measure(scan_of(bars(angle=a)), spacing=(a, a)) for a in (20, 50))

    def sides(table):
        return [run["input"]["spacing"][0] for run in saved(table)]

    both = pd.concat([first, second], ignore_index=True)
    assert sides(both) == sides(both.round(2)) == [20, 50]
    assert sides(both.iloc[[1]]) == sides(both[both.azimuth > 30][["azimuth"]]) == [50]
    assert sides(first) == sides(pickle.loads(pickle.dumps(first))) == [20]
    report.save_csv(first.assign(azimuth=np.radians(first.azimuth)), "t.csv")
    assert not Path("t.csv.json").exists()  # nor does the last table's stay
    stored = pickle.loads(pickle.dumps(first))
    for table in first.assign(blur_x=1), stored.assign(alignment=0.1), pd.concat([stored, second]):
        assert runs_of(table) == []


def test_tables_with_equal_numbers_keep_their_own_records():
    plain, more = (nc.measure(scan_of(bars()), morphometry=each) for each in (False, True))
    assert len(saved(pd.concat([plain, more]))) == 2
    assert [run["asked"]["morphometry"] for run in saved(plain)] == [False]


def test_tables_from_a_process_pool_are_joined_with_their_records():
    sent = (ForkingPickler.dumps(nc.measure(scan_of(bars(angle=a)))) for a in (20, 50))
    both = pd.concat([pickle.loads(each) for each in sent])
    assert both.attrs["frame"] == "image"
    assert [len(run.slices) for run in runs_of(both)] == [1, 1]


def test_a_file_of_the_users_is_never_replaced_by_a_record():
    Path("t.csv.json").write_text("{}")
    with pytest.raises(FileExistsError, match="is something else"):
        report.save_csv(nc.measure(scan_of(bars())), "t.csv")
    assert not Path("t.csv").exists()
    report.save_csv(pd.DataFrame({"a": [1]}), "t.csv")
    assert Path("t.csv.json").read_text() == "{}"


def test_a_table_that_cannot_be_written_keeps_its_record(monkeypatch):
    before = saved(table := nc.measure(scan_of(bars())))
    monkeypatch.setattr(pd.DataFrame, "to_csv", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        report.save_csv(table, "t.csv")
    assert json.loads(Path("t.csv.json").read_text())["runs"] == before


@pytest.mark.parametrize("material", ["auto", 100, (-np.inf, 100)])
def test_a_record_gives_its_own_scan_the_same_table(material):
    image = scan_of(rods())
    table = nc.measure(image, material=material, blocks=(None, None, 28), spacing=(1.5, 1, 1))
    report.save_csv(table, "t.csv")
    settings = report.read_settings("t.csv.json")
    assert "auto" not in settings.values()
    again = nc.measure(image, spacing=(1.5, 1, 1), **settings)
    pd.testing.assert_frame_equal(again.drop(columns="warning"), table.drop(columns="warning"))


@pytest.mark.parametrize("branches", [False, True])
def test_a_record_gives_its_own_scan_the_same_fibres(branches):
    image = scan_of(bars() | bars(angle=90))
    (fibers := nc.trace(image, branches=branches, min_length=9)).save("t.csv")
    again = nc.trace(image, **report.read_settings("t.csv"))
    pd.testing.assert_frame_equal(again.table, fibers.table, atol=1e-3)


def test_a_record_fixes_the_choices_of_another_scan():
    report.save_csv(first := nc.measure(scan_of(bars())), "t.csv")
    other = scan_of(~bars(12, 30, period=48))
    free, fixed = nc.measure(other), nc.measure(other, **report.read_settings("t.csv"))
    choices = ["polarity", "sigma", "rho"]
    assert (free[choices] != first[choices]).all(axis=None)
    assert fixed[choices].equals(first[choices])
    assert fixed.azimuth[0] == pytest.approx(30, abs=2)


def test_lengths_stay_the_same_in_other_voxels_and_units():
    image = Image(scan_of(bars()), scale=(2, 2), units="um")
    report.save_csv(layers.measure_layer(image, sigma=1, rho=3, blur=(4, 2)).table, "t.csv")
    settings = report.read_settings("t.csv", spacing=(500, 500), unit="nm")
    assert (settings["sigma"], settings["rho"], settings["blur"]) == (4, 12, (4000, 2000))
    with pytest.warns(UserWarning, match="4 times as large as the record's, and too coarse"):
        report.read_settings("t.csv", spacing=(8, 8))


def test_a_studys_record_gives_the_median_of_its_runs():
    tables = [nc.measure(scan_of(bars(width, period=4 * width))) for width in (3, 12, 7)]
    report.save_csv(pd.concat(tables), "t.csv")
    low, middle, high = sorted(table.rho[0] for table in tables)
    assert low < report.read_settings("t.csv")["rho"] == middle < high
    report.save_csv(pd.concat(tables[:2]), "t.csv")
    assert report.read_settings("t.csv")["rho"] == pytest.approx(pd.concat(tables[:2]).rho.mean())
    with pytest.warns(UserWarning, match="the record has no voxel size with a unit"):
        assert report.read_settings("t.csv", spacing=(9, 9), unit="nm") == report.read_settings(
            "t.csv"
        )


def test_what_belongs_to_one_scan_is_left_out_with_a_warning():
    mask = bars()
    report.save_csv(nc.measure(scan_of(mask), material=mask.tolist(), around=(9, 9)), "t.csv")
    with pytest.warns(UserWarning, match="material and around belonged to its own scan"):
        assert not {"material", "around"} & set(report.read_settings("t.csv"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (None, "there is no t.csv.json beside it"),
        ("a,b", "is not the record of a table"),
        ("[" * 10**5, "is not the record of a table"),
        ('{"napari_coherence_record": 2}', "newer napari-coherence"),
        ('{"napari_coherence_record": 1, "runs": []}', "is damaged"),
        ('{"napari_coherence_record": 1, "runs": [{"task": "measure"}]}', "is damaged"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_record_is_refused(text, words):
    Path("t.csv").write_text("a,b")
    if text is not None:
        Path("t.csv.json").write_text(text)
    with pytest.raises((ValueError, FileNotFoundError), match=words):
        report.read_settings("t.csv")


def test_the_slices_show_the_voxels_that_were_measured_however_it_was_read():
    image, mask = scan_of(rods()), np.indices(rods().shape)[2] < 40
    material = nc.segment(image, mask=mask)
    for given in image, da.from_array(image, 16):
        (run,) = runs_of(nc.measure(given, mask=mask))
        assert [each.grey.shape for each in run.slices] == [(1, 40, 56), (24, 1, 56), (24, 40, 1)]
        for each in run.slices:
            assert each.material.any()
            assert np.array_equal(each.material, material[each.box])
            assert np.array_equal(each.grey == LEFT_OUT, ~mask[each.box])


def test_slices_pass_through_the_regions_and_stay_small():
    (_, across_y, _) = slice_boxes((90, 3000, 3000), [np.s_[0:9, 10:30, 2900:3000]])
    assert across_y == np.s_[0:90, 20:21, 2488:3000]


@pytest.mark.parametrize("task", ["vectors", "streamlines", "trace"])
def test_saved_lines_have_their_record(task):
    image = Image(scan_of(bars()), name="bars", units="um")
    draw = {"vectors": layers.vector_layer, "streamlines": layers.streamline_layer}
    lines = draw.get(task, layers.fiber_layer)(image, material=Labels(bars(), name="mask"))
    for name in "t.csv", "t.vtk":
        save_lines(lines, name)
        (run,) = json.loads(Path(f"{name}.json").read_text())["runs"]
        assert (run["task"], run["input"]["layer"], run["units"]["x"]) == (task, "bars", "µm")
        assert run["asked"]["material"] == {"layer": "mask"}
        assert run["chosen"].get("sigma") == lines.metadata.get("sigma")


def test_a_layers_record_has_what_its_file_left_open_until_that_is_settled():
    np.save("bare.npy", scan_of(rods()))
    with layer_source(path="bare.npy"):
        layer = Image(np.load("bare.npy"))
    (run,) = saved(layers.measure_layer(layer).table)
    assert run["warnings"] == ["The file gives no voxel size, so all sides are taken as 1."]
    assert Path(run["input"]["file"]).name == "bare.npy"
    layer.scale = (1.2, 1, 1)
    assert saved(layers.measure_layer(layer).table)[0]["warnings"] == []


def test_lines_that_were_calibrated_after_their_run_are_saved_with_a_warning():
    lines = layers.fiber_layer(Image(scan_of(bars())))
    lines.scale, lines.units = (2, 2), ("um", "um")
    with pytest.warns(UserWarning, match="voxel size was changed after"):
        save_lines(lines, "t.csv")
    (run,) = json.loads(Path("t.csv.json").read_text())["runs"]
    assert (len(run["warnings"]), run["units"]["length"], run["units"].get("x")) == (
        1,
        "pixels",
        None,
    )
