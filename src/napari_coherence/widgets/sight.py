"""What the viewer has in sight, for the previews that follow it."""

from collections.abc import Callable
from typing import Any

from napari.layers import Image, Layer

from ..layers.draw.canvas import camera_of, canvas_of
from ..layers.preview import Window, is_preview, window_in_sight
from ..layers.reading import LayerVolume
from .controls import Subscriptions


def view_of(viewer: Any) -> tuple[Any, Any, Any, Any]:
    """The arguments of `window_in_sight` that follow `point`."""
    camera = camera_of(viewer)
    extent = [pixels / camera.zoom for pixels in canvas_of(viewer).size]
    return viewer.dims.displayed, camera.center[-2:], extent, viewer.layers.units


def in_sight(viewer: Any, source: LayerVolume, along_time: bool = False) -> Window:
    if viewer.dims.ndisplay != 2:
        raise ValueError("The preview needs the 2-D view.")
    return window_in_sight(source, viewer.dims.point, *view_of(viewer), along_time)


def watch_view(viewer: Any, watching: Subscriptions, callback: Callable[..., object]) -> None:
    watching.add(viewer.dims, "point order ndisplay", callback)
    watching.add(camera_of(viewer), "center zoom", callback)
    watching.add(canvas_of(viewer), "size", callback)
    watching.add(viewer.layers, "reordered inserted", callback)


def keep_on_top(viewer: Any, preview: Layer | None) -> None:
    """Keep a preview above every image, which would hide it. Two do not compete."""
    layers = viewer.layers
    if preview is not None and preview in layers:
        place = layers.index(preview)
        above = list(layers)[place + 1 :]
        if any(isinstance(layer, Image) and not is_preview(layer) for layer in above):
            layers.move(place, len(layers))
