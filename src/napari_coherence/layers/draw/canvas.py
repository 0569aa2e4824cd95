"""The viewer's camera and canvas, which napari 0.9 has in other places than 0.7 and 0.8."""

from types import SimpleNamespace
from typing import Any


def camera_of(viewer: Any) -> Any:
    return getattr(viewer, "scene", viewer).camera


def canvas_of(viewer: Any) -> Any:
    """What has the `size`, the `grid` and the `overlays`."""
    if hasattr(viewer, "canvas"):
        return viewer.canvas
    model = getattr(viewer, "__wrapped__", viewer)  # a plugin's proxy warns of private names
    return SimpleNamespace(
        size=model._canvas_size,
        grid=model.grid,
        overlays=model._overlays,
        overlay_tiling=SimpleNamespace(),
        events=SimpleNamespace(),
    )
