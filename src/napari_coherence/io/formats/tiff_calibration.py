"""Voxel size and position, in the three ways that TIFF files give them."""

import re
from typing import Any
from xml.etree import ElementTree

import tifffile

from ...volume import units


def calibration(tiff: tifffile.TiffFile, number: int, page: Any) -> dict[str, Any]:
    """What the file says of series `number`, as arguments of `assemble`."""
    if tiff.is_ome:
        found = ElementTree.fromstring(tiff.ome_metadata or "").findall("{*}Image/{*}Pixels")
        if number < len(found):
            return _ome(found[number])
    if lsm := tiff.lsm_metadata:
        sides = {a: lsm[f"VoxelSize{a.upper()}"] * 1e6 for a in "zyx"}
        return {"spacing": sides, "unit": "micrometer", "notes": []}
    return _tags(page, tiff.imagej_metadata or {})


def _ome(pixels: ElementTree.Element) -> dict[str, Any]:
    unit = pixels.get("PhysicalSizeXUnit", "µm")

    def lengths(element: ElementTree.Element | None, key: str, default: str) -> dict[str, float]:
        values = {} if element is None else element.attrib
        return {
            a.lower(): float(values[key + a])
            * units.factor(
                units.length_unit(values.get(f"{key}{a}Unit", default)), units.length_unit(unit)
            )
            for a in "ZYX"
            if key + a in values
        }

    names = [channel.get("Name") for channel in pixels.findall("{*}Channel")]
    step = float(pixels.get("TimeIncrement", 0))
    return {
        "spacing": lengths(pixels, "PhysicalSize", "µm"),
        "origin": lengths(pixels.find("{*}Plane"), "Position", unit),
        "unit": unit,
        "channels": names if all(names) else (),
        "time_step": units.seconds(step, pixels.get("TimeIncrementUnit", "s")),
        "notes": [],
    }


def _tags(page: Any, imagej: dict[str, Any]) -> dict[str, Any]:
    """The resolution tags, with ImageJ's description where there is one."""
    per_unit = {}
    for a in "yx":
        count, length = page.tags.valueof(f"{a.upper()}Resolution", (0, 1))[:2]
        per_unit[a] = count / length if length else 0
    tagged = {2: "inch", 3: "centimeter", 4: "millimeter", 5: "micrometer"}
    unit = _unescape(imagej["unit"]) if "unit" in imagej else tagged.get(page.resolutionunit)
    sides = {a: 1 / count for a, count in per_unit.items() if count}
    if "spacing" in imagej:
        sides["z"] = abs(imagej["spacing"])
    for a in sides.keys() & "zy":
        own = units.length_unit(_unescape(imagej.get(f"{a}unit", "")))
        sides[a] *= units.factor(own, units.length_unit(unit))

    notes = []
    if "z" not in sides:
        dots = per_unit["x"] / units.factor(units.length_unit(unit), "inch")
        if set(sides.values()) <= {1} and not ("unit" in imagej and units.length_unit(unit)):
            sides = {}
        elif units.length_unit(unit) in ("inch", "centimeter") and _is_for_print(dots):
            sides = {}
            notes.append(
                f"The file's {dots:.0f} pixels an inch look like a placeholder, and are ignored."
            )
    origin = {a: -imagej[f"{a}origin"] * sides.get(a, 1) for a in "zyx" if f"{a}origin" in imagej}
    step = units.seconds(imagej.get("finterval"), _unescape(imagej.get("tunit", "sec")))
    return {"spacing": sides, "origin": origin, "unit": unit, "time_step": step, "notes": notes}


def _is_for_print(dots_an_inch: float) -> bool:
    return round(dots_an_inch) in (1, 72, 75, 96, 100, 120, 144, 150, 200, 300, 600)


def _unescape(text: object) -> str:
    """ImageJ writes µ as ``\\u00B5``."""
    return re.sub(r"\\u([0-9a-fA-F]{4})", lambda found: chr(int(found[1], 16)), str(text))
