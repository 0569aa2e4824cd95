"""Redraw the pictures of the viewer, from generated data. It needs a screen of 1366×768 or more."""

from pathlib import Path

import napari
import numpy as np
from PIL import Image
from qtpy.QtTest import QTest

from napari_coherence.widgets import demo

IMAGES = Path(__file__).parent / "images"


def settle(is_busy=lambda: False):
    QTest.qWait(100)
    while is_busy():
        QTest.qWait(50)
    QTest.qWait(400)


def run(widget):
    widget.run_button.click()
    settle(lambda: widget.runner.busy)


def dock(viewer, name):
    return viewer.window.add_plugin_dock_widget("napari-coherence", name)[1]


def whole_plugin(viewer):
    demo.show(viewer, *demo.demo_layers())


def preview(viewer):
    viewer.open_sample("napari-coherence", "membranes")
    shapes = viewer.add_shapes(
        [[[4, 60], [123, 123]]], name="rectangle", units="nm", scale=(1.5, 1.5)
    )
    shapes.visible = False
    viewer.layers.selection.active = viewer.layers[0]
    widget = dock(viewer, "Diffusion")
    widget.preset.setCurrentText("sheets")
    widget.input.mask.setCurrentText("rectangle")
    widget.settings_fold.expand(animate=False)
    settle()
    viewer.reset_view()
    widget.preview.switch.setChecked(True)
    settle(lambda: widget.preview.busy)


def streamlines(viewer):
    (fibres,) = viewer.open_sample("napari-coherence", "fibers")
    widget = dock(viewer, "Orientation")
    for name, box in widget.wanted.items():
        box.setChecked(name == "Streamlines")
    widget.seed_count.value = 150
    run(widget)
    fibres.visible = False
    viewer.dims.ndisplay = 3
    viewer.scene.camera.set_view_direction((1, -0.9, 0.2), up_direction=(-1, 0, 0))
    viewer.fit_to_view()


def measure(viewer):
    viewer.theme = "light"
    (fibres,) = viewer.open_sample("napari-coherence", "fibers")
    _, y, x = np.indices(fibres.data.shape) - 80
    ring = np.where(abs(y) > abs(x), 2, 3) * (np.hypot(y, x) > 30) * (np.hypot(y, x) < 76)
    regions = np.where(np.hypot(y, x) < 20, 1, ring).astype(np.uint8)
    viewer.add_labels(regions, name="regions", scale=fibres.scale, units="µm", opacity=0.3)
    widget = dock(viewer, "Measure")
    widget.labels.setCurrentText("regions")
    run(widget)
    viewer.reset_view()


def main():
    IMAGES.mkdir(exist_ok=True)
    scenes = {
        "viewer": whole_plugin,
        "preview": preview,
        "streamlines": streamlines,
        "measure": measure,
    }
    for name, arrange in scenes.items():
        viewer = napari.Viewer()
        viewer.window.resize(1366, 768)
        arrange(viewer)
        settle()
        pixels = viewer.screenshot(canvas_only=False, flash=False)[..., :3]
        Image.fromarray(pixels).save(IMAGES / f"{name}.png", optimize=True)
        viewer.close()


if __name__ == "__main__":
    main()
