"""Results on screen: the newest of an image is shown, with its legend, in 2-D and in 3-D view."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, ref

import numpy as np
from napari.layers import Image, Labels, Layer

from .draw.canvas import canvas_of
from .draw.junctions import is_network, junction_layer
from .draw.legend import LEGEND, write_legend
from .draw.tubes import solid_layers
from .files import sampled_values

_BACKDROP_OPACITY = 0.55
_SCENES: "WeakKeyDictionary[Any, Scene]" = WeakKeyDictionary()


def show(viewer: Any, result: Layer, source: Image | None = None) -> None:
    """Add a result to a viewer as the widgets do.

    It gets its legend, and the lines of a volume become shaded tubes in 3-D view. A network gets
    points at its junctions.

    Parameters
    ----------
    viewer : napari.Viewer
        The viewer.
    result : Layer
        From any other function of `layers`.
    source : Image, optional
        The layer that it was made from. Its earlier results are hidden, and it is dimmed behind
        lines and maps.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.components import ViewerModel
    >>> from napari_coherence import layers
    >>> viewer, (z, y, x) = ViewerModel(), np.indices((20, 20, 40))
    >>> rod = viewer.add_image(1.0 * (np.hypot(z - 10, y - 10) < 3), name="rod")
    >>> layers.show(viewer, layers.vector_layer(rod), rod)
    >>> viewer.dims.ndisplay = 3
    >>> [layer.name for layer in viewer.layers if layer.visible]
    ['rod vectors material', 'rod vectors 3-D']
    """
    Scene.of(viewer).add([result], source)


class Scene:
    """Knows which layer of a viewer was made from which. It outlives the widgets."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = ref(viewer)
        self._sources: WeakKeyDictionary[Layer, ref[Image]] = WeakKeyDictionary()
        self._solids: WeakKeyDictionary[Layer, list[Layer]] = WeakKeyDictionary()
        self._marks: WeakKeyDictionary[Layer, list[Layer]] = WeakKeyDictionary()
        self._replaced: WeakSet[Layer] = WeakSet()
        # For each backdrop, what it was given and what it had before.
        self._dimmed: WeakKeyDictionary[Layer, dict[str, tuple[Any, Any]]] = WeakKeyDictionary()
        self._is_busy = self._has_scales = False
        viewer.dims.events.ndisplay.connect(self._swap_lines)
        for event in viewer.layers.events.removed, viewer.layers.events.reordered:
            event.connect(self._update)

    @staticmethod
    def of(viewer: Any) -> "Scene":
        viewer = getattr(viewer, "__wrapped__", viewer)
        if viewer not in _SCENES:
            _SCENES[viewer] = Scene(viewer)
        return _SCENES[viewer]

    @property
    def viewer(self) -> Any:
        return self._viewer()

    def add(self, results: Sequence[Layer], source: Image | None) -> None:
        """Add what one run made of `source`. They would cover each other, so the last is shown."""
        source = getattr(source, "__wrapped__", source)
        is_picture = LEGEND in results[-1].metadata
        if source is not None:
            lies_on_it = is_picture or isinstance(results[-1], Labels)
            dimmed = [name for name in self._dimmed.get(source, ()) if name != "visible"]
            self._make_way(source, lies_on_it)
            for name in () if lies_on_it else dimmed:  # a filtered layer has taken those looks
                setattr(results[-1], name, getattr(source, name))
        with self._changing():
            for result in results:
                solids = self._solids[result] = solid_layers(result)
                shown = solids if solids and self.viewer.dims.ndisplay == 3 else [result]
                marks = self._marks[result] = [junction_layer(result)] if is_network(result) else []
                for layer in *solids, result, *marks:
                    self.viewer.add_layer(layer)  # hidden Vectors cannot be added in 3-D view
                    layer.visible = layer in shown + marks and result is results[-1]
                    layer.events.visible.connect(self._update)
                    if source is not None:
                        self._sources[layer] = ref(source)
            self.viewer.layers.selection.active = shown[-1]
        if is_picture and not self._has_scales:
            self._has_scales = canvas_of(self.viewer).overlays["scale_bar"].visible = True

    def remove(self, result: Layer) -> None:
        """Take a result out of the viewer, with the layers that were added along with it."""
        for layer in *self._marks.pop(result, ()), *self._solids.pop(result, ()), result:
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)

    def source_of(self, layer: Layer) -> Image | None:
        """The layer that this one was made from, if that is known."""
        return self._sources[layer]() if layer in self._sources else None

    def _origin(self, layer: Layer) -> Layer:
        source = self.source_of(layer)
        return layer if source is None else self._origin(source)

    def _make_way(self, source: Image, lies_on_it: bool) -> None:
        """Hide the other versions of an image, and their pictures."""
        origin, layers = self._origin(source), self.viewer.layers
        family = [each for each in layers if self._origin(each) is origin]
        # Under its filtered layer it would shine through, or in 3-D view mix with it.
        stays = lies_on_it or (source.blending != "additive" and self.viewer.dims.ndisplay == 2)
        with self._changing():  # first, as that gives backdrops their own looks back
            self._hide([each for each in family if LEGEND in each.metadata and each is not source])
        with self._changing():
            self._hide([each for each in family if each is not source or not stays])
            if stays and source in self._replaced:
                self._replaced.discard(source)
                source.visible = True

    def _hide(self, layers: list[Layer]) -> None:
        for layer in layers:
            if layer.visible:
                layer.visible = False
                self._replaced.add(layer)

    def _swap_lines(self) -> None:
        """Flat lines are for slices, and tubes for the 3-D view."""
        layers, is_solid = self.viewer.layers, self.viewer.dims.ndisplay == 3
        with self._changing():
            for lines, made in list(self._solids.items()):
                solids = [each for each in made if each in layers]
                if lines in layers and solids and (lines.visible or solids[-1].visible):
                    for layer in lines, *solids:
                        layer.visible = is_solid != (layer is lines)
                    if layers.selection.active in (lines, *solids):
                        layers.selection.active = solids[-1] if is_solid else lines

    @contextmanager
    def _changing(self) -> Iterator[None]:
        self._is_busy = True
        try:
            yield
        finally:
            self._is_busy = False
        self._update()

    def _update(self) -> None:
        if self._is_busy:
            return
        viewer = self.viewer
        pictures = [each for each in viewer.layers if each.visible and LEGEND in each.metadata]
        write_legend(viewer, pictures[-1] if pictures else None)
        behind = {source for each in pictures if (source := self.source_of(each)) is not None}
        self._is_busy = True  # a backdrop that is a result tells of its own changes
        try:
            for image in {*behind, *self._dimmed}:
                if image not in behind:
                    self._dim(image, {})
                elif min(viewer.dims.ndisplay, image.ndim) == 3:
                    self._dim(image, {"visible": False})  # the picture has the material in it
                elif "opacity" not in self._dimmed.get(image, {}):
                    self._dim(image, _backdrop(image))
        finally:
            self._is_busy = False

    def _dim(self, image: Layer, looks: dict[str, Any]) -> None:
        """Give an image these looks, and its own back for all others. The user's changes stay."""
        changed = self._dimmed.setdefault(image, {})
        for name in set(changed) - set(looks):
            given, own = changed.pop(name)
            if getattr(image, name) == given:
                setattr(image, name, own)
        for name in set(looks) - set(changed):
            changed[name] = looks[name], getattr(image, name)
            setattr(image, name, looks[name])


def _backdrop(image: Image) -> dict[str, Any]:
    """How a slice looks behind a picture of its orientation."""
    if isinstance(image, Labels):
        return {"opacity": min(image.opacity, _BACKDROP_OPACITY)}
    # A few very bright structures would leave the rest of it black.
    sample = sampled_values(image.data[-1] if image.multiscale else image.data, image.rgb)
    low, high = image.contrast_limits
    top = np.quantile(sample.astype(float), 0.95) if sample.size else high
    bright = np.clip((top - low) / (high - low), 0.05, 0.6)
    gamma = np.clip(np.log(0.6) / np.log(bright), 0.45, 1)
    return {"opacity": _BACKDROP_OPACITY, "gamma": min(image.gamma, round(float(gamma), 2))}
