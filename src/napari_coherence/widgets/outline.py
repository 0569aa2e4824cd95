"""The live outline of the material: it follows the view and the settings, and keeps one layer."""

from functools import partial
from typing import Any

from napari.layers import Image, Layer
from qtpy.QtCore import QTimer, Signal
from qtpy.QtWidgets import QCheckBox

from .._typing import Array
from .._warnings import redirected
from ..core import Progress
from ..estimate.doubts import warn_of
from ..layers.material import MATERIAL_OF
from ..layers.outline import Outliner, outline_layer
from ..layers.placement import Placement
from ..layers.preview import Window
from ..layers.reading import LayerVolume
from .controls import Form, Note, Subscriptions
from .histogram import HistogramPlot
from .runner import Runner
from .sight import in_sight, keep_on_top, watch_view

_CALM_MILLISECONDS = 10


class OutlinePreview(Form):
    """Surveys a time point once, and then outlines whatever comes into sight."""

    warned = Signal(list)

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer = viewer
        self.layer: Image | None = None
        self.runner = Runner(self)
        self.watching = Subscriptions()
        self._source: LayerVolume | None = None
        self._material: Any = None
        self._more = 0.0
        self._index: int | None = None  # the time point that is surveyed, or on its way
        self._outliner: Outliner | None = None
        self._drawn: tuple[Window, float] | None = None  # shown, or on its way
        self._hidden: list[Layer] = []  # earlier materials, which have the outline's colour
        self._calm = QTimer(self)
        self._calm.setSingleShot(True)
        self._calm.setInterval(_CALM_MILLISECONDS)
        self._calm.timeout.connect(self._update)

        self.plot, self.switch, self.note = HistogramPlot(), QCheckBox("Preview"), Note()
        self.add(
            None,
            self.plot,
            "How many voxels have each value, on a square-root scale. The line is the threshold, "
            "and the coloured part is material.",
        )
        self.add(None, self.switch, "Outline the material on this slice, as you change things.")
        self.add(None, self.note)
        self.switch.toggled.connect(self._switch)
        self.runner.failed.connect(self._fail)
        self.runner.compiling.connect(self.note.say)
        self.runner.progressed.connect(self._show_progress)

    @property
    def busy(self) -> bool:
        """Whether what is shown is about to change."""
        return self._calm.isActive() or self.runner.busy

    def follow(self, source: LayerVolume | None, material: Any, more: float) -> None:
        """Preview this from now on; None is a layer or settings that cannot be used."""
        if source is not self._source or material != self._material:
            if source is not self._source:
                self.plot.plot(None)
            self._source, self._material = source, material
            self._forget()
        self._more = more
        self._update_soon()

    def _switch(self, on: bool) -> None:
        self.watching.clear()
        self._forget()
        if on:
            watch_view(self._viewer, self.watching, self._update_soon)
            self.watching.add(self._viewer.layers, "removed", self._layer_removed)
            self._update_soon()
        else:
            self._pause("")

    def _forget(self) -> None:
        self.runner.cancel()
        self._index = self._outliner = self._drawn = None

    def _update_soon(self, _event: object = None) -> None:
        if self.switch.isChecked() and not self._calm.isActive():
            self._calm.start()

    def _layer_removed(self, event: Any) -> None:
        if event.value is self.layer:
            self.layer = None
            self.switch.setChecked(False)

    def _update(self) -> None:
        if not self.switch.isChecked():
            return
        if self._source is None:
            self._pause("")
            self.warned.emit([])
            return
        try:
            window = in_sight(self._viewer, self._source)
        except ValueError as error:
            self._pause(str(error))
            return
        keep_on_top(self._viewer, self.layer)
        if window.index != self._index:
            self._forget()
            self._index = window.index
            self.warned.emit([])
            if self.layer is not None:
                self.layer.visible = False
            work = partial(_survey, self._source, self._material, window.index)
            self.runner.start(work, self._surveyed)
        elif self._outliner is not None:
            outliner = self._outliner.adjusted(self._more)
            self.plot.plot(outliner.histogram)
            # An outline that is on its way is let through, or a moving slider would show none.
            if not self.runner.busy and (window, self._more) != self._drawn:
                self._drawn = window, self._more
                self.runner.start(partial(outliner.outline, window), self._show)

    def _surveyed(self, found: tuple[Outliner, list[Warning]]) -> None:
        self._outliner, warnings = found
        self.warned.emit(warnings)
        self._update()

    def _show(self, outline: tuple[Array, Placement]) -> None:
        assert self._drawn is not None
        (picture, placement), layers = outline, self._viewer.layers
        is_clipped = self._drawn[0].clipped
        if self.layer is not None and self.layer.ndim != picture.ndim:
            self._remove_layer()
        if self.layer is None:
            selected = set(layers.selection)
            self.layer = self._viewer.add_layer(outline_layer(picture, placement))
            layers.selection = selected
            self._hidden = [
                each for each in layers if MATERIAL_OF in each.metadata and each.visible
            ]
            for each in self._hidden:
                each.visible = False
        else:
            self.layer.data, self.layer.visible = picture, True
            placement.apply(self.layer)
        remark = "Only the middle of the view is previewed." if is_clipped else ""
        self.note.say(remark if picture.any() else "There is no material in this view.")
        self._update_soon()

    def _show_progress(self, fraction: float) -> None:
        if self.runner.seconds > 0.5:
            doing = "Reading the whole image" if self._outliner is None else "Outlining the view"
            self.note.say(f"{doing}… {fraction:.0%}")

    def _pause(self, reason: str) -> None:
        """Take away what would be a stale outline. A survey goes on."""
        if self._outliner is not None:
            self.runner.cancel()
        self._drawn = None
        self._remove_layer()
        self.note.say(reason)

    def _fail(self, message: str) -> None:
        self._remove_layer()
        self.plot.plot(None)
        self.note.complain(message)

    def _remove_layer(self) -> None:
        layer, self.layer = self.layer, None
        if layer is not None and layer in self._viewer.layers:
            self._viewer.layers.remove(layer)
        while self._hidden:
            self._hidden.pop().visible = True


def _survey(
    source: LayerVolume, material: Any, index: int, progress: Progress
) -> tuple[Outliner, list[Warning]]:
    warnings: list[Warning] = []
    with redirected(warnings.append):
        outliner = Outliner.of(source, material, index, progress)
        warn_of(outliner.found.doubts, "the image")
    return outliner, warnings
