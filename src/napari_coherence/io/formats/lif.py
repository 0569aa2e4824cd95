"""Leica LIF, whose images are uncompressed blocks that liffile finds."""

import itertools
from collections.abc import Collection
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
from ..lazy import File, truncated

_LETTERS = {"T": "t", "C": "c", "S": "c", "Z": "z", "Y": "y", "X": "x"}
_SEPARATE = {"C": "channel", "M": "tile", "A": "angle", "L": "loop"}
_SPECTRAL = {"Λ": "excitation", "λ": "emission"}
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
        found = _images(file, _SPECTRAL)
        if not found:
            raise ValueError("it holds no image")
        single = _images(file, ())  # a single wavelength can be asked for by its name
        if series in [name for name, _, _ in single]:
            found = single
        _, image, picks = found[choose([name for name, _, _ in found], series)]
        data = _voxels(path, image)[tuple(picks.get(a, slice(None)) for a in image.dims)]
        dims = [a for a in image.dims if a not in picks]
        element, is_rgb = image.xml_element, "S" in image.dims
        names: list[str] = []
        if set(dims) & set(_SPECTRAL):
            data, dims, names = _as_channels(data, dims, image)
        axes = "".join(_LETTERS[a] for a in dims)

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
        channels=names,
        colors=[_COLORS.get(channel.get("LUTName", "")) for channel in channels],
        time_step=units.seconds(spacing.get("t"), unit.get("t")),
    )


def _images(file: Any, joined: Collection[str]) -> list[tuple[str, Any, dict[str, int]]]:
    """Each series' name, image and indices. The axes `joined` are channels, unless colours are."""
    found = []
    for image in (image for image in file.images if not image.is_flim):
        kept = set(_LETTERS) - {"C"} if "S" in image.dims else {*_LETTERS, *joined}
        apart = [a for a in image.dims if a not in kept]
        sizes = {_SEPARATE.get(a, a): image.sizes[a] for a in apart}
        for label, picks in series_along(sizes).items():
            name = ": ".join(filter(None, [image.path, label]))
            found.append((name, image, dict(zip(apart, picks.values(), strict=True))))
    return found


def _as_channels(
    data: da.Array, dims: list[str], image: Any
) -> tuple[da.Array, list[str], list[str]]:
    """A channel for each wavelength of each detector, on the first axis, and their names."""
    labels = {a: _labels(image, a) for a in ("C", *_SPECTRAL) if a in dims}
    picks = [dict(zip(labels, i, strict=True)) for i in np.ndindex(*map(len, labels.values()))]
    channels = [data[tuple(pick.get(a, slice(None)) for a in dims)] for pick in picks]
    names = [", ".join(words) for words in itertools.product(*labels.values())]
    return da.stack(channels), ["C", *(a for a in dims if a not in labels)], names


def _labels(image: Any, axis: str) -> list[str]:
    word = _SPECTRAL.get(axis, "channel")
    if axis in _SPECTRAL and axis in image.coords:
        return [f"{word} {meters * 1e9:.5g} nm" for meters in image.coords[axis]]
    return [f"{word} {number}" for number in range(image.sizes[axis])]


def _voxels(path: Path, image: Any) -> da.Array:
    block = image.memory_block
    if block.size < image.nbytes:
        raise truncated(image.nbytes, block.size, f"the image {image.path!r}")
    if "S" not in image.dims and block.size == image.nbytes:
        return raw.read(path, block.offset, image.shape, image.dtype)
    # A camera's colour pictures have padded rows, and liffile knows their order of colours.
    whole = dask.delayed(_whole, pure=True)(File.at(path), image.path)
    return da.from_delayed(whole, image.shape, meta=np.empty((0,) * image.ndim, image.dtype))


def _whole(file: File, name: str) -> Array:
    with liffile.LifFile(file.unchanged()) as opened:
        return next(image for image in opened.images if image.path == name).asarray()
