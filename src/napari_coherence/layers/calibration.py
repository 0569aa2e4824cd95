"""What a layer's file says of it: which axis is which, and the voxel size."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from napari.layers import Image

from napari_coherence import io
from napari_coherence.io.units import SYMBOLS
from napari_coherence.layers.files import upright_order


@dataclass(frozen=True)
class Calibration:
    """The `spacing` along the spatial ones of a layer's `axes`."""

    axes: str
    spacing: tuple[float, ...]
    unit: str | None

    def is_missing_from(self, layer: Image) -> bool:
        bare = np.all(np.abs(layer.scale) == 1) and np.all(layer.affine.scale == 1)
        with_unit = layer.units[-1].is_compatible_with("meter")
        return bool(bare and not with_unit and layer.ndim == len(self.axes))

    def apply(self, layer: Image) -> None:
        sides = dict(zip("zyx"[-len(self.spacing) :], self.spacing, strict=True))
        if len(set(self.axes)) == layer.ndim:
            layer.axis_labels = tuple(self.axes)
        layer.scale = layer.scale * [sides.get(axis, 1) for axis in self.axes]
        if self.unit:
            pairs = zip(self.axes, layer.units, strict=True)
            layer.units = tuple(self.unit if axis in sides else unit for axis, unit in pairs)


def file_calibration(layer: Image) -> Calibration | None:
    """What the layer's file says, if it can be read, gives every side, and fits the layer."""
    if (found := file_of(layer)) is None:
        return None
    volume, letters = found
    if not volume.calibrated or (not volume.unit and set(volume.spacing) == {1}):
        return None
    return Calibration(letters, volume.spacing, SYMBOLS.get(volume.unit or ""))


def file_of(layer: Image) -> tuple[io.Volume, str] | None:
    """The layer's file and its letter for each of the layer's axes, if it is read and fits."""
    if not layer.source.path:
        return None
    try:
        volume = io.read(layer.source.path, warn=False)
    except (ValueError, OSError):
        return None
    shape, names = layer.level_shapes[0].tolist(), volume.spatial_axes
    if layer.source.reader_plugin == "napari-coherence":
        ours = "t" * ("t" in volume.axes) + "".join(names[a] for a in upright_order(volume))
        return (volume, ours) if shape == [volume.sizes[name] for name in ours] else None

    # Other readers keep the file's own order of axes, which may have channels between z and y.
    wanted = [volume.sizes[name] for name in names]
    for space in reversed(list(combinations(range(layer.ndim), len(names)))):
        if [shape[axis] for axis in space] == wanted:
            letters = ["t"] * layer.ndim
            for axis, name in zip(space, names, strict=True):
                letters[axis] = name
            others = [axis for axis in range(layer.ndim) if axis not in space]
            if others and not layer.rgb and shape[others[-1]] == volume.sizes.get("c"):
                letters[others[-1]] = "c"
            return volume, "".join(letters)
    return None
