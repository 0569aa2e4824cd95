"""MetaImage, ITK's own format: `.mha`, or `.mhd` with its data beside it."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...volume import Volume
from .. import raw, sidecars
from ..ambiguity import GIVE_AXES
from ..layout import assemble, with_notes, with_position
from ..lazy import rescaled, truncated

_SEPARATOR = re.compile(r"[=:][=:\s]*")
_TYPES = {
    "CHAR": "i1",
    "UCHAR": "u1",
    "SHORT": "i2",
    "USHORT": "u2",
    "INT": "i4",
    "UINT": "u4",
    "LONG": "i4",
    "ULONG": "u4",
    "LONG_LONG": "i8",
    "ULONG_LONG": "u8",
    "FLOAT": "f4",
    "DOUBLE": "f8",
}


def read(path: Path) -> Volume:
    header, start, listed = _header(path)

    sizes = [int(word) for word in header["DimSize"].split()]
    n, channels = len(sizes), int(header.get("ElementNumberOfChannels", 1))
    if not 2 <= n <= 4:
        raise ValueError(f"an image has 2 to 4 axes beside its channels, but its size is {sizes}")
    name = header["ElementDataFile"]
    files = [path] if name.upper() == "LOCAL" else sidecars.data_files(path, name, listed)
    shape = sizes[::-1] if channels == 1 else [*sizes[::-1], channels]
    data = _voxels(header, files, start if files == [path] else 0, shape)
    (slope,) = _numbers(header, 1, "ElementToIntensityFunctionSlope") or [1]
    (intercept,) = _numbers(header, 1, "ElementToIntensityFunctionOffset") or [0]
    volume = assemble(
        rescaled(data, slope, intercept),
        "tzyx"[-n:] + ("" if channels == 1 else "c"),
        notes=[f"The file's fourth axis is taken as time. {GIVE_AXES}"] if n == 4 else [],
        members=files,
    )
    if unused := " and ".join(sorted(header.keys() & {"ElementOrigin", "ElementDirection"})):
        volume = with_notes(volume, f"As in ITK, the position is read without {unused}.")
    return _placed(volume, header, n)


def _placed(volume: Volume, header: dict[str, str], n: int) -> Volume:
    sides = _numbers(header, n, "ElementSpacing", "ElementSize")
    corner = _numbers(header, n, "ImagePosition", "Origin", "Offset", "Position")
    # Row i is the direction of axis i. One number more shows a matrix of another size.
    rows = _numbers(header, n * n + 1, "TransformMatrix", "Rotation", "Orientation")
    if not (sides or any(corner)) and rows in ([], np.eye(n).ravel().tolist()):
        return volume
    if len(sides) not in (0, n) or len(corner) not in (0, n) or len(rows) not in (0, n * n):
        raise ValueError(f"it is damaged: its spacing, offset and matrix are not for {n} axes")
    steps = np.reshape(rows or np.eye(n), (n, n)).T * (sides or 1)
    unit = header.get("DistanceUnits", "mm").replace("?", "mm")  # which ITK and Slicer assume
    placed = with_position(volume, steps[:3], (corner or [0] * n)[:3], unit)
    if sides:
        return placed
    # Without a unit, the position would count in voxels, and move with a corrected voxel size.
    return replace(placed, assumed=volume.assumed, unit=placed.unit if any(corner) else None)


def _field(header: dict[str, str], *names: str) -> str:
    """Of fields that mean the same, `names` has first the one that ITK trusts most."""
    return next((header[name] for name in names if name in header), "")


def _numbers(header: dict[str, str], most: int, *names: str) -> list[float]:
    text = _field(header, *names).partition("#")[0]
    try:
        return [float(word) for word in text.split()[:most]]
    except ValueError:
        raise ValueError(
            f"its header has {text[:200]!r} where numbers such as 0.5 1 2 must stand"
        ) from None


def _header(path: Path) -> tuple[dict[str, str], int, list[str]]:
    """The fields, the byte after them, and the names that follow ``LIST``."""
    header = {}
    with path.open("rb") as file:
        lines = sidecars.lines(file)
        for line in lines:
            key, *value = _SEPARATOR.split(line, maxsplit=1)
            header[key.strip()] = "".join(value)
            if "ElementDataFile" in header:  # always the last
                break
        for name in "DimSize", "ElementType", "ElementDataFile":
            if not header.get(name):
                raise ValueError(f"it is truncated or damaged: its header has no {name!r}")
        start = file.tell()
        return header, start, list(lines) if sidecars.is_list(header["ElementDataFile"]) else []


def _voxels(header: dict[str, str], files: list[Path], start: int, shape: list[int]) -> Any:
    def is_set(*names: str) -> bool:
        return _field(header, *names)[:1] in ("T", "t", "1")

    kind = header["ElementType"].removeprefix("MET_").removesuffix("_ARRAY")
    if kind not in _TYPES:
        raise ValueError(f"its type {header['ElementType']!r} is not a number type")
    if "BinaryData" in header and not is_set("BinaryData"):
        raise ValueError("its voxels are text; save it as binary, as SimpleITK does")
    order = ">" if is_set("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<"
    start, packed = int(header.get("HeaderSize", 0)) or start, is_set("CompressedData")
    if packed and len(files) == 1:
        end, size = start + int(header.get("CompressedDataSize", 0)), files[0].stat().st_size
        if end > size:
            raise truncated(end, size, files[0].name)
    parts = [(file, max(start, 0) if packed else start) for file in files]
    return raw.read_parts(parts, shape, order + _TYPES[kind], packed)
