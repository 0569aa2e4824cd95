"""Results on screen: the newest of an image is shown, with its legend, in 2-D and in 3-D view."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakSet, ref

import numpy as np
from napari.layers import Image, Labels, Layer
from vispy.gloo import get_current_canvas

from . import store
from .draw.canvas import camera_of, canvas_of
from .draw.junctions import is_network, junction_layer
from .draw.legend import LEGEND, write_legend
from .draw.lines import keeping_colors
from .draw.stand_ins import needs_stand_ins, stand_ins
from .files import sampled_values
from .names import kind_in, shortened
from .placement import Placement
from .preview import is_preview

_BACKDROP_OPACITY = 0.55
_SCENES: "WeakKeyDictionary[Any, Scene]" = WeakKeyDictionary()


def show(viewer: Any, result: Layer, source: Image | None = None) -> None:
    """Add a result to a viewer as the widgets do.

    It gets its legend. In 3-D view the lines of a volume become shaded tubes, and its maps shaded
    solids. On a slice, traced fibres become their cross-sections. Those layers are in the viewer
    only while they are needed. A network gets points at its junctions. Unlike the widgets, this
    keeps the result's name, and removes no earlier result.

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
    Scene.of(viewer).show([result], source)


class Naming(NamedTuple):
    """The `name` that the scene gave a layer. One that the user has renamed is there to stay."""

    name: str
    kind: str


class Scene:
    """Knows which layer of a viewer was made from which. It outlives the widgets."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = ref(viewer)
        self._sources: WeakKeyDictionary[Layer, ref[Image]] = WeakKeyDictionary()
        self._namings: WeakKeyDictionary[Layer, Naming] = WeakKeyDictionary()
        # Every result is a key here.
        self._stand_ins: WeakKeyDictionary[Layer, list[Layer]] = WeakKeyDictionary()
        self._between_views: list[Layer] = []
        self._tracings: WeakKeyDictionary[Any, str] = (
            WeakKeyDictionary()
        )  # the user's names for them
        self._marks: WeakKeyDictionary[Layer, list[Layer]] = WeakKeyDictionary()
        self._replaced: WeakSet[Layer] = WeakSet()
        # For each backdrop, what it was given and what it had before.
        self._dimmed: WeakKeyDictionary[Layer, dict[str, tuple[Any, Any]]] = WeakKeyDictionary()
        self._is_busy = self._has_scales = False
        viewer.dims.events.ndisplay.connect(self._leave_view, position="first")
        viewer.dims.events.ndisplay.connect(self._enter_view, position="last")
        viewer.layers.events.removing.connect(_make_canvas_current)
        viewer.layers.events.removed.connect(self._follow_removal, position="last")
        viewer.layers.events.reordered.connect(self._update)
        viewer.dims.events.order.connect(self._update)
        camera_of(viewer).events.orientation.connect(self._update)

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
        """As `show`, but a picture gets a short name, and replaces the last one of its kind."""
        source = getattr(source, "__wrapped__", source)
        pictures = [each for each in results if LEGEND in each.metadata]
        earlier = [old for each in pictures for old in self._named(each, source)]
        with self._changing(), self._at_once(len(earlier)):
            for old in earlier:
                self.remove(old)
        self.show(results, source)

    def show(self, results: Sequence[Layer], source: Image | None) -> None:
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
            self._remove_stand_ins([each for each in self._stand_ins if not self._is_shown(each)])
            for result in results:
                self._stand_ins[result] = []
                self._marks[result] = [junction_layer(result)] if is_network(result) else []
                for layer in result, *self._marks[result]:
                    self._insert(layer, len(self.viewer.layers), result, source)
                    if result is not results[-1]:
                        layer.visible = False
            self.viewer.layers.selection.active = results[-1]
            self._present(results[-1])
        if is_picture and not self._has_scales:
            self._has_scales = canvas_of(self.viewer).overlays["scale_bar"].visible = True

    def remove(self, result: Layer) -> None:
        """Take a result out of the viewer, with the layers that were added along with it."""
        if (tracing := _tracing_of(result)) is not None:
            self._tracings[tracing] = "" if self._is_as_named(result) else result.name
        marks = filter(self._is_as_named, self._marks.pop(result, ()))
        self._discard([*marks, *self._listed(result), result])

    def source_of(self, layer: Layer) -> Image | None:
        """The layer that this one was made from, if that is known."""
        return self._sources[layer]() if layer in self._sources else None

    def origin_of(self, layer: Layer) -> Layer:
        """The first of the layers that it was made from, or itself."""
        source = self.source_of(layer)
        return layer if source is None else self.origin_of(source)

    def _make_way(self, source: Image, lies_on_it: bool) -> None:
        """Hide the other versions of an image, and their pictures."""
        origin, layers = self.origin_of(source), self.viewer.layers
        family = [each for each in layers if self.origin_of(each) is origin]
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

    def _named(self, picture: Layer, source: Image | None) -> list[Layer]:
        """Name a new picture, and return the earlier ones that can go without any loss."""
        layers, kind = self.viewer.layers, picture.name
        if source is not None and picture.name.startswith(f"{source.name} "):
            images = [each for each in layers if isinstance(each, Image) and not is_preview(each)]
            others = [each.name for each in images if LEGEND not in each.metadata]
            kind = kind_in(picture.name, source.name)
            picture.name = f"{shortened(source.name, others)} {kind}"
        tracing = _tracing_of(picture)
        is_redrawn = tracing is not None and tracing in self._tracings
        if is_redrawn and self._tracings[tracing]:
            picture.name = self._tracings[tracing]
            return []
        self._namings[picture] = Naming(picture.name, kind)
        sources = [self.source_of(each) for each in layers]
        return [
            old
            for old in layers
            if not is_redrawn
            and old in self._stand_ins
            and self._is_as_named(old)
            and (self._namings[old].kind, self.source_of(old)) == (kind, source)
            and _lie_alike(old, picture)
            and not (old in sources or store.path_of(old))
        ]

    def _is_as_named(self, layer: Layer) -> bool:
        return layer in self._namings and self._namings[layer].name == layer.name

    def _insert(self, layer: Layer, place: int, result: Layer, source: Image | None) -> None:
        """Add a result, or a layer that belongs to it."""
        kind = self._namings[result].kind if result in self._namings else ""
        if layer is not result and self._is_as_named(result):
            layer.name = kind + layer.name.removeprefix(result.name)
        with keeping_colors(layer):
            self.viewer.layers.insert(place, layer)  # hidden Vectors cannot be added in 3-D view
        if layer is not result or kind:
            self._namings[layer] = Naming(layer.name, kind)  # napari may have numbered it
        if source is not None:
            self._sources[layer] = ref(source)
        layer.events.visible.connect(self._follow_visibility)

    def _discard(self, layers: Sequence[Layer]) -> None:
        for layer in layers:
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)

    def _listed(self, result: Layer) -> list[Layer]:
        """Its stand-ins that the user has neither deleted nor renamed."""
        made = self._stand_ins.get(result, ())
        return [each for each in made if each in self.viewer.layers and self._is_as_named(each)]

    def _is_shown(self, result: Layer) -> bool:
        layers, picture = self.viewer.layers, self._stand_ins.get(result, [])[-1:]
        return result in layers and any(
            each.visible for each in (result, *picture) if each in layers
        )

    def _present(self, result: Layer) -> None:
        """Show a result, or in its place what suits the view."""
        layers = self.viewer.layers
        selected = set(layers.selection)
        made = self._stand_ins[result] = stand_ins(result, self.viewer.dims.ndisplay)
        if result.visible == bool(made):  # setting it anew would read the slice again
            result.visible = not made
        for place, layer in enumerate(made, layers.index(result) + 1):
            self._insert(layer, place, result, self.source_of(result))
        # On a slice the lines stay selected, so that napari's File menu saves them.
        if made and (selected != {result} or self.viewer.dims.ndisplay == 2):
            layers.selection = selected

    def _remove_stand_ins(self, results: list[Layer]) -> None:
        layers, listed = self.viewer.layers, []
        for result in results:
            listed += self._listed(result)
            if layers.selection.active in self._listed(result) and result in layers:
                layers.selection.active = result
            self._stand_ins[result] = []
        with self._at_once(len(listed)):
            self._discard(listed)

    def _at_once(self, removals: int) -> AbstractContextManager[None]:
        """napari collects garbage after each removal, which is slow, or once after a batch."""
        batch = getattr(self.viewer.layers, "batched_update", nullcontext)
        return batch() if removals > 1 else nullcontext()

    def _leave_view(self) -> None:
        """Hide what the next view does not show, before napari reads all of its voxels."""
        self._between_views = [each for each in self._stand_ins if self._is_shown(each)]
        self._is_busy = True
        try:
            for result, made in list(self._stand_ins.items()):
                for layer in made:
                    layer.visible = False
                if needs_stand_ins(result, self.viewer.dims.ndisplay):
                    result.visible = False
        finally:
            self._is_busy = False

    def _enter_view(self) -> None:
        shown, self._between_views = self._between_views, []
        with self._changing():
            self._remove_stand_ins(list(self._stand_ins))
            for result in shown:
                self._present(result)

    def _follow_visibility(self, event: Any) -> None:
        """While stand-ins are in the list, the user chooses between them and their result."""
        layer = event.source
        is_result = layer in self._stand_ins and layer in self.viewer.layers
        if not self._is_busy and is_result and layer.visible and not self._listed(layer):
            with self._changing():
                self._present(layer)
        self._update()

    def _follow_removal(self, event: Any) -> None:
        """napari may be about to remove the selected layers and those below, so they are left."""
        layers = self.viewer.layers
        made = [each for each in self._listed(event.value) if each not in layers.selection]
        self._discard([each for each in made if layers.index(each) >= event.index])
        self._update()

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


def _tracing_of(layer: Layer) -> Any:
    """What the lines of one run have in common, whichever fibres have been deleted since."""
    return getattr(layer.metadata.get("fibers"), "_traced", None)


def _lie_alike(first: Layer, second: Layer) -> bool:
    """Pictures of different regions or levels do not."""
    return first.ndim == second.ndim and Placement.of(first).is_like(Placement.of(second))


def _make_canvas_current(_event: object) -> None:
    """Guard the removal of a layer.

    napari then sends OpenGL commands to whichever context is current. If that is the window's and
    not the canvas's, the next drawing can crash the process.
    """
    if (canvas := get_current_canvas()) is not None:
        canvas.set_current()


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
