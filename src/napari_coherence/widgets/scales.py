"""The two scales of the structure tensor, as the Orientation and Measure widgets ask for them."""

from typing import Any

from qtpy.QtWidgets import QLabel, QLineEdit

from .._checks import Spec
from ..estimate.scales import AUTO_FIELDS
from ..layers.reading import LayerVolume
from . import wording
from .controls import Form, row

_AUTO_TIP = "With “auto” it follows the structure's thickness, the noise and the voxel's sides."


def parse_field(spec: Spec, text: str) -> Any:
    """The checked value of a field. A refusal calls the field by its label."""
    try:
        return spec.check(spec.label, spec.parse(text))
    except (ValueError, TypeError):
        allowed = spec.allowed.replace("None", "'none'" if "auto" in spec.choices else "empty")
        raise ValueError(f"{spec.label} must be {allowed}, not {text!r}") from None


class LengthEdit(QLineEdit):
    """A length in voxels, with a `hint` to put beside it that gives it in the layer's unit."""

    def __init__(self, field: Spec) -> None:
        super().__init__()
        self._field = field
        self._source: LayerVolume | None = None
        self.setFixedWidth(56)
        self.hint = QLabel()
        self.hint.setMinimumWidth(1)
        self.textChanged.connect(lambda: self.show_unit(self._source))

    def value(self) -> Any:
        return parse_field(self._field, self.text())

    def show_unit(self, source: LayerVolume | None) -> None:
        self._source = source
        if self.text().strip() == "auto" and "auto" in self._field.choices:
            self.hint.setText("from the image")
            return
        try:
            length = wording.physical(self.value(), source)
        except (ValueError, TypeError):
            length = ""
        cells = "pixels" if source is not None and len(source.plane) == 2 else "voxels"
        self.hint.setText(f"{cells} ({length})" if length else cells)


class ScaleControls:
    """Rows for sigma and rho in `form`."""

    def __init__(self, form: Form) -> None:
        self._form = form
        self.edits = {name: LengthEdit(spec) for name, spec in AUTO_FIELDS.items()}
        for edit, spec in zip(self.edits.values(), AUTO_FIELDS.values(), strict=True):
            edit.setText("auto")
            form.add(spec.label, row(edit, edit.hint), f"{spec.help} {_AUTO_TIP}")

    def show(self, shown: bool) -> None:
        for edit in self.edits.values():
            if (holder := edit.parentWidget()) is not None:
                self._form.show_row(holder, shown)

    def values(self) -> dict[str, Any]:
        return {name: edit.value() for name, edit in self.edits.items()}

    def own_ways(self) -> list[str]:
        """A sentence, if typed scales change the material."""
        if all(value == "auto" for value in self.values().values()):
            return []
        return ["This is the material at automatic scales; with yours it may differ."]

    def show_unit(self, source: LayerVolume | None) -> None:
        for edit in self.edits.values():
            edit.show_unit(source)
