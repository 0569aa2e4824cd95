"""Scanco ISQ: 16-bit linear attenuation after a header in blocks of 512 bytes."""

from pathlib import Path

import numpy as np

from ...volume import Volume
from .. import raw
from ..layout import assemble
from ..lazy import rescaled, truncated

_MAGIC = b"CTDATA-HEADER_V1"
_BLOCK = 512
_SHORT = 3  # the type of a reconstruction; radiographs have another
# Places in the first block, in 32-bit integers. Sizes are along x, y and z, and lengths in µm.
_TYPE, _VOXELS, _EXTENT, _INCREMENT = 4, slice(11, 14), slice(14, 17), 18
_MU_SCALING, _MORE_BLOCKS = 22, 127
_DIRECTORY = 2 * _BLOCK  # the names of the further blocks are in these bytes after the first


def read(path: Path) -> Volume:
    with path.open("rb") as file:
        first, directory = file.read(_BLOCK), file.read(_DIRECTORY)
    if not first.startswith(_MAGIC):
        raise ValueError(f"it is no Scanco ISQ file, which starts with {_MAGIC.decode()}")
    if len(first) < _BLOCK:
        raise truncated(_BLOCK, len(first))
    header = np.frombuffer(first, "<i4").tolist()
    if header[_TYPE] != _SHORT:
        raise ValueError(f"its data type is {header[_TYPE]}, not that of a reconstructed volume")
    if header[_MORE_BLOCKS] < 0:
        raise ValueError(f"it is damaged: its header claims {header[_MORE_BLOCKS]} further blocks")
    data = raw.read(path, _BLOCK * (1 + header[_MORE_BLOCKS]), header[_VOXELS][::-1], "<i2")
    sizes = zip("xyz", header[_EXTENT], header[_VOXELS], strict=True)
    spacing = {a: extent / n for a, extent, n in sizes if extent > 0}

    notes = []
    if (scaling := header[_MU_SCALING]) > 0:
        data = rescaled(data, 1 / scaling, 0)
    else:
        notes.append("The header gives no scaling, so the values are the stored integers.")
    if scaling > 1 and b"Calibration" in directory:
        notes.append(
            f"The values are linear attenuation in 1/cm: the stored ones divided by {scaling}. "
            "The file's calibration to density or Hounsfield units is not applied."
        )
    # The increment is cut to whole micrometres, so the extent is the better source.
    if "z" in spacing and header[_INCREMENT] > 0 and abs(spacing["z"] - header[_INCREMENT]) > 1:
        notes.append(
            f"The header's extent puts the slices {spacing['z']:.4g} µm apart, which is taken, "
            f"but its slice increment is {header[_INCREMENT]} µm."
        )
    return assemble(data, "zyx", spacing=spacing, unit="µm", notes=notes)
