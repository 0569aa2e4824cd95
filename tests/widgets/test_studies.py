"""Batches, records and reports in the window, and the table as a user reads it."""

import json
import re
import shlex
import shutil
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pandas as pd
import pytest
import zarr
from qtpy.QtCore import Qt
from qtpy.QtGui import QGuiApplication
from qtpy.QtWidgets import QFileDialog

import napari_coherence as nc
from napari_coherence.cli import main
from tests.recording.scans import bars, rods, scan_of
from tests.recording.test_html import Page
from tests.widgets.conftest import choose_file


@pytest.fixture
def scans(tmp_path, monkeypatch):
    """A folder of two scans with voxels of 2 and of 1 µm, a damaged one, and a note."""
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "scans").mkdir()
    nc.write(nc.Volume(scan_of(bars()), spacing=2, unit="µm"), folder / "s 2.tif")
    nc.write(nc.Volume(scan_of(bars(angle=30)), spacing=1, unit="µm"), folder / "s 10.tif")
    (folder / "s 3.tif").write_text("no image")
    (folder / "notes.txt").write_text("no image")
    return folder


@pytest.fixture
def press(qtbot):
    def press_and_wait(widget, button):
        button.click()
        qtbot.waitUntil(lambda: not widget.runner.busy, timeout=120_000)
        return widget.status.text()

    return press_and_wait


def choose_folders(monkeypatch, *folders):
    answers = iter(folders)
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(next(answers)))


def shown(widget):
    """The table's cells by their headings."""
    model = widget.table.model()
    return {
        " ".join(model.headerData(column, Qt.Orientation.Horizontal).split()): [
            model.index(row, column).data() for row in range(model.rowCount())
        ]
        for column in range(model.columnCount())
    }


def test_a_folder_is_measured_with_one_record_into_one_table_and_report(
    viewer, dock, scans, press, monkeypatch
):
    main(["measure", "scans/s 2.tif", "first.csv", "--quiet"])
    rho, widget = pd.read_csv("first.csv").rho[0], dock("Measure")
    choose_file(monkeypatch, "first.csv")
    assert press(widget, widget.record.load_button) == "Loaded the settings of first.csv."
    choose_folders(monkeypatch, scans)
    assert "Ran on 2 scans. 1 failed." in press(widget, widget.batch.folder_button)
    assert widget.caution.note.text().startswith("Failed on s 3.tif: ")
    assert not viewer.layers
    assert shown(widget)["name"] == ["s 2", "s 10"]
    assert widget.table.rows.azimuth.tolist() == pytest.approx([0, 30], abs=1)
    assert widget.table.rows.rho.tolist() == [rho, 2 * rho]

    choose_file(monkeypatch, "all.csv")
    widget.results.csv_button.click()
    inputs = [run["input"] for run in json.loads(Path("all.csv.json").read_text())["runs"]]
    assert [each["name"] for each in inputs] == pd.read_csv("all.csv").name.tolist()
    assert inputs[1]["file"] == str(scans / "s 10.tif")
    choose_file(monkeypatch, "report.html")
    assert press(widget, widget.results.report_button) == "Saved report.html."
    assert "Report of 2 scans" in Page(Path("report.html")).text

    viewer.open(scans / "s 10.tif", plugin="napari-coherence")
    assert float(widget.scales.edits["rho"].text()) == 2 * rho  # what a run would use is shown


def test_selected_layers_are_traced_segmented_and_filtered(viewer, dock, press):
    images = [viewer.add_image(scan_of(bars(period=p)), name=f"p{p}") for p in (24, 32, 48)]
    for name, made in ("Measure", "Vectors"), ("Segment", "Labels"), ("Diffusion", "Image"):
        widget = dock(name)
        if name == "Measure":
            widget.single.setChecked(True)
        viewer.layers.selection = set(images[1:])
        before = list(viewer.layers)
        assert "Ran on 2 scans." in press(widget, widget.batch.layers_button)
        new = [each for each in viewer.layers if each not in before and type(each).__name__ == made]
        assert [widget.scene.source_of(each) for each in new] == images[1:]
        if name == "Measure":
            assert widget.table.rows.layer.value_counts().to_dict() == {"p32": 3, "p48": 2}
    viewer.layers.selection.clear()
    assert "Select some images" in press(widget, widget.batch.layers_button)


@pytest.mark.parametrize(("name", "ending"), [("Segment", "mask"), ("Diffusion", "filtered")])
def test_a_folders_results_are_saved_and_none_is_replaced(
    dock, scans, press, monkeypatch, name, ending
):
    (home := scans.with_name("results")).mkdir()
    (home / f"s 10-{ending}.tif").write_text("mine")
    widget = dock(name)
    widget.batch.spacing.setText("5 nm")
    choose_folders(monkeypatch, scans, scans, scans, home)
    assert "Choose another folder" in press(widget, widget.batch.folder_button)
    assert "Ran on 1 scan. 1 failed. 1 had a result" in press(widget, widget.batch.folder_button)
    assert (home / f"s 10-{ending}.tif").read_text() == "mine"
    made, image = nc.read(home / f"s 2-{ending}.tif"), scan_of(bars())
    assert (made.spacing, made.unit) == ((5, 5), "nanometer")
    expected = nc.segment(image) if name == "Segment" else nc.diffuse(image, "denoise")
    np.testing.assert_allclose(made.data, expected, atol=0.05)
    if name == "Segment":
        choose_file(monkeypatch, "report.html")
        press(widget, widget.report_button)
        assert Page(Path("report.html")).after("Material") == f"{expected.mean():.3f}"


@pytest.mark.parametrize("task", ["measure", "trace", "segment"])
def test_the_copied_code_and_command_repeat_the_run(viewer, dock, scans, run, task):
    viewer.open(scans / "s 10.tif", plugin="napari-coherence")
    widget = dock("Segment" if task == "segment" else "Measure")
    widget.input.spacing.setText("3, 2 mm")
    widget.input.blur.setText("6, 4")
    if task == "measure":
        viewer.add_points([[40, 50]], name="centre", scale=(1, 1), units="um")
        widget.frame_fold.axis.setCurrentText("centre")
        widget.material.enter((90, np.inf))
        widget.blocks.setText("48, all")
        widget.morphometry.setChecked(True)
    elif task == "trace":
        widget.branches.setChecked(True)
        widget.min_length.setText("20")
    else:
        widget.more.setValue(-0.5)
    made = run(widget)

    widget.record.python_button.click()
    exec(QGuiApplication.clipboard().text(), names := {"viewer": viewer})
    widget.record.command_button.click()
    words = shlex.split(QGuiApplication.clipboard().text())
    assert main(words[1:]) == 0
    if task == "segment":
        assert np.array_equal(viewer.layers[-1].data, made[0].data)
        assert np.array_equal(nc.read(words[3]).data, made[0].data)
        return
    table, saved = widget.survey.table, pd.read_csv(words[3])
    assert ("start" in table) == (task == "trace")
    pd.testing.assert_frame_equal(names["found"].table, table)
    pd.testing.assert_frame_equal(saved, table[list(saved)], check_dtype=False, atol=1e-3)


def test_the_table_has_the_useful_columns_in_view_with_units_and_seconds(viewer, dock, run, qtbot):
    series = np.stack([scan_of(bars(angle=30, period=96))] * 2)
    viewer.add_image(series, name="a long name " * 4, scale=(1.5, 2, 2), units=("min", "um", "um"))
    widget = dock("Measure")
    for is_traced, columns in (
        (False, ["time s", "azimuth clockwise", "alignment", "volume fraction"]),
        (True, ["time s", "length µm", "diameter µm", "tortuosity"]),
    ):
        widget.single.setChecked(is_traced)
        run(widget)
        qtbot.wait(50)
        cells = shown(widget)
        assert list(cells)[1:5] == columns
        assert sum(map(widget.table.columnWidth, range(5))) <= widget.table.viewport().width()
        assert cells["time s"] == ["0.00", "90.0"]
    assert cells["name"] == ["fibre 1", "fibre 2"]
    assert "fiber" not in cells


def test_units_that_differ_between_runs_stand_in_the_cells(viewer, dock, run):
    widget = dock("Measure")
    widget.single.setChecked(True)
    for unit in "um", "mm":
        viewer.add_image(1.0 * bars(period=96), units=unit)
        run(widget)
    assert shown(widget)["diameter"] == ["5.00 µm", "5.00 mm"]


def test_the_azimuth_is_told_as_fiji_would_have_it(viewer, dock, run):
    viewer.add_image(scan_of(bars(angle=68)))
    run(widget := dock("Measure"))
    told = re.search("Azimuth: (.*)° clockwise, or (.*)° in Fiji", widget.results.summary.text())
    assert list(map(float, told.groups())) == pytest.approx([68, 112], abs=0.5)


def test_when_no_fibres_are_traced_the_last_lines_and_rows_go(viewer, dock, run):
    other, image = (viewer.add_image(scan_of(bars()), name=name) for name in "ab")
    widget = dock("Measure")
    widget.single.setChecked(True)
    for layer in other, image:
        widget.input.layer.choose(layer)
        run(widget)
    widget.min_length.setText("500")
    run(widget)
    assert "Traced 0 fibres" in widget.status.text()
    assert widget.table.rows.layer.tolist() == ["a"] * 4
    assert image not in map(widget.scene.source_of, viewer.layers)
    assert other in map(widget.scene.source_of, viewer.layers)


def test_a_painted_mask_is_reported_as_it_is_now(viewer, dock, run, press, scans, monkeypatch):
    image, widget = viewer.add_image(scan_of(bars())), dock("Segment")
    run(widget)
    image.name = "renamed"
    mask = run(widget)[-1]
    mask.data_setitem(np.nonzero(np.indices((96, 96))[0] < 48), 0)
    choose_file(monkeypatch, "report.html")
    press(widget, widget.report_button)
    page = Page(Path("report.html"))
    assert page.after("Material") == f"{mask.data.mean():.3f}" == "0.104"
    assert "The mask was then corrected by painting." in page.text


def test_scans_of_one_name_stay_apart(dock, scans, press, monkeypatch):
    nc.write(nc.read(scans / "s 2.tif"), scans / "s 2.npy.tif")
    (other := Path("other").absolute()).mkdir()
    np.save(other / "s 2.npy", scan_of(bars()))
    iio.imwrite(other / "s 2.png", bars().astype("uint8"))
    shutil.copy(scans / "s 2.tif", other)
    widget = dock("Segment")
    for number, folder in enumerate([scans, other]):
        (home := Path(f"results {number}")).mkdir()
        choose_folders(monkeypatch, folder, home)
        assert "Ran on 3 scans." in press(widget, widget.batch.folder_button)
        assert len(list(home.iterdir())) == 3
    choose_file(monkeypatch, "report.html")
    press(widget, widget.report_button)
    assert "Report of 6 scans" in Page(Path("report.html")).text


def test_a_folder_does_not_take_the_open_images_regions_or_axes(viewer, dock, press):
    viewer.add_image(np.stack([scan_of(bars())] * 3))
    regions, widget = viewer.add_labels(np.ones((3, 96, 96), int), name="cells"), dock("Measure")
    widget.labels.choose(regions)
    widget.input.roles[0].setCurrentText("time")
    assert press(widget, widget.batch.folder_button).endswith("image: cells, the choice of axes.")


def test_a_records_shells_wait_for_their_axis(viewer, dock, scans):
    main(["measure", "scans/s 2.tif", "first.csv", "--around", "9,9", "--shells", "30", "--quiet"])
    widget = dock("Measure")
    widget.frame_fold.surface.choose("the specimen")
    widget.record.load(Path("first.csv"))
    assert "around belonged to its own scan" in widget.caution.note.text()
    viewer.add_image(scan_of(bars()), units="nm", scale=(1000, 1000))
    assert (widget.shells.text(), widget.frame_fold.surface.layer) == ("30000", None)


def test_the_copied_command_tells_what_it_cannot_repeat(viewer, dock, scans, press):
    nc.write(nc.read(scans / "s 2.tif"), "s.ome.zarr")
    nc.write(nc.Volume(bars().astype("uint8"), spacing=2, unit="µm"), "cells.ome.zarr")
    zarr.open_group(
        "s.ome.zarr/labels", attributes={"ome": {"version": "0.5", "labels": ["cells"]}}
    )
    shutil.move("cells.ome.zarr", "s.ome.zarr/labels/cells")
    image, cells = viewer.open("s.ome.zarr", plugin="napari-coherence")
    widget = dock("Measure")
    widget.labels.choose(cells)
    widget.frame.setCurrentIndex(1)
    assert "in place of LABELS" in (said := press(widget, widget.record.command_button))
    assert "angles will differ" not in said
    image.rotate = 30
    assert "Its angles will differ" in press(widget, widget.record.command_button)


def test_traced_lines_stay_selected_and_outlive_a_renamed_stand_in(viewer, dock, run):
    viewer.add_image(scan_of(rods()), name="rods")
    widget = dock("Measure")
    widget.single.setChecked(True)
    lines, sections = run(widget)
    assert viewer.layers.selection.active is lines
    sections.name = "mine"
    viewer.dims.ndisplay = 3
    assert [each.name for each in viewer.layers if each.visible] == ["traced 3-D"]
    assert sections in viewer.layers
