"""What the values mean, and voxel size and position, in the ways that TIFF files give them."""

import re
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import tifffile

from ...volume import units
from ..ambiguity import GIVE_SPACING
from ..lazy import rescaled
from . import tiff_sem
from .picture import FINEST_PRINT

_STRAIGHT_LINE = 0  # ImageJ's number for that calibration function
_SIGN_BIT = 2**15


class ValueScale(NamedTuple):
    """ImageJ's straight line from stored values to what they stand for. Call it on an array."""

    slope: float = 1
    intercept: float = 0

    def __call__(self, data: Any) -> Any:
        if self == (1, 0) or data.dtype.itemsize > 2 or data.dtype.kind == "f":
            return data
        # ImageJ holds signed 16-bit values as unsigned ones, and calibrates those.
        if data.dtype == np.int16:
            return rescaled(data, self.slope, self.intercept + self.slope * _SIGN_BIT)
        if data.dtype == np.uint16 and self == (1, -_SIGN_BIT):
            return (data ^ np.uint16(_SIGN_BIT)).astype(np.int16)
        return rescaled(data, *self)


def value_scale(tiff: tifffile.TiffFile) -> ValueScale:
    imagej = tiff.imagej_metadata or {}
    if imagej.get("cf") != _STRAIGHT_LINE:
        return ValueScale()
    return ValueScale(float(imagej.get("c1", 1)), float(imagej.get("c0", 0)))


def value_notes(tiff: tifffile.TiffFile, page: Any) -> list[str]:
    """What the file says of how to show it, and is not applied."""
    notes, imagej = [], tiff.imagej_metadata or {}
    if imagej.get("cf", _STRAIGHT_LINE) != _STRAIGHT_LINE:
        notes.append(f"ImageJ's calibration function {imagej['cf']} is not applied to the values.")
    if page.photometric == 0 and not imagej:  # there it is only an inverted colour table
        notes.append("The file shows low values as white; they are read as they are stored.")
    if page.photometric == 3 and not imagej and not _is_ramp(page.colormap):
        notes.append("The file has a palette; its indices are read, not its colours.")
    if page.tags.valueof("Orientation", 1) != 1:
        notes.append("The file asks to be shown turned or mirrored; it is read as it is stored.")
    return notes


def _is_ramp(colours: Any) -> bool:
    return colours is None or (not np.ptp(colours, axis=0).any() and all(np.diff(colours[0]) >= 0))


def calibration(tiff: tifffile.TiffFile, number: int, page: Any) -> dict[str, Any]:
    """What the file says of series `number`, as arguments of `assemble`."""
    if tiff.is_ome:
        found = ElementTree.fromstring(tiff.ome_metadata or "").findall("{*}Image/{*}Pixels")
        if number < len(found):
            return _ome(found[number])
    if lsm := tiff.lsm_metadata:
        sides = {a: lsm[f"VoxelSize{a.upper()}"] * 1e6 for a in "zyx"[lsm["DimensionZ"] < 2 :]}
        step = units.seconds(lsm.get("TimeIntervall"), "s")
        return {"spacing": sides, "unit": "micrometer", "time_step": step, "notes": []}
    if sem := tiff_sem.header(tiff, page):
        return {"spacing": sem.sides, "unit": "micrometer", "notes": list(sem.notes)}
    return _tags(page, tiff.imagej_metadata or {})


def _ome(pixels: ElementTree.Element) -> dict[str, Any]:
    sides, named, origin, notes = {}, {}, {}, []
    planes = [
        p for p in pixels.findall("{*}Plane") if p.get("TheC", "0") == p.get("TheT", "0") == "0"
    ]
    planes.sort(key=lambda plane: int(plane.get("TheZ", 0)))
    for a, axis in zip("zyx", "ZYX", strict=True):
        sides[a] = float(pixels.get(f"PhysicalSize{axis}", 0))
        named[a] = pixels.get(f"PhysicalSize{axis}Unit", "µm")
    # Without a voxel size, a position cannot be compared with anything.
    for a, axis in zip("zyx", "ZYX", strict=True) if any(sides.values()) else ():
        if not sides[a]:
            named[a] = next(named[other] for other in "xyz" if sides[other])
        if not planes or not all(f"Position{axis}" in plane.attrib for plane in planes):
            continue
        unit = planes[0].get(f"Position{axis}Unit", "reference frame")  # the schema's default
        places = np.array([float(plane.attrib[f"Position{axis}"]) for plane in planes])
        if (factor := _factor(unit, named[a])) is None:
            note = "The file's position is in no unit of length, and is left out."
            notes = [note] if any(places) else []
            continue
        origin[a], steps = places[0] * factor, np.abs(np.diff(places)) * factor
        if a == "z" and not sides[a] and steps.size and np.ptp(steps) < 0.02 * steps.mean():
            sides[a] = steps.mean()

    channels = pixels.findall("{*}Channel")
    colors = [channel.get("Color") for channel in channels]
    step = float(pixels.get("TimeIncrement", 0))
    return {
        "spacing": sides,
        "origin": origin,
        "unit": named,
        "channels": [name for channel in channels if (name := channel.get("Name"))],
        "colors": [color and f"{int(color) % 2**32 >> 8:06X}" for color in colors],
        "time_step": units.seconds(step, pixels.get("TimeIncrementUnit", "s")),
        "time_unit": pixels.get("TimeIncrementUnit"),
        "notes": notes,
    }


def _factor(unit: str, to: str) -> float | None:
    if (source := units.as_length(unit)) and (target := units.as_length(to)):
        return source[1] * units.factor(source[0], target[0]) / target[1]
    return 1.0 if unit == to else None


def _tags(page: Any, imagej: dict[str, Any]) -> dict[str, Any]:
    """The resolution tags, with ImageJ's description where there is one."""
    per_unit = {}
    for a in "yx":
        count, length = page.tags.valueof(f"{a.upper()}Resolution", (0, 1))[:2]
        per_unit[a] = count / length if length else 0
    tagged = {2: "inch", 3: "centimeter", 4: "millimeter", 5: "micrometer"}
    unit = _unescape(imagej["unit"]) if "unit" in imagej else tagged.get(page.resolutionunit)
    named = {a: _unescape(imagej[f"{a}unit"]) if f"{a}unit" in imagej else unit for a in "zyx"}
    sides, notes = {a: 1 / count for a, count in per_unit.items() if count}, []
    if "spacing" in imagej:
        sides["z"] = abs(imagej["spacing"])
        if imagej["spacing"] < 0:
            notes.append("The sign of the file's z spacing is left out.")
    elif set(sides.values()) <= {1} and not ("unit" in imagej and units.length_unit(unit)):
        sides = {}
    elif (length := units.length_unit(unit)) in ("inch", "centimeter"):
        dots = per_unit["x"] / units.factor(length, "inch")
        if _is_for_print(dots):
            sides = {}
            notes.append(
                f"The file's {dots:.0f} pixels an inch look like a placeholder, and are ignored."
            )
        elif "unit" not in imagej:  # TIFF knows only these two, and nobody measures in them
            sides = {a: side * units.factor(length, "micrometer") for a, side in sides.items()}
            named = dict.fromkeys("zyx", "micrometer")
            if length == "inch" and dots.is_integer() and 0 < dots <= FINEST_PRINT:
                notes.append(
                    f"The file's {dots:.0f} pixels an inch are taken as its pixel size, but may be "
                    f"meant for a screen or a printer. {GIVE_SPACING}"
                )
    origin = {a: -imagej[f"{a}origin"] * sides.get(a, 1) for a in "zyx" if f"{a}origin" in imagej}
    return {
        "spacing": sides,
        "origin": origin,
        "unit": named,
        "defaulted": "z" if "unit" in imagej else "",  # ImageJ leaves out a spacing of 1
        "time_step": units.seconds(imagej.get("finterval"), _unescape(imagej.get("tunit", "sec"))),
        "time_unit": _unescape(imagej.get("tunit", "sec")),
        "notes": notes,
    }


def _is_for_print(dots_an_inch: float) -> bool:
    return round(dots_an_inch) in (1, 72, 75, 96, 100, 120, 144, 150, 200, 300, 600)


def _unescape(text: object) -> str:
    """ImageJ writes µ as ``\\u00B5``."""
    return re.sub(r"\\u([0-9a-fA-F]{4})", lambda found: chr(int(found[1], 16)), str(text))
