"""PNG, JPEG and BMP."""

from pathlib import Path
from typing import Any

import dask.array as da
import imagecodecs
import numpy as np
from PIL import ExifTags, Image

from ..._typing import Array
from ...volume import Volume
from ..layout import assemble

FINEST_PRINT = 1200  # dots an inch; up to here, a resolution is for paper or a screen


def read(path: Path) -> Volume:
    pixels = decode(path)
    rgb = pixels.ndim == 3 and pixels.shape[-1] in (3, 4)
    data = da.from_array(pixels, chunks=-1)
    return assemble(data, "yxc"[: pixels.ndim], rgb=rgb, **calibration(path))


def _open(path: Path) -> Image.Image:
    try:
        return Image.open(path)
    except Image.UnidentifiedImageError:
        raise ValueError(f"{path.name} is damaged, or is no picture") from None


def decode(path: Path, indices: bool = False) -> Array:
    """The pixels, with any colour last. A palette of greys gives grey, or any its `indices`."""
    with _open(path) as image:
        if indices and image.mode == "P":
            return np.asarray(image)
        palette = np.reshape(image.getpalette() or [], (-1, 3)) if image.mode == "P" else None
        if palette is not None and not np.ptp(palette, axis=1).any():
            return np.asarray(image.convert("L"))
        if image.format != "PNG":
            return np.asarray(image.convert("RGB") if image.mode in ("P", "CMYK") else image)
    content = path.read_bytes()
    if b"IEND" not in content:
        raise ValueError(f"{path.name} is truncated")
    return imagecodecs.png_decode(content)  # Pillow would cut 16-bit colour to 8 bits


def size(path: Path) -> tuple[int, ...]:
    """Height and width, from the header alone."""
    with _open(path) as image:
        return image.size[::-1]


def calibration(path: Path) -> dict[str, Any]:
    """What the header says, as arguments of `assemble`."""
    with _open(path) as image:
        dots = dict(zip("xy", map(float, image.info.get("dpi", ())), strict=False))
        is_turned = image.getexif().get(ExifTags.Base.Orientation, 1) > 1
    sides = {a: 25400 / count for a, count in dots.items() if count > FINEST_PRINT + 1}
    note = "The file asks to be shown turned or mirrored; it is read as it is stored."
    return {"spacing": sides, "unit": "micrometer", "notes": [note] if is_turned else []}
