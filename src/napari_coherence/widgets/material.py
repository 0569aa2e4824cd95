"""The choice of what counts as material."""

import math
from typing import Any

from napari.layers import Image, Labels
from qtpy.QtCore import QObject, Signal
from qtpy.QtWidgets import QLabel, QLineEdit, QWidget

from ..estimate.material import MATERIAL
from ..layers.material import MATERIAL_OF
from .controls import Choice, Form, LayerChoice, row

_KINDS = {"automatic": "auto", "bright": "bright", "dark": "dark", "everything": "all"}
_GREY, _MASK = "grey values", "a mask"
_TIP = (
    "What to work on: structure that is brighter or darker than its surroundings, or a range of "
    "grey values. “everything” suits textures whose fibres are not resolved."
)
_MASK_TIP = " “a mask” takes what a Labels layer covers, such as that of the Segment widget."


class MaterialControls(QObject):
    """Rows in `form` that offer the kinds of material, grey values, and perhaps a mask.

    `images` is the choice of the image. `beside` goes at the end of the first row.
    """

    changed = Signal()

    def __init__(
        self, viewer: Any, form: Form, images: LayerChoice, *beside: QWidget, masks: bool = True
    ) -> None:
        super().__init__()
        self._viewer, self._form, self._images, self._beside = viewer, form, images, beside
        self.kind = Choice([*_KINDS, _GREY, _MASK] if masks else [*_KINDS, _GREY])
        self.mask = LayerChoice(viewer, lambda each: isinstance(each, Labels))
        form.add(
            "Material", row(self.kind, self.mask, *beside), _TIP + _MASK_TIP if masks else _TIP
        )
        self.low, self.high = QLineEdit(), QLineEdit()
        self._range = row(self.low, QLabel("to"), self.high)
        form.add("From", self._range, "The grey values that are material, with both ends.")
        for edit, word in (self.low, "lowest"), (self.high, "highest"):
            edit.setPlaceholderText(word)
            edit.textChanged.connect(lambda: self.changed.emit())
        self.kind.currentIndexChanged.connect(self._show_kind)
        self._show_kind()

    @property
    def is_grey(self) -> bool:
        return self.kind.currentText() == _GREY

    @property
    def _is_mask(self) -> bool:
        return self.kind.currentText() == _MASK

    def layers(self) -> list[Labels]:
        return [self.mask.layer] if self._is_mask else []

    def value(self) -> str | tuple[float, float] | Labels:
        if self.is_grey:
            low, high = _grey(self.low, -math.inf), _grey(self.high, math.inf)
            if low > high:
                raise ValueError(f"Grey values go from low to high, not from {low:g} to {high:g}.")
            return low, high
        if self._is_mask and self.mask.layer is None:
            raise ValueError("A mask of the material needs a Labels layer.")
        return self.mask.layer if self._is_mask else _KINDS[self.kind.currentText()]

    def enter(self, value: Any) -> None:
        """Undo `value`."""
        if isinstance(value, Labels):
            self.kind.setCurrentText(_MASK)
            self.mask.choose(value)
        elif isinstance(value, str):
            self.kind.setCurrentIndex(
                list(_KINDS.values()).index(MATERIAL.check("material", value))
            )
        else:
            self.kind.setCurrentText(_GREY)
            for edit, end in zip((self.low, self.high), value, strict=True):
                edit.setText(f"{end:.15g}" if math.isfinite(end) else "")

    def _show_kind(self) -> None:
        image = self._images.layer
        if self.is_grey and image is not None and not (self.low.text() or self.high.text()):
            self.low.setText(f"{_middle(image):.15g}")
        made = [each for each in self._viewer.layers if MATERIAL_OF in each.metadata]
        if self._is_mask and made:
            self.mask.choose(made[-1])
        self.mask.setHidden(not self._is_mask)
        for widget in self._beside:
            widget.setHidden(self._is_mask)
        self._form.show_row(self._range, self.is_grey)
        self.changed.emit()


def _middle(image: Image) -> float:
    """A round number in the middle of its contrast limits."""
    low, high = map(float, image.contrast_limits)
    return round(low / 2 + high / 2, 2 - math.ceil(math.log10(high - low)))


def _grey(edit: QLineEdit, default: float) -> float:
    try:
        value = float(edit.text().strip() or default)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise ValueError(f"A grey value must be a number, not {edit.text()!r}.")
    return value
