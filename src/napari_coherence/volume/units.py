"""Units of length and time, under the names that OME-Zarr and Pint share."""

import math

METERS = {
    "picometer": 1e-12,
    "angstrom": 1e-10,
    "nanometer": 1e-9,
    "micrometer": 1e-6,
    "millimeter": 1e-3,
    "centimeter": 1e-2,
    "inch": 0.0254,
    "meter": 1.0,
    "kilometer": 1e3,
}
SECONDS = {
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
}
TIME_SYMBOLS = dict(zip(SECONDS, ("µs", "ms", "s", "min", "h", "d"), strict=True))
SYMBOLS = {
    "picometer": "pm",
    "angstrom": "Å",
    "nanometer": "nm",
    "micrometer": "µm",
    "millimeter": "mm",
    "centimeter": "cm",
    "inch": "in",
    "meter": "m",
    "kilometer": "km",
}
NO_UNIT = frozenset({"", "pixel", "pixels", "px", "voxel", "voxels", "unknown", "dimensionless"})

_SPELLINGS = {symbol.casefold(): name for name, symbol in SYMBOLS.items()} | {
    "a": "angstrom",
    "ångström": "angstrom",
    "um": "micrometer",
    "micron": "micrometer",
    "inches": "inch",
}


def length_unit(text: str | None) -> str | None:
    """The name of a unit of length however it is spelt, or None if `text` is not one."""
    if text in ("Mm", "Pm"):  # mega and peta
        return None
    word = (text or "").strip().casefold().replace("metre", "meter")
    for form in (word, word.removesuffix("s") if len(word) > 3 else word):
        if form in METERS or form in _SPELLINGS:
            return _SPELLINGS.get(form, form)
    return None


def as_length(text: str | None) -> tuple[str, float] | None:
    """One of our units and how many of it `text` is, which may be a rare one such as a foot."""
    if name := length_unit(text):
        return name, 1.0
    if (meters := _converted(text, "meter")) is None:
        return None
    usual = ("picometer", "nanometer", "micrometer", "millimeter", "meter")
    name = min(usual, key=lambda name: abs(math.log(meters / METERS[name])))
    return name, float(f"{meters / METERS[name]:.15g}")


def _converted(text: str | None, to: str) -> float | None:
    word = (text or "").strip()
    if word.lower() in NO_UNIT or not word.isalpha():  # Pint would evaluate an expression
        return None
    import pint

    try:
        return float(pint.Quantity(1, word).m_as(to))
    except (pint.PintError, ValueError):
        return None


def factor(unit: str | None, to: str | None) -> float:
    """What turns lengths in `unit` into lengths in `to`; 1 if either is unknown."""
    return float(f"{METERS[unit] / METERS[to]:.15g}") if unit and to else 1.0


def time_unit(text: str | None) -> str | None:
    """The name in `SECONDS` of a unit of time however it is spelt, or None."""
    one = seconds(1, text)
    return next((name for name, size in SECONDS.items() if one and math.isclose(one, size)), None)


def seconds(value: float | None, unit: str | None) -> float | None:
    """A positive duration in seconds, or None if it or its unit is unknown."""
    short = {"us": 1e-6, "µs": 1e-6, "usec": 1e-6, "ms": 1e-3, "msec": 1e-3, "s": 1.0, "sec": 1.0}
    scale = (SECONDS | short | {"min": 60.0, "h": 3600.0, "hr": 3600.0}).get(unit or "")
    scale = scale or (_converted(unit, "second") if value else None)
    return float(value) * scale if value and scale and 0 < float(value) < float("inf") else None
