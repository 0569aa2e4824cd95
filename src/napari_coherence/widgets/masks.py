"""The button that makes a mask into Labels on its image."""

import warnings
from typing import Any
from weakref import WeakKeyDictionary

from napari.layers import Image, Labels, Layer
from qtpy.QtWidgets import QPushButton, QSizePolicy

from ..layers.masks import could_lie_on, labels_of, looks_like_mask
from ..layers.placement import Placement
from ..layers.preview import is_preview
from ..layers.scene import Scene
from ..layers.store import is_map
from ..layers.view import keeping_in_sight
from .controls import LayerChoice, set_tip


class MaskOffer(QPushButton):
    """It is on offer while the chosen layer is such a mask, or the image of one."""

    def __init__(self, viewer: Any, images: LayerChoice) -> None:
        super().__init__("Put the mask on the image, as Labels")
        self._viewer, self._images = viewer, images
        self._is_mask: WeakKeyDictionary[Layer, bool] = WeakKeyDictionary()
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        set_tip(self, "Make a mask a Labels layer, with the voxel size of its image.")
        self.clicked.connect(lambda: self._take())

    def refresh(self) -> bool:
        """Whether there is anything to offer."""
        if (pair := self._pair()) is not None:
            mask, image = (layer.name for layer in pair)
            set_tip(self, f"Make “{mask}” a Labels layer on “{image}”, with its voxel size.")
        return pair is not None

    def _pair(self) -> tuple[Layer, Image] | None:
        """A mask and its image, the newest first."""
        chosen, scene = self._images.layer, Scene.of(self._viewer)
        if chosen not in self._viewer.layers:
            return None
        layers = [
            each for each in reversed(self._viewer.layers) if not (is_preview(each) or is_map(each))
        ]
        pairs = [(chosen, each) for each in layers if isinstance(each, Image)]
        pairs += [(each, chosen) for each in layers]
        for mask, image in pairs:
            is_given = scene.source_of(mask) is None and mask.blending != "additive"
            if is_given and could_lie_on(mask, image) and self._belongs(mask, image):
                return mask, image
        return None

    def _belongs(self, mask: Layer, image: Image) -> bool:
        """Two masks that lie alike are left as they are, and so are labels on another image."""
        place = Placement.of(mask)
        if isinstance(mask, Labels):
            images = [each for each in self._viewer.layers if isinstance(each, Image)]
            return not any(place.is_like(Placement.of(each)) for each in images)
        lies_apart = not place.is_like(Placement.of(image))
        return self._looks_like_mask(mask) and (lies_apart or not self._looks_like_mask(image))

    def _looks_like_mask(self, layer: Image) -> bool:
        if layer not in self._is_mask:
            self._is_mask[layer] = looks_like_mask(layer)
        return self._is_mask[layer]

    def _take(self) -> None:
        if (pair := self._pair()) is None:
            return
        (mask, image), layers = pair, self._viewer.layers
        with (
            keeping_in_sight(self._viewer, min(pair, key=layers.index)),  # the view fits the first
            warnings.catch_warnings(action="ignore"),  # of units that differ in between
        ):
            Placement.of(image).apply(mask)
        if isinstance(mask, Image):
            labels = labels_of(mask)
            layers.remove(mask)
            layers.append(labels)
        else:
            layers.move(layers.index(mask), len(layers))
        self._images.choose(image)
