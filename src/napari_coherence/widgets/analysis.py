"""What the Orientation and Measure widgets share: a material and a frame, which they can show."""

from functools import partial
from typing import Any

from napari.layers import Image, Labels, Layer

from .. import layers
from ..core import Progress
from ..layers.store import Folder
from .controls import button
from .framing import FrameFold
from .material import MaterialControls
from .panel import Panel
from .runner import Work


class AnalysisPanel(Panel):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.show_button = button(
            "Show",
            "Add the material that these settings give as a Labels layer.",
            partial(self.launch, self._material_job, self._show_material),
        )
        self.frame_fold = FrameFold(self.viewer, partial(self.launch, self._frame_job, self._drawn))
        self._starters += [self.show_button, self.frame_fold.show_button]
        for choice in self.frame_fold.axis, self.frame_fold.surface:
            choice.changed.connect(self.refresh)
        self.material: MaterialControls

    def add_material_rows(self) -> None:
        self.material = MaterialControls(self.viewer, self.head, self.input.layer, self.show_button)

    def own_ways(self) -> list[str]:
        """Sentences on why a run's material would differ from that of the whole image."""
        raise NotImplementedError

    def folder(self) -> Folder:
        """Where the material's layer goes."""
        return None

    def shells_and_side(self) -> tuple[float | None, str]:
        return None, "both"

    def with_frame(self, work: Work) -> Work:
        """Work that gives its result, and the layer for `FrameFold.show_frame`."""
        assert self.input.source is not None
        draw = self.frame_fold.drawing(self.input.source, *self.shells_and_side())

        def both(progress: Progress) -> tuple[Any, Image | None]:
            drawn = draw(progress.part(0, 0))  # first, as the result may be large
            return work(progress), drawn

        return both

    def follow_layers(self) -> None:
        super().follow_layers()
        self.frame_fold.refresh()
        self.material.mask.refresh()

    def layers_in_use(self) -> list[Layer]:
        return [*super().layers_in_use(), *self.material.layers(), *self.frame_fold.layers()]

    def _frame_job(self) -> Work:
        assert self.input.source is not None
        if not self.frame_fold.is_used:
            raise ValueError("Choose an axis or a surface first.")
        return self.frame_fold.drawing(self.input.source, *self.shells_and_side())

    def _drawn(self, layer: Image) -> str:
        self.frame_fold.show_frame(layer)
        return " The axis and the surface are yellow, and lines of equal distance blue."

    def _material_job(self) -> Work:
        settings: dict[str, Any] = {"material": self.material.value(), "folder": self.folder()}
        settings |= self.input.reading()
        make = partial(layers.material_layer, self.input.layer.layer, **settings)
        ways = [] if self.material.is_grey else self.own_ways()
        return lambda report: (make(progress=report), ways)

    def _show_material(self, result: tuple[Labels, list[str]]) -> str:
        layer, ways = result
        self.scene.add([layer], self._in_use[0])
        if ways:
            ways.append("To use exactly this layer, choose the material “a mask”.")
        return "".join(f" {each}" for each in ways) + self.offer([layer])
