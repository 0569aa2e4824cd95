"""What a layer's colours mean, written on the canvas with napari's text overlays."""

from contextlib import suppress
from typing import Any

import numpy as np
from napari.layers import Layer

from ..._typing import Array
from ..placement import Placement
from .canvas import camera_of, canvas_of
from .colors import direction_colors, paler

#: The key in a layer's metadata for the legend's "title", and for what the colours show: a
#: "feature" of lines, or directions in so many "dimensions". Where they show azimuths, "plane" has
#: the layer's axes of y and x.
LEGEND = "napari-coherence legend"

_KEYS: dict[int, dict[str, tuple[int, ...]]] = {
    2: {"along x": (0, 1), "45°": (1, 1), "along y": (1, 0), "−45°": (-1, 1)},
    3: {"along x": (0, 0, 1), "along y": (0, 1, 0), "along z": (1, 0, 0)},
}
_ARROWS = "→↘↓↗"  # at steps of 45°, clockwise
_LINES = 6


def of_directions(eigenvector: str | int, space: list[int]) -> dict[str, Any]:
    """The metadata of a layer in the colours of `direction_colors`, along its axes of `space`."""
    title = eigenvector if isinstance(eigenvector, str) else f"eigenvector {eigenvector}"
    plane = space if len(space) == 2 else None
    return {LEGEND: {"title": title, "dimensions": len(space), "plane": plane}}


def of_values(title: str, feature: str | None = None) -> dict[str, Any]:
    """The metadata of a layer with a colour bar."""
    return {LEGEND: {"title": title, "feature": feature}}


def write_legend(viewer: Any, layer: Layer | None) -> None:
    """Explain `layer` in the canvas's corner, or nothing."""
    lines: list[tuple[str, Any]] = []
    if layer is not None:
        legend = layer.metadata[LEGEND]
        lines, steps = [(legend["title"], None)], _steps_on_screen(viewer, layer)
        for text, vector in _KEYS.get(legend.get("dimensions"), {}).items():
            color, arrow = direction_colors(np.array(vector, float)), ""
            if steps is not None and all(vector):
                arrow = " " + _ARROWS[round(np.arctan2(*steps @ vector) / (np.pi / 4)) % 4]
            lines.append((f"{text}{arrow} ■", paler(color)))
        if steps is not None:  # usually y points down, so this is the opposite of Fiji's angles
            sense = "clockwise" if np.linalg.det(steps) > 0 else "anticlockwise"
            lines.append((f"{sense} from x", None))
    # Overlays are not yet a stable part of napari, so a change there costs only the legend.
    with suppress(ImportError, AttributeError, TypeError, ValueError):
        _write(canvas_of(viewer), lines)


def _steps_on_screen(viewer: Any, layer: Layer) -> Array | None:
    """How far down and right y and x point, as columns. None unless azimuths are seen face on."""
    plane = layer.metadata[LEGEND].get("plane")
    shown = [axis - viewer.dims.ndim + layer.ndim for axis in viewer.dims.displayed]
    if plane is None or sorted(shown) != sorted(plane):
        return None
    steps = Placement.of(layer).linear[np.ix_(shown, plane)]
    vertical, horizontal = map(str, camera_of(viewer).orientation2d)
    signs = [[1 if vertical == "down" else -1], [1 if horizontal == "right" else -1]]
    return steps / np.linalg.norm(steps, axis=0) * signs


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
