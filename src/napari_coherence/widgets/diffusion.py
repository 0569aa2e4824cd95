"""The Diffusion widget: layer, preset, strength and Run, with the rest folded away."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import SpinBox
from napari.layers import Image, Layer
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QCheckBox, QFileDialog
from superqt import QLabeledDoubleSlider

from .. import layers
from .._warnings import warn
from ..compiling.background import is_pending
from ..core import Progress
from ..diffusion.files import diffuse_file
from ..diffusion.presets import PRESETS, as_recipe
from ..diffusion.recipe import Recipe
from ..diffusion.report import is_unchanged, summary, warnings_of
from ..diffusion.series import describe_time
from ..estimate.noise.fitting import TEXTURE
from ..io import Volume
from ..layers import commands, store
from ..layers.diffusion import MOST_STAGES, estimate
from ..layers.reading import Guides, LayerVolume
from . import wording
from .batch import BatchFold, BatchWork
from .comparison import Comparison
from .controls import Choice, Fold, Note, button, copy_text, row, set_tip
from .noise import NoiseFold
from .output import OutputFold
from .panel import Panel
from .presets import FROM_FILE, PresetChoice
from .preview import Preview
from .recipe_form import RecipeForm
from .runner import COMPILING, Work

_PYTHON_TIP = "Copy code that does this run in napari's console."
_COMMAND_TIP = "Copy the command that filters the layer's file."
_UNCHANGED = "Nothing was changed, so no layer was added."
_NOT_COMPILED = "The filter is being compiled, once after installing. A run now takes longer."
_CHECK_MILLISECONDS = 500
_RECIPE_CHANNELS = "recipe_channels"
_STRONGEST = 4.0
_RECIPE_FILES = "Recipe (*.json)"


class DiffusionWidget(Panel):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self._loaded: Recipe | None = None
        self._filtered: list[Image] = []
        self._suffix, self._asked = "", Recipe()
        self.preset = PresetChoice()
        self.head.add(
            "Preset", self.preset, "What the filter should do. Hover over a preset to read more."
        )
        self.strength = QLabeledDoubleSlider(Qt.Orientation.Horizontal)
        self.head.add(
            "Strength", self.strength, "1 is the preset's own strength. Higher values smooth more."
        )
        self.along_time = QCheckBox("Smooth along time too")
        self.head.add(
            "Series",
            self.along_time,
            "Use the time points before and after, and follow what moves. This removes more noise "
            "where the motion is slow. If it gains nothing, time points are filtered one by one.",
        )
        self.grain_button = button(
            "Remove the finest grain",
            "Take the finest grain for noise, although it may be texture, and run again. This sets "
            "Noise to “grain” under Settings.",
            self._remove_grain,
        )
        self.grain_button.hide()

        self.preview = Preview(self.viewer)
        self.comparison = Comparison(self.viewer)
        self._runners += [self.preview.runner, self.comparison.runner]
        self._subscriptions += [self.preview.watching, self.comparison.watching]
        self.preview.switch.toggled.connect(lambda on: self.comparison.end() if on else None)
        self.comparison.switch.pressed.connect(lambda: self.preview.switch.setChecked(False))
        self.input.axes_fold.form.show_row(self.input.blur, False)
        self.forecast = Note()
        set_tip(self.forecast, "A rough estimate of the time and the memory.")
        self._estimate = ""
        self._compiler_check = QTimer(self)
        self._compiler_check.setSingleShot(True)
        self._compiler_check.timeout.connect(self._show_forecast)
        self.runner.compiling.connect(self._show_forecast)

        self.noise = NoiseFold(self.viewer)
        self._subscriptions.append(self.noise.watching)
        self.form = RecipeForm()
        self.settings_fold = Fold("Settings", "The model, the scheme and their numbers.", self.form)
        self.output = OutputFold()
        self.dtype = Choice(["floating point", "as the source"])
        self.output.form.add(
            "Number type",
            self.dtype,
            "“as the source” rounds and clips, so that 8-bit colour can be saved as PNG.",
        )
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
        python, command = partial(self._copy, False), partial(self._copy, True)
        self.python_button = button("Copy Python", _PYTHON_TIP, partial(self.attempt, python))
        self.command_button = button("Copy command", _COMMAND_TIP, partial(self.attempt, command))
        self.recipe_fold.form.add(None, row(self.save_button, self.load_button))
        self.recipe_fold.form.add(None, row(self.python_button, self.command_button))

        self.batch = BatchFold(self, "Batch", self._batch, "filtered")

        self._take_preset()
        self.preset.currentIndexChanged.connect(self._take_preset)
        self.preset.activated.connect(self._take_preset)  # choosing it again undoes any changes
        for signal in self.form.changed, self.strength.valueChanged, self.output.to_folder.toggled:
            signal.connect(lambda *_: self.refresh())
        self.along_time.toggled.connect(lambda _: self.refresh())
        self.stages.changed.connect(self.refresh)
        self.noise.changed.connect(self.preview.start_afresh)
        self.noise.changed.connect(self.refresh)
        self.lay_out(
            self.head,
            self.preview,
            self.comparison,
            self.run_box,
            self.status,
            self.caution,
            self.grain_button,
            self.forecast,
            self.saving,
            self.input.summary,
            self.input.offer,
            self.settings_fold,
            self.noise,
            self.input.axes_fold,
            self.input.region_fold,
            self.output,
            self.recipe_fold,
            self.batch,
        )

    def recipe(self) -> Recipe:
        """What the controls say."""
        strength, given = self.strength.value(), self._base().strength
        moved = not math.isclose(strength, given, abs_tol=1e-9)
        along_time = self.along_time.isChecked() and self._has_series()
        return self.form.read(self.input.source, round(strength, 2) if moved else given, along_time)

    def load_recipe(self, path: Path) -> None:
        self._loaded = Recipe.load(path)
        self.along_time.setChecked(self._loaded.time_spacing is not None)
        self.preset.offer_file()
        self._take_preset()
        self.status.say(f"Loaded {path.name}.")

    def refresh(self) -> None:
        super().refresh()
        source, recipe = self.input.source, None
        self.output.advise(source)
        self.head.show_row(self.along_time, self._has_series())
        joint = source is not None and len(source.layers) > 1
        self.output.form.show_row(self.stages.native, not joint and not self.output.folder)
        self.output.form.show_row(self.dtype, self._stages() == 1)
        try:
            recipe = self.recipe()
            self._estimate = "" if source is None else self._forecast(source, recipe)
        except (ValueError, TypeError) as error:
            self._estimate = ""
            self.status.complain(str(error))
            recipe = None
        self._show_forecast()
        untouched = recipe is not None and not self._is_changed(recipe)
        self.settings_fold.setText("Settings" if untouched else "Settings (changed)")
        self.noise.setVisible(recipe is None or recipe.follows_noise)
        self.preview.follow(self.input.masked, recipe, self._guides())
        self.comparison.follow(self.input.masked, self.noise.guides())

    def layers_in_use(self) -> list[Layer]:
        return super().layers_in_use() + self.noise.layers()

    def follow_layers(self) -> None:
        super().follow_layers()
        self.noise.follow_layers()

    def kernels(self) -> str:
        is_along_time = self.along_time.isChecked() and self._has_series()
        return "along time" if is_along_time else self.preset.name

    def job(self) -> Work:
        layer, recipe, options = self.input.layer.layer, self.recipe(), self._options()
        self._end_previews()  # they would take the run's cores
        self._suffix, self._asked = self._result_name(recipe, "stages" in options), recipe
        self._filtered = [layer, *options.get("channels", ())]
        if "stages" in options:
            make = partial(layers.scale_space_layer, layer, recipe, **options)
            return lambda report: [make(progress=report)]
        channels = [layer, *options.pop("channels", ())]
        return lambda report: layers.diffuse_layers(channels, recipe, progress=report, **options)

    def deliver(self, result: list[Image]) -> str:
        self._end_previews()
        self._join_channels(result)
        metadata = result[0].metadata
        self._heard += map(UserWarning, warnings_of(metadata))  # a resumed run has them too
        if self._asked.is_tuned and is_unchanged(metadata):
            store.discard(result[0])
            self._filtered = []
            self._heard.insert(0, UserWarning(_UNCHANGED))
            return ""
        # So that the next run tries other settings on the source.
        self.input.follows_selection = False
        for source, layer in zip(self._filtered, result, strict=True):
            layer.name = f"{source.name} {self._suffix}"
            self.scene.add([layer], source)
        self.input.follows_selection = True
        remark = self.offer(list(result))
        if any(each.blending == "additive" for each in self._filtered):
            remark = f" The source is hidden, because it would show through.{remark}"
        self._filtered = []
        if times := metadata.get("times"):
            slider = self.viewer.dims.ndim - result[0].ndim
            self.viewer.dims.set_point(slider, times[-1])
        told = (
            describe_time(self._asked, metadata),
            summary(metadata, metadata.get(_RECIPE_CHANNELS, ())),
        )
        return "".join(f" {text}" for text in told if text) + remark

    def _batch(self) -> BatchWork:
        recipe, options = self.recipe(), self._options()
        if "stages" in options or "repeat" in options:
            raise ValueError("Stages and a repeat scan are for one layer; take them back first.")
        self._end_previews()
        suffix, is_rounded = self._result_name(recipe, False), bool(self.dtype.currentIndex())

        def dtype_for(kind: Any) -> Any:
            return kind.name if is_rounded and kind.kind in "iu" else None

        def on_layer(layer: Image, progress: Progress) -> Image | None:
            own = options | {"dtype": dtype_for(layer.dtype)}
            made = layers.diffuse_layer(layer, recipe, progress=progress, **own)
            if recipe.is_tuned and is_unchanged(made.metadata):
                store.discard(made)
                warn(_UNCHANGED)
                return None
            made.name = f"{layer.name} {suffix}"
            return made

        def show(layer: Image, made: Image | None) -> None:
            if made is None:
                return
            self.input.follows_selection = False
            self.scene.add([made], layer)
            self.input.follows_selection = True
            self.offer([made])

        def on_file(volume: Volume, target: Path, progress: Progress) -> None:
            mask, dtype = options.get("mask"), dtype_for(volume.data.dtype)
            diffuse_file(volume, target, recipe, mask=mask, dtype=dtype, progress=progress)

        return BatchWork(on_layer, show, on_file)

    def _join_channels(self, results: list[Image]) -> None:
        """A file gets them in the viewer's order. The recipe has the chosen layer's first."""
        if len(results) == 1:
            return
        made = dict(zip(self._filtered, results, strict=True))
        names = {source: source.name.rpartition(": ")[2] for source in made}
        for layer in results:
            layer.metadata[_RECIPE_CHANNELS] = list(names.values())
        self.saving.join({made[each]: names[each] for each in self.viewer.layers if each in made})

    def show_warnings(self, warnings: Iterable[Warning]) -> None:
        super().show_warnings(warnings := list(warnings))
        is_wanted = any(str(each) in (_UNCHANGED, TEXTURE) for each in warnings)
        self.grain_button.setVisible(is_wanted and self._asked.noise is None and not self._guides())

    def _remove_grain(self) -> None:
        self.form.enter("noise", "grain")
        self.run()

    def undocked(self) -> None:
        super().undocked()
        self._end_previews()

    def _end_previews(self) -> None:
        self.preview.switch.setChecked(False)
        self.comparison.end()

    def _result_name(self, recipe: Recipe, has_stages: bool) -> str:
        """After the preset. It has no full stop, which napari's writers would take for a suffix."""
        base = self._base()
        words = [self._preset_name() or ("recipe" if self.preset.name == FROM_FILE else "CED")]
        if self._is_changed(recipe):
            words.append("changed")
        if recipe.time_spacing is not None:
            words.append("along time")
        if recipe.strength != base.strength:
            words.append(f"{recipe.strength:.0%}")
        return " ".join([*words, "stages"] if has_stages else words)

    def _is_changed(self, recipe: Recipe) -> bool:
        """Whether it differs from its preset in what Settings has."""
        base = self._base()
        if not isinstance(recipe.time_spacing, float):  # then the tick alone has set it
            recipe = replace(recipe, time_spacing=base.time_spacing)
        return replace(recipe, strength=base.strength) != base

    def _has_series(self) -> bool:
        return self.input.source is not None and self.input.source.time_axes == 1

    def _preset_name(self) -> str | None:
        return self.preset.name if self.preset.name in PRESETS else None

    def _base(self) -> Recipe:
        is_loaded = self.preset.name == FROM_FILE
        return as_recipe(self._loaded if is_loaded else self._preset_name())

    def _guides(self) -> Guides:
        return Guides() if self.noise.isHidden() else self.noise.guides()

    def _take_preset(self) -> None:
        base = self._base()
        self.strength.setRange(min(0.1, base.strength), max(_STRONGEST, base.strength))
        self.strength.setValue(base.strength)
        self.form.fill(base)

    def _stages(self) -> int:
        return 1 if self.stages.native.isHidden() else self.stages.value

    def _options(self) -> dict[str, Any]:
        options: dict[str, Any] = {**self.input.reading(), **self._guides()}
        if self._stages() > 1:
            options["stages"] = self._stages()
            return options
        if self.output.folder or (self.input.source and self.input.source.is_lazy):
            options["folder"] = self.output.folder
        layer = self.input.layer.layer
        if self.dtype.currentIndex() and layer is not None and layer.dtype.kind in "iu":
            options["dtype"] = layer.dtype.name
        return options

    def _forecast(self, source: LayerVolume, recipe: Recipe) -> str:
        stored = bool(self.output.folder)
        copies = 0 if stored else self._stages() + 1 if self._stages() > 1 else 1
        seconds, memory = estimate(source, recipe, copies)
        disk = f", and writes {wording.size(source.result_bytes)} to disk" if stored else ""
        return f"Takes about {wording.duration(seconds)} and {wording.size(memory)} of memory{disk}"

    def _show_forecast(self) -> None:
        """An estimate leaves out compiling, so there is none until that is over."""
        if self._estimate and (is_pending(self.kernels()) or self.status.text() == COMPILING):
            self.forecast.say("" if self.runner.busy else _NOT_COMPILED)
            self._compiler_check.start(_CHECK_MILLISECONDS)
        else:
            self.forecast.say(self._estimate)

    def _ask_to_save(self) -> None:
        if (recipe := self.attempt(self.recipe)) is not None:
            self.save_as("Save the recipe", "recipe.json", _RECIPE_FILES, recipe.save)

    def _ask_to_load(self) -> None:
        name, _ = QFileDialog.getOpenFileName(
            self, "Load a recipe", "", f"{_RECIPE_FILES};;All (*)"
        )
        if name:
            self.attempt(partial(self.load_recipe, Path(name)))

    def _copy(self, as_command: bool) -> None:
        """Copy the run as Python or as a command, and say where that would differ."""
        if self.input.source is None:
            raise ValueError(self.input.problem)
        run = self.input.layer.layer, self._preset_name(), self.recipe()
        if as_command:
            text, remarks = commands.command_line(*run, **self.input.reading())
            text += f" --dtype {kind}" if (kind := self._options().get("dtype")) else ""
            remarks += [f"Add the file of the {name} with --{name}." for name in self._guides()]
            if self._stages() > 1:
                remarks.append("It gives only the last stage.")
        else:
            text, remarks = commands.python_call(*run, **self._options()), []
        copy_text(text)
        self.status.say(" ".join(["Copied.", *remarks]))
