"""The controls for an axis and a surface, and the layer that shows them."""

from collections.abc import Callable
from functools import partial
from typing import Any

from napari.layers import Image, Labels, Layer, Points, Shapes

from ..core import Progress
from ..estimate.specimen import SPECIMEN
from ..layers.draw.frame import frame_layer
from ..layers.framing import framing_of
from ..layers.reading import LayerVolume
from .controls import Fold, LayerChoice, button, row
from .reading import THE_SPECIMEN


class FrameFold(Fold):
    """`drawn` is the layer that shows the frame. There is one at most."""

    def __init__(self, viewer: Any, show: Callable[[], object]) -> None:
        super().__init__("Axis and surface", "Angles around an axis, or against a surface.")
        self._viewer = viewer
        self.drawn: Image | None = None
        self.axis = LayerChoice(viewer, lambda each: isinstance(each, Points | Shapes), "none")
        self.surface = LayerChoice(
            viewer, lambda each: isinstance(each, Labels | Shapes), "none", THE_SPECIMEN
        )
        self.show_button = button("Show", "Draw the axis and the surface as they are used.", show)
        self.form.add(
            "Axis",
            row(self.axis, self.show_button),
            "A Points layer with two points on the axis, or a Shapes layer with one line. For a "
            "2-D image, one point: the centre.",
        )
        self.form.add(
            "Surface",
            self.surface,
            "The border of labels, of drawn shapes or of the specimen. With an axis, it is the "
            "outer side of a wall, and gives the radial direction.",
        )

    def values(self) -> dict[str, Any]:
        surface = SPECIMEN if self.surface.layer == THE_SPECIMEN else self.surface.layer
        return {"around": self.axis.layer, "surface": surface}

    @property
    def is_used(self) -> bool:
        return any(each is not None for each in self.values().values())

    def layers(self) -> list[Layer]:
        return [each for each in self.values().values() if isinstance(each, Layer)]

    def refresh(self) -> None:
        self.axis.refresh()
        self.surface.refresh()

    def drawing(
        self, source: LayerVolume, width: float | None, side: str
    ) -> Callable[[Progress], Any]:
        """Work that gives the layer for `show_frame`, or None if there is no frame."""
        framing = framing_of(source, **self.values())
        if framing is None:
            return lambda _: None
        return partial(frame_layer, source, framing, width, side)

    def show_frame(self, layer: Image | None) -> None:
        """In place of the last one, and without taking the selection."""
        layers = self._viewer.layers
        selected, old, self.drawn = set(layers.selection), self.drawn, layer
        if old is not None and old in layers:
            layers.remove(old)
        if layer is not None:
            self._viewer.add_layer(layer)
            layers.selection = selected - {old}
