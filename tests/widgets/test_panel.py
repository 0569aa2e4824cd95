"""What holds for all widgets, and for runs that are interrupted."""

import threading

import dask.array as da
import numpy as np
import pytest
from npe2 import PluginManifest
from qtpy import QtWidgets as qt

from napari_coherence.widgets.controls import Fold
from tests.widgets.conftest import our_threads

NAMES = ("Diffusion", "Segment", "Orientation", "Measure")
CONTROLS = (qt.QComboBox, qt.QPushButton, qt.QCheckBox, qt.QRadioButton, qt.QLineEdit, qt.QSlider)


def test_the_manifest_puts_each_widget_in_a_layers_menu():
    manifest = PluginManifest.from_distribution("napari-coherence")
    manifest.validate_imports()
    offers = manifest.contributions
    in_menus = {item.command for items in offers.menus.values() for item in items}
    assert {widget.display_name for widget in offers.widgets} == set(NAMES)
    assert {widget.command for widget in offers.widgets} == in_menus


@pytest.mark.parametrize("name", NAMES)
def test_it_fits_a_small_screen_and_explains_itself(viewer, fibres, dock, run, qtbot, name):
    fibres.name = "a very long name " * 20
    widget = dock(name)
    run(widget)
    for theme in ("light", "dark"):
        viewer.theme = theme
        qtbot.wait(50)
        assert widget.window().width() <= 1366
        assert widget.window().height() <= 768
        assert widget.verticalScrollBar().maximum() == 0
    for fold in widget.findChildren(Fold):
        fold.expand(animate=False)
    qtbot.wait(50)
    assert widget.window().height() <= 768
    assert widget.widget().width() <= widget.viewport().width()
    for control in widget.findChildren(qt.QWidget):
        assert not isinstance(control, CONTROLS) or control.toolTip()


def test_widgets_share_one_dock_as_tabs(dock, qtbot):
    widgets = []
    for name in NAMES:
        widgets.append(dock(name))
        qtbot.wait(50)
    assert len(widgets[0].window().tabifiedDockWidgets(widgets[0].parent())) == 3
    assert widgets[-1].visibleRegion().boundingRect().height() > 600


@pytest.fixture
def stuck(viewer, dock, qtbot):
    """A Diffusion widget in mid-run, and the event that its reading of the image waits for."""
    reading, go_on = threading.Event(), threading.Event()

    def block(values):
        if our_threads() and threading.current_thread() is not threading.main_thread():
            reading.set()
            go_on.wait(60)
        return values

    data = np.random.default_rng(0).random((8, 32, 32), np.float32)
    viewer.add_image(da.from_array(data).map_blocks(block, meta=data), cache=False)
    widget = dock("Diffusion")
    widget.run_button.click()
    qtbot.waitUntil(reading.is_set, timeout=60_000)
    yield widget, go_on
    go_on.set()


def test_pressing_run_twice_makes_one_layer(viewer, stuck, qtbot):
    widget, go_on = stuck
    widget.run_button.click()
    widget.run()
    go_on.set()
    qtbot.waitUntil(lambda: not our_threads() and not widget.runner.busy, timeout=120_000)
    assert len(viewer.layers) == 2


@pytest.mark.parametrize("how", ["cancel", "delete the layer", "close the dock", "close napari"])
def test_an_interrupted_run_leaves_nothing(viewer, stuck, qtbot, tmp_path, how, caplog):
    widget, go_on = stuck
    source = viewer.layers[0]
    {
        "cancel": widget.cancel_button.click,
        "delete the layer": viewer.layers.pop,
        "close the dock": lambda: viewer.window.remove_dock_widget(widget),
        "close napari": viewer.close,
    }[how]()
    assert not widget.runner.busy
    go_on.set()
    qtbot.waitUntil(lambda: not our_threads(), timeout=60_000)
    qtbot.wait(50)
    assert set(viewer.layers) <= {source}
    assert not list(tmp_path.glob("results/*"))
    assert not [record for record in caplog.records if record.levelname == "ERROR"]
