"""The pixel size and the information bar in TIFFs of FEI (Thermo Fisher) and Zeiss SEMs."""

import math
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import tifffile

from ...volume import Volume, units
from ..layout import with_notes

_FEI_TAGS, _ZEISS_TAG = (34682, 34680), 34118
_ZEISS_WIDTH = 1024  # Zeiss gives the size of a pixel as if the picture were this wide
_ZEISS_SIDE = 3  # where that size is, among the numbers without a name
_ROUNDING = 1e-3  # the numbers with a name have four digits
_TALLEST_BAR = 0.2  # of the picture; Zeiss's usual bar takes a tenth
_LINE = 0.97  # of a row has one value in the bar's frame, and in the margin below it


class SemHeader(NamedTuple):
    """`sides` are in µm. `rows` lie above the information bar; None if only the picture tells."""

    sides: dict[str, float]
    rows: int | None
    notes: tuple[str, ...] = ()


def header(tiff: tifffile.TiffFile, page: Any) -> SemHeader | None:
    """What the microscope says, unless ImageJ or OME has described the picture since."""
    if tiff.is_imagej or tiff.is_ome:
        return None
    for tag in _FEI_TAGS:
        if isinstance(sections := page.tags.valueof(tag), dict) and "Image" in sections:
            return _fei(sections, page)
    if isinstance(entries := page.tags.valueof(_ZEISS_TAG), dict):
        return _zeiss(entries, page)
    return None


def _fei(sections: dict[str, Any], page: Any) -> SemHeader:
    """The bar is added below the scanned rows."""
    scan, image = sections.get("Scan", {}), sections["Image"]
    width = _positive(image.get("ResolutionX")) or page.imagewidth
    if width != page.imagewidth:
        return _edited(width, page)
    sides = {"y": _micrometers(scan.get("PixelHeight")), "x": _micrometers(scan.get("PixelWidth"))}
    rows = math.ceil(_positive(image.get("ResolutionY"))) or page.imagelength
    return SemHeader({a: side for a, side in sides.items() if side}, rows)


def _zeiss(entries: dict[str, Any], page: Any) -> SemHeader:
    """An entry with a name is its label, its value and perhaps a unit."""
    stored = re.match(r"\d+", str(entries.get("dp_image_store", [""])[-1]))  # as "1024 * 768"
    if stored and int(stored[0]) != page.imagewidth:
        return _edited(int(stored[0]), page)
    numbers, side = entries.get("", ()), 0.0
    if len(numbers) > _ZEISS_SIDE:
        side = _micrometers(numbers[_ZEISS_SIDE]) * _ZEISS_WIDTH / page.imagewidth
    # Newer programs also give the true size, with fewer digits.
    named = entries.get("ap_image_pixel_size", ())
    if len(named) == 3 and (unit := units.length_unit(named[2])):
        rounded = _micrometers(named[1], unit)
        if rounded and not math.isclose(side, rounded, rel_tol=_ROUNDING):
            side = rounded
    return SemHeader(dict.fromkeys("yx", side) if side else {}, None)


def _positive(value: object) -> float:
    """The number, or 0 for what is blank or nonsense."""
    return float(value) if isinstance(value, int | float) and 0 < value < math.inf else 0.0


def _micrometers(value: object, unit: str = "meter") -> float:
    return float(f"{_positive(value) * units.factor(unit, 'micrometer'):.15g}")


def _edited(width: float, page: Any) -> SemHeader:
    note = (
        f"The microscope saved {width:.0f} columns, and the file has {page.imagewidth}. It was "
        "cropped or resized, so the microscope's pixel size is not used, and any information bar "
        "stays."
    )
    return SemHeader({}, page.imagelength, (note,))


def without_bar(volume: Volume, sem: SemHeader | None) -> Volume:
    """The bar's lines and letters would be measured as structure."""
    if sem is None:
        return volume
    height, rows = volume.sizes["y"], sem.rows or _rows_above_frame(volume.data)
    if rows is None:
        note = "No information bar was found. If the picture has one, leave it out with a mask."
        return with_notes(volume, note)
    if rows >= height:
        return volume
    volume = replace(volume, data=volume.data[..., :rows, :], levels=(), level_transforms=())
    note = f"The last {height - rows} rows are the microscope's information bar, and are left out."
    return with_notes(volume, note)


def _rows_above_frame(data: Any) -> int | None:
    """Zeiss draws its bar over the picture. It begins with a line, and a margin in contrast."""
    height, width = data.shape[-2:]
    start = math.floor(height * (1 - _TALLEST_BAR))
    strip = np.asarray(data[(0,) * (data.ndim - 2)][start:], np.float32)
    values = np.median(strip, axis=1)
    is_line = (strip == values[:, None]).mean(axis=1) >= _LINE
    is_edge = is_line[:-1] & is_line[1:] & (np.abs(np.diff(values)) > np.ptp(strip) / 2)
    if not is_edge.any():
        return None
    margin, thickest_line = start + int(is_edge.argmax()) + 1, math.ceil(width / _ZEISS_WIDTH)
    return max(margin - thickest_line, 1)
