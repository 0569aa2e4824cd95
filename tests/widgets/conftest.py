import threading

import pytest
from napari.layers import Image
from qtpy.QtCore import QThreadPool
from qtpy.QtWidgets import QFileDialog

from tests.layers.phantoms import bundle, noisy


@pytest.fixture
def viewer(qtbot):
    """A real window, the size of a small laptop's screen. No thread of ours may outlive it."""
    import napari

    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    yield viewer
    viewer.close()
    qtbot.waitUntil(lambda: not our_threads(), timeout=60_000)


@pytest.fixture
def dock(viewer):
    """Open one of the plugin's widgets the way napari's menus do."""
    return lambda name: viewer.window.add_plugin_dock_widget("napari-coherence", name)[1]


@pytest.fixture
def quick_dock(dock):
    """Open the Diffusion widget on plain CED, for tests that are not about `denoise`'s search."""

    def open_it():
        widget = dock("Diffusion")
        widget.preset.setCurrentText("default")
        return widget

    return open_it


@pytest.fixture
def run(qtbot):
    """Press Run, wait, and return the new layers."""

    def press(widget):
        before = list(widget.viewer.layers)
        widget.run_button.click()
        qtbot.waitUntil(lambda: not widget.runner.busy, timeout=120_000)
        return [layer for layer in widget.viewer.layers if layer not in before]

    return press


@pytest.fixture
def fibres(viewer):
    data = noisy(bundle((20, 48, 56), (1, 2, 3), (2, 1, 1)))
    return viewer.add_layer(Image(data, name="fibres", scale=(1, 0.5, 0.5), units="um"))


def our_threads():
    """How many are at work: our own, and napari's workers."""
    own = [each for each in threading.enumerate() if each.name.startswith("napari-coherence")]
    return len(own) + QThreadPool.globalInstance().activeThreadCount()


def choose_file(monkeypatch, path):
    """Answer the file dialogs, which would otherwise wait for a person."""
    monkeypatch.setattr(QFileDialog, "exec", lambda dialog: 1)
    monkeypatch.setattr(QFileDialog, "selectedFiles", lambda dialog: [str(path)])
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(path), ""))
