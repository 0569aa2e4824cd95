"""The buttons that take the settings from a record, and that copy them as code."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from qtpy.QtWidgets import QFileDialog, QLineEdit

from .._warnings import redirected
from ..estimate.specimen import SPECIMEN
from ..layers import commands
from ..layers.reading import LayerVolume
from ..recording.record import RunRecord, Values
from ..recording.reuse import for_volume, load_runs, pinned
from ..volume import Volume
from .controls import Form, button, copy_text, row
from .opening import last_folder
from .panel import Panel


class Recordable(Protocol):
    """A widget's side of it. Settings are the keywords of its function in `layers`."""

    tasks: tuple[str, ...]
    length_edits: dict[str, QLineEdit]

    def task_and_settings(self) -> tuple[str, Values]: ...

    def enter(self, task: str, settings: Values) -> None:
        """Set its other controls that a record can. What `settings` lacks gets its default."""


class RecordRows(Form):
    """The lengths of a loaded record follow each scan's voxel size, until they are changed."""

    def __init__(self, panel: Panel, widget: Recordable) -> None:
        super().__init__()
        self._panel, self._widget = panel, widget
        self._loaded: tuple[Values, RunRecord] | None = None
        self._edits = widget.length_edits | {"blur": panel.input.blur}
        self._defaults = {name: edit.text() for name, edit in self._edits.items()}
        self._entered: dict[str, str] = {}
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
        controls, self._loaded = self._panel.input, None
        with redirected(heard.append):
            settings, run = pinned(runs)
            lengths = {name: settings[name] for name in self._edits if name in settings}
            own = lengths if controls.source is None else _for_scan(lengths, run, controls.source)
        self._widget.enter(task, settings)
        if settings.get("mask") == SPECIMEN:
            controls.use_specimen()
        elif controls.uses_specimen:
            controls.mask.setCurrentIndex(0)
        self._enter(self._defaults | _as_typed(own))
        self._loaded = lengths, run
        self._panel.status.say(f"Loaded the settings of {path.name}.")
        self._panel.show_warnings(heard)

    def adapter(self, settings: Values) -> Callable[[LayerVolume | Volume], Values]:
        """What gives these `settings` of the controls for any scan, on any thread."""
        if self._loaded is None:
            return lambda _: settings
        run, untouched = self._loaded[1], self._untouched()
        own = {name: value for name, value in untouched.items() if settings.get(name) is not None}
        return lambda scan: settings | _for_scan(own, run, scan)

    def _untouched(self) -> Values:
        """The record's lengths whose fields are as they were filled in."""
        lengths = {} if self._loaded is None else self._loaded[0]
        return {k: v for k, v in lengths.items() if self._edits[k].text() == self._entered[k]}

    def _enter(self, texts: dict[str, str]) -> None:
        self._entered |= texts
        for name, text in texts.items():
            self._edits[name].setText(text)
        self._panel.input.take_blur()

    def _follow_voxels(self) -> None:
        if self._loaded is not None and (source := self._panel.input.source) is not None:
            heard: list[Warning] = []
            with redirected(heard.append):
                self._enter(_as_typed(_for_scan(self._untouched(), self._loaded[1], source)))
            if heard:
                self._panel.show_warnings(heard)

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


def _as_typed(lengths: Values) -> dict[str, str]:
    return {name: commands.field_text(value).lower() for name, value in lengths.items()}


def _as_python(*run: Any) -> tuple[str, list[str]]:
    return commands.analysis_call(*run), []
