"""The buttons that open an image with this plugin's reader."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari.layers import Layer
from napari.layers._source import layer_source
from napari.types import FullLayerData
from napari.utils.history import get_open_history, update_open_history
from qtpy.QtWidgets import QFileDialog

from ..layers.files import READER
from .controls import Form, button, row


class OpenRow(Form):
    """Asks for a file or a folder, and hands it to `start`."""

    def __init__(self, start: Callable[[Path], None]) -> None:
        super().__init__()
        self._start = start
        self.file_button = button(
            "Open file…", "Open an image with its voxel size.", self._ask_for_file
        )
        self.folder_button = button(
            "Open folder…",
            "Open a folder of slices, a DICOM series or a Zarr, with its voxel size.",
            self._ask_for_folder,
        )
        self.add(None, row(self.file_button, self.folder_button))

    def _ask_for_file(self) -> None:
        self._open(QFileDialog.getOpenFileName(self, "Open an image", last_folder())[0])

    def _ask_for_folder(self) -> None:
        self._open(QFileDialog.getExistingDirectory(self, "Open a folder", last_folder()))

    def _open(self, name: str) -> None:
        if name:
            update_open_history(name)
            self._start(Path(name))


def last_folder() -> str:
    return next(iter(get_open_history()), "")


def add_layers(viewer: Any, path: Path, found: list[FullLayerData]) -> None:
    """Add what was read at `path`, as napari does for a reader."""
    with layer_source(path=str(path), reader_plugin=READER):
        layers = [Layer.create(*each) for each in found]
    for layer in layers:
        viewer.add_layer(layer)
