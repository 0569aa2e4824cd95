"""NumPy's own format."""

from pathlib import Path
from typing import Any

import numpy as np

from ...volume.model import AXES, Volume
from .. import raw
from ..layout import assemble


def holds_image(path: Path) -> bool:
    try:
        shape, _, dtype, _ = _header(path)
    except ValueError:
        return True  # it is damaged
    return 2 <= len(shape) <= len(AXES) and dtype.kind in "biuf"


def _header(path: Path) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    npy = np.lib.format
    with path.open("rb") as file:
        first = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        return *read_header(file), file.tell()


def read(path: Path) -> Volume:
    shape, fortran_order, dtype, offset = _header(path)
    data = raw.read(path, offset, shape[::-1] if fortran_order else shape, dtype)
    return assemble(data.T if fortran_order else data, "?" * len(shape))
