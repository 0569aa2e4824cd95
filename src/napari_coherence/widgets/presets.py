"""The presets, listed by what they are for."""

from qtpy.QtCore import Qt

from .controls import Choice, set_tip

DEFAULT, FROM_FILE = "default", "from a file"
_PURPOSES = {
    "denoise": ("Remove noise", "Measures the noise and removes it. Start here."),
    "fibers": ("Close gaps", "Smooths far along fibres and vessels, and closes their gaps."),
    "sheets": ("Close holes", "Smooths within membranes and plates, and closes their holes."),
    "edges": (
        "Flatten regions",
        "Smooths regions and keeps their borders sharp, for segmentation.",
    ),
    DEFAULT: (
        "Published CED",
        "Weickert's coherence-enhancing diffusion. Python and the command use it when no preset "
        "is named.",
    ),
    FROM_FILE: ("Recipe", "The recipe that was loaded last."),
}
NAMES = tuple(_PURPOSES)[:-1]


def title_of(name: str) -> str:
    """Its purpose, and then the name that Python and the command know it by, if it has one."""
    purpose = _PURPOSES[name][0]
    return purpose if name == DEFAULT else f"{purpose} ({name})"


class PresetChoice(Choice):
    """The presets by their titles."""

    def __init__(self) -> None:
        super().__init__()
        for name in NAMES:
            self._add(name)
        self.currentIndexChanged.connect(self._explain)
        self._explain()

    @property
    def name(self) -> str:
        return str(self.currentData())

    def setCurrentText(self, text: str | None) -> None:
        """Choose an entry by its name or by its whole text."""
        index = self.findData(text)
        super().setCurrentText(text if index < 0 else self.itemText(index))

    def offer_file(self) -> None:
        """Add the entry for a loaded recipe, and choose it without a signal."""
        self.blockSignals(True)
        if self.findData(FROM_FILE) < 0:
            self._add(FROM_FILE)
        self.setCurrentText(FROM_FILE)
        self.blockSignals(False)
        self._explain()

    def _add(self, name: str) -> None:
        self.addItem(title_of(name), name)
        self.setItemData(self.count() - 1, _PURPOSES[name][1], Qt.ItemDataRole.ToolTipRole)

    def _explain(self) -> None:
        set_tip(self, _PURPOSES[self.name][1])
