"""The live preview: it follows the view and the settings, and keeps one layer."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

from napari.layers import Image
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QButtonGroup, QCheckBox, QRadioButton

from ..core import Progress
from ..diffusion.noise_planner import NoisePlanner
from ..diffusion.planner import Plan
from ..diffusion.recipe import Recipe
from ..diffusion.series import describe_time
from ..diffusion.series_planner import SeriesPlanner, one_by_one
from ..layers.diffusion import guided
from ..layers.preview import (
    MODES,
    Patch,
    Window,
    draft_of,
    patch_of,
    preview_layer,
    show_patch,
)
from ..layers.reading import Guides, LayerVolume
from .controls import Form, Note, Subscriptions, row, set_tip
from .runner import Runner
from .sight import in_sight, keep_on_top, watch_view

_CALM_MILLISECONDS = 10
_MODE_TIPS = (
    "The filtered image.",
    "The unfiltered image.",
    "Before minus after. It should look like noise: structure seen here is being lost.",
)


class Preview(Form):
    """Settles the automatic values once for a recipe, then filters whatever comes into sight."""

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer = viewer
        self.layer: Image | None = None
        self.runner = Runner(self)
        self.watching = Subscriptions()
        self._source: LayerVolume | None = None
        self._recipe: Recipe | None = None
        self._guides = Guides()
        self._doubt = ""
        self._planner: NoisePlanner | None = None  # keeps its statistics from recipe to recipe
        self._whole: Callable[[], SeriesPlanner] | None = None  # gives that of all time points
        self._plan: Plan | None = None
        self._settled_for: Recipe | None = None  # the last recipe whose statistics it took
        self._is_settling = False
        self._drafted: Window | None = None  # these two are shown, or on their way
        self._window: Window | None = None
        self._patch: Patch | None = None
        self._calm = QTimer(self)
        self._calm.setSingleShot(True)
        self._calm.setInterval(_CALM_MILLISECONDS)
        self._calm.timeout.connect(self._update)

        self.switch = QCheckBox("Preview")
        set_tip(self.switch, "Filter just the visible part of this slice, as you change things.")
        self.modes = {mode: QRadioButton(mode) for mode in MODES}
        self._group = QButtonGroup(self)
        for choice, tip in zip(self.modes.values(), _MODE_TIPS, strict=True):
            set_tip(choice, tip)
            self._group.addButton(choice)
        self.modes["After"].setChecked(True)
        self._mode_row = row(*self.modes.values())
        self._mode_row.setEnabled(False)
        self.note = Note()
        self.add(self.switch, self._mode_row)
        self.add(None, self.note)
        self.switch.toggled.connect(self._switch)
        self._group.buttonToggled.connect(lambda _, checked: self._show() if checked else None)
        self.runner.failed.connect(self._fail)
        self.runner.compiling.connect(self.note.say)
        self.runner.progressed.connect(self._show_progress)

    @property
    def busy(self) -> bool:
        """Whether what is shown is about to change."""
        return self._calm.isActive() or self.runner.busy

    def follow(self, source: LayerVolume | None, recipe: Recipe | None, guides: Guides) -> None:
        """Preview this from now on; None is a layer or settings that cannot be used."""
        if source is self._source and (recipe, guides) == (self._recipe, self._guides):
            return
        if source is not self._source or guides != self._guides:
            self._planner = self._whole = self._patch = None
        self._source, self._recipe, self._guides = source, recipe, guides
        self._watch()
        self._forget_work()
        self._update_soon()

    def start_afresh(self) -> None:
        """Forget what was taken from the data."""
        self._planner = self._whole = None
        self._forget_work()
        self._update_soon()

    def _switch(self, on: bool) -> None:
        self._mode_row.setEnabled(on)
        self._watch()
        if on:
            self._update()
        else:
            self._forget_work()
            self._patch = None
            self._remove_layer()
            self.note.say("")

    def _watch(self) -> None:
        self.watching.clear()
        if self.switch.isChecked():
            viewer, watch = self._viewer, self.watching.add
            watch_view(viewer, self.watching, self._update_soon)
            watch(viewer.layers, "removed", self._layer_removed)
            if self._source is not None:
                watch(self._source.layer, "contrast_limits colormap gamma", self._show)

    def _forget_work(self) -> None:
        self.runner.cancel()
        self._plan = self._window = self._drafted = None
        self._is_settling = False

    def _update_soon(self, _event: object = None) -> None:
        if self.switch.isChecked():
            self._calm.start()

    def _layer_removed(self, event: Any) -> None:
        if event.value is self.layer:
            self.layer = None
            self.switch.setChecked(False)

    def _update(self) -> None:
        if not self.switch.isChecked():
            return
        keep_on_top(self._viewer, self.layer)
        if self._source is None or self._recipe is None:
            self._pause("")
            return
        try:
            along_time = self._recipe.time_spacing is not None
            window = in_sight(self._viewer, self._source, along_time)
            if self._planner is not None and self._planner.scan.index != window.index:
                self._planner = None
                self._forget_work()
            if self._planner is None and not self._is_settling:
                self._begin(self._source, window.index)
        except (ValueError, TypeError) as error:
            self._pause(str(error))
            return
        if self._is_settling or self._planner is None:  # a mere pan does not restart long work
            return
        if window != self._drafted:
            self._drafted, self._window = window, None
            settles = self._plan is None and _differs_in_strength(self._settled_for, self._recipe)
            settles = settles and not along_time
            given = self._planner, self._plan or self._recipe, settles
            work = partial(_draft, self._source, *given, window)
            self.runner.start(work, self._draft_arrived, aside=not settles)
        elif self.runner.busy:
            return
        elif self._plan is None:
            self._is_settling, self._settled_for = True, None
            whole = self._whole if along_time else None
            self.runner.start(partial(_settle, self._planner, whole, self._recipe), self._settled)
        elif window != self._window:
            self._window = window
            self.runner.start(partial(patch_of, self._source, self._plan, window), self._arrived)

    def _begin(self, source: LayerVolume, index: int) -> None:
        self._forget_work()
        self._settled_for = None
        series = guided(source, source.guides(**self._guides))
        self._whole = self._whole or cache(lambda: SeriesPlanner(series.joined().first))
        if callable(source.mask):  # the specimen, for which the whole image is read
            self._is_settling = True
            self.runner.start(lambda _: NoisePlanner(series.scan(index)), self._begun)
        else:
            self._planner = NoisePlanner(series.scan(index))

    def _begun(self, planner: NoisePlanner) -> None:
        self._planner, self._is_settling = planner, False
        self._update()

    def _settled(self, found: tuple[Plan, str]) -> None:
        self._plan, self._doubt = found
        self._is_settling, self._settled_for = False, self._recipe
        self._update()

    def _draft_arrived(self, patch: Patch | None) -> None:
        if patch is not None:
            self._patch = patch
            self._show()
        self._calm.start()  # so that it is drawn before the cores are busy again

    def _arrived(self, patch: Patch) -> None:
        self._patch = patch
        self._show()
        clipped = self._window is not None and self._window.clipped
        self.note.say(
            f"Only the middle of the view is previewed. {self._doubt}".strip()
            if clipped
            else self._doubt
        )

    def _show(self, _event: object = None) -> None:
        if self._source is None or self._patch is None:
            return
        kind = self._source.layer.ndim, self._source.layer.rgb
        if self.layer is not None and (self.layer.ndim, self.layer.rgb) != kind:
            self._remove_layer()
        layers = self._viewer.layers
        if self.layer is None:
            selected = set(layers.selection)
            self.layer = self._viewer.add_layer(preview_layer(self._source, self._patch))
            layers.selection = selected
        keep_on_top(self._viewer, self.layer)
        mode = next(mode for mode, choice in self.modes.items() if choice.isChecked())
        self.layer.name = f"{'draft' if self._patch.is_draft else 'preview'}: {mode.lower()}"
        show_patch(self.layer, self._source, self._patch, mode)
        self.layer.visible = True

    def _show_progress(self, fraction: float) -> None:
        if self.runner.seconds > 0.5:
            doing = "Reading the whole volume" if self._plan is None else "Filtering the view"
            is_draft = self._patch is not None and self._patch.is_draft
            self.note.say(f"{'This is a draft. ' if is_draft else ''}{doing}… {fraction:.0%}")

    def _pause(self, reason: str) -> None:
        """Take what would be a stale picture out of sight."""
        if not self._is_settling:
            self.runner.cancel()
        self._window = self._drafted = self._patch = None
        if self._source is None:
            self._remove_layer()
        elif self.layer is not None:
            self.layer.visible = False
        self.note.say(reason)

    def _fail(self, message: str) -> None:
        self._is_settling = False
        self._pause("")
        self.note.complain(message)

    def _remove_layer(self) -> None:
        layer, self.layer = self.layer, None
        if layer is not None and layer in self._viewer.layers:
            self._viewer.layers.remove(layer)


def _differs_in_strength(settled: Recipe | None, recipe: Recipe) -> bool:
    """Whether in that alone, so that the planner knows all that the recipe needs."""
    is_same = settled is not None and replace(settled, strength=recipe.strength) == recipe
    return is_same and not recipe.snr


def _draft(
    source: LayerVolume,
    planner: NoisePlanner,
    given: Plan | Recipe,
    settles: bool,
    window: Window,
    progress: Progress,
) -> Patch | None:
    if settles and isinstance(given, Recipe):
        given = planner.settle(given, progress)
    with suppress(ValueError):  # the whole volume will be refused too, with the right places
        return draft_of(source, planner.scan, given, window, progress)
    return None


def _settle(
    planner: NoisePlanner,
    whole: Callable[[], SeriesPlanner] | None,
    recipe: Recipe,
    progress: Progress,
) -> tuple[Plan, str]:
    """The plan; what it came to along time, and any doubt about the noise that it rests on."""
    if whole is not None and whole().choose(recipe, progress):
        plan = (planner := whole()).settle(recipe, progress)
    else:
        plan = planner.settle(one_by_one(recipe), progress)
    doubts = planner.noise_report(recipe.noise, progress)["warnings"] if recipe.is_tuned else []
    return plan, " ".join([describe_time(recipe, {"recipe": plan.recipe}), *doubts]).strip()
