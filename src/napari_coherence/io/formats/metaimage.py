"""MetaImage, ITK's own format: `.mha`, or `.mhd` with its data beside it."""

from pathlib import Path
from typing import Any

import numpy as np

from ...volume import Volume
from .. import raw, sidecars
from ..ambiguity import GIVE_AXES
from ..layout import assemble, with_position
from ..lazy import rescaled, truncated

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

    def numbers(*names: str) -> list[float]:
        text = next((header[name] for name in names if name in header), "")
        return [float(word) for word in text.split()]

    sizes = [int(word) for word in header["DimSize"].split()]
    n, channels = len(sizes), int(header.get("ElementNumberOfChannels", 1))
    if not 2 <= n <= 4:
        raise ValueError(f"an image has 2 to 4 axes beside its channels, but its size is {sizes}")
    name = header["ElementDataFile"]
    files = [path] if name.upper() == "LOCAL" else sidecars.data_files(path, name, listed)
    shape = sizes[::-1] if channels == 1 else [*sizes[::-1], channels]
    data = _voxels(header, files, start if files == [path] else 0, shape)
    slope = (*numbers("ElementToIntensityFunctionSlope"), 1)[0]
    data = rescaled(data, slope, (*numbers("ElementToIntensityFunctionOffset"), 0)[0])

    sides = numbers("ElementSpacing", "ElementSize")
    unit = header.get("DistanceUnits", "mm").replace("?", "mm")  # which ITK and Slicer assume
    volume = assemble(
        data,
        "tzyx"[-n:] + ("" if channels == 1 else "c"),
        notes=[f"The file's fourth axis is taken as time. {GIVE_AXES}"] if n == 4 else [],
        members=files,
    )
    if not sides:
        return volume
    # Row i is the direction of axis i.
    rows = numbers("TransformMatrix", "Rotation", "Orientation") or np.eye(n).ravel()
    corner = numbers("Offset", "Position", "Origin") or [0] * n
    if (len(sides), len(corner), len(rows)) != (n, n, n * n):
        raise ValueError(f"it is damaged: its spacing, offset and matrix are not for {n} axes")
    steps = np.reshape(rows, (n, n)).T * sides
    return with_position(volume, steps[:3], corner[:3], unit)


def _header(path: Path) -> tuple[dict[str, str], int, list[str]]:
    """The fields, the byte after them, and the names that follow ``LIST``."""
    header = {}
    with path.open("rb") as file:
        lines = sidecars.lines(file)
        for line in lines:
            key, _, value = line.partition("=")
            header[key.strip()] = value.strip()
            if "ElementDataFile" in header:  # always the last
                break
        for name in "DimSize", "ElementType", "ElementDataFile":
            if not header.get(name):
                raise ValueError(f"it is truncated or damaged: its header has no {name!r}")
        start = file.tell()
        return header, start, list(lines) if sidecars.is_list(header["ElementDataFile"]) else []


def _voxels(header: dict[str, str], files: list[Path], start: int, shape: list[int]) -> Any:
    def is_set(name: str, default: str = "False") -> bool:
        return header.get(name, default)[:1] in ("T", "t", "1")

    kind = header["ElementType"].removeprefix("MET_").removesuffix("_ARRAY")
    if kind not in _TYPES:
        raise ValueError(f"its type {header['ElementType']!r} is not a number type")
    if not is_set("BinaryData", "True"):
        raise ValueError("its voxels are text; save it as binary, as SimpleITK does")
    order = ">" if is_set("BinaryDataByteOrderMSB") or is_set("ElementByteOrderMSB") else "<"
    start, packed = int(header.get("HeaderSize", 0)) or start, is_set("CompressedData")
    if packed and len(files) == 1:
        end, size = start + int(header.get("CompressedDataSize", 0)), files[0].stat().st_size
        if end > size:
            raise truncated(end, size, files[0].name)
    parts = [(file, max(start, 0) if packed else start) for file in files]
    return raw.read_parts(parts, shape, order + _TYPES[kind], packed)
