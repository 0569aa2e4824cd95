"""All presets side by side, on the part of the slice that is in sight."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QPushButton

from ..core import Progress
from ..diffusion.noise_planner import NoisePlanner
from ..diffusion.planner import Plan
from ..diffusion.presets import as_recipe
from ..layers.diffusion import guided
from ..layers.draw.canvas import camera_of, canvas_of
from ..layers.preview import Patch, Window, patch_of, preview_layer, show_patch, window_in_sight
from ..layers.reading import Guides, LayerVolume
from .controls import Form, Note, Subscriptions, set_tip
from .presets import DEFAULT, NAMES, title_of
from .runner import Runner
from .sight import view_of

_UNFILTERED = "Unfiltered"
_LINKED = "contrast_limits gamma colormap"
_FONT_SIZE = 8  # the longest title fits a tile on a small screen
_GRID: dict[str, Any] = {"enabled": True, "stride": 1, "shape": (2, 3), "spacing": 4}

_Plans = dict[str, Plan]


class Comparison(Form):
    """While its button is down, napari's grid has a tile for the image and one for each preset."""

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer = viewer
        self.runner = Runner(self)
        self.watching = Subscriptions()
        self.tiles: dict[str, Image] = {}
        self._source: LayerVolume | None = None
        self._guides = Guides()
        self._plans: dict[int, _Plans] = {}  # by time point
        self._undo: list[Callable[[], object]] = []
        self.switch = QPushButton("Compare all presets")
        self.switch.setCheckable(True)
        set_tip(self.switch, "Preview each preset on this slice, side by side. Press again to end.")
        self.note = Note()
        self.add(None, self.switch)
        self.add(None, self.note)
        self.switch.toggled.connect(self._switch)
        self.runner.failed.connect(self._fail)
        self.runner.compiling.connect(self.note.say)
        self.runner.progressed.connect(lambda done: self.note.say(f"Comparing… {done:.0%}"))

    def follow(self, source: LayerVolume | None, guides: Guides) -> None:
        """Compare on this from now on. What is shown of anything else goes."""
        if source is not self._source or guides != self._guides:
            self._source, self._guides, self._plans = source, guides, {}
            self.end()
        self.switch.setEnabled(source is not None)

    def end(self) -> None:
        self.switch.setChecked(False)

    def _switch(self, on: bool) -> None:
        self.switch.setText("End the comparison" if on else "Compare all presets")
        self.note.say("")
        if on:
            self._sight = view_of(self._viewer)
            self.watching.add(self._viewer.dims, "point", self._update)
            self.watching.add(self._viewer.dims, "order ndisplay", self._end_soon)
            self.watching.add(self._viewer.layers, "removed", self._end_soon)
            self._update()
            return
        self.watching.clear()
        self.runner.cancel()
        tiles, self.tiles = self.tiles, {}
        for tile in tiles.values():
            if tile in self._viewer.layers:
                self._viewer.layers.remove(tile)
        while self._undo:
            self._undo.pop()()

    def _end_soon(self, _event: object) -> None:
        """Not at once, as napari may be in the middle of removing several layers."""
        QTimer.singleShot(0, self.end)

    def _update(self, _event: object = None) -> None:
        if (source := self._source) is None:
            return
        try:
            if self._viewer.dims.ndisplay != 2:
                raise ValueError("Presets are compared in 2-D view.")
            window = window_in_sight(source, self._viewer.dims.point, *self._sight)
        except ValueError as error:
            self._fail(str(error))
            return
        plans = self._plans.setdefault(window.index, {})
        self.runner.start(partial(_filter, source, self._guides, plans, window), self._show)

    def _show(self, patches: dict[str, Patch]) -> None:
        viewer, source = self._viewer, self._source
        assert source is not None
        is_new = not self.tiles
        if is_new:
            selected = set(viewer.layers.selection)
            for layer in viewer.layers:
                self._set(layer, visible=False)
        for name, patch in {_UNFILTERED: patches[NAMES[0]], **patches}.items():
            if is_new:
                tile = self.tiles[name] = preview_layer(source, patch)
                tile.name = name if name == _UNFILTERED else title_of(name)
                tile.name_overlay.visible, tile.name_overlay.font_size = True, _FONT_SIZE
                viewer.add_layer(tile)
            show_patch(
                self.tiles[name], source, patch, "Before" if name == _UNFILTERED else "After"
            )
        if is_new:
            viewer.layers.selection = selected
            for layer in source.layer, *self.tiles.values():
                self.watching.add(layer, _LINKED, self._share_looks)
            camera, sides = camera_of(viewer), self._sight[2]
            self._set(camera, zoom=camera.zoom, center=camera.center)
            self._set(canvas_of(viewer).grid, **_GRID)
            extent = viewer.layers.get_extent([tile]).world[:, viewer.dims.displayed]
            sides = np.minimum(sides, 1.03 * np.ptp(extent, axis=0) + 1e-30)
            camera.center = tuple(extent.mean(axis=0))
            camera.zoom = np.min(np.divide(canvas_of(viewer).size, _GRID["shape"]) / sides)
        self.note.say("")

    def _share_looks(self, event: Any) -> None:
        """Give the image and every tile the setting that has changed in one of them."""
        assert self._source is not None
        value = getattr(event.source, event.type)
        for layer in self._source.layer, *self.tiles.values():
            if getattr(layer, event.type) != value:
                setattr(layer, event.type, value)

    def _set(self, owner: Any, **values: Any) -> None:
        """Set attributes until the comparison ends."""
        for name, value in values.items():
            self._undo.append(partial(setattr, owner, name, getattr(owner, name)))
            setattr(owner, name, value)

    def _fail(self, message: str) -> None:
        self.end()
        self.note.complain(message)


def _filter(
    source: LayerVolume, guides: Guides, plans: _Plans, window: Window, progress: Progress
) -> dict[str, Patch]:
    """The window under each preset. `plans` keeps their automatic values for other slices."""
    plain = informed = NoisePlanner(source.series.scan(window.index))
    if guides:
        informed = NoisePlanner(guided(source, source.guides(**guides)).scan(window.index))
    patches = {}
    for number, name in enumerate(NAMES):
        share = progress.share(number, len(NAMES))
        if name not in plans:
            recipe = as_recipe(None if name == DEFAULT else name)
            planner = informed if recipe.follows_noise else plain
            plans[name] = planner.settle(recipe, share.part(0, 0.5))
        patches[name] = patch_of(source, plans[name], window, share.part(0.5, 1))
    return patches
