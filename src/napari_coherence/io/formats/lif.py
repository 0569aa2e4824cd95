"""Leica LIF, whose images are uncompressed blocks that liffile finds."""

from pathlib import Path
from typing import Any

import dask
import dask.array as da
import liffile
import numpy as np

from ..._typing import Array
from ...volume import Volume, units
from .. import raw
from ..ambiguity import Series, choose, series_along
from ..layout import assemble
from ..lazy import File

_LETTERS = {"T": "t", "C": "c", "S": "c", "Z": "z", "Y": "y", "X": "x"}
_SEPARATE = {"M": "tile", "A": "angle", "L": "loop"}
_BY_NUMBER = {"1": "x", "2": "y", "3": "z", "4": "t"}
_COLORS = {
    "Red": "FF0000",
    "Green": "00FF00",
    "Blue": "0000FF",
    "Gray": "FFFFFF",
    "Cyan": "00FFFF",
    "Magenta": "FF00FF",
    "Yellow": "FFFF00",
}


def read(path: Path, series: Series) -> Volume:
    with liffile.LifFile(path) as file:
        found = [
            (": ".join(filter(None, [image.path, label])), image, picks)
            for image in file.images
            if not image.is_flim
            for label, picks in series_along(_separate(image)).items()
        ]
        if not found:
            raise ValueError("it holds no image")
        _, image, picks = found[choose([name for name, _, _ in found], series)]
        chosen = dict(
            zip([a for a in image.dims if a not in _LETTERS], picks.values(), strict=True)
        )
        data = _voxels(path, image)[tuple(chosen.get(a, slice(None)) for a in image.dims)]
        axes = "".join(_LETTERS[a] for a in image.dims if a in _LETTERS)
        element, is_rgb = image.xml_element, "S" in image.dims

    spacing, origin, unit = {}, {}, {}
    for axis in element.iterfind("./Data/Image/ImageDescription/Dimensions/DimensionDescription"):
        a, count = _BY_NUMBER.get(axis.get("DimID", "")), int(axis.get("NumberOfElements", 1))
        if a and count > 1:  # the length is from the first voxel's centre to the last one's
            factor, unit[a] = (1e6, "µm") if axis.get("Unit") == "m" else (1, axis.get("Unit", ""))
            spacing[a] = float(axis.get("Length", 0)) / (count - 1) * factor
            origin[a] = float(axis.get("Origin", 0)) * factor
    channels = element.iterfind("./Data/Image/ImageDescription/Channels/ChannelDescription")
    return assemble(
        data,
        axes,
        spacing=spacing,
        origin=origin,
        unit=unit,
        rgb=is_rgb,
        colors=[_COLORS.get(channel.get("LUTName", "")) for channel in channels],
        time_step=units.seconds(spacing.get("t"), unit.get("t")),
    )


def _separate(image: Any) -> dict[str, int]:
    return {_SEPARATE.get(a, a): n for a, n in image.sizes.items() if a not in _LETTERS}


def _voxels(path: Path, image: Any) -> da.Array:
    block = image.memory_block
    if "S" not in image.dims and block.size == image.nbytes:
        return raw.read(path, block.offset, image.shape, image.dtype)
    # A camera's colour pictures have padded rows, and liffile knows their order of colours.
    whole = dask.delayed(_whole, pure=True)(File.at(path), image.path)
    return da.from_delayed(whole, image.shape, meta=np.empty((0,) * image.ndim, image.dtype))


def _whole(file: File, name: str) -> Array:
    with liffile.LifFile(file.unchanged()) as opened:
        return next(image for image in opened.images if image.path == name).asarray()
