"""What a layer's colours mean, written on the canvas with napari's text overlays."""

from contextlib import suppress
from typing import Any

import numpy as np
from napari.layers import Layer

from .canvas import canvas_of
from .colors import direction_colors, paler

#: The key in a layer's metadata for the legend's "title", and for what the colours show: a
#: "feature" of lines, or directions in so many "dimensions".
LEGEND = "napari-coherence legend"

_KEYS: dict[int, dict[str, tuple[int, ...]]] = {
    2: {"along x": (0, 1), "45°": (1, 1), "along y": (1, 0), "−45°": (-1, 1)},
    3: {"along x": (0, 0, 1), "along y": (0, 1, 0), "along z": (1, 0, 0)},
}
_LINES = 5


def of_directions(eigenvector: str | int, ndim: int) -> dict[str, Any]:
    """The metadata of a layer in the colours of `direction_colors`."""
    title = eigenvector if isinstance(eigenvector, str) else f"eigenvector {eigenvector}"
    return {LEGEND: {"title": title, "dimensions": ndim}}


def of_values(title: str, feature: str | None = None) -> dict[str, Any]:
    """The metadata of a layer with a colour bar."""
    return {LEGEND: {"title": title, "feature": feature}}


def write_legend(viewer: Any, layer: Layer | None) -> None:
    """Explain `layer` in the canvas's corner, or nothing."""
    lines: list[tuple[str, Any]] = []
    if layer is not None:
        legend = layer.metadata[LEGEND]
        lines = [(legend["title"], None)]
        for text, vector in _KEYS.get(legend.get("dimensions"), {}).items():
            color = direction_colors(np.array(vector, float))
            lines.append((f"{text} ■", paler(color)))
    # Overlays are not yet a stable part of napari, so a change there costs only the legend.
    with suppress(ImportError, AttributeError, TypeError, ValueError):
        _write(canvas_of(viewer), lines)


def _write(canvas: Any, lines: list[tuple[str, Any]]) -> None:
    from napari.components.overlays import TextOverlay

    overlays = canvas.overlays
    for number in range(_LINES):
        name = f"coherence_legend_{number}"
        if number < len(lines):
            if name not in overlays:
                canvas.overlay_tiling.top_right = "vertical"
                overlays[name] = TextOverlay(position="top_right", font_size=10, box_color="black")
            overlays[name].text, overlays[name].color = lines[number]
        if name in overlays:
            overlays[name].visible = number < len(lines)
