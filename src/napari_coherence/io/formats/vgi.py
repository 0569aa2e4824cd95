"""VGStudio's `.vgi`, which describes raw files."""

import re
from pathlib import Path
from typing import Any

import dask.array as da

from ...volume import Volume
from .. import ini, raw, sidecars
from ..ambiguity import GIVE_LAYOUT, Series, choose
from ..ini import Section
from ..layout import assemble

_KINDS = {"unsigned integer": "u", "signed integer": "i", "integer": "i", "float": "f"}


def read(header: Path, series: Series) -> Volume:
    objects = ini.objects(header)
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
        spacing=dict(zip("xyz", ini.numbers(geometry, "resolution"), strict=False)),
        unit=geometry.get("unit"),
        notes=_unapplied(geometry, sections[0]),
        members=[header, *files],
    )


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
    return raw.read_whole(path, int(section.get("skipheader", 0)), shape, dtype)


def _unapplied(geometry: Section, file: Section) -> list[str]:
    """Where VGStudio shows the volume in its scene is no property of the scan."""
    is_set = {key: any(ini.numbers(geometry, key)) for key in ("position", "relativeposition")}
    is_set["rotate"] = any(ini.numbers(geometry, "rotate")[-1:])
    is_set["scale"] = any(factor != 1 for factor in ini.numbers(geometry, "scale"))
    is_set["mirror"] = any(ini.numbers(file, "mirror"))
    keys = ", ".join(key for key in is_set if is_set[key])
    return [f"These entries of the .vgi are not applied: {keys}."] if keys else []
