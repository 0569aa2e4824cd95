"""What the Orientation and Measure widgets share: a material, which they can show."""

from functools import partial
from typing import Any

from napari.layers import Labels, Layer

from .. import layers
from ..layers.store import Folder
from .controls import button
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
        self._starters.append(self.show_button)
        self.material: MaterialControls

    def add_material_rows(self) -> None:
        self.material = MaterialControls(self.viewer, self.head, self.input.layer, self.show_button)

    def own_ways(self) -> list[str]:
        """Sentences on why a run's material would differ from that of the whole image."""
        raise NotImplementedError

    def folder(self) -> Folder:
        """Where the material's layer goes."""
        return None

    def follow_layers(self) -> None:
        super().follow_layers()
        self.material.mask.refresh()

    def layers_in_use(self) -> list[Layer]:
        return [*super().layers_in_use(), *self.material.layers()]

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
