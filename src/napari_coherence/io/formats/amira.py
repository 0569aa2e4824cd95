"""Amira and Avizo: a uniform lattice, stored raw, zipped or in run-length code."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._typing import Array
from ...volume import Volume
from .. import raw
from ..ambiguity import Series, choose
from ..layout import affine_xyz, assemble, with_details, with_position
from ..lazy import truncated
from ..runlength import RunLength
from . import amira_header
from .amira_header import Entries, Field, Header

_TYPES = {
    "byte": "u1",
    "ubyte": "u1",
    "sbyte": "i1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
}
# What may come before a field's values, and after them.
_BETWEEN = re.compile(rb"(?:\s|#.*\n)*+(?:@(\d+)[ \t]*\r?\n|\Z)")
_LONGEST_BETWEEN = 1024


def holds_image(path: Path) -> bool:
    """Surfaces, graphs and automake's files have the same suffix."""
    if not amira_header.form_of(path):
        return False
    try:
        return _is_uniform(amira_header.read(path).entries)
    except ValueError:
        return True


def read(path: Path, series: Series) -> Volume:
    header = amira_header.read(path)
    if not _is_uniform(header.entries):
        raise ValueError(
            "it is no uniform lattice, but a mesh, a graph or a grid of uneven steps; "
            "in Amira, convert or resample it to uniform coordinates"
        )
    if header.form == "ASCII":
        raise ValueError("its voxels are text; in Amira, save it as binary")
    fields = {n: field for n, field in header.fields.items() if field.array == "Lattice"}
    if not fields:
        raise ValueError("it is damaged: its header gives the lattice no values")
    names = [field.name for field in fields.values()]
    if series is None and names == ["Labels", "Probability"]:  # weights for smoothing the labels
        series = "Labels"
    number, field = list(fields.items())[choose(names, series)]
    data = _voxels(path, header, number)
    volume = _placed(data, "zyx" if field.components == 1 else "zyxc", header.entries)
    return with_details(volume, label_colors={}) if field.name == "Labels" else volume


def _is_uniform(entries: Entries) -> bool:
    grid = entries.get("Parameters/CoordType", ["uniform"])
    return len(entries.get("define Lattice", ())) in (2, 3) and grid == ["uniform"]


def _layout(header: Header, field: Field) -> tuple[list[int], np.dtype[Any]]:
    """The shape, with the components last, and the type."""
    if field.kind not in _TYPES:
        raise ValueError(f"its type {field.kind!r} is not a known type of real numbers")
    sizes = [int(word) for word in header.entries[f"define {field.array}"]]
    order = "<" if header.form.endswith("LITTLE-ENDIAN") else ">"
    shape = [*sizes, 1, 1][2::-1] + ([] if field.components == 1 else [field.components])
    if min(shape) < 1:
        raise ValueError(f"it is empty: its shape is {tuple(shape)}")
    return shape, np.dtype(order + _TYPES[field.kind])


def _extents(path: Path, header: Header) -> dict[int, tuple[int, int]]:
    """Where each field's values start and end. They must fill the file, or its header is wrong."""
    extents: dict[int, tuple[int, int]] = {}
    end, size = header.start, path.stat().st_size
    with path.open("rb") as file:
        while True:
            file.seek(end)
            found = _BETWEEN.match(file.read(_LONGEST_BETWEEN))
            if found and not found[1]:
                return extents
            if not found or (number := int(found[1])) not in header.fields:
                raise ValueError(
                    f"it is damaged: its header does not fit what follows byte {end:,}"
                )
            field, start = header.fields[number], end + found.end()
            shape, dtype = _layout(header, field)
            end = start + (field.length if field.code else math.prod(shape) * dtype.itemsize)
            if end > size:
                raise truncated(end, size)
            extents[number] = start, end


def _voxels(path: Path, header: Header, number: int) -> Any:
    field, extents = header.fields[number], _extents(path, header)
    if number not in extents:
        raise ValueError(f"it is truncated: the values of {field.name!r} are missing")
    (shape, dtype), (start, end) = _layout(header, field), extents[number]
    if field.code == "HxByteRLE":
        return RunLength(path, start, end, shape, dtype).in_file_order(start)
    if field.code == "HxZip":
        return raw.read(path, 0, shape, dtype, gzip_at=start)
    if field.code:
        raise ValueError(f"its compression {field.code!r} is unknown; in Amira, save it as binary")
    return raw.read(path, start, shape, dtype)


def _placed(data: Any, axes: str, entries: Entries) -> Volume:
    """The bounding box goes from the first voxel's centre to the last one's."""
    sizes = dict(zip("zyx", data.shape, strict=False))
    if sizes["z"] == 1:
        data, axes = data[0], axes[1:]
    if (box := _numbers(entries, "BoundingBox", 6)) is None:
        return assemble(data, axes)
    lows, highs = (dict(zip("xyz", ends, strict=True)) for ends in (box[::2], box[1::2]))
    spacing = {a: (highs[a] - lows[a]) / (n - 1) for a, n in sizes.items() if n > 1}
    unit = " ".join(entries.get("Parameters/Units/Coordinates", ()))
    volume = assemble(data, axes, spacing=spacing, origin=lows, unit=unit)
    if (numbers := _numbers(entries, "TransformationMatrix", 16)) is None:
        return volume
    matrix = numbers.reshape(4, 4).T  # stored column by column
    if not np.allclose(matrix[3], [0, 0, 0, 1]):
        raise ValueError("it is damaged: its TransformationMatrix is not affine")
    world = matrix @ affine_xyz(volume)
    return with_position(volume, world[:3, :3], world[:3, 3], volume.unit)


def _numbers(entries: Entries, name: str, count: int) -> Array | None:
    if (words := entries.get(f"Parameters/{name}")) is None:
        return None
    numbers = np.array([float(word) for word in words])
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise ValueError(f"it is damaged: its {name} is not {count} numbers")
    return numbers
