"""Writing an ImageJ hyperstack or an OME-TIFF."""

import hashlib
import math
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...volume import Volume, numpy_or_dask, units
from .. import dtypes, raw, record
from ..blocks import Stream
from ..layout import arrange
from .tiff import RECORD_TAG

_IMAGEJ_DTYPES = ("uint8", "uint16", "int16", "float32")
_CLASSIC_BYTES = 2**32 - 2**25
_NO_UUID = str(uuid.UUID(int=0))


def check(volume: Volume, name: str) -> None:
    dtype = dtypes.stored(volume.data.dtype)
    if ".ome.tif" in name and dtype.name.endswith("int64"):
        raise ValueError(f"OME-TIFF cannot hold {dtype}; choose .tif or .zarr")


def write(volume: Volume, path: Path, name: str, stream: Stream) -> None:
    """An ImageJ hyperstack where ImageJ knows the dtype, and otherwise OME-TIFF."""
    dtype = dtypes.stored(volume.data.dtype)
    colour = volume.rgb and dtype == np.uint8 and volume.sizes["c"] == 3
    axes = "".join(a for a in ("tzyxc" if colour else "tzcyx") if a in volume.axes)
    data = numpy_or_dask(volume.data)
    data = arrange(data, volume.axes, axes)
    large = data.size * dtype.itemsize + 256 * math.prod(data.shape[:-2]) > _CLASSIC_BYTES

    unit, factor = _header_unit(volume)
    sides = dict(
        zip(volume.spatial_axes, np.multiply(volume.spacing, factor).tolist(), strict=True)
    )
    text = record.encode(volume, factor)
    imagej = dtype.name in _IMAGEJ_DTYPES and ".ome.tif" not in name
    ome = not imagej and not dtype.name.endswith("int64")
    shape = data.shape
    metadata: dict[str, Any] = {"axes": axes.upper().replace("C", "S" if colour else "C")}
    if imagej:  # all six axes, or tifffile takes a width of 1 for the colour samples
        sizes = dict(zip(metadata["axes"], shape, strict=True))
        shape = tuple(sizes.get(a, 1) for a in "TZCYXS")
        metadata = {"axes": "TZCYXS"} | _imagej_metadata(volume, sides, unit)
    elif ome:
        metadata |= _ome_metadata(volume, sides, unit, colour)
        metadata["UUID"] = _NO_UUID
    with tifffile.TiffWriter(
        path, byteorder="<", bigtiff=large and not imagej, imagej=imagej, ome=ome
    ) as tiff:
        place = tiff.write(
            shape=shape,
            dtype=dtype,
            photometric="rgb" if colour else "minisblack",
            resolution=(1 / sides["x"], 1 / sides["y"]),
            resolutionunit="NONE",
            metadata=metadata,
            extratags=[(RECORD_TAG, "s", 0, text, True)],
            truncate=large and imagej,  # ImageJ's own way past 4 GiB
            returnoffset=True,
        )
    assert place is not None  # uncompressed data is contiguous
    raw.write(path, place[0], data, dtype, stream)
    if ome:
        _set_uuid(path)


def _set_uuid(path: Path) -> None:
    """Readers tell files apart by it. Made from the content, it is the same for the same volume."""
    with path.open("rb") as file:
        own = uuid.uuid5(uuid.NAMESPACE_OID, hashlib.file_digest(file, "sha256").hexdigest())
    with tifffile.TiffFile(path, mode="r+", is_ome=False) as tiff:
        tag = tiff.pages.first.tags["ImageDescription"]
        tag.overwrite(tag.value.replace(_NO_UUID, str(own), 1).encode())


def _header_unit(volume: Volume) -> tuple[str | None, float]:
    """A unit, and the factor to it, in which the pixel size fits TIFF's 32-bit fractions."""
    side = volume.spacing[-1]
    if 1e-4 <= side <= 1e4:
        return volume.unit, 1.0
    usual = ("nanometer", "micrometer", "millimeter", "meter")
    unit = min(usual, key=lambda unit: abs(math.log(side * units.factor(volume.unit, unit))))
    factor = units.factor(volume.unit, unit)
    return (unit, factor) if 1e-4 <= side * factor <= 1e4 else (None, 1 / side)


def _imagej_metadata(volume: Volume, sides: dict[str, float], unit: str | None) -> dict[str, Any]:
    names = {"micrometer": "micron", "angstrom": "\\u00C5", "inch": "inch"}
    metadata: dict[str, Any] = {"unit": (units.SYMBOLS | names).get(unit or "", "pixel")}
    if "z" in sides and ("z" not in volume.assumed or sides["z"] != 1):
        metadata["spacing"] = sides["z"]
    if volume.time_step:
        metadata["finterval"] = volume.time_step
    if volume.origin:  # ImageJ gives the index of the voxel that lies at zero
        for a, x, side in zip(sides, volume.origin, volume.spacing, strict=True):
            metadata[f"{a}origin"] = -x / side
    return metadata


def _ome_metadata(
    volume: Volume, sides: dict[str, float], unit: str | None, colour: bool
) -> dict[str, Any]:
    metadata: dict[str, Any] = {}
    symbol = units.SYMBOLS.get(unit or "", "pixel")
    for a, side in sides.items():
        if a not in volume.assumed:
            metadata[f"PhysicalSize{a.upper()}"] = side
            metadata[f"PhysicalSize{a.upper()}Unit"] = symbol
    if volume.origin:
        sizes = volume.sizes | {"c": 1} if colour else volume.sizes
        depth = np.indices([sizes.get(a, 1) for a in "tzc"])[1].ravel()
        metadata["Plane"] = planes = {}
        for a, start, side in zip(sides, volume.origin, volume.spacing, strict=True):
            steps = start / side + (depth if a == "z" else np.zeros_like(depth))
            planes[f"Position{a.upper()}"] = (steps * sides[a]).tolist()
            planes[f"Position{a.upper()}Unit"] = [symbol] * len(depth)
    if volume.time_step:
        metadata["TimeIncrement"] = volume.time_step
    if volume.channels and not colour and all(map(str.isprintable, volume.channels)):
        metadata["Channel"] = {"Name": list(volume.channels)}
    return metadata
