"""The layers that show `denoise` the noise, where the image alone does not."""

from typing import Any

from napari.layers import Labels, Layer
from qtpy.QtCore import Signal

from ..layers.preview import is_scan
from ..layers.reading import Guides
from .controls import Fold, LayerChoice, Subscriptions


class NoiseFold(Fold):
    """A background and a repeat scan. `changed` also tells of painting on the background."""

    changed = Signal()

    def __init__(self, viewer: Any) -> None:
        super().__init__("Noise", "Help to measure the noise, if fine texture hides it.")
        self.watching = Subscriptions()
        self.background = LayerChoice(viewer, lambda each: isinstance(each, Labels), "none")
        self.repeat = LayerChoice(viewer, is_scan, "none")
        self.form.add(
            "Background",
            self.background,
            "A Labels layer painted over a region with nothing but noise, best on several slices. "
            "If you know the noise's standard deviation, type it under Settings instead.",
        )
        self.form.add(
            "Repeat scan",
            self.repeat,
            "An independent scan of the same specimen, such as the other half of the projections. "
            "It only guides the settings.",
        )
        self.background.changed.connect(self._change)
        self.repeat.changed.connect(self._change)

    def guides(self) -> Guides:
        """The keywords for the functions of `layers`."""
        found = Guides()
        if self.background.layer is not None:
            found["background"] = self.background.layer
        if self.repeat.layer is not None:
            found["repeat"] = self.repeat.layer
        return found

    def layers(self) -> list[Layer]:
        return [each.layer for each in (self.background, self.repeat) if each.layer is not None]

    def follow_layers(self) -> None:
        self.background.refresh()
        self.repeat.refresh()

    def _change(self) -> None:
        self.watching.clear()
        for layer in self.layers():
            self.watching.add(layer, "data paint", lambda _: self.changed.emit())
        self.setText("Noise (in use)" if self.layers() else "Noise")
        self.changed.emit()
