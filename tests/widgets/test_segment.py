"""The Segment widget, and the material, the specimen and the warnings in all widgets."""

import threading

import numpy as np
import pandas as pd
import pytest
from napari.layers import Labels
from qtpy.QtCore import Qt
from qtpy.QtGui import QGuiApplication

import napari_coherence as nc
from napari_coherence import layers
from napari_coherence._warnings import redirected, warn
from napari_coherence.estimate.doubts import Doubt, warn_of
from napari_coherence.layers.placement import Placement
from tests.layers.phantoms import bars
from tests.widgets.conftest import choose_file

IMAGE = bars()[0] * np.linspace(0.8, 1, 12, dtype=np.float32)[:, None, None]
LEFT = np.indices(IMAGE.shape)[2] < 40


@pytest.fixture
def scan(viewer):
    return viewer.add_image(IMAGE, name="scan", scale=(2, 1, 1), translate=(4, 5, 6), units="um")


@pytest.fixture
def calm(qtbot):
    def wait(widget):
        qtbot.wait(20)
        qtbot.waitUntil(lambda: not widget.preview.busy, timeout=60_000)
        return widget

    return wait


@pytest.fixture
def finders(monkeypatch):
    """The specimen is the left part. These are the threads that have looked for it."""
    threads = set()
    monkeypatch.setattr(
        "napari_coherence.estimate.specimen.specimen_in",
        lambda _: threads.add(threading.current_thread()) or LEFT,
    )
    return threads


def assert_outlines(widget, image, expected):
    """Each point of the preview, in the world, is marked if the image's voxel there is."""
    preview = widget.preview.layer
    points = np.indices(preview.data.shape).reshape(preview.ndim, -1).T
    world = Placement.of(preview).to_world(points)
    voxels = np.rint(Placement.of(image).to_voxels(world)).astype(int)
    np.testing.assert_array_equal(preview.data.ravel() > 0, expected[*voxels.T])
    assert (len(np.unique(preview.data)), preview.visible) == (3, True)
    dims = widget.viewer.dims
    for axis in dims.not_displayed:
        assert world[:, axis] == pytest.approx(dims.point[axis])


def test_the_outline_follows_the_sliders_and_is_what_run_gives(
    viewer, scan, dock, calm, run, surveys
):
    widget = calm(dock("Segment"))
    assert_outlines(widget, scan, layers.material_layer(scan).data)
    usual = widget.preview.plot.histogram.low
    widget.more.setValue(0.8)
    expected = layers.material_layer(scan, more=0.8).data
    for order, step in ((0, 1, 2), 2), ((2, 1, 0), 30), ((0, 1, 2), 9):
        viewer.dims.order = order
        calm(widget)
        viewer.dims.set_current_step(order[0], step)
        assert_outlines(calm(widget), scan, expected)
        assert viewer.dims.nsteps[order[0]] == IMAGE.shape[order[0]]
    assert 0 < widget.preview.plot.histogram.low < usual < 1
    assert viewer.layers.selection.active is scan

    (found,) = run(widget)
    np.testing.assert_array_equal(found.data, expected)
    assert list(viewer.layers) == [scan, found]
    assert f"{expected.mean():.1%}" in widget.status.text()
    assert surveys.count("structure") == 1
    widget.more.setValue(0)
    assert_outlines(calm(widget), scan, layers.material_layer(scan).data)
    assert not found.visible
    widget.preview.switch.click()
    assert found.visible


def test_grey_values_in_a_series(viewer, dock, calm, run):
    series = np.rint(100 * np.array([IMAGE, IMAGE[:, ::-1]])).astype(np.int16)
    image = viewer.add_image(series)
    widget = dock("Segment")
    widget.material.kind.setCurrentText("grey values")
    assert 30 < widget.material.value()[0] < 60
    assert widget.more.isHidden()
    widget.material.low.setText("")
    widget.material.high.setText("40")
    for time in 1, 0:
        viewer.dims.set_current_step(0, time)
        assert_outlines(calm(widget), image, series <= 40)
    shown = widget.preview.plot.histogram
    assert (shown.title, shown.low, shown.high) == ("Grey value", -np.inf, 40)
    assert shown.edges[shown.counts.argmax()] == pytest.approx(0, abs=3)
    assert not widget.preview.plot.grab().isNull()

    for text, cause in ("dark", "must be a number"), ("50", "from low to high"):
        widget.material.low.setText(text)
        assert cause in calm(widget).status.text()
        assert list(viewer.layers) == [image]
        assert not run(widget)
    widget.material.low.setText("-5")
    assert not widget.status.text()
    np.testing.assert_array_equal(run(widget)[0].data, (series >= -5) & (series <= 40))


@pytest.mark.parametrize("how", ["untick", "3-D view", "delete it", "delete the image", "close"])
def test_the_preview_goes_away(viewer, scan, dock, calm, qtbot, how):
    widget = calm(dock("Segment"))
    preview = widget.preview.layer
    {
        "untick": widget.preview.switch.click,
        "3-D view": lambda: setattr(viewer.dims, "ndisplay", 3),
        "delete it": viewer.layers.pop,
        "delete the image": lambda: viewer.layers.remove(scan),
        "close": lambda: viewer.window.remove_dock_widget(widget),
    }[how]()
    qtbot.wait(100)
    assert preview not in viewer.layers
    assert set(viewer.layers) <= {scan}


def test_the_preview_rests_behind_another_tab(viewer, scan, dock, calm, qtbot):
    widget = calm(dock("Segment"))
    dock("Measure")
    qtbot.waitUntil(lambda: list(viewer.layers) == [scan])
    widget.parent().raise_()
    qtbot.waitUntil(lambda: len(viewer.layers) == 2)


def test_the_layer_is_painted_saved_and_measured(viewer, scan, dock, run, tmp_path, monkeypatch):
    viewer.add_labels(LEFT, name="regions", scale=scan.scale, units="um")
    measure, widget = dock("Measure"), dock("Segment")
    (found,) = run(widget)
    found.data_setitem(np.nonzero(LEFT), 0)
    measure.material.kind.setCurrentText("a mask")
    assert measure.material.value() is found
    run(measure)
    assert measure.survey.table.volume_fraction[0] == pytest.approx(found.data.mean())

    choose_file(monkeypatch, tmp_path / "mask.tif")
    widget.saving.button.click()
    run(widget)  # which only waits, as the saving has disabled it
    (back,) = viewer.open(tmp_path / "mask.tif", plugin="napari-coherence")
    assert isinstance(back, Labels)
    assert Placement.of(back).is_like(Placement.of(scan))
    np.testing.assert_array_equal(back.data, found.data)


@pytest.mark.parametrize("name", ["Orientation", "Measure"])
def test_the_others_show_their_material(viewer, scan, dock, qtbot, name):
    widget = dock(name)

    def show():
        widget.show_button.click()
        qtbot.waitUntil(lambda: not widget.runner.busy, timeout=60_000)
        return viewer.layers[-1].data

    np.testing.assert_array_equal(show(), nc.segment(IMAGE, spacing=(2, 1, 1)))
    assert "This is" not in widget.status.text()
    if name == "Measure":
        widget.labels.setCurrentText("scan material")
    else:
        widget.min_contrast.value = 0.3
    show()
    assert ("each region's" if name == "Measure" else "Least contrast") in widget.status.text()
    widget.material.kind.setCurrentText("grey values")
    widget.material.low.setText("0.3")
    np.testing.assert_array_equal(show(), IMAGE >= 0.3)
    assert "This is" not in widget.status.text()


def test_the_blur_is_checked_and_handed_on(scan, dock, run, monkeypatch):
    given, real = [], layers.measure_layer
    monkeypatch.setattr(layers, "measure_layer", lambda *a, **k: given.append(k) or real(*a, **k))
    widget = dock("Measure")
    for text, cause in ("wide", "Blur must be"), ("1, 2", "blur"), ("500", "wider than the image"):
        widget.input.blur.setText(text)
        run(widget)
        assert widget.status.is_error
        assert cause in widget.status.text()
    for text in "3, 1, 1", "none", "":
        widget.input.blur.setText(text)
        run(widget)
    assert [each.get("blur", "auto") for each in given] == [(3, 1, 1), None, "auto"]


@pytest.mark.parametrize("name", ["Diffusion", "Segment", "Orientation", "Measure"])
def test_the_specimen_is_found_off_the_gui_thread(scan, dock, calm, run, finders, name):
    widget = dock(name)
    widget.input.mask.setCurrentText("the specimen")
    if name == "Diffusion":
        widget.preset.setCurrentText("default")
        calm(widget).viewer.reset_view()
        widget.preview.switch.setChecked(True)
        np.testing.assert_array_equal(calm(widget).preview.layer.data[0, :, 40:], IMAGE[5, :, 40:])
        widget.command_button.click()
        assert "--mask specimen" in QGuiApplication.clipboard().text()
    elif name == "Segment":
        assert_outlines(calm(widget), scan, layers.material_layer(scan, mask=LEFT).data)
    made = run(widget)
    assert widget.status.text().startswith("Done")
    if name == "Measure":
        assert widget.survey.table.voxels[0] == LEFT.sum()
        widget.table.selectRow(0)
    elif name == "Diffusion":
        np.testing.assert_array_equal(made[0].data[~LEFT], IMAGE[~LEFT])
    else:
        assert np.nan_to_num(made[0].data)[LEFT].any()
        assert not np.nan_to_num(made[0].data)[~LEFT].any()
    assert finders
    assert threading.main_thread() not in finders


def test_a_warning_of_air_offers_the_specimen(scan, dock, run, qtbot, finders, monkeypatch):
    def in_air(*given, real=layers.measure_layer, **settings):
        if "mask" not in settings:
            warn_of(Doubt.AIR, "the image")
        return real(*given, **settings)

    monkeypatch.setattr(layers, "measure_layer", in_air)
    widget = dock("Measure")
    run(widget)
    assert "specimen" in widget.caution.note.text()
    assert widget.caution.remedy.isVisibleTo(widget)
    widget.caution.remedy.click()
    qtbot.waitUntil(lambda: not widget.runner.busy, timeout=60_000)
    assert widget.table.rows.voxels.tolist() == [IMAGE.size, LEFT.sum()]
    assert widget.input.mask.currentText() == "the specimen"
    assert not widget.caution.remedy.isVisibleTo(widget)


def test_warnings_of_the_preview_and_of_the_tracer_are_shown(viewer, dock, calm, run):
    viewer.add_image(np.random.default_rng(0).normal(size=(64, 64)))
    widget = calm(dock("Segment"))
    assert "cannot be told from noise" in widget.caution.note.text()
    assert not widget.caution.remedy.isVisibleTo(widget)
    assert not widget.preview.plot.grab().isNull()
    widget = dock("Measure")
    widget.single.setChecked(True)
    for _ in range(2):  # Python shows a warning only once
        run(widget)
        assert "No fibres were found" in widget.caution.note.text()
    viewer.add_image(IMAGE)
    assert widget.caution.isHidden()


def test_another_threads_warnings_are_not_taken():
    heard, other = [], threading.Thread(target=warn, args=["theirs"])

    def both():
        with redirected(heard.append):
            warn("ours")
            other.start()
            other.join()
        warn("later")

    with pytest.warns(UserWarning, match="theirs|later") as said:
        both()
    assert [str(each) for each in heard] == ["ours"]
    assert [str(each.message) for each in said] == ["theirs", "later"]


def test_a_row_keeps_the_words_of_its_warning(viewer, scan, dock, run, monkeypatch, tmp_path):
    words = iter(["=first <b>doubt", "second doubt"])

    def doubted(*given, real=layers.measure_layer, **settings):
        found = real(*given, **settings)
        found.table["warning"], found.table.attrs["warnings"] = [0, 4], {4: next(words)}
        return found

    monkeypatch.setattr(layers, "measure_layer", doubted)
    widget = dock("Measure")
    widget.blocks.setText("6, all, all")
    run(widget)
    run(widget)
    names = [widget.table.model().index(row, 0) for row in range(4)]
    assert [name.data().startswith("⚠") for name in names] == [False, True] * 2
    assert [bool(name.data(Qt.ItemDataRole.BackgroundRole)) for name in names] == [False, True] * 2
    assert "first &lt;b&gt;doubt" in names[1].data(Qt.ItemDataRole.ToolTipRole)
    for row, text in (3, "Second doubt."), (2, ""):
        widget.table.selectRow(row)
        assert widget.results.row_warning.text() == text

    widget.results.copy_button.click()
    assert "\t'=first <b>doubt" in QGuiApplication.clipboard().text()
    choose_file(monkeypatch, tmp_path / "table.csv")
    widget.results.csv_button.click()
    saved = pd.read_csv(tmp_path / "table.csv", keep_default_na=False)
    assert saved.warning_text.tolist() == ["", "'=first <b>doubt", "", "second doubt"]
    assert saved.name[1] == "scan, block 1"
