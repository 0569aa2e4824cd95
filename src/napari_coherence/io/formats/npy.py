"""NumPy's own format."""

from pathlib import Path

import numpy as np

from ...volume import Volume
from .. import raw
from ..layout import assemble


def read(path: Path) -> Volume:
    npy = np.lib.format
    with path.open("rb") as file:
        first = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        shape, fortran_order, dtype = read_header(file)
        offset = file.tell()
    data = raw.read(path, offset, shape[::-1] if fortran_order else shape, dtype)
    return assemble(data.T if fortran_order else data, "?" * len(shape))
