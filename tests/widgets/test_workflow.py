"""Comparing results, picturing them, and taking them out of the viewer."""

import io
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pandas as pd
import pytest
import zarr
from napari.layers import Vectors
from qtpy.QtCore import Qt
from qtpy.QtGui import QGuiApplication
from qtpy.QtWidgets import QFileDialog

from napari_coherence import diffuse, read
from napari_coherence.layers.draw.canvas import camera_of, canvas_of
from napari_coherence.layers.files import get_reader
from napari_coherence.widgets.presets import title_of
from tests.layers.phantoms import bundle, noisy
from tests.versions import HAS_RGB_VOLUMES
from tests.widgets.conftest import choose_file


@pytest.fixture
def save(qtbot, monkeypatch):
    def press(widget, path):
        choose_file(monkeypatch, path)
        widget.saving.button.click()
        qtbot.waitUntil(lambda: not widget.runner.busy, timeout=60_000)
        return path

    return press


def tick_only(widget, *names):
    for name, box in widget.wanted.items():
        box.setChecked(name in names)


def test_pictures_lie_on_the_material_and_can_be_saved(viewer, dock, run, save, tmp_path):
    viewer.window.resize(800, 500)
    z, y, x = np.indices((32, 32, 32))
    distance = np.minimum(np.hypot(y - 16, x - 6), np.hypot(z - 16, x - 26))  # along z, and along y
    source = viewer.add_image(noisy(distance < 3.5, 0.05), name="rods/1.5", scale=(2, 2, 2))
    widget = dock("Orientation")
    tick_only(widget, "Vectors", "Angle to")
    angles, vectors = run(widget)
    assert distance[*vectors.data[:, 0].astype(int).T].max() < 4.5
    assert distance[np.isfinite(angles.data)].max() < 4.5
    assert angles.colorbar.visible

    table = pd.read_csv(save(widget, tmp_path / "vectors.csv"))
    assert set(table.x) == set(2 * vectors.data[:, 0, 2])
    assert vectors.save(str(tmp_path / "vectors.vtk"))
    viewer.add_labels((x > 9).astype(np.uint8), name="rods_1.5", scale=(2, 2, 2))
    viewer.add_points([[1, 2, 3]])
    first, second = (viewer.layers.save(str(tmp_path / "all")) for _ in range(2))
    records = [f"{path}.json" for path in (*first, *second) if "vectors" in Path(path).name]
    assert len({*first, *second}) == 2 * 5
    assert set(map(str, (tmp_path / "all").iterdir())) == {*first, *second, *records}
    for layer, path in zip(viewer.layers, first, strict=True):
        if path.endswith(".tif"):
            assert read(path, warn=False).spacing == (2, 2, 2)
            np.testing.assert_array_equal(read(path, warn=False).data, layer.data)
    for layer in viewer.layers[-2:]:
        layer.visible = False

    tick_only(widget, "Colours")
    run(widget)
    viewer.dims.ndisplay = 3
    for side, nearer in (1, 2), (-1, 1):
        camera_of(viewer).set_view_direction((0, 0, side), up_direction=(-1, 0, 0))
        camera_of(viewer).center, camera_of(viewer).zoom = (32, 32, 32), 2
        picture = viewer.screenshot(flash=False)[..., :3].astype(int)
        row, column = np.array(picture.shape[:2]) // 2
        crossing = picture[row, column]
        assert crossing[nearer] > 2 * np.delete(crossing, nearer).max() * HAS_RGB_VOLUMES

    source.data = noisy(np.cos(z / 2), 0.05)
    tick_only(widget, "Streamlines", "Vectors")
    assert not run(widget)
    assert "Show the normal" in widget.caution.note.text()
    widget.eigenvector.setCurrentText("normal")
    tick_only(widget, "Vectors")
    assert [layer.visible for layer in run(widget)] == [False, True, True]
    viewer.dims.ndisplay = 2
    assert isinstance(viewer.layers.selection.active, Vectors)


def test_results_are_compared_and_saved(viewer, dock, run, save, qtbot, tmp_path):
    image = np.rint(40 + 60 * noisy(bundle((48, 48), (0, 1)), 0.05)).astype(np.uint8)
    looks = {"blending": "additive", "contrast_limits": (0, 255)}
    source = viewer.add_image(image, name="a", scale=(0.5, 0.5), units="µm", **looks)
    widget, other = dock("Diffusion"), dock("Orientation")

    widget.comparison.switch.click()
    qtbot.waitUntil(lambda: not widget.comparison.runner.busy, timeout=120_000)
    tiles = {layer.name: layer.data for layer in viewer.layers if layer.visible}
    assert list(tiles) == ["Unfiltered", *map(widget.preset.itemText, range(5))]
    assert canvas_of(viewer).grid.shape == (2, 3)
    for name in "denoise", "fibers", "edges":
        np.testing.assert_allclose(tiles[title_of(name)], diffuse(image, name), atol=0.6)
    widget.preview.switch.setChecked(True)
    assert (source.visible, canvas_of(viewer).grid.enabled) == (True, False)
    qtbot.waitUntil(lambda: not widget.preview.busy, timeout=120_000)
    viewer.layers.move(0, 2)
    qtbot.waitUntil(lambda: list(viewer.layers) == [source, widget.preview.layer])

    widget.preview.switch.setChecked(False)
    for preset, strength, name in ("edges", 1, "a edges"), ("fibers", 0.5, "a fibers 50%"):
        widget.preset.setCurrentText(preset)
        widget.strength.setValue(strength)
        (result,) = run(widget)
        assert [layer.name for layer in viewer.layers if layer.visible] == [name]
    assert viewer.screenshot(flash=False)[..., 0].max() == pytest.approx(result.data.max(), abs=2)
    assert (widget.input.layer.layer, other.input.layer.layer) == (source, result)

    widget.saving.type.setCurrentText("as the source (uint8)")
    back = read(save(widget, tmp_path / "a.tif"))
    assert (back.spacing, back.unit, back.data.dtype) == ((0.5, 0.5), "micrometer", np.uint8)
    assert back.metadata["recipe"] == result.metadata["recipe"].to_dict()
    np.testing.assert_array_equal(back.data, np.rint(result.data))
    (opened,) = viewer.open(tmp_path / "a.tif", plugin="napari-coherence")
    assert widget.input.layer.layer is other.input.layer.layer is opened
    save(widget, tmp_path / "a.tif")
    assert "would replace the input" in widget.status.text()

    photo = np.stack([image, image.T, image], axis=-1)
    viewer.add_image(photo, units="µm")
    widget.dtype.setCurrentText("as the source")
    (result,) = run(widget)
    result.save(str(tmp_path / "photo.png"))
    expected = diffuse(photo, "fibers", strength=0.5, channel_axis=-1)
    np.testing.assert_allclose(iio.imread(tmp_path / "photo.png"), expected, atol=0.51)


def test_rows_are_named_kept_copied_and_shown(viewer, dock, run, qtbot, monkeypatch, tmp_path):
    y, x = np.indices((64, 96))
    widget = dock("Measure")
    results, table = widget.results, widget.table
    viewer.add_image(np.cos(y / 2), name="=control")
    run(widget)
    treated = viewer.add_image(np.where(x < 48, np.cos(x / 2), np.cos((y - x) / 2)), name="treated")
    ellipses = [[[30, 22], [24, 14]], [[30, 72], [20, 16]], [[30, 26], [8, 8]]]
    viewer.add_shapes(np.array(ellipses), shape_type="ellipse", name="drawn")
    widget.labels.setCurrentText("drawn")
    run(widget)

    table.selectAll()
    qtbot.keyClick(table, Qt.Key.Key_C, Qt.KeyboardModifier.ControlModifier)
    pasted = pd.read_csv(io.StringIO(QGuiApplication.clipboard().text()), sep="\t")
    assert pasted.name.tolist() == ["'=control", *(f"treated, shape {k}" for k in (1, 2, 3))]
    assert pasted.azimuth.abs().tolist() == pytest.approx([0, 90, 45, 90], abs=1)
    areas = np.pi * np.prod(ellipses, axis=2)[:, 1]
    for ((row, column), (height, width)), count in zip(ellipses, pasted.voxels[1:], strict=True):
        radius = np.hypot((y - row) / height, (x - column) / width)
        assert np.sum(radius < 0.999) <= count <= np.sum(radius <= 1)

    def picked(row):
        table.clearSelection()
        table.selectRow(row)
        return np.argwhere(results.highlight.data) + results.highlight.translate

    assert len(marked := picked(2)) == pasted.voxels[2]
    assert marked.mean(axis=0) == pytest.approx((30, 72), abs=0.2)
    choose_file(monkeypatch, tmp_path / "histogram.csv")
    results.figure_button.click()
    bars = pd.read_csv(tmp_path / "histogram.csv").set_index("from").share
    assert (bars.sum(), bars[42.5]) == pytest.approx((1, areas[1] / areas.sum()), abs=0.05)

    widget.labels.setCurrentIndex(0)
    widget.blocks.setText("32")
    run(widget)
    assert table.rows.name.iloc[-1] == "treated (2), block 1-2"
    assert picked(9)[[0, -1]].tolist() == [[32, 64], [63, 95]]
    viewer.layers.remove(treated)
    qtbot.waitUntil(lambda: results.highlight is None)
    assert len(table.rows) == 10
    results.clear_button.click()
    assert results.isHidden()


def test_files_without_an_image_are_left_to_other_readers(tmp_path):
    (tmp_path / "linker.map").write_text("Memory map\n" * 200)
    np.save(tmp_path / "list.npy", np.arange(5))
    zarr.open_group(tmp_path / "empty.zarr", mode="w")
    zarr.open_group(tmp_path / "table.zarr", mode="w").create_array("x", data=np.arange(5))
    assert [get_reader(str(path)) for path in tmp_path.iterdir()] == [None] * 4
    (tmp_path / "cut.npy").write_bytes((tmp_path / "list.npy").read_bytes()[:20])
    with pytest.raises(ValueError, match="cannot read"):
        get_reader(str(tmp_path / "cut.npy"))(str(tmp_path / "cut.npy"))


def test_the_manual_makes_napari_remember_the_reader(viewer, tmp_path, monkeypatch):
    from napari.errors import MultipleReaderError
    from napari.settings import get_settings

    iio.imwrite(tmp_path / "a.png", np.zeros((8, 8), np.uint8))
    monkeypatch.setattr(get_settings().plugins, "extension2reader", {})
    with pytest.raises(MultipleReaderError):
        viewer.open(tmp_path / "a.png", plugin=None)
    manual = (Path(__file__).parents[2] / "docs" / "files.md").read_text(encoding="utf-8")
    assert "Remember this choice" in manual
    get_settings().plugins.extension2reader = {"*.png": "napari-coherence"}
    (layer,) = viewer.open(tmp_path / "a.png", plugin=None)
    assert layer.source.reader_plugin == "napari-coherence"


def test_the_save_dialog_offers_ome_zarr_0_4(viewer, dock, run, save, tmp_path, monkeypatch):
    def older(dialog):
        (kind,) = (each for each in dialog.nameFilters() if "0.4" in each)
        return kind

    viewer.add_image(noisy(bundle((32, 32), (0, 1)), 0.05))
    tick_only(widget := dock("Orientation"), "Coherence")
    (result,) = run(widget)
    monkeypatch.setattr(QFileDialog, "selectedNameFilter", older)
    assert zarr.open_group(save(widget, tmp_path / "a.zarr")).metadata.zarr_format == 2
    np.testing.assert_array_equal(read(tmp_path / "a.zarr", warn=False).data, result.data)
