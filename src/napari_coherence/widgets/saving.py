"""The Save button under a widget's results."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
from napari.layers import Image, Labels, Layer, Vectors

from ..core import Progress
from ..io.protection import protect
from ..io.writing import NEWEST_OME
from ..layers import store
from ..layers.saving import save_image
from ..layers.scene import Scene
from ..layers.store import is_map
from ..layers.writers import file_stem, save_lines
from .controls import Choice, Form, LayerChoice, button, row
from .runner import Work

_OLD_ZARR = "OME-Zarr 0.4, for older programs (*.zarr)"
_IMAGE_FILES = (
    f"TIFF (*.tif);;OME-Zarr (*.zarr);;{_OLD_ZARR};;NRRD (*.nrrd);;NIfTI (*.nii *.nii.gz);;"
    "MRC (*.mrc)"
)
_LINE_FILES = "CSV (*.csv);;VTK (*.vtk)"
_TYPE_TIP = (
    "The file's number type. “as the source” rounds and clips. “stretched” spreads the values over "
    "the type's range, and records the slope and the intercept."
)


class SaveRow(Form):
    """Offers the layers that a widget has made. `ask` gets a path, and `start` runs the saving."""

    def __init__(
        self,
        parent: Any,
        viewer: Any,
        ask: Callable[[str, str, str], tuple[Path, str] | None],
        start: Callable[[Work, Path], None],
    ) -> None:
        super().__init__()
        self.setParent(parent)
        self._viewer, self._ask, self._start = viewer, ask, start
        self._made: WeakSet[Layer] = WeakSet()
        # For each channel of a joint run: what stands for that run, and the channel's name.
        self._channels: WeakKeyDictionary[Image, tuple[object, str]] = WeakKeyDictionary()
        self._types: dict[str, tuple[Any, bool]] = {}
        self.layer = LayerChoice(viewer, self._made.__contains__)
        self.type = Choice()
        self.button = button(
            "Save…",
            "Save an image or labels with the voxel size, or lines in world coordinates.",
            self._save,
        )
        self.add("Result", self.layer, "The result to save.")
        self.add(None, row(self.type, self.button), _TYPE_TIP)
        self.layer.changed.connect(self._offer_types)
        self.layer.changed.connect(self._count_channels)
        self.hide()

    def offer(self, results: Sequence[Layer]) -> None:
        """Add results, and choose the last."""
        self._made.update(results)
        self.layer.choose(results[-1])

    def join(self, channels: dict[Image, str]) -> None:
        """Have these results saved in one file, in this order and under these names."""
        run = object()
        self._channels.update({layer: (run, name) for layer, name in channels.items()})

    def follow_layers(self) -> None:
        self.layer.refresh()
        self._count_channels()

    def _count_channels(self) -> None:
        count = len(self._chosen_channels())
        self.button.setText(f"Save {count} channels…" if count else "Save…")

    def _chosen_channels(self) -> dict[Image, str]:
        """The result and those that were filtered with it, if the viewer still has several."""
        if self.layer.layer is None or self.layer.layer not in self._channels:
            return {}
        run, shown = self._channels[self.layer.layer][0], self._viewer.layers
        names = {
            layer: name
            for layer, (its_run, name) in self._channels.items()
            if its_run is run and layer in shown
        }
        return names if len(names) > 1 else {}

    def _offer_types(self) -> None:
        layer = self.layer.layer
        self.setHidden(layer is None)
        self.type.setEnabled(isinstance(layer, Image))
        how = "with its voxel size" if isinstance(layer, Labels) else "in world coordinates"
        self._types = {how: (None, False)}
        if isinstance(layer, Image):
            self._types = {f"as it is ({layer.dtype})": (None, False)}
            sources = map(Scene.of(self._viewer).source_of, self._chosen_channels() or [layer])
            kind = np.result_type(*(float if each is None else each.dtype for each in sources))
            if kind.kind in "iu" and not is_map(layer):
                self._types[f"as the source ({kind})"] = kind, False
            self._types |= {f"{bits}-bit, stretched": (f"uint{bits}", True) for bits in (8, 16)}
        self.type.offer(self._types, 0)

    def _save(self) -> None:
        layer, channels = self.layer.layer, self._chosen_channels()
        name = layer.name.replace(f": {channels[layer]}", "") if channels else layer.name
        suffix, kinds = (
            (".csv", _LINE_FILES) if isinstance(layer, Vectors) else (".tif", _IMAGE_FILES)
        )
        if answer := self._ask(f"Save {name}", file_stem(name) + suffix, kinds):
            path, version = answer[0], "0.4" if answer[1] == _OLD_ZARR else NEWEST_OME
            # Layers read their files as they are shown, so none of those may go.
            files = [each.source.path or store.path_of(each) for each in self._viewer.layers]
            chosen = self._types[self.type.currentText()]
            inputs = [Path(file) for file in files if file]
            self._start(partial(_write, layer, channels, path, chosen, version, inputs), path)


def _write(
    layer: Layer,
    channels: dict[Image, str],
    path: Path,
    chosen: tuple[Any, bool],
    ome_version: str,
    inputs: list[Path],
    progress: Progress,
) -> None:
    protect(inputs, [path])
    if isinstance(layer, Vectors):
        save_lines(layer, path)
    else:
        save_image(layer, path, *chosen, progress, ome_version, channels)
