"""Voxels without a header: their shape and type are given, or are in a file beside them."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from ...volume import Volume
from .. import dtypes, formats, raw
from ..ambiguity import GIVE_LAYOUT, Series, choose
from ..layout import assemble, with_details
from ..urls import Location
from . import reconstruction

# The first ones state the number type and byte order, so they are preferred.
_HEADERS = (".vgi", ".mhd", ".nhdr", ".pcr", ".xtekVolume", ".xtekct")


def read_as(
    path: Location, shape: Sequence[int] | None, dtype: DTypeLike | None, offset: int
) -> Volume:
    if not isinstance(path, Path) or not path.is_file():
        raise ValueError("shape and dtype describe a single file, without a header")
    if shape is None or dtype is None:
        raise ValueError(f"for voxels without a header, {GIVE_LAYOUT}")
    if np.ndim(shape) != 1 or np.asarray(shape).dtype.kind not in "iu" or min(shape) < 1:
        raise ValueError(f"shape must be positive whole numbers, such as (z, y, x); got {shape!r}")
    if not isinstance(offset, int | np.integer) or offset < 0:
        raise ValueError(f"offset must be a number of bytes; got {offset!r}")
    shape, kind = tuple(map(int, shape)), dtypes.number_type(dtype)
    notes = _check_size(path, shape, kind, int(offset))
    return assemble(raw.read(path, offset, shape, kind), "?" * len(shape), notes=notes)


def _check_size(
    path: Path, shape: tuple[int, ...], kind: np.dtype[np.generic], offset: int
) -> list[str]:
    """Only the size can show that shape or type is wrong.

    A file with a header may end in a few other bytes, but in fewer than a longer axis would add.
    """
    size, held = math.prod(shape) * kind.itemsize, path.stat().st_size
    spare = held - offset - size
    if spare == 0:
        return []
    if offset and 0 < spare < size // max(shape):
        return [
            f"The voxels end at byte {offset + size:,} of {held:,}, and the rest is left out. "
            "If nothing should follow them, the offset is too small."
        ]
    advice = "Check shape and dtype"
    if formats.match(path)[0] not in ("", "headerless"):
        advice += ", or leave them out so that the file's own header is read"
    elif spare > 0:
        advice += (
            ". If a header comes first, give its length as the offset (--offset). That is "
            f"offset={held - size} only if nothing follows the voxels, not even a line break"
        )
    raise ValueError(
        f"{' × '.join(map(str, shape))} voxels of {kind.name} end at byte {offset + size:,}, "
        f"but it holds {held:,}. {advice}"
    )


def holds_image(path: Path) -> bool:
    return bool(_headers_of(path))


def read(path: Path, series: Series) -> Volume:
    if not (headers := _headers_of(path)):
        raise ValueError(
            f"it has no header, and none lies beside it ({' '.join(_HEADERS)}); {GIVE_LAYOUT}"
        )
    for header in headers:
        if formats.match(header)[0] == "reconstruction":
            choose([path.name], series)
            return reconstruction.read(header, path)
        volume = formats.read(header, series)
        files = volume._details.members
        if series is not None or any(map(path.samefile, files)):
            return with_details(volume, members=tuple(dict.fromkeys([header, *files])))
    raise ValueError(f"{headers[0].name} beside it describes another file; {GIVE_LAYOUT}")


def _headers_of(path: Path) -> list[Path]:
    names = [path.with_suffix(end) for each in _HEADERS for end in (each, each.upper())]
    names.append(path.with_name(path.name + ".vgi"))
    return [name for name in names if name.is_file()] or reconstruction.headers_above(path)
