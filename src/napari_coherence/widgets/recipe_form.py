"""A control for each field of a recipe, derived from the fields' own descriptions."""

from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QLineEdit, QWidget

from ..diffusion.recipe import FIELDS, Recipe
from ..layers.commands import field_text
from ..layers.reading import LayerVolume
from .controls import Choice, Form, row
from .scales import LengthEdit, parse_field

_WHEN_EMPTY = {"snr": "off", "channel_weights": "equal", "noise_slope": "off", "noise_range": "off"}
_BANDS = "band_gains", "band_feedback"  # only a settled recipe has them


class RecipeForm(Form):
    """Every field but the strength, which has a place of its own."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.editors: dict[str, Choice | QLineEdit] = {}
        self._holders: dict[str, QWidget] = {}
        self._base = Recipe()
        for name, spec in FIELDS.items():
            if name == "strength":
                continue
            editor: Choice | QLineEdit
            if spec.low is None:
                editor = Choice(spec.choices)
                editor.currentIndexChanged.connect(self.changed)
            else:
                editor = LengthEdit(spec) if spec.several == "axis" else QLineEdit()
                editor.setPlaceholderText(_WHEN_EMPTY.get(name, "automatic") * spec.optional)
                editor.textChanged.connect(self.changed)
            holder = row(editor, editor.hint) if isinstance(editor, LengthEdit) else editor
            self.editors[name], self._holders[name] = editor, holder
            self.add(spec.label, holder, spec.help)

    def read(self, source: LayerVolume | None, strength: float, along_time: bool) -> Recipe:
        """The recipe, with the controls that do not apply to it or to `source` hidden.

        A mistake in a hidden control is no obstacle.
        """
        values, mistakes = {}, {}
        for name, editor in self.editors.items():
            text = editor.currentText() if isinstance(editor, Choice) else editor.text()
            try:
                values[name] = parse_field(FIELDS[name], text)
            except ValueError as error:
                values[name], mistakes[name] = getattr(self._base, name), error
        values["time_spacing"] = (values["time_spacing"] or "auto") if along_time else None
        typed = Recipe(**values)
        shown = {name for name in values if typed.applies(name)}
        shown -= set() if along_time else {"time_spacing"}
        shown -= set() if self._base.has_bands else set(_BANDS)
        if source is None or "c" not in source.volume.axes:
            shown.discard("channel_weights")
            is_local = self._base.channel_weights == "local"  # which suits one channel too
            values["channel_weights"] = "local" if is_local else None
        values |= dict.fromkeys({"noise", "flash_threshold"} - shown)
        for name, editor in self.editors.items():
            self.show_row(self._holders[name], name in shown)
            if isinstance(editor, LengthEdit):
                editor.show_unit(source)
        for name, mistake in mistakes.items():
            if name in shown:
                raise mistake
        return Recipe(**values, strength=strength)

    def fill(self, recipe: Recipe) -> None:
        self._base = recipe
        self.blockSignals(True)
        for name in self.editors:
            self.enter(name, getattr(recipe, name))
        self.blockSignals(False)
        self.changed.emit()

    def enter(self, name: str, value: Any) -> None:
        if isinstance(editor := self.editors[name], Choice):
            editor.setCurrentText(value)
        else:
            editor.setText("" if value is None else field_text(value))
            editor.setCursorPosition(0)
