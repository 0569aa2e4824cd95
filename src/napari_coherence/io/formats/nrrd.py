"""NRRD, with an attached or a detached header."""

import math
from pathlib import Path
from typing import Any

import dask.array as da
import nrrd
import numpy as np

from ...volume import Volume, units
from .. import dtypes, raw, record
from ..blocks import Stream
from ..layout import affine_xyz, assemble, with_position

_SIGNS_TO_LPS = {
    "right-anterior-superior": (-1, -1, 1),
    "ras": (-1, -1, 1),
    "left-anterior-superior": (1, -1, 1),
    "las": (1, -1, 1),
}
_ANATOMICAL = (*_SIGNS_TO_LPS, "left-posterior-superior", "lps")
_SPATIAL_KINDS = ("domain", "space", "???", "none")


def read(path: Path) -> Volume:
    with path.open("rb") as file:
        if not file.peek(4).startswith(b"NRRD"):
            raise ValueError("it does not begin as an NRRD file does")
        header = nrrd.read_header(file)
        start = file.tell()
    for name in ("sizes", "type", "encoding"):
        if name not in header:
            raise ValueError(f"it is truncated or damaged: its header has no {name!r}")
    data = _data(path, start, header)

    # The header lists the fastest axis first.
    directions = [_vector(row) for row in header.get("space directions", ())]
    axes = _axes(header, directions)
    kinds = [kind.lower() for kind in header.get("kinds", ())]
    space = header.get("space", "").lower().removesuffix("-time")
    unit = next(filter(None, header.get("space units") or header.get("units", ())), None)
    volume = assemble(
        data,
        axes[::-1],
        spacing=dict(zip(axes, np.abs(header.get("spacings", ())), strict=False)),
        unit=unit,
        rgb="rgb-color" in kinds or "rgba-color" in kinds,
    )
    if directions:
        rows = np.array([directions[axes.index(a)] for a in "xyz" if a in axes])[:, :3]
        signs = np.array(_SIGNS_TO_LPS.get(space, (1, 1, 1)))[: rows.shape[1]]
        corner = header["space origin"][:3] * signs if "space origin" in header else None
        # ITK and Slicer name no unit, and mean millimetres.
        unit = unit or ("millimeter" if space in _ANATOMICAL else None)
        volume = with_position(volume, (rows * signs).T, corner, unit)
    return record.restore(volume, header.get(record.KEY, "").replace("\\\\", "\\"))


def _vector(row: Any) -> Any:
    return None if row is None or np.isnan(row).any() else row


def _axes(header: dict[str, Any], directions: list[Any]) -> str:
    count = len(header["sizes"])
    kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * count)]
    labels = header.get("labels", [""] * count)
    space, other = iter("xyz"), iter("ct")
    letters = ""
    for i, kind in enumerate(kinds):
        if kind == "time" or labels[i] == "t":
            letters += "t"
        elif directions[i] is not None if directions else kind in _SPATIAL_KINDS:
            letters += next(space, "?")
        else:
            letters += next(other, "?")
    return letters


def _data(path: Path, start: int, header: dict[str, Any]) -> da.Array:
    def field(name: str, default: Any) -> Any:
        return header.get(name, header.get(name.replace(" ", ""), default))

    shape = header["sizes"][::-1].tolist()
    dtype = nrrd.reader._determine_datatype(header)
    encoding, skip = header["encoding"], field("byte skip", 0)
    if encoding != "raw" and (encoding not in ("gzip", "gz") or skip < 0):
        data = nrrd.read(str(path), index_order="C")[0]  # text and bzip2 cannot be read in parts
        return da.from_array(data.astype(dtype.newbyteorder("="), copy=False))
    if name := field("data file", None):
        path, start = path.parent / name, 0
        if not path.is_file():
            raise ValueError(f"its data file {name!r} is missing")
    with path.open("rb") as file:
        file.seek(start)
        for _ in range(min(field("line skip", 0), path.stat().st_size)):
            file.readline()
        start = file.tell()
    if encoding != "raw":
        return raw.read(path, skip, shape, dtype, gzip_at=start)
    if skip < 0:  # the data is whatever ends the file
        skip = max(0, path.stat().st_size - start - math.prod(shape) * dtype.itemsize)
    return raw.read(path, start + skip, shape, dtype)


def write(volume: Volume, path: Path, name: str, stream: Stream) -> None:
    """The header is made here, because pynrrd's has the time in it and needs the data whole."""
    dtype = dtypes.stored(volume.data.dtype)
    n, axes = len(volume.spacing), volume.axes[::-1]
    affine = affine_xyz(volume)
    steps = [nrrd.format_vector(affine[:n, i]) for i in range(n)]
    fields = {
        "type": {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name),
        "dimension": len(axes),
        **({"space": "left-posterior-superior"} if n == 3 else {"space dimension": n}),
        "sizes": " ".join(str(volume.sizes[a]) for a in axes),
        "space directions": " ".join(steps + ["none"] * (len(axes) - n)),
        "kinds": " ".join({"c": "vector", "t": "list"}.get(a, "domain") for a in axes),
        "labels": " ".join(f'"{a}"' for a in axes),
        "endian": "little",
        "encoding": "raw",
        "space origin": nrrd.format_vector(affine[:n, 3]),
    }
    if volume.unit:
        symbols = units.SYMBOLS | {"micrometer": "um", "angstrom": "angstrom"}
        fields["space units"] = " ".join([f'"{symbols[volume.unit]}"'] * n)
    lines = ["NRRD0005", *(f"{key}: {value}" for key, value in fields.items())]
    lines.append(f"{record.KEY}:=" + record.encode(volume).replace("\\", "\\\\"))
    offset = path.write_bytes("\n".join([*lines, "", ""]).encode("ascii"))
    raw.write(path, offset, volume.data, dtype, stream)
