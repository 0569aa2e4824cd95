"""PNG, JPEG and BMP."""

from pathlib import Path

import dask.array as da
import imagecodecs
import imageio.v3 as imageio

from ..._typing import Array
from ...volume import Volume
from ..layout import assemble


def read(path: Path) -> Volume:
    pixels = decode(path)
    rgb = pixels.ndim == 3 and pixels.shape[-1] in (3, 4)
    return assemble(da.from_array(pixels, chunks=-1), "yxc"[: pixels.ndim], rgb=rgb)


def decode(path: Path) -> Array:
    """The pixels, with any colour last."""
    if path.suffix.lower() != ".png":
        return imageio.imread(path, plugin="pillow", index=0)
    content = path.read_bytes()
    if imagecodecs.png_check(content) and b"IEND" not in content:
        raise ValueError(f"{path.name} is truncated")
    return imagecodecs.png_decode(content)  # Pillow would cut 16-bit colour to 8 bits


def size(path: Path) -> tuple[int, ...]:
    """Height and width, from the header alone."""
    return imageio.improps(path, plugin="pillow", index=0).shape[:2]
