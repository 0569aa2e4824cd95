"""NumPy's own format."""

from pathlib import Path

import numpy as np

from .. import raw
from ..ambiguity import Series, choose
from ..layout import assemble
from ..volume import Volume


def read(path: Path, series: Series) -> Volume:
    choose([path.name], series)
    npy = np.lib.format
    with path.open("rb") as file:
        first = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        shape, fortran_order, dtype = read_header(file)
        offset = file.tell()
    data = raw.read(path, offset, shape[::-1] if fortran_order else shape, dtype)
    return assemble(data.T if fortran_order else data, "?" * len(shape))
