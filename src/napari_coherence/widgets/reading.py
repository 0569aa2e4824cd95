"""The controls that say which layer to work on, and how to read it."""

from typing import Any

from napari.layers import Image, Labels, Layer, Shapes
from qtpy.QtCore import QObject, Qt, Signal
from qtpy.QtWidgets import QLineEdit, QListWidget, QListWidgetItem

from napari_coherence.layers.axes import SPACE, guess_axes, spell
from napari_coherence.layers.calibration import Calibration, file_calibration
from napari_coherence.layers.maps import is_map
from napari_coherence.layers.preview import is_preview
from napari_coherence.layers.source import Reading, Source
from napari_coherence.widgets import wording
from napari_coherence.widgets.controls import (
    Choice,
    Fold,
    Form,
    LayerChoice,
    Note,
    Subscriptions,
    button,
)
from napari_coherence.widgets.runner import Runner

_LETTER_OF_ROLE = {"space": "x", "channels": "c", "time": "t"}
_CHANGES = "data paint scale translate rotate shear affine units"


def _is_image(layer: Layer) -> bool:
    return isinstance(layer, Image) and not is_preview(layer)


class ReadingControls(QObject):
    """`source` is the chosen layer as the controls read it; else `problem` says what is wrong."""

    changed = Signal()

    def __init__(self, viewer: Any, parent: Any) -> None:
        super().__init__(parent)
        self._viewer = viewer
        self.source: Source | None = None
        self.problem = ""
        self.file_reader = Runner(self)
        self.watching = Subscriptions()
        self._calibration: Calibration | None = None
        self._guessed_for: object = None
        self._joinable: list[Image] = []

        self.layer = LayerChoice(viewer, _is_image)
        self.summary = Note()
        self.offer = button(
            "",
            "The layer was opened without the voxel size in its file. Put that on the layer.",
            self._take_offer,
        )
        self.roles: list[Choice] = []
        self._roles_form = Form()
        self.spacing = QLineEdit()
        self.level = Choice()
        self.mask = LayerChoice(
            viewer, lambda layer: isinstance(layer, Labels | Shapes), "nothing: use it all"
        )
        self.channels = QListWidget()
        self.channels.setMaximumHeight(72)
        self.channels.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.channels.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)

        self.axes_fold = Fold("Axes and spacing", "Correct how the layer is read.")
        self.axes_fold.form.add(None, self._roles_form)
        self.axes_fold.form.add(
            "Spacing",
            self.spacing,
            "The voxel's sides, one for each axis of space, such as 2, 1, 1. Only their ratios "
            "change the result. Leave it empty to take them from the layer.",
        )
        self.region_fold = Fold(
            "Region and channels", "Use a part of the layer, or several layers."
        )
        self.region_fold.form.add(
            "Restrict to",
            self.mask,
            "With a Labels layer, only painted voxels take part. With a Shapes layer, the image is "
            "cropped to the rectangle drawn there, through all slices.",
        )
        self.region_fold.form.add(
            "Level", self.level, "The resolution to work at. Coarser levels are much faster."
        )
        self.region_fold.form.add(
            "Together with",
            self.channels,
            "Tick other layers to use them as channels: all then share one orientation.",
        )

        self.layer.changed.connect(self._start_afresh)
        self.mask.changed.connect(self._read)
        self.level.currentIndexChanged.connect(self._read)
        self.channels.itemChanged.connect(self._read)
        self.spacing.editingFinished.connect(self._spacing_edited)
        self._start_afresh()

    def reading(self) -> Reading:
        """The keywords for the functions of `layers`, leaving out those that go without saying."""
        reading = Reading()
        axes = spell([_LETTER_OF_ROLE[role.currentText()] for role in self.roles])
        if axes != guess_axes(self.layer.layer):
            reading["axes"] = axes
        if self.spacing.text().strip():
            reading["spacing"] = wording.parse_numbers(self.spacing.text(), "spacing")
        if self.mask.layer is not None:
            reading["mask"] = self.mask.layer
        if self.level.currentIndex() > 0:
            reading["level"] = self.level.currentIndex()
        if joined := self._joined():
            reading["channels"] = joined
        return reading

    def layers(self) -> list[Layer]:
        """Every layer that is in use."""
        chosen = (self.layer.layer, self.mask.layer, *self._joined())
        return [layer for layer in chosen if layer is not None]

    def follow_layers(self) -> None:
        """Catch up with the viewer's list of layers."""
        self.layer.refresh()
        self.mask.refresh()
        joined = self._joined()
        self._list_channels(ticked=joined)
        if self._joined() != joined:
            self._read()

    def _joined(self) -> list[Image]:
        items = (self.channels.item(place) for place in range(self.channels.count()))
        return [
            layer
            for layer, item in zip(self._joinable, items, strict=True)
            if item is not None and item.checkState() == Qt.CheckState.Checked
        ]

    def _list_channels(self, ticked: list[Image]) -> None:
        chosen = self.layer.layer
        self._joinable = [
            other
            for other in self._viewer.layers
            if chosen is not None and other is not chosen and _is_image(other)
            if other.data.shape == chosen.data.shape and not (other.rgb or is_map(other))
        ]
        self.channels.clear()
        for other in self._joinable:
            item = QListWidgetItem(other.name)
            item.setCheckState(
                Qt.CheckState.Checked if other in ticked else Qt.CheckState.Unchecked
            )
            self.channels.addItem(item)
        self.region_fold.form.show_row(self.channels, bool(self._joinable))

    def _start_afresh(self) -> None:
        """Forget what was said of the last layer."""
        layer = self.layer.layer
        self.spacing.clear()
        self._list_channels(ticked=[])
        self._guessed_for = None
        self._calibration = None
        self.file_reader.cancel()
        if layer is not None and layer.source.path:
            self.file_reader.start(lambda _: file_calibration(layer), self._make_offer)
        self._read()

    def _guess(self, layer: Image) -> None:
        """Fill in the axes and levels, unless the user may have corrected this very guess."""
        axes, shapes = guess_axes(layer), layer.level_shapes.tolist()
        if self._guessed_for == (axes, shapes):
            return
        self._guessed_for = (axes, shapes)
        self.level.offer((f"{n}: {wording.product(shape)}" for n, shape in enumerate(shapes)), 0)
        self._roles_form.clear()
        self.roles = [Choice(_LETTER_OF_ROLE) for _ in axes]
        for axis, (role, letter) in enumerate(zip(self.roles, axes, strict=True)):
            role.setCurrentText(
                "space" if letter in SPACE else "time" if letter == "t" else "channels"
            )
            role.currentIndexChanged.connect(self._read)
            self._roles_form.add(
                f"Axis {axis}, length {shapes[0][axis]}",
                role,
                "Diffusion acts along space. Channels share one orientation. Along time, each "
                "volume is taken on its own.",
            )

    def _spacing_edited(self) -> None:
        if self.spacing.text() != self._spacing_read:
            self._read()

    def _read(self) -> None:
        layer = self.layer.layer
        self.watching.clear()
        for used in self.layers():
            self.watching.add(used, f"{_CHANGES} axis_labels", self._layer_changed)
        self._spacing_read = self.spacing.text()
        self.source, self.problem = None, "Open an image, or try File ▸ Open Sample ▸ Coherence."
        if layer is None:
            self.summary.say(self.problem)
        else:
            self._guess(layer)
            try:
                self.source, self.problem = Source(layer, **self.reading()), ""
            except (ValueError, TypeError) as error:
                self.problem = str(error)
                self.summary.say("")
            else:
                self.summary.say(wording.describe(self.source))
                self.spacing.setPlaceholderText(", ".join(f"{s:.4g}" for s in self.source.spacing))
        self.region_fold.form.show_row(self.level, layer is not None and self.level.count() > 1)
        is_restricted = len(self.layers()) > 1 or self.level.currentIndex() > 0
        self.region_fold.set_title(f"Region and channels{' (in use)' * is_restricted}")
        self._show_offer()
        self.changed.emit()

    def _layer_changed(self, event: Any) -> None:
        # A Shapes layer also announces a change that it is about to make.
        if not str(getattr(event, "action", "")).endswith("ing"):
            self._read()

    def _make_offer(self, calibration: Calibration | None) -> None:
        self._calibration = calibration
        self._show_offer()

    def _show_offer(self) -> None:
        found = self._calibration
        if found is not None and found.is_missing_from(self.layer.layer):
            self.offer.setText(
                f"Use the file's {wording.product(found.spacing)} {found.unit or ''}"
            )
            self.offer.show()
        else:
            self.offer.hide()

    def _take_offer(self) -> None:
        if self._calibration is not None:
            self.spacing.clear()
            self._calibration.apply(self.layer.layer)
