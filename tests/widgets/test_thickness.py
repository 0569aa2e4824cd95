"""Thickness in the Segment widget."""

import numpy as np
import pandas as pd
import pytest

import napari_coherence as nc
from napari_coherence import layers
from tests.morphometry.test_columns import scanned
from tests.widgets.conftest import choose_file

IMAGE = scanned((16, 40, 44))


@pytest.fixture
def mapped(qtbot):
    def press(widget):
        widget.thickness.map_button.click()
        assert not widget.thickness.map_button.isEnabled()
        qtbot.waitUntil(lambda: not widget.runner.busy, timeout=60_000)
        assert widget.status.text().startswith("Done")
        return widget.viewer.layers[-1]

    return press


def test_the_material_is_mapped_as_it_is_set_or_painted(
    viewer, dock, run, mapped, monkeypatch, tmp_path
):
    scan = viewer.add_image(IMAGE, name="scan", scale=(2, 1, 1), units="um")
    widget = dock("Segment")
    widget.more.setValue(0.5)
    widget.thickness.phase.setCurrentText("pore size")
    pores = mapped(widget)
    np.testing.assert_array_equal(
        pores.data, layers.thickness_layer(scan, pores=True, more=0.5).data
    )
    assert (widget.input.layer.layer, widget.saving.layer.layer) == (scan, pores)
    choose_file(monkeypatch, tmp_path / "bars.csv")
    widget.thickness.save_button.click()
    bars = pd.read_csv(tmp_path / "bars.csv")
    assert (bars.quantity[0], bars.voxels.sum()) == ("Pore size (µm)", np.sum(pores.data > 0))

    (labels,) = run(widget)
    labels.data[:, :20] = 0
    widget.thickness.labels.setCurrentText(labels.name)
    widget.thickness.phase.setCurrentText("thickness")
    made = mapped(widget)
    np.testing.assert_array_equal(made.data, nc.thickness(labels.data, spacing=(2, 1, 1)))
    assert [layer for layer in viewer.layers if layer.visible] == [scan, made]


def test_labels_need_no_image(viewer, dock, mapped):
    viewer.add_labels(IMAGE > 0.5, name="bone")
    widget = dock("Segment")
    widget.thickness.labels.setCurrentText("bone")
    np.testing.assert_array_equal(mapped(widget).data, nc.thickness(IMAGE > 0.5))
    assert not widget.thickness.picture.pixmap().isNull()


def test_the_measure_widget_adds_the_numbers_of_a_bone_study(viewer, dock, run):
    viewer.add_image(1.0 * (np.indices((40, 60))[0] % 20 < 5), scale=(2, 2))
    widget = dock("Measure")
    widget.morphometry.setChecked(True)
    run(widget)
    assert widget.table.rows.columns[1] == "thickness"
    assert widget.table.rows.separation[0] > widget.table.rows.thickness[0] >= 10
