"""Voxels without a header: their shape and type are given, or are in a `.vgi` beside them."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from ...volume import Volume
from .. import dtypes, formats, raw, sidecars
from ..ambiguity import GIVE_LAYOUT, Series, choose
from ..layout import assemble
from ..urls import Location

Section = dict[str, str]
_HEADERS = (".vgi", ".VGI", ".mhd", ".nhdr")
_KINDS = {"unsigned integer": "u", "signed integer": "i", "integer": "i", "float": "f"}


def read_as(
    path: Location, shape: Sequence[int] | None, dtype: DTypeLike | None, offset: int
) -> Volume:
    """The size must fit exactly, since nothing else can show that shape or type is wrong."""
    if not isinstance(path, Path) or not path.is_file():
        raise ValueError("shape and dtype describe a single file, without a header")
    if shape is None or dtype is None:
        raise ValueError(f"for voxels without a header, {GIVE_LAYOUT}")
    if np.ndim(shape) != 1 or np.asarray(shape).dtype.kind not in "iu" or min(shape) < 1:
        raise ValueError(f"shape must be positive whole numbers, such as (z, y, x); got {shape!r}")
    if not isinstance(offset, int | np.integer) or offset < 0:
        raise ValueError(f"offset must be a number of bytes; got {offset!r}")
    shape, kind = tuple(map(int, shape)), dtypes.number_type(dtype)
    needed, held = offset + math.prod(shape) * kind.itemsize, path.stat().st_size
    if needed != held:
        start = f"; if a header comes first, give offset={held - needed + offset} (--offset)"
        raise ValueError(
            f"{' × '.join(map(str, shape))} voxels of {kind.name} end at byte {needed:,}, but it "
            f"holds {held:,}. Check shape and dtype{start if held > needed else ''}"
        )
    return assemble(raw.read(path, offset, shape, kind), "?" * len(shape))


def holds_image(path: Path) -> bool:
    return _header_of(path) is not None


def read(path: Path, series: Series) -> Volume:
    if (header := _header_of(path)) is None:
        raise ValueError(f"it has no header, and no .vgi lies beside it; {GIVE_LAYOUT}")
    if header.suffix.lower() != ".vgi":
        return formats.read(header, series)
    objects = _objects(header)
    volumes = {name: parts for name, parts in objects.items() if "file1" in parts}
    if not volumes:
        raise ValueError("it is truncated or damaged: its .vgi names no data file")
    name = list(volumes)[choose(list(volumes), series)]
    users = (o for o in objects.values() if o.get("volume", {}).get("volume", name) == name)
    geometry = next((each["geometry"] for each in users if "geometry" in each), {})
    sections = [part for key, part in volumes[name].items() if re.fullmatch(r"file\d+", key)]
    files = [_data_file(header, section, len(sections)) for section in sections]
    data = da.concatenate([_voxels(*pair) for pair in zip(files, sections, strict=True)])
    return assemble(
        data,
        "zyx",
        spacing=dict(zip("xyz", _numbers(geometry, "resolution"), strict=False)),
        unit=geometry.get("unit"),
        notes=_unapplied(geometry, sections[0]),
        members=[header, *files],
    )


def _header_of(path: Path) -> Path | None:
    names = [path.with_suffix(end) for end in _HEADERS] + [path.with_name(path.name + ".vgi")]
    return next((name for name in names if name.is_file()), None)


def _objects(header: Path) -> dict[str, dict[str, Section]]:
    """A `.vgi` has objects in braces, which have sections in brackets."""
    objects: dict[str, dict[str, Section]] = {}
    sections: dict[str, Section] = {}
    section: Section = {}
    with header.open("rb") as file:
        for line in map(str.strip, sidecars.lines(file)):
            if line.startswith("{"):
                sections = objects.setdefault(line.strip("{}").lower(), {})
            elif line.startswith("["):
                section = sections.setdefault(line.strip("[]").lower(), {})
            elif "=" in line:
                key, _, value = line.partition("=")
                section[key.strip().lower()] = value.strip()
    return objects


def _data_file(header: Path, section: Section, count: int) -> Path:
    """The two files are often renamed together, and the name in the header is not."""
    try:
        return sidecars.data_file(header, section.get("name", ""))
    except ValueError:
        for twin in header.with_suffix(".vol"), header.with_suffix(".raw"):
            if count == 1 and twin.is_file():
                return twin
        raise


def _voxels(path: Path, section: Section) -> Any:
    for key in "size", "datatype", "bitsperelement":
        if key not in section:
            raise ValueError(f"it is truncated or damaged: its .vgi has no {key!r}")
    if (form := section.get("fileformat", "raw")).lower() != "raw":
        raise ValueError(f"its data is {form}, not raw; open that file or its folder")
    if (kind := _KINDS.get(section["datatype"].lower())) is None:
        raise ValueError(f"its .vgi has the unknown type {section['datatype']!r}; {GIVE_LAYOUT}")
    order = ">" if "big" in section.get("endian", "").lower() else "<"
    dtype = f"{order}{kind}{int(section['bitsperelement']) // 8}"
    shape = [*map(int, section["size"].split()), 1][2::-1]
    return read_as(path, shape, dtype, int(section.get("skipheader", 0))).data


def _numbers(section: Section, key: str) -> list[float]:
    return [float(word.replace(",", ".")) for word in section.get(key, "").split()]


def _unapplied(geometry: Section, file: Section) -> list[str]:
    """Where VGStudio shows the volume in its scene is no property of the scan."""
    is_set = {key: any(_numbers(geometry, key)) for key in ("position", "relativeposition")}
    is_set["rotate"] = any(_numbers(geometry, "rotate")[-1:])
    is_set["scale"] = any(factor != 1 for factor in _numbers(geometry, "scale"))
    is_set["mirror"] = any(_numbers(file, "mirror"))
    keys = ", ".join(key for key in is_set if is_set[key])
    return [f"These entries of the .vgi are not applied: {keys}."] if keys else []
