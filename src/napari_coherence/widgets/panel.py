"""What the dock widgets have in common: a layer, a Run button, progress and Cancel."""

import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from napari.layers import Layer
from qtpy.QtCore import QEvent, QSize, Qt, QTimer
from qtpy.QtWidgets import (
    QDockWidget,
    QFileDialog,
    QFrame,
    QMainWindow,
    QProgressBar,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from .._warnings import redirected
from ..compiling.background import compile_ahead
from ..core import Progress
from ..layers import store
from ..layers.files import read_layers
from ..layers.scene import Scene
from ..layers.writers import file_stem
from . import wording
from .caution import Caution
from .controls import Form, Note, Subscriptions, button, row
from .opening import OpenRow, add_layers
from .reading import ReadingControls
from .runner import COMPILING, Runner, Work, explain
from .saving import SaveRow

_BAR_STEPS = 1000
_SCROLL_BAR_WIDTH = 18


class Panel(QScrollArea):
    """A dock widget that runs `job` off the GUI thread and hands the result to `deliver`."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        # napari wraps the viewer, and every layer got through it, in a fresh proxy at each access;
        # the widgets need to tell layers apart by identity.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.scene = Scene.of(self.viewer)
        self.runner = Runner(self)
        self.input = ReadingControls(self.viewer, self)
        self._runners = [self.runner, self.input.file_reader]
        self._events = Subscriptions()
        self._subscriptions = [self._events, self.input.watching]
        self._in_use: list[Layer] = []  # the first is the image that is worked on
        self._heard: list[Warning] = []  # in the latest run
        self._again: Callable[[], object] = self.run
        self._kernels = ""
        self._first_progress: tuple[float, float] | None = None
        self._last_fraction = 0.0

        self.opening = OpenRow(self._start_opening)
        self.head = self.input.head
        self.run_button = button("Run", "Start. The window stays usable meanwhile.", self.run)
        self.cancel_button = button(
            "Cancel", "Stop, and discard the unfinished result.", self.cancel
        )
        self.progress_bar = QProgressBar()
        self.progress_bar.setTextVisible(False)
        self.progress_bar.setFixedHeight(10)
        self._starters = [self.run_button]
        self.status, self.caution = Note(), Caution(self.use_specimen)
        self.saving = SaveRow(self, self.viewer, self.ask_path, self.start_saving)
        self.run_box = Form()
        self.cancel_button.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        self.run_box.add(None, row(self.run_button, self.cancel_button))
        self.run_box.add(None, self.progress_bar)

        self.runner.progressed.connect(self._show_progress)
        self.runner.compiling.connect(self._show_compiling)
        self.runner.failed.connect(self._fail)
        self._events.add(self.viewer.layers, "removed", self._layer_removed)
        self._events.add(
            self.viewer.layers, "inserted removed reordered renamed", self.follow_layers
        )
        self._events.add(self.viewer.layers.selection, "active", self.input.follow_selection)
        # No bound method: by the time Qt destroys the widget, only Python objects may be touched.
        self.destroyed.connect(partial(_release, self._runners, self._subscriptions))

    def lay_out(self, *parts: QWidget) -> None:
        """Stack `parts` from the top. A subclass calls this once its controls exist."""
        page = QWidget()
        layout = QVBoxLayout(page)
        layout.setContentsMargins(6, 6, 6, 6)
        layout.setSpacing(5)
        for part in self.opening, *parts:
            layout.addWidget(part)
        layout.addStretch(1)
        self.setWidget(page)
        self.setWidgetResizable(True)
        self.setMinimumHeight(180)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.input.changed.connect(self.refresh)
        self.input.layer.changed.connect(self._offer_opening)
        self.input.layer.changed.connect(self._forget_outcome)
        self._show_running(False)
        self._offer_opening()
        self.refresh()

    def kernels(self) -> str:
        """The name in `compiling.jobs.JOBS` of what a run would need."""
        raise NotImplementedError

    def job(self) -> Work:
        """Read the controls, and return work that needs them no more."""
        raise NotImplementedError

    def deliver(self, result: Any) -> str:
        """Show what `job` made, and return what to say about it."""
        if result:
            self.scene.add(result, self._in_use[0])
        return self.offer(result)

    def offer(self, results: list[Layer]) -> str:
        """Let results be saved, and say where those are that are saved already."""
        if results:
            self.saving.offer(results)
        paths = [path.parent for layer in results if (path := store.path_of(layer))]
        resumed = any(store.RESUMED in layer.metadata for layer in results)
        remark = " An unfinished run was resumed." if resumed else ""
        return f"{remark} Saved in {os.path.commonpath(paths)}" if paths else ""

    def refresh(self) -> None:
        """Bring the controls in line with the input. An earlier complaint may be settled now."""
        if (kernels := self.kernels()) != self._kernels:
            self._kernels = kernels
            compile_ahead(kernels)
        if self.input.problem and self.input.layer.layer is not None:
            self.status.complain(self.input.problem)
        elif self.status.is_error:
            self.status.say("")

    def layers_in_use(self) -> list[Layer]:
        return self.input.layers()

    def follow_layers(self) -> None:
        self.input.follow_layers()
        self.saving.follow_layers()

    def run(self) -> None:
        self.launch(self.job, self.deliver)

    def launch(self, job: Callable[[], Work], deliver: Callable[[Any], str]) -> None:
        """Run a `job` on the input, and show its warnings."""
        if self.runner.busy:
            return
        self.input.take_blur()
        self.input.take_spacing()
        if self.input.source is None:
            self.status.complain(self.input.problem)
        elif (work := self.attempt(job)) is not None:
            self._again = partial(self.launch, job, deliver)
            self.work_on(self.layers_in_use(), work, deliver)

    def add_starters(self, *buttons: QPushButton) -> None:
        """They are disabled while something runs."""
        self._starters += buttons

    def work_on(self, layers: list[Layer], work: Work, deliver: Callable[[Any], str]) -> None:
        """Start work that ends if one of the `layers` is deleted."""
        self._in_use, self._heard = layers, []
        self.show_warnings([])
        self._start(partial(_listening, work, self._heard), partial(self._finish, deliver))

    def show_warnings(self, warnings: Iterable[Warning]) -> None:
        self.caution.tell(warnings, offers_remedy=not self.input.uses_specimen)

    def use_specimen(self) -> None:
        """Repeat the latest run without the air."""
        self.input.use_specimen()
        self._again()

    def cancel(self) -> None:
        if self.runner.busy:
            self.runner.cancel()
            self._show_running(False)
            self.status.say("Cancelled.")

    def attempt(self, action: Callable[[], Any]) -> Any:
        """The result of `action`; or None, with the reason shown, where it refuses."""
        try:
            return action()
        except (ValueError, TypeError, OSError) as error:
            self.status.complain(explain(error))
            return None

    def ask_path(self, title: str, name: str, kinds: str) -> tuple[Path, str] | None:
        """Where to save, and as which of the `kinds`. The dialog asks before it replaces a file."""
        dialog = QFileDialog(self, title, str(self._folder() / name), kinds)
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setDefaultSuffix(Path(name).suffix[1:])
        dialog.filterSelected.connect(lambda kind: dialog.setDefaultSuffix(_suffix_of(kind)))
        is_chosen = dialog.exec()
        dialog.deleteLater()
        return (Path(dialog.selectedFiles()[0]), dialog.selectedNameFilter()) if is_chosen else None

    def save_as(self, title: str, name: str, kinds: str, save: Callable[[Path], object]) -> None:
        """Ask for a file name, and `save` something small there."""

        def write(path: Path) -> None:
            save(path)
            self.status.say(f"Saved {path.name}.")

        if answer := self.ask_path(title, name, kinds):
            self.attempt(partial(write, answer[0]))

    def save_report(self, results: Mapping[str, Any]) -> None:
        """Ask for a file name, and save a page on the results there, or on what `Work` gives."""
        name = f"{file_stem(next(iter(results)))} report" if len(results) == 1 else "report"
        if answer := self.ask_path("Save the report", f"{name}.html", "Web page (*.html)"):
            self.start_saving(partial(_write_report, dict(results), answer[0]), answer[0])

    def sizeHint(self) -> QSize:
        return QSize(340, 520)

    def event(self, event: QEvent | None) -> bool:
        kind = None if event is None else event.type()
        if kind == QEvent.Type.ParentChange and self.parent() is None:
            self.undocked()  # closing a dock neither closes nor destroys its widget
        elif kind == QEvent.Type.ParentChange:
            QTimer.singleShot(0, self._share_a_dock)
            if isinstance(dock := self.parent(), QDockWidget):
                self.docked(dock)
        elif kind == QEvent.Type.LayoutRequest and (page := self.widget()) is not None:
            self.setMinimumWidth(page.minimumSizeHint().width() + _SCROLL_BAR_WIDTH)
        return super().event(event)

    def docked(self, dock: QDockWidget) -> None:
        """It has been put in `dock`."""

    def undocked(self) -> None:
        self.cancel()

    def _share_a_dock(self) -> None:
        """Become a tab beside another of these widgets: a small screen has room for only one."""
        window, dock = self.window(), self.parent()
        if not isinstance(window, QMainWindow) or not isinstance(dock, QDockWidget):
            return
        for other in window.findChildren(QDockWidget):
            is_ours = other is not dock and isinstance(other.widget(), Panel) and other.isVisible()
            if is_ours and window.dockWidgetArea(other) == window.dockWidgetArea(dock):
                window.tabifyDockWidget(other, dock)
                dock.show()
                dock.raise_()
                return

    def _start(self, work: Work, finish: Callable[[Any], None]) -> None:
        self._first_progress, self._last_fraction = None, 0.0
        self.status.say("Starting…")
        self.runner.start(work, finish)
        self._show_running(True)

    def _folder(self) -> Path:
        """Where to save: beside the file that the image comes from, if there is one."""
        layer = self.input.layer.layer
        file = None if layer is None else self.scene.origin_of(layer).source.path
        return Path(file).parent if file and Path(file).exists() else Path()

    def _offer_opening(self) -> None:
        self.opening.setVisible(self.input.layer.layer is None)

    def _start_opening(self, path: Path) -> None:
        def finish(found: list[Any]) -> None:
            self._show_running(False)
            self.status.say("")
            self.attempt(partial(add_layers, self.viewer, path, found))

        self._heard = []
        self._start(lambda _: read_layers(str(path)), finish)
        self.status.say(f"Opening {path.name}…")

    def start_saving(self, work: Work, path: Path) -> None:
        def finish(_result: None) -> None:
            self._show_running(False)
            self.status.say(f"Saved {path.name}.")

        self._start(work, finish)

    def _forget_outcome(self) -> None:
        """What was said of a run on another layer would now mislead."""
        self.show_warnings([])
        if not self.runner.busy and self.status.text().startswith("Done"):
            self.status.say("")

    def _layer_removed(self, event: Any) -> None:
        if self.runner.busy and event.value in self._in_use:
            self.cancel()
            self.status.say(f"Cancelled, because {event.value.name} was deleted.")

    def _show_running(self, running: bool) -> None:
        for control in *self._starters, self.saving, self.opening:
            control.setEnabled(not running)
        self.cancel_button.setEnabled(running)
        self.run_box.show_row(self.progress_bar, running)
        self.progress_bar.setRange(0, _BAR_STEPS)
        self.progress_bar.setValue(0)
        if not running:
            self._in_use = []

    def _show_compiling(self, message: str) -> None:
        self._first_progress = None  # the wait says nothing about the time that is left
        self.status.say(message)

    def _show_progress(self, fraction: float) -> None:
        now = self.runner.seconds
        self.progress_bar.setValue(int(fraction * _BAR_STEPS))
        if self.status.text() == COMPILING:
            self.status.say(f"{fraction:.0%}")
        has_advanced, self._last_fraction = fraction > self._last_fraction, fraction
        if self._first_progress is None or fraction <= self._first_progress[1]:
            self._first_progress = now, fraction
        elif has_advanced and now - self._first_progress[0] > 1:  # or the time left would climb
            rate = (fraction - self._first_progress[1]) / (now - self._first_progress[0])
            self.status.say(f"{fraction:.0%}, about {wording.duration((1 - fraction) / rate)} left")

    def _finish(self, deliver: Callable[[Any], str], result: Any) -> None:
        try:
            remark = deliver(result)
        finally:
            self._show_running(False)
        self.show_warnings(self._heard)
        self.status.say(f"Done in {wording.duration(self.runner.seconds)}.{remark}")

    def _fail(self, message: str) -> None:
        self._show_running(False)
        self.show_warnings(self._heard)
        self.status.complain(message)


def _listening(work: Work, heard: list[Warning], progress: Progress) -> Any:
    with redirected(heard.append):
        return work(progress)


def _write_report(results: Mapping[str, Any], path: Path, progress: Progress) -> None:
    from ..report import save_html  # here, as the Diffusion widget needs none of that

    shares = (progress.share(number, len(results)) for number in range(len(results)))
    save_html({k: v(next(shares)) if callable(v) else v for k, v in results.items()}, path)


def _suffix_of(kind: str) -> str:
    """The first suffix in a dialog's filter, such as "VTK (*.vtk)"."""
    return kind.partition("*.")[2].split()[0].rstrip(")")


def _release(runners: list[Runner], subscriptions: list[Subscriptions], *_: object) -> None:
    for each in subscriptions:
        each.clear()
    for runner in runners:
        runner.cancel()
    for runner in runners:
        runner.shut_down()
