"""Tracing in the Measure widget, and correcting its result."""

import numpy as np
import pandas as pd
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

from tests.widgets.conftest import choose_file


@pytest.fixture
def traced(viewer, dock, run):
    """The widget after a run on two crosses."""
    z, y, x = np.indices((20, 48, 80))
    solid = (np.hypot(z - 10, y - 14) < 4) | (np.hypot(z - 10, x % 45 - 20) < 2.5)
    viewer.add_image(1.0 * solid, name="grid", scale=(2, 2, 2), units="µm")
    widget = dock("Measure")
    widget.single.setChecked(True)
    widget.branches.setChecked(True)
    run(widget)
    return widget


def test_a_network_is_drawn_with_its_junctions_and_summed_up(viewer, traced):
    assert "Traced 7 segments" in traced.status.text()
    assert "2 junctions, 1 piece, 0 loops. Total length 352\xa0µm" in traced.results.summary.text()
    viewer.dims.ndisplay = 3
    shown = [layer.name for layer in viewer.layers if layer.visible]
    assert shown == ["network 3-D", "network junctions"]


def test_deleted_rows_leave_the_table_the_viewer_and_the_labels(viewer, traced, qtbot):
    names = [layer.name for layer in viewer.layers]
    for _ in range(2):
        traced.table.selectRow(0)
        qtbot.keyClick(traced.table, Qt.Key.Key_Delete)
    assert [layer.name for layer in viewer.layers] == names
    kept = [3, 4, 5, 6, 7]
    assert traced.table.rows.id.tolist() == traced.survey.table.id.tolist() == kept
    assert sorted(set(viewer.layers["grid network"].features.id)) == kept
    assert len(viewer.layers["network junctions"].data) == len(traced.survey.junctions) < 2
    traced.labels_button.click()
    qtbot.waitUntil(lambda: not traced.runner.busy, timeout=60_000)
    assert np.unique(viewer.layers["grid fiber labels"].data).tolist() == [0, *kept]
    traced.table.selectAll()
    traced.delete_button.click()
    assert "Deleted 5 rows" in traced.status.text()
    assert "grid network" not in viewer.layers


def test_the_summary_the_junctions_and_the_lines_are_saved(traced, tmp_path, monkeypatch):
    def save(name, word):
        def kind(dialog):
            return next(each for each in dialog.nameFilters() if word in each)

        choose_file(monkeypatch, tmp_path / name)
        monkeypatch.setattr(QFileDialog, "selectedNameFilter", kind)
        traced.results.csv_button.click()
        return tmp_path / name

    assert pd.read_csv(save("a.csv", "summary")).junctions.tolist() == [2]
    assert pd.read_csv(save("b.csv", "junctions")).degree.tolist() == [4, 4]
    assert len(pd.read_csv(save("c.csv", "CSV"))) == 7
    assert np.loadtxt(save("d.swc", "CSV")).shape[1] == 7
