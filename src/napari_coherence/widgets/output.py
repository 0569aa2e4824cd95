"""Where a widget's result goes: into memory, or into a folder."""

from pathlib import Path
from typing import Literal

from magicgui.types import FileDialogMode
from magicgui.widgets import FileEdit
from qtpy.QtWidgets import QCheckBox

from ..io.results import default_folder
from ..layers import store
from ..layers.reading import LayerVolume
from .controls import Fold


class OutputFold(Fold):
    """Lazy and large layers go to a folder unless the user says otherwise; large ones must."""

    def __init__(self) -> None:
        super().__init__("", "Whether the result is kept in memory or written to disk.")
        self.to_folder = QCheckBox("Save the result in a folder")
        self.folder_edit = FileEdit(mode=FileDialogMode.EXISTING_DIRECTORY, value=default_folder())
        self.folder_edit.choose_btn.text = "Choose…"
        self._advised: tuple[bool, bool] | None = None
        self.form.add(
            None,
            self.to_folder,
            "Compute in bounded memory into an OME-Zarr on disk, and show it from there.",
        )
        self.form.add(
            None,
            self.folder_edit.native,
            "Each run makes a new folder in this one. It stays when you delete the layer.",
        )
        self.to_folder.toggled.connect(self._show_choice)
        self._show_choice()

    @property
    def folder(self) -> Path | Literal[False]:
        """The `folder` keyword of the functions in `layers`."""
        return self.to_folder.isChecked() and Path(self.folder_edit.line_edit.value).expanduser()

    def advise(self, source: LayerVolume | None) -> None:
        if source is None:
            return
        advice = store.suits_a_folder(source), not store.fits_in_memory(source.result_bytes)
        if advice != self._advised:
            self._advised = advice
            self.to_folder.setChecked(advice[0])
            self.to_folder.setEnabled(not advice[1])

    def _show_choice(self) -> None:
        stored = self.to_folder.isChecked()
        self.form.show_row(self.folder_edit.native, stored)
        self.setText(f"Result: {'in a folder' if stored else 'in memory'}")
