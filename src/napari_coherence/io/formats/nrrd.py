"""NRRD, with an attached or a detached header."""

import io
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import nrrd
import numpy as np

from ...volume import Volume, units
from .. import dtypes, raw, record, sidecars
from ..blocks import Stream
from ..layout import (
    affine_xyz,
    assemble,
    common_unit,
    keep_header,
    kept_header,
    with_notes,
    with_position,
)

_SIGNS_TO_LPS = {
    "right-anterior-superior": (-1, -1, 1),
    "ras": (-1, -1, 1),
    "left-anterior-superior": (1, -1, 1),
    "las": (1, -1, 1),
}
_ANATOMICAL = (*_SIGNS_TO_LPS, "left-posterior-superior", "lps")
_TEXT = ("ascii", "ASCII", "text", "txt")
_ENCODINGS = ("raw", "gzip", "gz", "bzip2", "bz2", *_TEXT)
_SPATIAL_KINDS = ("domain", "space", "???", "none")


# pynrrd drops what is not ASCII, which makes metres of µm.
_TO_ASCII = str.maketrans({"µ": "u", "μ": "u", "Å": "A", "\N{ANGSTROM SIGN}": "A"})


def read(path: Path) -> Volume:
    header, start, files = _header(path)
    directions = [_vector(row) for row in header.get("space directions", ())]
    axes = _axes(header, directions)  # the fastest comes first
    kinds = [kind.lower() for kind in header.get("kinds", ())]
    sides, origin = _along_axes(header, axes)
    named = dict(zip(axes, header.get("units", ()), strict=False))
    volume = assemble(
        _data(path, start, files, header),
        axes[::-1],
        spacing=sides,
        origin=origin,
        unit=named,
        rgb="rgb-color" in kinds or "rgba-color" in kinds,
        time_step=units.seconds(sides.get("t"), named.get("t")),
        time_unit=named.get("t"),
        members=files,
    )
    if directions:
        rows = [directions[axes.index(a)] for a in "xyz" if a in axes]
        volume = _placed(volume, header, np.array(rows)[:, :3])
    if {"old min", "oldmin"} & header.keys():
        note = "The values were quantised from the header's old min and old max, and stay so."
        volume = with_notes(volume, note)
    unit = volume.unit
    volume = record.restore(volume, header.get(record.KEY, "").replace("\\\\", "\\"))
    return keep_header(volume, "nrrd", unit=unit)


def _header(path: Path) -> tuple[dict[str, Any], int, list[Path]]:
    """The fields, the byte after them, and the data files if the header is detached."""
    fields, name, listed = [], "", []
    with path.open("rb") as file:
        if not file.peek(4).startswith(b"NRRD"):
            raise ValueError("it does not begin as an NRRD file does")
        lines = sidecars.lines(file)
        for line in iter(lambda: next(lines, ""), ""):
            key, _, value = line.partition(": ")
            if key not in ("data file", "datafile"):
                fields.append(line.translate(_TO_ASCII))
            elif sidecars.is_list(name := value.strip()):
                listed = list(lines)
        start = file.tell()
    try:
        header = nrrd.read_header(fields)
    except (ValueError, nrrd.NRRDError) as error:
        raise ValueError(f"its header is truncated or damaged: {error}") from error
    for key in ("sizes", "type", "encoding"):
        if key not in header:
            raise ValueError(f"it is truncated or damaged: its header has no {key!r}")
    return header, start, sidecars.data_files(path, name, listed) if name else []


def _field(header: dict[str, Any], name: str, default: Any) -> Any:
    return header.get(name, header.get(name.replace(" ", ""), default))


def _along_axes(header: dict[str, Any], axes: str) -> tuple[dict[str, float], dict[str, float]]:
    """Sides and first positions, in a file without space directions."""
    unknown = [np.nan] * len(axes)
    sides, lows, highs = (
        _field(header, n, unknown) for n in ("spacings", "axis mins", "axis maxs")
    )
    centers = header.get("centerings") or header.get("centers", "").split() or unknown
    spacing, origin = {}, {}
    for a, n, side, low, high, center in zip(
        axes, header["sizes"], sides, lows, highs, centers, strict=True
    ):
        is_node = center == "node"  # else the limits are the outer faces of the voxels
        spacing[a] = (high - low) / max(1, n - is_node) if np.isnan(side) else side
        if a in "zyx" and np.isfinite(low):
            origin[a] = low + (0 if is_node else np.nan_to_num(spacing[a], nan=1) / 2)
    return spacing, origin


def _placed(volume: Volume, header: dict[str, Any], rows: Any) -> Volume:
    space = header.get("space", "").lower().removesuffix("-time")
    world = "xyz"[: rows.shape[1]]
    named = dict(zip(world, header.get("space units") or header.get("units", ()), strict=False))
    unit, factors, notes = common_unit(named)
    # ITK and Slicer name no unit, and mean millimetres.
    unit = unit or ("millimeter" if space in _ANATOMICAL and not notes else None)
    signs = _SIGNS_TO_LPS.get(space, (1, 1, 1))
    scale = np.array([factors.get(a, 1) * sign for a, sign in zip(world, signs, strict=False)])
    corner = header["space origin"][:3] * scale if "space origin" in header else None
    volume = replace(volume, origin=None, orientation=None)
    return with_notes(with_position(volume, (rows * scale).T, corner, unit), *notes)


def _vector(row: Any) -> Any:
    return None if row is None or np.isnan(row).any() else row


def _axes(header: dict[str, Any], directions: list[Any]) -> str:
    count = len(header["sizes"])
    kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * count)]
    labels = header.get("labels", [""] * count)
    space, other = iter("xyz"), iter("ct")
    letters = ""
    for i, kind in enumerate(kinds):
        if kind == "time" or labels[i].lower() in ("t", "time"):
            letters += "t"
        elif directions[i] is not None if directions else kind in _SPATIAL_KINDS:
            letters += next(space, "?")
        else:
            letters += next(other, "?")
    return letters


def _data(path: Path, start: int, files: list[Path], header: dict[str, Any]) -> da.Array:
    shape = header["sizes"][::-1].tolist()
    dtype = _dtype(header)
    encoding, skip = header["encoding"], _field(header, "byte skip", 0)
    is_packed = encoding in ("gzip", "gz")
    if encoding not in _ENCODINGS:
        raise ValueError(f"its encoding {encoding!r} is none of {', '.join(_ENCODINGS)}")
    parts = [
        (file, _after_lines(file, 0 if files else start, _field(header, "line skip", 0)))
        for file in files or [path]
    ]
    if encoding == "raw":  # with a negative skip, the data is whatever ends the file
        parts = [(file, at + skip if skip >= 0 else -1) for file, at in parts]
    if encoding == "raw" or (is_packed and not skip):
        return raw.read_parts(parts, shape, dtype, is_packed)
    if len(parts) > 1:
        raise ValueError(f"several data files are read as raw or as gzip, not as {encoding!r}")
    ((path, start),) = parts
    if is_packed and skip > 0:
        return raw.read(path, skip, shape, dtype, gzip_at=start)
    with path.open("rb") as file:  # text and bzip2 cannot be read in parts
        file.seek(start)
        rest = {key: value for key, value in header.items() if key not in ("line skip", "lineskip")}
        data = nrrd.read_data(rest, file, index_order="C")
    return da.from_array(data.astype(dtype.newbyteorder("="), copy=False))


def _dtype(header: dict[str, Any]) -> np.dtype[Any]:
    """pynrrd knows the many names of the types, and tells them by reading no voxels."""
    empty = {"type": header["type"], "encoding": "raw", "dimension": 1, "sizes": np.zeros(1, int)}
    dtype = nrrd.read_data(empty | {"endian": "little"}, io.BytesIO()).dtype
    if dtype.itemsize == 1 or header["encoding"] in _TEXT:
        return dtype
    if (endian := header.get("endian")) not in ("little", "big"):
        raise ValueError("it is damaged: its header's 'endian' is neither little nor big")
    return dtype.newbyteorder(endian)


def _after_lines(path: Path, start: int, count: int) -> int:
    with path.open("rb") as file:
        file.seek(start)
        for _ in range(min(count, path.stat().st_size)):
            file.readline()
        return file.tell()


def write(volume: Volume, path: Path, name: str, stream: Stream) -> None:
    """The header is made here, because pynrrd's has the time in it and needs the data whole."""
    dtype = dtypes.stored(volume.data.dtype)
    n, axes = len(volume.spacing), volume.axes[::-1]
    # ITK takes any unit for millimetres. An NRRD input's own stays, so that the two overlay there.
    unit = volume.unit and (kept_header(volume, "nrrd").get("unit") or "millimeter")
    factor = units.factor(volume.unit, unit)
    affine = affine_xyz(volume, factor)
    # "vector" would declare the channels as components along x, y and z.
    channels = {3: "RGB-color", 4: "RGBA-color"}[volume.sizes["c"]] if volume.rgb else "list"
    steps = [nrrd.format_vector(affine[:n, i]) for i in range(n)]
    fields = {
        "type": {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name),
        "dimension": len(axes),
        **({"space": "left-posterior-superior"} if n == 3 else {"space dimension": n}),
        "sizes": " ".join(str(volume.sizes[a]) for a in axes),
        "space directions": " ".join(steps + ["none"] * (len(axes) - n)),
        "kinds": " ".join({"c": channels, "t": "list"}.get(a, "domain") for a in axes),
        "labels": " ".join(f'"{a}"' for a in axes),
        "endian": "little",
        "encoding": "raw",
        "space origin": nrrd.format_vector(affine[:n, 3]),
    }
    if unit:
        symbols = units.SYMBOLS | {"micrometer": "um", "angstrom": "angstrom"}
        fields["space units"] = " ".join([f'"{symbols[unit]}"'] * n)
    lines = ["NRRD0005", *(f"{key}: {value}" for key, value in fields.items())]
    lines.append(f"{record.KEY}:=" + record.encode(volume, factor).replace("\\", "\\\\"))
    offset = path.write_bytes("\n".join([*lines, "", ""]).encode("ascii"))
    raw.write(path, offset, volume.data, dtype, stream)
