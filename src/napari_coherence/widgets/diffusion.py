"""The Diffusion widget: layer, preset, strength and Run, with the rest folded away."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import SpinBox
from napari.layers import Image
from qtpy.QtCore import Qt
from qtpy.QtGui import QGuiApplication
from qtpy.QtWidgets import QFileDialog
from superqt import QLabeledDoubleSlider

from napari_coherence import layers
from napari_coherence.api.recipe import PRESETS, Recipe, as_recipe
from napari_coherence.layers import commands
from napari_coherence.layers.diffusion import MOST_STAGES, estimate
from napari_coherence.layers.source import Source
from napari_coherence.widgets import wording
from napari_coherence.widgets.controls import Choice, Fold, Note, button, row, set_tip
from napari_coherence.widgets.output import OutputFold
from napari_coherence.widgets.panel import Panel
from napari_coherence.widgets.preview import Preview
from napari_coherence.widgets.recipe_form import RecipeForm
from napari_coherence.widgets.runner import Work

_FROM_FILE = "from a file"
_STRONGEST = 4.0
_RECIPE_FILES = "Recipe (*.json)"


class DiffusionWidget(Panel):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self._loaded: Recipe | None = None
        self.preset = Choice(PRESETS)
        self.head.add(
            "Preset",
            self.preset,
            "fibers smooths along fibres and vessels, and closes their gaps. sheets smooths within "
            "membranes. edges flattens regions and keeps their borders. denoise removes as much "
            "noise as it finds, whatever the structure.",
        )
        self.strength = QLabeledDoubleSlider(Qt.Orientation.Horizontal)
        self.head.add("Strength", self.strength, "Smooth less or more than the preset, which is 1.")

        self.preview = Preview(self.viewer)
        self._runners.append(self.preview.runner)
        self._subscriptions.append(self.preview.watching)
        self.forecast = Note()
        set_tip(self.forecast, "A rough forecast for a run with these settings.")

        self.form = RecipeForm()
        self.settings_fold = Fold("Settings", "The model, the scheme and their numbers.", self.form)
        self.output = OutputFold()
        self.stages = SpinBox(value=1, min=1, max=MOST_STAGES)
        self.output.form.add(
            "Stages",
            self.stages.native,
            "With more than 1, the result gets a slider that leads from the unfiltered image to "
            "the final one in this many steps: the scale space. It is kept in memory.",
        )
        self.recipe_fold = Fold("Recipe", "Keep these settings, or use them elsewhere.")
        self.save_button = button("Save…", "Save the settings as a JSON file.", self._ask_to_save)
        self.load_button = button("Load…", "Load settings from a JSON file.", self._ask_to_load)
        self.python_button = button(
            "Copy Python", "Copy code that does this run in napari's console.", self._copy_python
        )
        self.command_button = button(
            "Copy command", "Copy the command that filters the layer's file.", self._copy_command
        )
        self.recipe_fold.form.add(None, row(self.save_button, self.load_button))
        self.recipe_fold.form.add(None, row(self.python_button, self.command_button))

        self._take_preset()
        self.preset.currentIndexChanged.connect(self._take_preset)
        self.preset.activated.connect(self._take_preset)  # choosing it again undoes any changes
        for signal in (
            self.form.changed,
            self.strength.valueChanged,
            self.output.to_folder.toggled,
        ):
            signal.connect(lambda *_: self.refresh())
        self.stages.changed.connect(self.refresh)
        self.lay_out(
            self.head,
            self.preview,
            self.run_box,
            self.status,
            self.forecast,
            self.input.summary,
            self.input.offer,
            self.settings_fold,
            self.input.axes_fold,
            self.input.region_fold,
            self.output,
            self.recipe_fold,
        )

    def recipe(self) -> Recipe:
        """What the controls say."""
        strength, given = self.strength.value(), self._base().strength
        moved = not math.isclose(strength, given, abs_tol=1e-9)
        return self.form.read(self.input.source, round(strength, 2) if moved else given)

    def load_recipe(self, path: Path) -> None:
        self._loaded = Recipe.load(path)
        self.preset.offer([*PRESETS, _FROM_FILE], len(PRESETS))
        self._take_preset()
        self.status.say(f"Loaded {path.name}.")

    def refresh(self) -> None:
        super().refresh()
        source, recipe = self.input.source, None
        self.output.advise(source)
        joint = source is not None and len(source.layers) > 1
        self.output.form.show_row(self.stages.native, not joint and self.output.folder is None)
        try:
            recipe = self.recipe()
            self.forecast.say("" if source is None else self._forecast(source, recipe))
        except (ValueError, TypeError) as error:
            self.forecast.say("")
            self.status.complain(str(error))
            recipe = None
        base = self._base()
        untouched = recipe is not None and replace(recipe, strength=base.strength) == base
        self.settings_fold.set_title("Settings" if untouched else "Settings (changed)")
        self.preview.follow(source, recipe)

    def job(self) -> Work:
        layer, recipe, options = self.input.layer.layer, self.recipe(), self._options()
        self.preview.switch.setChecked(False)  # it would take the run's cores
        if "stages" in options:
            return lambda report: [
                layers.scale_space_layer(layer, recipe, progress=report, **options)
            ]
        channels = [layer, *options.pop("channels", ())]
        return lambda report: layers.diffuse_layers(channels, recipe, progress=report, **options)

    def deliver(self, result: list[Image]) -> str:
        self.preview.switch.setChecked(False)
        remark = super().deliver(result)
        if times := result[0].metadata.get("times"):
            slider = self.viewer.dims.ndim - result[0].ndim
            self.viewer.dims.set_point(slider, times[-1])
        return remark

    def undocked(self) -> None:
        super().undocked()
        self.preview.switch.setChecked(False)

    def _preset_name(self) -> str | None:
        return self.preset.currentText() if self.preset.currentText() in PRESETS else None

    def _base(self) -> Recipe:
        return as_recipe(self._preset_name() or self._loaded)

    def _take_preset(self) -> None:
        base = self._base()
        self.strength.setRange(min(0.1, base.strength), max(_STRONGEST, base.strength))
        self.strength.setValue(base.strength)
        self.form.fill(base)

    def _stages(self) -> int:
        return 1 if self.stages.native.isHidden() else self.stages.value

    def _options(self) -> dict[str, Any]:
        options: dict[str, Any] = dict(self.input.reading())
        if self._stages() > 1:
            options["stages"] = self._stages()
        if self.output.folder is not None:
            options["folder"] = self.output.folder
        return options

    def _forecast(self, source: Source, recipe: Recipe) -> str:
        stored = self.output.folder is not None
        copies = 0 if stored else self._stages() + (self._stages() > 1)
        seconds, memory = estimate(source, recipe, copies)
        disk = f", and writes {wording.size(source.result_bytes)} to disk" if stored else ""
        return f"Takes about {wording.duration(seconds)} and {wording.size(memory)} of memory{disk}"

    def _ask_to_save(self) -> None:
        if (recipe := self.attempt(self.recipe)) is not None:
            self.save_as("Save the recipe", "recipe.json", _RECIPE_FILES, recipe.save)

    def _ask_to_load(self) -> None:
        name, _ = QFileDialog.getOpenFileName(
            self, "Load a recipe", "", f"{_RECIPE_FILES};;All (*)"
        )
        if name:
            self.attempt(partial(self.load_recipe, Path(name)))

    def _copy_python(self) -> None:
        self._copy(partial(self._written, commands.python_call, self._options), "")

    def _copy_command(self) -> None:
        layer, remark = self.input.layer.layer, ""
        if layer is not None and not layer.source.path:
            remark = " Save the layer, and put its file in place of INPUT."
        if self.input.is_restricted or self._stages() > 1:
            remark += " The command filters the whole file: it leaves out region, level and stages."
        self._copy(partial(self._written, commands.command_line, self.input.reading), remark)

    def _written(self, write: Callable[..., str], options: Callable[[], Any]) -> str:
        if self.input.source is None:
            raise ValueError(self.input.problem)
        return write(self.input.layer.layer, self._preset_name(), self.recipe(), **options())

    def _copy(self, write: Callable[[], str], remark: str) -> None:
        text, clipboard = self.attempt(write), QGuiApplication.clipboard()
        if text is not None and clipboard is not None:
            clipboard.setText(text)
            self.status.say(f"Copied.{remark}")
