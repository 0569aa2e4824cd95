"""The preview in the real widget, from a change to the drawn picture. It needs a screen."""

import time
from functools import partial

import napari
import numpy as np
from qtpy.QtTest import QTest

import napari_coherence as nc
from napari_coherence.diffusion.presets import PRESETS
from napari_coherence.layers.draw.canvas import camera_of, canvas_of

from .report import publish, table
from .timing import volume

SIDE, VIEW = 512, 256


def after(change, viewer, preview, waits=True):
    """The seconds until the first picture is drawn, and until the exact one is there."""
    before, start = preview.layer.data, time.perf_counter()
    change()
    while preview.layer.data is before:
        QTest.qWait(1)
    viewer.window._qt_viewer.canvas.native.repaint()
    first = time.perf_counter() - start
    while waits and preview.busy:
        QTest.qWait(1)
    return first, time.perf_counter() - start


def row(name, viewer, widget, source):
    preview, sigma = widget.preview, widget.form.editors["sigma"]
    timed = partial(after, viewer=viewer, preview=preview)
    chosen = timed(partial(widget.preset.setCurrentText, name))
    corner = np.rint(preview.layer.data_to_world([0, 0, 0])).astype(int)
    box = tuple(map(slice, corner, corner + preview.layer.data.shape))
    full = nc.diffuse(source.data, widget.recipe())
    error = np.abs(preview.layer.data - full[box]).max() / np.ptp(full)
    del full
    stronger = [timed(partial(widget.strength.setValue, value)) for value in (1.1, 0.9, 1)]
    usual = sigma.text()
    rescaled = [timed(partial(sigma.setText, text)) for text in ("1.1", "1.2", usual)]
    hasty = []  # each of these comes while the last one is being worked on
    for text in "1.3", "1.4", "1.6", usual:
        hasty.append(timed(partial(sigma.setText, text), waits=text == usual))
        QTest.qWait(150)
    firsts = [first for first, _ in (chosen, *stronger, *rescaled, *hasty)]
    times = *np.percentile(firsts, [50, 100]), *np.median([stronger, rescaled], axis=1)[:, 1]
    title = "published CED" if name == "default" else f"`{name}`"
    return title, *(f"{seconds:.2f} s" for seconds in times), f"{error:.2%}"


def main():
    for name in None, *PRESETS:  # compile
        nc.diffuse(volume(64), name)
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    source = viewer.add_image(volume(SIDE))
    widget = viewer.window.add_plugin_dock_widget("napari-coherence", "Diffusion")[1]
    widget.preset.setCurrentText("edges")
    QTest.qWait(300)
    camera_of(viewer).zoom = max(canvas_of(viewer).size) / VIEW
    widget.preview.switch.setChecked(True)
    while widget.preview.busy:
        QTest.qWait(50)
    rows = [row(name, viewer, widget, source) for name in ("default", *PRESETS)]
    header = "Preset", "First picture", "Its slowest", "Exact, after strength", "After σ", "Error"
    publish("performance.md", "preview", table(header, rows))
    viewer.close()


if __name__ == "__main__":
    main()
