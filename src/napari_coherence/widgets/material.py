"""The choice of what counts as material."""

from typing import Any

from napari.layers import Labels

from .controls import Choice, Form, LayerChoice, row

_NAMES = {"auto": "automatic", "bright": "bright", "dark": "dark", "all": "everything"}
_TIP = (
    "What to work on: structure that is brighter or darker than its surroundings, or what a Labels "
    "layer covers. “everything” suits textures whose fibres are not resolved."
)


class MaterialControls:
    """A row in `form` that offers the kinds of material, and a mask."""

    def __init__(self, viewer: Any, form: Form) -> None:
        self.kind = Choice([*_NAMES.values(), "a mask"])
        self.mask = LayerChoice(viewer, lambda each: isinstance(each, Labels))
        form.add("Material", row(self.kind, self.mask), _TIP)
        self.mask.hide()
        self.kind.currentIndexChanged.connect(lambda: self.mask.setVisible(self._is_mask))

    @property
    def _is_mask(self) -> bool:
        return self.kind.currentIndex() == len(_NAMES)

    def layers(self) -> list[Labels]:
        return [self.mask.layer] if self._is_mask else []

    def value(self) -> str | Labels:
        if self._is_mask and self.mask.layer is None:
            raise ValueError("A mask of the material needs a Labels layer.")
        return self.mask.layer if self._is_mask else list(_NAMES)[self.kind.currentIndex()]
