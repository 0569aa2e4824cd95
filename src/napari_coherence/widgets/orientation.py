"""The Orientation widget: vectors, maps, colours and streamlines."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import FloatSpinBox, SpinBox
from napari.layers import Image, Layer, Points, Vectors
from qtpy.QtWidgets import QCheckBox, QWidget

from .. import layers
from ..core import Progress
from ..estimate.material import MIN_CONTRAST
from ..estimate.scales import AUTO_FIELDS
from ..framing.given import angle_names
from ..layers import store, streamlines, vectors
from ..layers.maps import BOUNDED, BRIGHTNESSES
from ..orienting.directions import EIGENVECTORS, MIN_ANISOTROPY
from ..orienting.orientation import MAPS
from . import wording
from .analysis import AnalysisPanel
from .controls import Choice, Fold, Form, LayerChoice, set_tip
from .output import OutputFold
from .runner import Work
from .scales import ScaleControls

EIGENVECTOR_TIP = " ".join(f"“{name}” lies {meaning}." for name, meaning in EIGENVECTORS.items())

_ANGLES = {
    "the hoop (helix angle)": "helix",
    "the wall (transverse angle)": "transverse",
    "the surface": "surface",
}
_USUAL_BRIGHTNESS = {2: "whole image", 3: "image"}
_MAPS = (*BOUNDED, *(name for name in MAPS if name not in BOUNDED))


def offer_eigenvectors(choice: Choice, ndim: int) -> None:
    names = list(EIGENVECTORS)[:ndim]
    if choice.count() != ndim:
        choice.offer(names, choice.currentIndex() if 0 <= choice.currentIndex() < ndim else 0)


class OrientationWidget(AnalysisPanel):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.add_material_rows()
        self.scales = ScaleControls(self.head)
        self.eigenvector = Choice(EIGENVECTORS)
        self.head.add("Show the", self.eigenvector, EIGENVECTOR_TIP)

        self._outputs = Form()
        self.wanted: dict[str, QCheckBox] = {}
        self.color_by = Choice(f"coloured by {name}" for name in vectors.COLORINGS)
        self.measure = Choice()
        self.brightness = Choice(f"lit by the {name}" for name in BRIGHTNESSES)
        self._ndim = 3
        self.reference = Choice()
        self.reference.setEditable(True)
        self.seeds = LayerChoice(
            self.viewer, lambda each: isinstance(each, Points), "automatic seeds"
        )
        self._add_output(
            "Vectors",
            "Short lines along the structure, on every slice.",
            self.color_by,
            "Colour the lines by their direction, or by how strongly the image is oriented.",
        )
        self._add_output(
            "Coherence",
            "A map of how strongly the image is oriented.",
            self.measure,
            "Anisotropy, linearity (fibres) and planarity (sheets) run from 0 to 1. Coherence and "
            "energy have no upper limit, and grow with contrast.",
        )
        self._add_output(
            "Colours",
            "An image whose hue is the direction.",
            self.brightness,
            "Colour the material, and take the brightness from the image or from how strongly it "
            "is oriented. Or tint the whole image, which shows faint fibres too.",
        )
        self._add_output(
            "Angle to",
            "A map of the angle between the structure and a reference axis, a hoop or a surface.",
            self.reference,
            "An axis, the image's mean direction, or any direction typed as z, y, x. See also Axis "
            "and surface.",
        )
        self._add_output(
            "Streamlines",
            "Fibres traced through the image, best seen in 3-D view.",
            self.seeds,
            "Start from seeds spread over the structure, or from a Points layer.",
        )
        self.wanted["Vectors"].setChecked(True)
        self.wanted["Coherence"].setChecked(True)

        self.min_anisotropy = FloatSpinBox(value=MIN_ANISOTROPY, min=0, max=1, step=0.05)
        self.min_contrast = FloatSpinBox(value=MIN_CONTRAST, min=0, max=1, step=0.01)
        self.max_vectors = SpinBox(value=0, min=0, max=vectors.MOST_VECTORS, step=5_000)
        self.max_vectors.native.setSpecialValueText("automatic")
        self.seed_count = SpinBox(
            value=streamlines.SEEDS, min=1, max=streamlines.MOST_SEEDS, step=100
        )
        self.max_turn = FloatSpinBox(value=streamlines.MAX_TURN, min=0, max=90, step=1)
        self.settings_fold = Fold("Settings", "What counts as structure, and how much to draw.")
        add = self.settings_fold.form.add
        add(
            "Least anisotropy",
            self.min_anisotropy.native,
            "Draw nothing where the image is less oriented. Raise it if noise gets lines.",
        )
        add(
            "Least contrast",
            self.min_contrast.native,
            "Leave out material whose squared contrast is below this share of the strong "
            "material's. Lower it if faint fibres are missed, and raise it if specks are drawn.",
        )
        add("Most vectors", self.max_vectors.native, "At most this many vectors are drawn.")
        add("Seeds", self.seed_count.native, "How many streamlines to draw.")
        add(
            "Sharpest turn",
            self.max_turn.native,
            "A streamline ends where it bends by more degrees than this in one voxel's length.",
        )

        self.output = OutputFold()
        for box in self.wanted.values():
            box.toggled.connect(self.refresh)
        self.seeds.changed.connect(self.refresh)
        self.lay_out(
            self.head,
            self._outputs,
            self.run_box,
            self.status,
            self.caution,
            self.saving,
            self.input.summary,
            self.input.offer,
            self.frame_fold,
            self.settings_fold,
            self.input.axes_fold,
            self.input.region_fold,
            self.output,
        )

    def refresh(self) -> None:
        super().refresh()
        source = self.input.source
        ndim = 3 if source is None else len(source.plane)
        self.scales.show_unit(source)
        self.output.advise(source)
        offer_eigenvectors(self.eigenvector, ndim)
        maps = [name for name in _MAPS if ndim == 3 or name != "planarity"]
        if self.measure.count() != len(maps):
            self.measure.offer(maps, 0)
        self._offer_references(ndim)
        if ndim != self._ndim:  # a volume needs its material for the 3-D view
            self._ndim = ndim
            self.brightness.setCurrentIndex(BRIGHTNESSES.index(_USUAL_BRIGHTNESS[ndim]))

        on = {name for name, box in self.wanted.items() if box.isChecked()}
        show = self.settings_fold.form.show_row
        show(self.min_anisotropy.native, bool(on & {"Vectors", "Angle to", "Streamlines"}))
        show(self.max_vectors.native, "Vectors" in on)
        show(self.seed_count.native, "Streamlines" in on and self.seeds.layer is None)
        show(self.max_turn.native, "Streamlines" in on)
        self.head.show_row(self.eigenvector, bool(on & {"Vectors", "Colours", "Angle to"}))
        self.output.setHidden(not on & {"Coherence", "Colours", "Angle to"})

    def follow_layers(self) -> None:
        super().follow_layers()
        self.seeds.refresh()

    def folder(self) -> store.Folder:
        return self.output.folder

    def own_ways(self) -> list[str]:
        ways = self.scales.own_ways()
        if self.min_contrast.value != MIN_CONTRAST:
            ways.append("This is the material at the usual Least contrast; a run uses yours.")
        return ways

    def kernels(self) -> str:
        return "orient"

    def job(self) -> Work:
        color_by = vectors.COLORINGS[self.color_by.currentIndex()]
        brightness = BRIGHTNESSES[self.brightness.currentIndex()]
        which = {"eigenvector": self.eigenvector.currentText()}
        clear = {"min_anisotropy": self.min_anisotropy.value}
        stored = {"folder": self.output.folder}
        on = {name for name, box in self.wanted.items() if box.isChecked()}
        angle = {"reference": self._reference()} if "Angle to" in on else {}
        is_framed = angle.get("reference") in _ANGLES.values()
        angle |= self.frame_fold.values() if is_framed else {}
        seeds = self.seed_count.value if self.seeds.layer is None else self.seeds.layer
        lines = {"color_by": color_by, "max_vectors": self.max_vectors.value or None}
        traced = {"seeds": seeds, "max_turn": self.max_turn.value}
        # In the order in which the layers are stacked: lines go on top.
        makers: dict[str, tuple[Callable[..., Layer], dict[str, Any]]] = {
            "Coherence": (layers.coherence_layer, {"measure": self.measure.currentText()} | stored),
            "Angle to": (layers.angle_layer, angle | which | clear | stored),
            "Colours": (layers.color_layer, {"brightness": brightness} | which | stored),
            "Vectors": (layers.vector_layer, lines | which | clear),
            "Streamlines": (layers.streamline_layer, traced | clear),
        }
        if not on:
            raise ValueError("Tick at least one thing to show.")
        layer, shared = self.input.layer.layer, {**self.scales.values(), **self.input.reading()}
        shared |= {"material": self.material.value(), "min_contrast": self.min_contrast.value}
        chosen = [maker for name, maker in makers.items() if name in on]
        work = partial(_make_all, [partial(make, layer, **shared, **own) for make, own in chosen])
        return self.with_frame(work) if is_framed else lambda progress: (work(progress), None)

    def deliver(self, outcome: tuple[list[Layer], Image | None]) -> str:
        result, frame = outcome
        empty = [layer for layer in result if isinstance(layer, Vectors) and not len(layer.data)]
        made, remarks = [layer for layer in result if layer not in empty], []
        if "auto" in (edit.text().strip() for edit in self.scales.edits.values()):
            sigma, rho = (np.max(result[0].metadata[name]) for name in AUTO_FIELDS)
            remarks.append(f"σ = {sigma:g}, ρ = {rho:g}.")
        if len(made) > 1:
            remarks.append("The top layer is shown; the others are in the list.")
        said = "".join(f" {remark}" for remark in remarks) + super().deliver(made)
        self.frame_fold.show_frame(frame)
        return said

    def _add_output(self, name: str, tip: str, option: QWidget, option_tip: str) -> None:
        box = self.wanted[name] = QCheckBox(name)
        set_tip(box, tip)
        self._outputs.add(box, option, option_tip)
        option.setEnabled(False)
        box.toggled.connect(option.setEnabled)

    def _offer_references(self, ndim: int) -> None:
        """A newly chosen axis or surface is meant for the map of its angle."""
        given = (each is not None for each in self.frame_fold.values().values())
        names = angle_names(ndim, *given)
        texts = [*(text for text, name in _ANGLES.items() if name in names), "mean", *"zyx"[-ndim:]]
        if texts != [self.reference.itemText(k) for k in range(self.reference.count())]:
            self.reference.offer(texts, 0)
            if names:
                self.wanted["Angle to"].setChecked(True)

    def _reference(self) -> str | tuple[float, ...]:
        text = self.reference.currentText().strip()
        text = _ANGLES.get(text, text)
        return text if text.isalpha() else wording.parse_numbers(text, "the reference axis")


def _make_all(makers: list[partial[Layer]], progress: Progress) -> list[Layer]:
    """All of the layers; or, on failure, none of them on disk."""
    made: list[Layer] = []
    try:
        for number, make in enumerate(makers):
            made.append(make(progress=progress.share(number, len(makers))))
        progress(1)
    except BaseException:
        for layer in made:
            store.discard(layer)
        raise
    return made
