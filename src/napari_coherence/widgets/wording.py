"""Numbers as the widgets write and read them."""

from collections.abc import Iterable

from napari_coherence.layers.source import Source


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def size(count: float) -> str:
    """A number of bytes."""
    return f"{max(count / 1e6, 1):.0f} MB" if count < 1e9 else f"{count / 1e9:.1f} GB"


def product(numbers: Iterable[float]) -> str:
    return " × ".join(str(n) if isinstance(n, int) else f"{n:.4g}" for n in numbers)


def describe(source: Source) -> str:
    """How a layer was read: its space, channels and volumes, and its voxel."""
    parts = [f"{len(source.shape)}-D, {product(source.shape)}"]
    if source.has_channels:
        parts.append(f"{source.channel_count} channels")
    if source.volume_count > 1:
        parts.append(f"{source.volume_count} in a series")
    cell = "Voxel" if len(source.shape) == 3 else "Pixel"
    return f"{', '.join(parts)}\n{cell} {product(source.spacing)} {source.unit or '(no unit)'}"


def physical(length: float | tuple[float, ...], source: Source | None) -> str:
    """A length in finest voxel sides, in the layer's unit; nothing where it has none."""
    if source is None or source.unit is None:
        return ""
    lengths = length if isinstance(length, tuple) else (length,)
    return f"{', '.join(f'{each * min(source.spacing):.3g}' for each in lengths)} {source.unit}"


def parse_numbers(text: str, name: str) -> tuple[float, ...]:
    try:
        return tuple(float(part) for part in text.replace(",", " ").replace("×", " ").split())
    except ValueError:
        raise ValueError(f"{name} must be numbers with commas between, not {text!r}") from None
