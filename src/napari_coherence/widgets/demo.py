"""A first look: a sample, filtered, with its vectors and its coherence."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from napari.layers import Image, Vectors

from .. import layers, report, samples
from ..layers.draw.canvas import canvas_of
from ..layers.draw.lines import keeping_colors

_PRESET = "fibers"
_OPEN_QT = "from qtpy.QtWidgets import QApplication; QApplication([])"


def main(picture: Path = Path("demo.png")) -> None:
    """Open the demo in napari; where no window can open, draw it into `picture`."""
    print("Filtering a sample. The first run ever also compiles the filter…", flush=True)
    made = demo_layers()
    if (obstacle := _why_no_window()) is None:
        import napari

        show(napari.Viewer(title="napari-coherence"), *made)
        napari.run()
    else:
        report.save_figure(draw(*made), picture)
        print(f"{obstacle}, so the result is in {picture}")


def demo_layers() -> tuple[Image, Image, Image, Vectors]:
    """The noisy sample, its filtered layer, and that one's coherence and vectors."""
    data, options, _ = samples.fibers().layer_data()
    noisy = Image(data, **options)
    filtered = layers.diffuse_layer(noisy, _PRESET)
    coherence = layers.coherence_layer(filtered)
    vectors = layers.vector_layer(filtered, max_vectors=40_000)
    coherence.opacity = vectors.edge_width = 1  # each is seen alone, and small
    return noisy, filtered, coherence, vectors


def show(viewer: Any, noisy: Image, filtered: Image, coherence: Image, vectors: Vectors) -> Any:
    """Lay the four out side by side, and return the open widget."""
    viewer.add_layer(noisy)
    _, widget = viewer.window.add_plugin_dock_widget("napari-coherence", "Diffusion")
    for layer in (filtered, coherence, vectors):
        with keeping_colors(layer):
            viewer.add_layer(layer)
    viewer.layers.selection.active = noisy
    widget.preset.setCurrentText(_PRESET)
    canvas_of(viewer).grid.enabled = True
    viewer.reset_view()
    return widget


def draw(noisy: Image, filtered: Image, coherence: Image, vectors: Vectors) -> Figure:
    """The middle slice of each, side by side."""
    middle = len(noisy.data) // 2
    figure = Figure(figsize=(8, 2.25), layout="constrained")
    panels = figure.subplots(1, 4)
    shown = {"before": noisy, "after": filtered, "vectors": filtered, "coherence": coherence}
    for axes, (title, layer) in zip(panels, shown.items(), strict=True):
        low, high = layer.contrast_limits
        axes.imshow(layer.data[middle], cmap=layer.colormap.name, vmin=low, vmax=high)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    here = vectors.data[:, 0, 0] == middle
    ends = np.cumsum(vectors.data[here], axis=1)[:, :, :0:-1]
    lines = LineCollection(list(ends), colors=vectors.edge_color[here], linewidths=0.7)
    panels[2].add_collection(lines, autolim=False)
    panels[2].images[0].set_clim(vmax=2 * filtered.contrast_limits[1])
    return figure


def _why_no_window() -> str | None:
    has_server = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if sys.platform not in ("win32", "darwin") and not has_server:
        return "There is no display"
    if os.environ.get("QT_QPA_PLATFORM") in ("offscreen", "minimal"):
        return "Qt is set to draw off screen"
    # Qt aborts the process where it cannot reach the display, so another process finds out.
    if subprocess.run([sys.executable, "-c", _OPEN_QT], capture_output=True).returncode:
        return 'Qt cannot open a window (pip install "napari-coherence[all]" brings Qt)'
    return None
