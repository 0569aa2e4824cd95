"""The two scales of the structure tensor, as the Orientation and Measure widgets ask for them."""

from typing import Any

from qtpy.QtWidgets import QLabel, QLineEdit

from ..analysis.scales import RHO, SIGMA
from ..diffusion.recipe import FIELDS
from ..layers.reading import LayerVolume
from . import wording
from .controls import Form, row


def parse_field(name: str, text: str) -> Any:
    """The checked value of a recipe's field. A refusal calls the field by its label."""
    spec = FIELDS[name]
    try:
        return spec.check(name, spec.parse(text))
    except (ValueError, TypeError):
        allowed = spec.allowed.replace("None", "empty")
        raise ValueError(f"{spec.label} must be {allowed}, not {text!r}") from None


class LengthEdit(QLineEdit):
    """A length in voxels, with a `hint` to put beside it that gives it in the layer's unit."""

    def __init__(self, field: str) -> None:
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
        try:
            length = wording.physical(self.value(), source)
        except (ValueError, TypeError):
            length = ""
        cells = "pixels" if source is not None and len(source.plane) == 2 else "voxels"
        self.hint.setText(f"{cells} ({length})" if length else cells)


class ScaleControls:
    """Rows for sigma and rho in `form`."""

    def __init__(self, form: Form) -> None:
        self.edits = {"sigma": LengthEdit("sigma"), "rho": LengthEdit("rho")}
        for (name, edit), default in zip(self.edits.items(), (SIGMA, RHO), strict=True):
            edit.setText(f"{default:g}")
            form.add(FIELDS[name].label, row(edit, edit.hint), FIELDS[name].help)

    def values(self) -> dict[str, Any]:
        return {name: edit.value() for name, edit in self.edits.items()}

    def show_unit(self, source: LayerVolume | None) -> None:
        for edit in self.edits.values():
            edit.show_unit(source)
