"""The part of the Segment widget that maps the thickness."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from napari.layers import Image, Labels
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel

from ..core import Progress
from ..layers.draw.legend import LEGEND
from ..layers.thickness import mapped_thickness
from ..layers.writers import file_stem
from ..morphometry.distribution import Distribution
from ..recording.record import RECORD
from ..report.files import FIGURE_SUFFIXES
from ..report.thickness import save_histogram, thickness_histogram
from .controls import Choice, Fold, LayerChoice, button, row
from .panel import Panel
from .pictures import Pixels, rendered, show_pixels
from .runner import Work

_FIGURE_WIDTH = 290


class ThicknessMap(NamedTuple):
    layer: Image
    found: Distribution
    label: str
    picture: Pixels


class ThicknessFold(Fold):
    """`start` is called when the user asks for a map."""

    def __init__(self, panel: Panel, start: Callable[[], object]) -> None:
        super().__init__("Thickness and pore size", "The diameter of the largest ball that fits.")
        self._panel = panel
        self._save: Callable[[], None] = lambda: None
        self.labels = LayerChoice(
            panel.viewer, lambda each: isinstance(each, Labels), "the material above"
        )
        self.phase, self.picture = Choice(["thickness", "pore size"]), QLabel()
        self.picture.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.map_button = button("Map", "Make a layer of the diameters, and a histogram.", start)
        self.save_button = button(
            "Save histogram…", "Save as PNG, SVG or PDF, or the bars as CSV.", lambda: self._save()
        )
        self.form.add(
            "Of", self.labels, "The material as it is set above, or all labels of a Labels layer."
        )
        self.form.add(
            "Show",
            row(self.phase, self.map_button),
            "The largest ball that holds each voxel: within the material, or in the space between.",
        )
        self.form.add(None, self.picture, "Of the newest map. The red line is the mean.")
        self.form.add(None, self.save_button)
        self._show_outcome(False)

    def work(self, layer: Image | Labels, **settings: Any) -> Work:
        """For the arguments of `thickness_layer`."""
        settings = {"material": "auto", "more": 0, **settings}
        settings["pores"] = self.phase.currentText() == "pore size"
        width = _FIGURE_WIDTH * self.devicePixelRatioF()
        return partial(_mapped, partial(mapped_thickness, layer, **settings), width)

    def show_map(self, made: ThicknessMap) -> None:
        show_pixels(self.picture, made.picture)
        kinds = ";;".join(f"{each[1:].upper()} (*{each})" for each in (*FIGURE_SUFFIXES, ".csv"))
        name, save = (
            f"{file_stem(made.layer.name)}.png",
            partial(save_histogram, made.found, made.label, made.layer.metadata[RECORD]),
        )
        self._save = partial(self._panel.save_as, "Save the histogram", name, kinds, save)
        self._show_outcome(True)

    def _show_outcome(self, is_shown: bool) -> None:
        for control in self.picture, self.save_button:
            self.form.show_row(control, is_shown)


def _mapped(
    make: Callable[..., tuple[Image, Distribution]], width: float, progress: Progress
) -> ThicknessMap:
    layer, found = make(progress=progress)
    label = layer.metadata[LEGEND]["title"].capitalize()
    return ThicknessMap(layer, found, label, rendered(thickness_histogram(found, label), width))
