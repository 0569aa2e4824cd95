"""The buttons that take the settings from a record, and that copy them as code."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from qtpy.QtWidgets import QFileDialog

from .._warnings import redirected
from ..estimate.specimen import SPECIMEN
from ..layers import commands
from ..layers.reading import LayerVolume
from ..recording.record import RunRecord, Values
from ..recording.reuse import LENGTHS, for_volume, load_runs, pinned
from ..volume import Volume
from .controls import Form, button, copy_text, row
from .opening import last_folder
from .panel import Panel


class Recordable(Protocol):
    """A widget's side of it. Settings are the keywords of its function in `layers`."""

    tasks: tuple[str, ...]

    def task_and_settings(self) -> tuple[str, Values]: ...

    def enter(self, task: str, settings: Values) -> None:
        """Set all its own controls that a record can. What `settings` lacks is as by default."""


class RecordRows(Form):
    """The lengths of a loaded record follow each scan's voxel size, until they are changed."""

    def __init__(self, panel: Panel, widget: Recordable) -> None:
        super().__init__()
        self._panel, self._widget = panel, widget
        self._loaded: tuple[Values, RunRecord] | None = None
        self._entered: Values = {}
        self._is_entering = False
        self.load_button = button(
            "Load record…",
            "Take the settings and the automatic choices of an earlier run, from its saved table "
            "or mask. Then all scans of a study are treated alike.",
            self._ask_to_load,
        )
        self.python_button = button(
            "Copy Python",
            "Copy code that does this run in napari's console.",
            partial(panel.attempt, partial(self._copy, _as_python)),
        )
        self.command_button = button(
            "Copy command",
            "Copy the command that does this run on the layer's file.",
            partial(panel.attempt, partial(self._copy, commands.analysis_line)),
        )
        self.add(None, self.load_button)
        self.add(None, row(self.python_button, self.command_button))
        panel.input.changed.connect(self._follow_voxels)

    def load(self, path: Path) -> None:
        runs, heard = load_runs(path), list[Warning]()
        if (task := runs[-1].task) not in self._widget.tasks:
            raise ValueError(f"{path.name} is a record of {task}, which this widget does not do.")
        with redirected(heard.append):
            (settings, run), source = pinned(runs), self._panel.input.source
            entered = settings if source is None else _for_scan(settings, run, source)
        self._loaded = None
        self._enter(task, entered)
        self._loaded, self._entered = (settings, run), dict(entered)
        self._panel.status.say(f"Loaded the settings of {path.name}.")
        self._panel.show_warnings(heard)

    def adapter(self, settings: Values) -> Callable[[LayerVolume | Volume], Values]:
        """What gives these `settings` of the controls for any scan, on any thread."""
        if self._loaded is None:
            return lambda _: settings
        (recorded, run), entered = self._loaded, self._entered
        names = (name for name in LENGTHS if name in entered and name in recorded)
        own = {
            name: recorded[name] for name in names if settings.get(name, "auto") == entered[name]
        }
        return lambda scan: settings | _for_scan(own, run, scan)

    def _enter(self, task: str, settings: Values) -> None:
        controls, self._is_entering = self._panel.input, True
        try:
            self._widget.enter(task, settings)
            if settings.get("mask") == SPECIMEN:
                controls.use_specimen()
            elif controls.uses_specimen:
                controls.mask.setCurrentIndex(0)
            blur = settings.get("blur", "auto")
            controls.blur.setText("" if blur == "auto" else commands.field_text(blur).lower())
            controls.take_blur()
        finally:
            self._is_entering = False

    def _follow_voxels(self) -> None:
        """A run tells of any warning, and of any mistake in the controls."""
        source = self._panel.input.source
        if self._loaded is None or source is None or self._is_entering:
            return
        with suppress(ValueError, TypeError), redirected(lambda _: None):
            task, settings = self._widget.task_and_settings()
            if (fresh := self.adapter(settings)(source)) != settings:
                self._entered |= {k: v for k, v in fresh.items() if v != settings.get(k)}
                self._enter(task, fresh)

    def _ask_to_load(self) -> None:
        kinds = "A table, its record or a mask (*)"
        if name := QFileDialog.getOpenFileName(self, "Load a record", last_folder(), kinds)[0]:
            self._panel.attempt(partial(self.load, Path(name)))

    def _copy(self, written: Callable[..., tuple[str, list[str]]]) -> None:
        controls = self._panel.input
        controls.take_blur()
        controls.take_spacing()
        if controls.source is None:
            raise ValueError(controls.problem)
        text, remarks = written(controls.layer.layer, *self._widget.task_and_settings())
        copy_text(text)
        self._panel.status.say(" ".join(["Copied.", *remarks]))


def _for_scan(settings: Values, run: RunRecord, scan: LayerVolume | Volume) -> Values:
    if isinstance(scan, Volume):
        return for_volume(settings, run, scan)
    found = for_volume(settings, run, scan.volume)
    return found | ({"blur": scan.off_space(found["blur"])} if "blur" in found else {})


def _as_python(*run: Any) -> tuple[str, list[str]]:
    return commands.analysis_call(*run), []
