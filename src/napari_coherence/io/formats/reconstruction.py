"""The raw volume of a CT scanner, with its settings: GE's `.pcr`, or Nikon's `.xtekct`."""

import math
import os
from pathlib import Path, PureWindowsPath

import numpy as np

from ...volume import Volume
from .. import ini, raw
from ..ambiguity import GIVE_LAYOUT
from ..ini import Section
from ..layout import assemble

_GE, _NIKON = "volumedata", "xtekct"  # their sections
_GE_TYPES = {"1": "u1", "5": "<u2", "10": "<f4"}
_NIKON_TYPES = {1: "uint8", 2: "uint16", 4: "float32"}  # by the bytes of a voxel
_VOLUMES = (".vol", ".VOL", ".raw", ".RAW")


def holds_image(path: Path) -> bool:
    """FullProf's settings end in `.pcr` too."""
    return bool({_GE, _NIKON} & _sections(path).keys())


def headers_above(file: Path) -> list[Path]:
    """Nikon writes the volume into a folder beside the header, which names that folder."""
    headers = sorted(file.parent.parent.glob("[!.]*.xtekct"))
    return [h for h in headers if file in _nikon_places(h, _sections(h).get(_NIKON, {}))]


def read(header: Path, file: Path | None = None) -> Volume:
    """`file` holds the voxels. Without it, the header says which does."""
    sections = _sections(header)
    if _GE in sections:
        return _read_ge(header, sections[_GE], file)
    if _NIKON in sections:
        return _read_nikon(header, sections[_NIKON], file)
    raise ValueError(f"{header.name} has neither GE's [VolumeData] nor Nikon's [XTekCT]")


def _read_ge(header: Path, section: Section, file: Path | None) -> Volume:
    shape = _shape(section, "Volume_Size")
    if (dtype := _GE_TYPES.get(form := section.get("format", ""))) is None:
        raise ValueError(
            f"its header has the unknown Format {form[:80]!r}; open the volume, and {GIVE_LAYOUT}"
        )
    named = _name(section, "vol_file")
    file = file or _first_file([*map(header.with_suffix, _VOLUMES), header.parent / named])
    notes = []
    if "u" in dtype and {"min", "max"} <= section.keys():
        notes.append(
            f"The values are the stored integers. The header's Min and Max ({section['min']} and "
            f"{section['max']}) are not applied."
        )
    return assemble(
        raw.read_whole(file, 0, shape, dtype),
        "zyx",
        spacing=dict.fromkeys("zyx", _side(section, "VoxelSizeRec")),
        unit="mm",
        notes=notes,
        members=[header, file],
    )


def _read_nikon(header: Path, section: Section, file: Path | None) -> Volume:
    shape = _shape(section, "Voxels")
    file = file or _first_file(_nikon_places(header, section))
    held = file.stat().st_size
    width, rest = divmod(held, math.prod(shape))
    if rest or width not in _NIKON_TYPES:
        raise ValueError(
            f"{file.name} is truncated, or is another volume than the header's: {held:,} bytes are "
            f"not {' × '.join(map(str, shape))} voxels of 1, 2 or 4 bytes"
        )
    dtype, notes = _NIKON_TYPES[width], []
    if dtype != "float32":  # which the reconstruction writes unless it is told otherwise
        notes.append(f"The header names no number type, so {dtype} is taken from the file's size.")
    if any(any(ini.numbers(section, f"Offset{a}")) for a in "XYZ"):
        notes.append("The header's OffsetX, OffsetY and OffsetZ are not applied.")
    return assemble(
        raw.read_whole(file, 0, shape, np.dtype(dtype).newbyteorder("<")),
        "zyx",
        spacing={a: _side(section, f"VoxelSize{a.upper()}") for a in "zyx"},
        unit=section.get("units") or "mm",
        notes=notes,
        members=[header, file],
    )


def _sections(header: Path) -> dict[str, Section]:
    return ini.objects(header)[""]


def _nikon_places(header: Path, section: Section) -> list[Path]:
    return [
        folder / (name + end)
        for folder in (header.parent, header.parent / _name(section, "outputfoldername"))
        for name in (header.stem, _name(section, "name"))
        for end in _VOLUMES
    ]


def _name(section: Section, key: str) -> str:
    """Without the folders of the scanner's computer."""
    return PureWindowsPath(section.get(key, "")).name


def _shape(section: Section, prefix: str) -> list[int]:
    shape = []
    for key in (prefix + a for a in "ZYX"):
        text = section.get(key.lower(), "")
        if not text.isdecimal() or int(text) < 1:
            raise ValueError(f"it is truncated or damaged: its header's {key} is {text[:80]!r}")
        shape.append(int(text))
    return shape


def _side(section: Section, key: str) -> float | None:
    found = ini.numbers(section, key)
    return found[0] if len(found) == 1 and found[0] > 0 else None


def _first_file(places: list[Path]) -> Path:
    """The header's own name comes first: the two are often renamed together."""
    if file := next(filter(os.path.isfile, places), None):
        return file
    raise ValueError(
        f"its volume {places[0].name} is missing. Projections are not read: reconstruct them "
        "first, or open the folder of the reconstructed slices"
    )
