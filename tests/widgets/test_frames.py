"""An axis and a surface in the Measure and Orientation widgets."""

import numpy as np
import pytest

from benchmarks import wound
from napari_coherence.layers.draw.frame import AXIS, SHELL, SURFACE

IMAGE, SPACING, MASK, AROUND = wound.wall(35, (30, 30), 12, 72, axis=(0, 0, 1), spacing=(2, 1, 1))


@pytest.fixture
def tube(viewer):
    image = viewer.add_image(IMAGE, name="tube", scale=SPACING, units="mm")
    viewer.add_points(AROUND, name="axis", scale=SPACING, units="mm")
    viewer.add_labels(MASK, name="wall", scale=SPACING, units="mm")
    viewer.layers.selection.active = image
    return image


def press(qtbot, widget, button):
    button.click()
    qtbot.waitUntil(lambda: not widget.runner.busy, timeout=60_000)


def test_shells_get_rows_a_figure_a_mark_and_colours(viewer, tube, dock, run, qtbot):
    widget = dock("Measure")
    assert not widget.shells.isEnabled()
    widget.frame_fold.axis.choose(viewer.layers["axis"])
    widget.shells.setText("6")
    (frame,) = run(widget)
    rows = widget.table.rows
    assert list(rows)[:2] == ["name", "helix_angle"]
    assert rows.name[3] == "tube, shell 3"
    assert rows.helix_angle[3] == pytest.approx(35, abs=2)
    assert widget.results.figure_choice.currentText() == "Shell profile of tube"
    assert widget.input.layer.layer is tube
    radius = np.hypot(*np.indices((72, 72)) - 35.5)
    assert radius[frame.data[9] == AXIS].max() < 2.1
    assert np.abs((radius[frame.data[9] == SHELL] + 3) % 6 - 3).max() < 0.61

    widget.table.selectRow(3)
    assert np.array_equal(widget.results.highlight.data[9], (radius >= 18) & (radius < 24))
    press(qtbot, widget, widget.color_button)
    assert viewer.layers["tube helix_angle"].data[9, 36, 56] == pytest.approx(rows.helix_angle[3])
    run(widget)
    assert [layer.name for layer in viewer.layers].count("tube frame") == 1
    assert frame not in viewer.layers


def test_the_frame_is_shown_before_a_run_and_mistakes_are_named(viewer, tube, dock, run, qtbot):
    widget = dock("Measure")
    press(qtbot, widget, widget.frame_fold.show_button)
    assert widget.status.text() == "Choose an axis or a surface first."
    widget.frame_fold.surface.choose(viewer.layers["wall"])
    widget.frame_fold.axis.choose(viewer.layers["axis"])
    press(qtbot, widget, widget.frame_fold.show_button)
    radius = np.hypot(*np.indices((72, 72)) - 35.5)[viewer.layers["tube frame"].data[9] == SURFACE]
    assert set(radius.round()) == {29, 30, 31}  # the wall's outer side alone
    viewer.layers["axis"].data = AROUND[[0, 0]]
    run(widget)
    assert "are the same" in widget.status.text()


def test_the_plane_of_a_figure_can_be_chosen(tube, dock, run):
    widget = dock("Measure")
    run(widget)
    results = widget.results
    assert not widget.color_button.isVisibleTo(results.tabs.widget(0))
    before = results.picture.pixmap().toImage()
    results.plane.setCurrentText("z–y")
    assert results.picture.pixmap().toImage() != before
    assert "x at the centre" in results.current.figure("Pole figure").axes[0].get_title()


def test_an_axis_gives_the_map_of_the_helix_angle(viewer, tube, dock, run):
    widget = dock("Orientation")
    for box in widget.wanted.values():
        box.setChecked(False)
    widget.frame_fold.axis.choose(viewer.layers["axis"])
    angles, frame = run(widget)
    assert (angles.name, frame.name) == ("tube helix angle", "tube frame")
    assert np.nanmedian(angles.data) == pytest.approx(35, abs=2)
    assert angles.visible
    viewer.layers.remove("axis")
    assert widget.reference.currentText() == "mean"
