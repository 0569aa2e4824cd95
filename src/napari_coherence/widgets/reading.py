"""The controls that say which layer to work on, and how to read it."""

from typing import Any
from weakref import WeakSet, ref

from napari.layers import Image, Labels, Layer, Shapes
from qtpy.QtCore import QObject, Qt, QTimer, Signal
from qtpy.QtWidgets import QLineEdit, QListWidget, QListWidgetItem

from ..estimate.specimen import SPECIMEN
from ..execution.series import BLUR
from ..layers.axes import SPACE, guess_axes, spatial_axes, spell
from ..layers.calibration import calibrate, file_of, has_lost_calibration
from ..layers.placement import Placement
from ..layers.preview import is_preview
from ..layers.reading import LayerVolume, Reading
from ..layers.scene import Scene
from ..layers.store import is_map
from ..layers.view import keeping_in_sight, turn_to_section
from ..volume import Volume
from ..volume.units import SYMBOLS
from . import wording
from .controls import Choice, Fold, Form, LayerChoice, Note, Subscriptions, button, row
from .masks import MaskOffer
from .runner import Runner
from .scales import parse_field

_LETTER_OF_ROLE = {"space": "x", "channels": "c", "time": "t"}
THE_SPECIMEN = "the specimen"
_CHANGES = "data paint scale translate rotate shear affine units"
_TOGETHER_TIP = "Tick other layers to use them as channels: all then share one orientation."
_MOST_CHANNEL_ROWS = 3
# napari gives an empty tick box the colour of its list.
_TICK_BOX_STYLE = "::indicator:unchecked { border: 1px solid gray; }"


def _is_image(layer: Layer) -> bool:
    return isinstance(layer, Image) and not is_preview(layer)


class ReadingControls(QObject):
    """`source` is the chosen layer as the controls read it; else `problem` says what is wrong.

    To find the specimen, the whole image is read. So `source` never has that mask, and can be asked
    anything on the GUI thread. `masked` has it, and its scans are for other threads.
    """

    changed = Signal()

    def __init__(self, viewer: Any, parent: Any) -> None:
        super().__init__(parent)
        self._viewer, self._origin = viewer, Scene.of(viewer).origin_of
        self.source: LayerVolume | None = None
        self.masked: LayerVolume | None = None
        self.problem = ""
        self.file_reader = Runner(self)
        self.watching = Subscriptions()
        self._file: tuple[Volume, str] | None = None
        self._guessed_for: object = None
        self._joinable: list[Image] = []
        self._selected: ref[Layer] | None = None
        self._seen: WeakSet[Layer] = WeakSet()
        self.follows_selection = True
        self._once_opened = QTimer(self)  # a file's layers arrive one by one
        self._once_opened.setSingleShot(True)
        self._once_opened.timeout.connect(self._show_chosen)

        self.layer = LayerChoice(viewer, _is_image)
        self.mask_offer = MaskOffer(viewer, self.layer)
        self.summary = Note()
        self.offer = button(
            "",
            "The layer was opened without the voxel size in its file. Apply it to the layer.",
            self._take_offer,
        )
        self.roles: list[Choice] = []
        self._roles_form = Form()
        self.spacing = QLineEdit()
        self.blur = QLineEdit()
        self.blur.setPlaceholderText("auto")
        self._blur_read = ""
        self.level = Choice()
        self.mask = LayerChoice(
            viewer,
            lambda layer: isinstance(layer, Labels | Shapes),
            "nothing: use it all",
            THE_SPECIMEN,
        )
        self.channels = QListWidget()
        self.channels.setStyleSheet(_TICK_BOX_STYLE)
        self.channels.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.channels.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        # The list is in one of these: at the top if the layer is a channel, and else in the fold.
        self._channels_on_top, self._channels_in_fold = row(), row(self.channels)

        self.head = Form()
        self.head.add("Layer", self.layer, "The image to work on.")
        self.head.add(None, self.mask_offer)
        self.head.add("Together with", self._channels_on_top, _TOGETHER_TIP)
        self.axes_fold = Fold("Axes and spacing", "Correct how the layer is read.")
        self.axes_fold.form.add(None, self._roles_form)
        self.axes_fold.form.add(
            "Voxel size",
            self.spacing,
            "One side for each axis of space, in the order above, and a unit: such as 2, 1, 1 µm. "
            "One number is every side. It calibrates the layer, with its labels and results.",
        )
        self.axes_fold.form.add(
            "Blur",
            self.blur,
            "The microscope's resolution (FWHM) along each axis of space, in the unit of the voxel "
            "size: such as 1.5, 0.4, 0.4. “auto” estimates it, and “none” assumes none.",
        )
        self.region_fold = Fold(
            "Region and channels", "Use a part of the layer, or several layers."
        )
        self.region_fold.form.add(
            "Restrict to",
            self.mask,
            "With a Labels layer, only painted voxels take part. With a Shapes layer, the image is "
            "cropped to the rectangle drawn there, through all slices. “the specimen” leaves out "
            "the air around a specimen.",
        )
        self.region_fold.form.add(
            "Level", self.level, "The resolution to work at. Coarser levels are much faster."
        )
        self.region_fold.form.add("Together with", self._channels_in_fold, _TOGETHER_TIP)

        self.layer.changed.connect(self._start_afresh)
        self.layer.activated.connect(self._select)
        self.mask.changed.connect(self._read)
        self.mask_offer.clicked.connect(self._offer_mask)
        self.level.currentIndexChanged.connect(self._read)
        self.channels.itemChanged.connect(self._read)
        self.spacing.editingFinished.connect(self.take_spacing)
        self.blur.editingFinished.connect(self.take_blur)
        self._start_afresh()
        self.follow_selection()

    def reading(self) -> Reading:
        """The keywords for the functions of `layers`, leaving out those that go without saying."""
        reading = Reading()
        guess = "" if self.layer.layer is None else guess_axes(self.layer.layer)
        letters = [_LETTER_OF_ROLE[role.currentText()] for role in self.roles if guess]
        # Axes of space keep their names, unless one that has none joins them.
        named = [old if new == "x" else new for old, new in zip(guess, letters, strict=True)]
        axes = spell(named if sum(a in SPACE for a in named) == letters.count("x") else letters)
        if axes != guess:
            reading["axes"] = axes
        if self.mask.layer is not None:
            reading["mask"] = SPECIMEN if self.uses_specimen else self.mask.layer
        if (blur := self.blur.text().strip()) not in ("", "auto"):
            reading["blur"] = parse_field(BLUR, blur)
        if guess and self.level.currentIndex() > 0:
            reading["level"] = self.level.currentIndex()
        if joined := self._joined():
            reading["channels"] = joined
        return reading

    def layers(self) -> list[Layer]:
        """Every layer that is in use."""
        chosen = (self.layer.layer, self.mask.layer, *self._joined())
        return [layer for layer in chosen if isinstance(layer, Layer)]

    @property
    def uses_specimen(self) -> bool:
        return isinstance(self.mask.layer, str)

    def use_specimen(self) -> None:
        self.mask.choose(THE_SPECIMEN)

    def take_blur(self) -> None:
        if self.blur.text() != self._blur_read:
            self._read()

    def follow_layers(self) -> None:
        """Catch up with the viewer's list of layers."""
        self.layer.refresh()
        self.mask.refresh()
        joined = self._joined()
        self._list_channels(ticked=joined)
        self._offer_mask()
        if self._joined() != joined:
            self._read()

    def follow_selection(self, _event: object = None) -> None:
        """Turn to an image when it is newly selected, unless it is a map or a preview."""
        if (active := self._viewer.layers.selection.active) is None:
            return
        if active not in self._seen:
            active = self._shown_of_its_file(active)
            self._once_opened.start(0)
        is_new = self._selected is None or self._selected() is not active
        if is_new and _is_image(active) and not is_map(active):
            self._selected = ref(active)
            if self.follows_selection:
                self.layer.choose(active)

    def _shown_of_its_file(self, layer: Layer) -> Layer:
        """In place of a hidden layer, an image of the same file that is shown."""
        if layer.visible or not layer.source.path:
            return layer
        shown = (each for each in reversed(self._viewer.layers) if each.visible and _is_image(each))
        return next((each for each in shown if each.source.path == layer.source.path), layer)

    def _show_chosen(self) -> None:
        """napari selects a file's last layer even if it is hidden, and shows xz scans edge-on."""
        self._seen.update(self._viewer.layers)
        layer, active = self.layer.layer, self._viewer.layers.selection.active
        if self.source is None or layer not in self._viewer.layers or not layer.visible:
            return
        if active is not None and active is not layer and self._shown_of_its_file(active) is layer:
            self._select()
        turn_to_section(self._viewer, self.source)

    def _select(self) -> None:
        self._viewer.layers.selection.active = self.layer.layer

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
        rows = min(self.channels.count(), _MOST_CHANNEL_ROWS)
        height = rows * self.channels.sizeHintForRow(0) + 2 * self.channels.frameWidth()
        self.channels.setFixedHeight(height + 2 * self.channels.spacing() * rows)
        is_channel = any(map(self._is_sibling, self._joinable))
        holder = self._channels_on_top if is_channel else self._channels_in_fold
        if self.channels.parent() is not holder and (layout := holder.layout()) is not None:
            layout.addWidget(self.channels)
        self.head.show_row(self._channels_on_top, is_channel)
        is_folded = bool(self._joinable) and not is_channel
        self.region_fold.form.show_row(self._channels_in_fold, is_folded)

    def _is_sibling(self, other: Image) -> bool:
        """Channels lie on each other and add up on screen, and neither is made from the other."""
        chosen = self.layer.layer
        return (
            "additive" in (chosen.blending, other.blending)
            and Placement.of(other).is_like(Placement.of(chosen))
            and self._origin(other) is not self._origin(chosen)
        )

    def _start_afresh(self) -> None:
        """Forget what was said of the last layer."""
        layer = self.layer.layer
        self._show_spacing("")
        self._list_channels(ticked=[])
        self._guessed_for = None
        self._file = None
        self.file_reader.cancel()
        if layer is not None and layer.source.path:
            self.file_reader.start(lambda _: file_of(layer), self._show_offer)
        self._once_opened.start(0)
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
                f"Axis {axis} ({letter}), length {shapes[0][axis]}",
                role,
                "Diffusion acts along space. Channels share one orientation. Along time, each "
                "volume is taken on its own.",
            )

    def take_spacing(self) -> None:
        """Calibrate the layer with a voxel size that has been typed."""
        layer, text = self.layer.layer, self.spacing.text().strip()
        if layer is None or (text == self._spacing_shown and not self.problem):
            return
        try:
            if text and text != self._spacing_shown:
                sides, unit = wording.parse_voxel_size(text)
                source = LayerVolume(layer, axes=self.reading().get("axes"))
                if len(sides) == 1:
                    sides *= len(source.space)
                self._calibrate(source.sides_by_axis(sides), unit)
        except (ValueError, TypeError) as error:
            self.source, self.masked, self.problem = None, None, str(error)
            self.changed.emit()
        else:
            self._read()

    def _calibrate(self, sides: dict[int, float], unit: str | None) -> None:
        with keeping_in_sight(self._viewer, self.layer.layer):
            calibrate(self.layer.layer, sides, unit, self._companions())

    def _companions(self) -> list[Layer]:
        """The layers that should stay on it: those in use, its file's, its labels and results."""
        chosen, used, shown = self.layer.layer, self.layers(), self._viewer.layers
        path, place = chosen.source.path, Placement.of(chosen)
        images = [Placement.of(each) for each in shown if _is_image(each)]

        def follows(layer: Layer) -> bool:
            own = Placement.of(layer)
            is_ours = own.is_like(place) or not any(map(own.is_like, images))
            return is_ours and (
                isinstance(layer, Labels) or bool(path and layer.source.path == path)
            )

        moved = [layer for layer in shown if layer in used or follows(layer)]
        origins = [self._origin(layer) for layer in moved if isinstance(layer, Image)]
        return [layer for layer in shown if layer in moved or self._origin(layer) in origins]

    def _show_spacing(self, text: str) -> None:
        self._spacing_shown = text
        self.spacing.setText(text)
        self.spacing.setCursorPosition(0)

    def _read(self) -> None:
        layer = self.layer.layer
        self.watching.clear()
        for used in self.layers():
            self.watching.add(used, f"{_CHANGES} axis_labels", self._layer_changed)
        self._blur_read, self.masked = self.blur.text(), None
        self.source, self.problem = None, "Open an image, or try File ▸ Open Sample ▸ Coherence."
        if layer is None:
            self.summary.say(self.problem)
        else:
            self._guess(layer)
            try:
                reading = self.reading()
                source = masked = LayerVolume(layer, **reading)
                if self.uses_specimen:
                    source = LayerVolume(layer, **reading | Reading(mask=None))
                self.summary.say(wording.describe(source))
            except (ValueError, TypeError) as error:
                self.problem = str(error)
                self.summary.say("")
            else:
                self.source, self.masked, self.problem = source, masked, ""
                finest = LayerVolume(layer, axes=source.axes)
                self._show_spacing(wording.voxel_size(finest))
        self.region_fold.form.show_row(self.level, layer is not None and self.level.count() > 1)
        is_restricted = len(self.layers()) > 1 or self.level.currentIndex() > 0
        is_restricted |= self.uses_specimen
        self.region_fold.setText(f"Region and channels{' (in use)' if is_restricted else ''}")
        has_blur = self._blur_read.strip() not in ("", "auto")
        self.axes_fold.setText(f"Axes and spacing{' (with a blur)' if has_blur else ''}")
        self._show_offer(self._file)
        self._offer_mask()
        self.changed.emit()

    def _offer_mask(self) -> None:
        self.head.show_row(self.mask_offer, self.mask_offer.refresh())

    def _layer_changed(self, event: Any) -> None:
        # A Shapes layer also announces a change that it is about to make.
        if not str(getattr(event, "action", "")).endswith("ing"):
            self._read()

    def _show_offer(self, file: tuple[Volume, str] | None) -> None:
        self._file = file
        self.offer.setVisible(file is not None and has_lost_calibration(self.layer.layer, *file))
        if file is not None:
            unit = SYMBOLS.get(file[0].unit or "", "")
            self.offer.setText(f"Use the file's {wording.product(file[0].spacing)} {unit}")

    def _take_offer(self) -> None:
        if self._file is not None:
            layer, (volume, letters) = self.layer.layer, self._file
            if len(set(letters)) == layer.ndim:
                layer.axis_labels = tuple(letters)
            sides = dict(zip(spatial_axes(letters), volume.spacing, strict=True))
            self._calibrate(sides, volume.unit)
