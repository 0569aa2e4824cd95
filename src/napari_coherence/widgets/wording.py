"""Numbers as the widgets write and read them."""

import re
from collections.abc import Iterable

from ..layers.reading import LayerVolume
from ..volume.units import SYMBOLS, length_unit


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def size(count: float) -> str:
    """A number of bytes."""
    return f"{max(count / 1e6, 1):.0f} MB" if count < 1e9 else f"{count / 1e9:.1f} GB"


def product(numbers: Iterable[float]) -> str:
    return " × ".join(str(n) if isinstance(n, int) else f"{n:.4g}" for n in numbers)


def describe(source: LayerVolume) -> str:
    """How a layer was read: its space, channels and volumes, and its voxel."""
    volume, shape = source.volume, source.series.first.shape
    parts = [f"{len(shape)}-D, {product(shape)}"]
    if "c" in volume.axes:
        parts.append(f"{volume.sizes['c']} channels")
    if len(source.series) > 1:
        parts.append(f"{len(source.series)} in a series")
    cell, unit = "Voxel" if len(shape) == 3 else "Pixel", SYMBOLS.get(volume.unit or "")
    sides = [volume.spacing[axis] for axis in source.series.axes]
    return f"{', '.join(parts)}\n{cell} {product(sides)} {unit or '(no unit)'}"


def physical(length: float | tuple[float, ...], source: LayerVolume | None) -> str:
    """A length in finest voxel sides, in the layer's unit; nothing where it has none."""
    if source is None or source.volume.unit is None:
        return ""
    lengths = length if isinstance(length, tuple) else (length,)
    finest = min(source.volume.spacing[axis] for axis in source.series.axes)
    return f"{', '.join(f'{each * finest:.3g}' for each in lengths)} {SYMBOLS[source.volume.unit]}"


def voxel_size(source: LayerVolume) -> str:
    """The voxel's sides in the order of the layer's axes, and its unit, as they are typed."""
    sides = sorted(zip(source.space, source.volume.spacing, strict=True))
    unit = SYMBOLS.get(source.volume.unit or "", "")
    return f"{', '.join(f'{side:.6g}' for _, side in sides)} {unit}".rstrip()


def parse_voxel_size(text: str) -> tuple[tuple[float, ...], str | None]:
    """Undo `voxel_size`."""
    numbers, unit = re.findall(r"(.*?)([^\W\d_]*)\s*$", text)[0]
    if unit and not length_unit(unit):
        raise ValueError(f"the unit must be one of {', '.join(SYMBOLS.values())}, not {unit!r}")
    return parse_numbers(numbers, "spacing"), length_unit(unit)


def parse_numbers(text: str, name: str) -> tuple[float, ...]:
    try:
        return tuple(float(part) for part in text.replace(",", " ").replace("×", " ").split())
    except ValueError:
        raise ValueError(f"{name} must be numbers with commas between, not {text!r}") from None


def counted(count: int, thing: str) -> str:
    return f"1 {thing}" if count == 1 else f"{count:,} {thing}s"
