"""From a file to a layer that is ready to run on, and back to a file."""

import numpy as np
import pytest
import tifffile
from napari.layers import Labels
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

from napari_coherence import io
from napari_coherence.layers.draw.canvas import camera_of
from napari_coherence.widgets import opening
from tests.io.helpers import noise
from tests.widgets.conftest import choose_file

PLUGIN = "napari-coherence"


def canvas(viewer):
    return viewer.screenshot(flash=False)[..., :3].astype(float)


def test_a_typed_voxel_size_leaves_the_same_picture_in_view(viewer, quick_dock, run, qtbot):
    image = viewer.add_image(noise((9, 12, 12)), translate=(599, 200, 200), blending="additive")
    widget = quick_dock()
    (result,) = run(widget)
    qtbot.wait(50)
    viewer.dims.set_current_step(0, 6)
    camera_of(viewer).zoom *= 2
    before = canvas(viewer)
    for text, sides in ("19.5 um", [19.5] * 3), ("300, 100, 100 nm", [300, 100, 100]):
        widget.input.spacing.setText(text)
        widget.input.spacing.editingFinished.emit()
        assert image.scale == pytest.approx(sides)
        assert result.scale == pytest.approx(sides)
        assert viewer.dims.current_step[0] == 6
        assert np.abs(canvas(viewer) - before).mean() < 0.02 * before.mean()


@pytest.mark.filterwarnings("ignore:Inconsistent units")
def test_one_click_puts_a_mask_on_its_image(viewer, dock, tmp_path):
    image = viewer.add_image(noise((5, 12, 12)), scale=(0.4, 0.2, 0.2), units="um")
    offer = (widget := dock("Diffusion")).input.mask_offer
    viewer.add_image(noise((5, 12, 12), seed=1))
    assert offer.isHidden()
    viewer.layers.pop()

    mask = 255 * (np.indices((5, 12, 12))[2] > 5)
    for dtype in "uint8", "float32", "int32":  # napari opens the last as Labels
        tifffile.imwrite(path := tmp_path / f"{dtype}.tif", mask.astype(dtype))
        viewer.open(path, plugin="napari")
        assert not offer.isHidden()
        offer.click()
        labels = viewer.layers[-1]
        assert isinstance(labels, Labels)
        assert (labels.name, labels.source.path) == (dtype, str(path))
        assert (labels.scale.tolist(), labels.units) == ([0.4, 0.2, 0.2], image.units)
        np.testing.assert_array_equal(labels.data, mask)
        assert widget.input.layer.layer is image
        assert offer.isHidden()
    assert len(viewer.layers) == 4


def test_of_several_images_the_first_is_shown_and_chosen(viewer, dock, qtbot, tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for name, shape in ("xz", (2, 8, 1, 9)), ("stack", (2, 5, 30, 30)):
            file.write(noise(shape), metadata={"Name": name, "axes": "CZYX"})
    early = dock("Diffusion")
    layers = viewer.open(tmp_path / "a.ome.tif", plugin=PLUGIN)
    late = dock("Orientation")
    assert [layer.visible for layer in layers] == [True, True, False, False]
    assert early.input.layer.layer is late.input.layer.layer is layers[1]
    qtbot.wait(50)
    assert viewer.layers.selection.active is layers[1]
    assert viewer.dims.displayed == (0, 2)
    assert canvas(viewer).any(axis=-1).mean() > 0.4

    viewer.layers.selection.active = layers[3]
    qtbot.wait(20)
    assert early.input.layer.layer is viewer.layers.selection.active is layers[3]


def test_channels_that_are_filtered_together_are_saved_together(
    viewer, quick_dock, run, qtbot, tmp_path, monkeypatch
):
    scan = io.Volume(noise((2, 5, 12, 12)), "czyx", (2, 1, 1), "um", channels=("actin", "DNA"))
    io.write(scan, tmp_path / "cell.tif")
    viewer.open(tmp_path / "cell.tif", plugin=PLUGIN)
    widget = quick_dock()
    assert widget.input.channels.isVisibleTo(widget)
    widget.input.channels.item(0).setCheckState(Qt.CheckState.Checked)
    second, first = run(widget)
    assert widget.saving.button.text() == "Save 2 channels…"
    choose_file(monkeypatch, path := tmp_path / "both.tif")
    widget.saving.button.click()
    qtbot.waitUntil(lambda: not widget.runner.busy, timeout=60_000)
    with tifffile.TiffFile(path) as file:
        assert (file.is_imagej, file.series[0].axes) == (True, "ZCYX")
    saved = io.read(path)
    assert (saved.spacing, saved.channels) == ((2, 1, 1), ("actin", "DNA"))
    assert saved.metadata["recipe_channels"] == ["DNA", "actin"]
    np.testing.assert_array_equal(saved.data, [first.data, second.data])

    viewer.layers.remove(second)
    assert widget.saving.button.text() == "Save…"
    viewer.layers.remove(viewer.layers[0])
    viewer.layers.remove(first)
    assert not widget.input.channels.isVisibleTo(widget)


def test_an_empty_viewer_offers_to_open_a_file_or_a_folder(
    viewer, dock, qtbot, tmp_path, monkeypatch
):
    monkeypatch.setattr(opening, "update_open_history", lambda name: None)
    widget, other = dock("Diffusion"), dock("Segment")

    def press(button, path):
        choose_file(monkeypatch, path)
        monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(path))
        button.click()
        qtbot.waitUntil(lambda: not widget.runner.busy, timeout=60_000)

    press(widget.opening.folder_button, tmp_path)
    assert widget.status.is_error
    assert "holds no TIFF" in widget.status.text()
    for button, name in (
        (widget.opening.file_button, "a.tif"),
        (widget.opening.folder_button, "a.zarr"),
    ):
        assert not widget.opening.isHidden()
        assert not other.opening.isHidden()
        io.write(io.Volume(noise((5, 6, 7)), spacing=(3, 2, 2), unit="nm"), tmp_path / name)
        press(button, tmp_path / name)
        (layer,) = viewer.layers
        assert (layer.scale.tolist(), layer.source.path) == ([3, 2, 2], str(tmp_path / name))
        assert widget.input.layer.layer is layer
        assert widget.opening.isHidden()
        assert other.opening.isHidden()
        assert not widget.status.text()
        viewer.layers.clear()
