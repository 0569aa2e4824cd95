"""A mask that was opened beside its image, and the Labels layer that it should be."""

import numpy as np
from napari.layers import Image, Labels, Layer
from napari.layers._source import layer_source

from .files import sampled_values
from .placement import Placement
from .store import SMALL_BYTES

_EQUAL_NEIGHBOURS = 0.8  # the share of a mask's voxels that equal the next one in their row
_FEW_VALUES = 2  # so few are a mask, however fine its pattern


def looks_like_mask(layer: Image) -> bool:
    """Whether a few planes hold whole numbers that are the same over whole regions."""
    try:
        values = sampled_values(layer.data[-1] if layer.multiscale else layer.data, rgb=False)
    except (ValueError, OSError):  # a run reports a damaged file
        return False
    if values.size < 2 or values.min() < 0 or np.any(values % 1):
        return False
    filled = values[1:] != 0  # an image may be mostly padding
    is_equal = (values[1:] == values[:-1])[filled]
    return len(np.unique(values)) <= _FEW_VALUES or is_equal.mean() >= _EQUAL_NEIGHBOURS


def could_lie_on(mask: Layer, image: Image) -> bool:
    """Whether it has the image's shape and no other voxel size, and is not yet Labels on it."""
    if mask is image or not isinstance(mask, Image | Labels) or getattr(mask, "rgb", False):
        return False
    if not np.array_equal(mask.level_shapes[0], image.level_shapes[0]):
        return False
    own = Placement.of(mask)
    return isinstance(mask, Image) if own.is_like(Placement.of(image)) else own.is_bare


def labels_of(mask: Image) -> Labels:
    """The mask as Labels. A small one is read into memory, so that it can be painted."""
    levels = list(mask.data) if mask.multiscale else [mask.data]
    if levels[0].size * mask.dtype.itemsize <= SMALL_BYTES:
        levels = [np.array(levels[0])]
    if mask.dtype.kind == "f":
        levels = [np.nan_to_num(level).astype(np.int32) for level in levels]
    with layer_source(path=mask.source.path, reader_plugin=mask.source.reader_plugin):
        return Labels(
            levels if len(levels) > 1 else levels[0],
            name=mask.name,
            multiscale=len(levels) > 1,
            **Placement.of(mask).options(),
        )
