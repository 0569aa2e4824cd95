"""One set of settings on many scans: the selected layers, or the files of a folder."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import Any, NamedTuple

from napari.layers import Image, Layer
from napari.layers._source import layer_source
from natsort import os_sorted
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QFileDialog, QLineEdit

from .._warnings import redirected, warn
from ..core import Progress
from ..estimate.specimen import SPECIMEN
from ..io import Volume, formats, read
from ..io.ambiguity import GIVE_SPACING
from ..io.layout import with_notes
from ..io.unfinished import WorkFolder
from ..layers.files import READER, layer_data
from ..layers.preview import is_scan
from ..layers.reading import LayerVolume, reading_in
from . import wording
from .controls import Fold, button, row
from .opening import last_folder
from .panel import Panel
from .runner import explain

_TYPE_IT = "Type it under Batch."


class BatchWork(NamedTuple):
    """What is done with one scan, on another thread, and with its result on the window's.

    `on_layer` gets a layer, and `on_file` a volume and the path for its output, or None.
    """

    on_layer: Callable[[Image, Progress], Any]
    show: Callable[[Image, Any], object]
    on_file: Callable[[Volume, Any, Progress], Any]
    keep: Callable[[Volume, Any], object] = lambda volume, result: None


@dataclass
class _Tally:
    """It is filled on the worker's thread, and read once that has ended."""

    done: int = 0
    kept: int = 0
    failed: int = 0
    members: set[Path] = field(default_factory=set)  # files that an earlier one has read


class BatchFold(Fold):
    """`plan` reads the panel's controls, once for all scans. Each result is shown as it arrives.

    With a `suffix`, a folder's results are files, whose names end in it.
    """

    _arrived = Signal(object)

    def __init__(
        self, panel: Panel, title: str, plan: Callable[[], BatchWork], suffix: str = ""
    ) -> None:
        super().__init__(title, "Treat many scans alike.")
        self._panel, self._plan, self._suffix = panel, plan, suffix
        self.layers_button = button(
            "Run on selected layers",
            "Run with these settings on each image that is selected in the list of layers.",
            partial(panel.attempt, self._run_on_layers),
        )
        saved = " You then choose a folder for the results." if suffix else ""
        self.folder_button = button(
            "Run on a folder…",
            "Run with these settings on each file in a folder, with all its channels together. A "
            f"stack of slices must be in a folder of its own within it.{saved}",
            partial(panel.attempt, self._run_on_folder),
        )
        self.spacing = QLineEdit()
        self.spacing.setPlaceholderText("each file's own")
        self.form.add(None, row(self.layers_button, self.folder_button))
        self.form.add("Voxel size", self.spacing, "For all files of a folder, such as 2, 1, 1 µm.")
        panel.add_starters(self.layers_button, self.folder_button)
        self._arrived.connect(self._hand_over)

    def _run_on_layers(self) -> None:
        shown = self._panel.viewer.layers
        images = [each for each in shown if each in shown.selection and is_scan(each)]
        if not images:
            raise ValueError("Select some images in the list of layers first, with Ctrl or Shift.")
        if self._panel.input.reading().get("channels"):
            raise ValueError("A batch takes each layer alone, so untick those under Together with.")
        plan = self._plan()

        def one(layer: Image, tally: _Tally, progress: Progress) -> None:
            self._arrived.emit(partial(plan.show, layer, plan.on_layer(layer, progress)))
            tally.done += 1

        self._start([(each.name, partial(one, each)) for each in images], images, "")

    def _run_on_folder(self) -> None:
        reading = self._panel.input.reading()
        own = [each.name for each in self._guides() if each not in reading.get("channels", ())]
        if own := own + [f"the choice of {name}" for name in ("axes", "level") if name in reading]:
            raise ValueError(
                f"A folder's files cannot use what belongs to the open image: {', '.join(own)}."
            )
        plan, text = self._plan(), self.spacing.text().strip()
        sides, unit = wording.parse_voxel_size(text) if text else (None, None)
        if not (folder := self._ask("The folder of the scans", last_folder())):
            return
        if not (paths := _scans_in(folder)):
            raise ValueError(f"{folder.name} holds no image that can be read.")
        home = self._ask("The folder for the results", str(folder.parent)) if self._suffix else None
        if self._suffix and home is None:
            return
        if home is not None and home.resolve() == folder.resolve():
            raise ValueError("Choose another folder for the results, or they would pass for scans.")
        targets = _targets(paths, home, self._suffix)

        def one(path: Path, target: Path | None, tally: _Tally, progress: Progress) -> None:
            if path.resolve() in tally.members:
                return
            volume = read(path, spacing=sides, unit=unit, warn=False)
            tally.members.update(each.resolve() for each in volume._details.members)
            if target and target.exists() and not WorkFolder(target).has_written():
                tally.kept += 1
                return
            if target:
                volume = with_notes(volume, *formats.lost_geometry(volume, target))
            for note in volume.notes:
                warn(note.replace(GIVE_SPACING, _TYPE_IT))
            self._arrived.emit(partial(plan.keep, volume, plan.on_file(volume, target, progress)))
            tally.done += 1

        pairs = zip(paths, targets, strict=True)
        steps = [(path.name, partial(one, path, target)) for path, target in pairs]
        self._start(steps, [], f" Saved in {home}" if home else "")

    def _ask(self, title: str, start: str) -> Path | None:
        name = QFileDialog.getExistingDirectory(self, title, start)
        return Path(name) if name else None

    def _start(self, steps: list[tuple[str, Any]], images: list[Image], where: str) -> None:
        def deliver(tally: _Tally) -> str:
            text = f" Ran on {wording.counted(tally.done, 'scan')}."
            text += f" {tally.failed} failed." if tally.failed else ""
            text += f" {tally.kept} had a result already, which was kept." if tally.kept else ""
            return text + (where if tally.done else "")

        self._panel.work_on([*images, *self._guides()], partial(_each, steps), deliver)

    def _guides(self) -> list[Layer]:
        """The layers in use, besides the image."""
        chosen = self._panel.input.layer.layer
        return [each for each in self._panel.layers_in_use() if each not in (chosen, None)]

    def _hand_over(self, take: Callable[[], object]) -> None:
        if self._panel.runner.busy:  # or it has been cancelled meanwhile
            take()


def layers_of(volume: Volume) -> list[Image]:
    """A file's channels, as the reader would open them."""
    assert isinstance(volume.source, Path)
    found = layer_data(replace(volume, notes=()), formats.stem(volume.source))
    with layer_source(path=str(volume.source), reader_plugin=READER):
        return [Layer.create(*each) for each in found]


def plain_source(layer: Image, settings: Mapping[str, Any]) -> LayerVolume:
    """As the `source` of `ReadingControls`: without the specimen, for which all is read."""
    reading = reading_in(settings)
    return LayerVolume(
        layer, **reading | ({"mask": None} if reading.get("mask") == SPECIMEN else {})
    )


def _each(steps: Sequence[tuple[str, Any]], progress: Progress) -> _Tally:
    """A scan that fails costs only its own result. Failures are told first."""
    tally, failures = _Tally(), []
    named: dict[str, list[str]] = {}
    for number, (name, step) in enumerate(steps):
        heard: list[Warning] = []
        try:
            progress(number / len(steps))
            with redirected(heard.append):
                step(tally, progress.share(number, len(steps)))
        except CancelledError:
            raise
        except Exception as error:
            tally.failed += 1
            failures.append(f"Failed on {name}: {explain(error)}")
        for text in dict.fromkeys(map(str, heard)):
            named.setdefault(text, []).append(name)
    for text in failures:
        warn(text)
    for text, names in named.items():
        warn(f"In {', '.join(names) if len(names) < 4 else f'{len(names)} scans'}: {text}")
    return tally


def _scans_in(folder: Path) -> list[Path]:
    """A file that cannot be looked into is taken, so that its fault is told."""

    def is_taken(path: Path) -> bool:
        try:
            return not path.name.startswith(".") and formats.holds_image(path)
        except (OSError, ValueError):
            return bool(formats.match(path)[0])

    return list(filter(is_taken, os_sorted(folder.iterdir())))


def _targets(paths: list[Path], home: Path | None, suffix: str) -> list[Any]:
    """Each in its input's format, if that can be written, and with a name of its own."""
    if home is None:
        return [None] * len(paths)
    taken: set[str] = set()
    targets = []
    for path in paths:
        own = "" if path.is_dir() else formats.match(path, formats.WRITTEN)[1]
        numbers = chain([""], (f" ({number})" for number in count(2)))
        names = (f"{formats.stem(path)}{each}-{suffix}{own or '.ome.zarr'}" for each in numbers)
        name = next(each for each in names if each.casefold() not in taken)
        taken.add(name.casefold())  # many file systems ignore case
        targets.append(home / name)
    return targets
