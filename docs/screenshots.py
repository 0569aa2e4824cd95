"""Redraw the pictures of the viewer, from generated data. It needs a screen of 1366×768 or more."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import napari
import numpy as np
from PIL import Image
from qtpy.QtTest import QTest
from scipy import ndimage

from benchmarks.rods import rods
from benchmarks.trees import tree
from benchmarks.wound import wall
from napari_coherence import layers, report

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


def filtered_fibres(viewer):
    viewer.open_sample("napari-coherence", "fibers")[0].name = "scan"
    widget = dock(viewer, "Diffusion")
    widget.preset.setCurrentText("fibers")
    run(widget)
    viewer.window.remove_dock_widget(widget)


def look_from_above(viewer):
    viewer.dims.ndisplay = 3
    settle()
    viewer.scene.camera.set_view_direction((1, -0.9, 0.2), up_direction=(-1, 0, 0))
    viewer.fit_to_view()


def compare(viewer):
    viewer.open_sample("napari-coherence", "ridges")
    widget = dock(viewer, "Diffusion")
    settle()
    widget.comparison.switch.click()
    settle(lambda: widget.comparison.runner.busy)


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


def segment(viewer):
    image = rods("planar", 2.5, 0.07, shape=(48, 128, 128)).image
    viewer.add_image(image + np.linspace(0, 0.8, 128), name="mat", units="µm")  # in uneven light
    widget = dock(viewer, "Segment")
    settle()
    viewer.reset_view()
    settle(lambda: widget.preview.busy)


def vectors(viewer):
    filtered_fibres(viewer)
    run(dock(viewer, "Orientation"))
    viewer.reset_view()


def streamlines(viewer):
    filtered_fibres(viewer)
    widget = dock(viewer, "Orientation")
    for name, box in widget.wanted.items():
        box.setChecked(name == "Streamlines")
    run(widget)
    look_from_above(viewer)
    viewer.scene.camera.zoom *= 1.15


def fibers(viewer):
    viewer.add_image(rods("planar", 2.5, 0.07, shape=(48, 128, 128)).image, name="mat", units="µm")
    widget = dock(viewer, "Measure")
    widget.single.setChecked(True)
    widget.color_by.setCurrentText("length")
    run(widget)
    look_from_above(viewer)


def network(viewer):
    viewer.add_image(tree(1, (144, 144, 192)).image(), name="vessels", units="µm")
    widget = dock(viewer, "Measure")
    widget.single.setChecked(True)
    widget.branches.setChecked(True)
    widget.color_by.setCurrentText("diameter")
    run(widget)
    look_from_above(viewer)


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
    widget.table.selectRow(1)
    viewer.reset_view()


def frame(viewer):
    heart = wall(lambda d: -60 - 5 * d, (56, 42), 24, 128, axis=(0, 0, 1), noise=0.05)
    viewer.add_labels(heart.mask, name="wall", units="mm", visible=False)
    viewer.add_points(heart.around, name="axis", units="mm", size=3)
    viewer.add_image(heart.image, name="heart", units="mm")
    widget = dock(viewer, "Measure")
    widget.frame_fold.expand(animate=False)
    widget.frame_fold.axis.setCurrentText("axis")
    widget.frame_fold.surface.setCurrentText("wall")
    widget.side.setCurrentText("inside")
    widget.shells.setText("4")
    run(widget)
    widget.color_button.click()
    settle(lambda: widget.runner.busy)
    widget.results.tabs.setCurrentIndex(1)
    viewer.dims.set_point(0, 64)
    settle()
    widget.ensureWidgetVisible(widget.shells)
    viewer.reset_view()


def thickness(viewer):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(48, 128, 128)), 4)
    foam = field / field.std() > np.linspace(1.3, 0.3, 128)  # denser towards the right
    viewer.add_image(ndimage.gaussian_filter(1.0 * foam, 0.8), name="foam", units="µm")
    widget = dock(viewer, "Segment")
    widget.thickness.expand(animate=False)
    settle(lambda: widget.preview.busy)
    widget.thickness.map_button.click()
    settle(lambda: widget.runner.busy)
    look_from_above(viewer)


def report_page():
    """This one is drawn by Chromium."""
    image = rods("planar", 2.5, 0.07, shape=(64, 128, 128)).image
    found = layers.measure_layer(napari.layers.Image(image, name="mat", units="µm"))
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--hide-scrollbars"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    with tempfile.TemporaryDirectory() as folder:
        report.save_html(found, page := Path(folder, "report.html"))
        flags += [f"--user-data-dir={folder}", f"--screenshot={IMAGES / 'report.png'}"]
        command = ["chromium", *flags, "--window-size=1100,1330", page.as_uri()]
        subprocess.run(command, check=True, capture_output=True)


def main():
    IMAGES.mkdir(exist_ok=True)
    pictures = [compare, preview, segment, vectors, streamlines, measure, fibers, network]
    pictures += [frame, thickness]
    for arrange in [each for each in pictures if each.__name__ in sys.argv or not sys.argv[1:]]:
        viewer = napari.Viewer()
        viewer.window.resize(1366, 768)
        arrange(viewer)
        settle()
        pixels = viewer.screenshot(canvas_only=False, flash=False)[..., :3]
        Image.fromarray(pixels).save(IMAGES / f"{arrange.__name__}.png", optimize=True)
        viewer.close()
    if "report" in sys.argv or not sys.argv[1:]:
        report_page()


if __name__ == "__main__":
    main()
