"""Nikon ND2."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import nd2
import numpy as np

from ..._typing import Array, Box
from ...volume import Volume, units
from ..ambiguity import Series, choose, series_along
from ..layout import assemble
from ..lazy import File, Planes

_LETTERS = {"T": "t", "C": "c", "S": "c", "Z": "z", "Y": "y", "X": "x"}
_IN_A_FRAME = "CYXS"


class _Exposure(NamedTuple):
    """A plane with all its channels."""

    file: File
    number: int
    shape: tuple[int, ...]

    def read(self, box: Box) -> Array:
        with nd2.ND2File(self.file.unchanged()) as file:
            return file.read_frame(self.number).reshape(self.shape)[box].copy()  # of a memory map


def read(path: Path, series: Series) -> Volume:
    with nd2.ND2File(path) as file:
        sizes, dtype, fields = dict(file.sizes), file.dtype, _calibration(file)
        loops = {a: n for a, n in sizes.items() if a not in _IN_A_FRAME}
        held = file.attributes.sequenceCount
    if math.prod(loops.values()) > held:
        raise ValueError(f"it is truncated: it claims the shape {loops}, and holds {held} planes")
    apart = {a: n for a, n in loops.items() if a not in _LETTERS}
    found = series_along({a.replace("P", "position"): n for a, n in apart.items()})
    picks = list(found.values())[choose([name or path.name for name in found], series)]
    chosen = dict(zip(apart, picks.values(), strict=True))
    numbers = np.arange(math.prod(loops.values())).reshape(list(loops.values()))
    numbers = numbers[(*(chosen.get(a, slice(None)) for a in loops), ...)]
    inner = tuple(n for a, n in sizes.items() if a in _IN_A_FRAME)
    frames = [_Exposure(File.at(path), int(number), inner) for number in numbers.flat]
    data = Planes(path, frames, numbers.shape, inner, dtype).by_plane(frames)
    if "S" in sizes:
        data = data[..., ::-1]  # blue comes first
    axes = "".join(_LETTERS[a] for a in sizes if a in _LETTERS)
    return assemble(data, axes, unit="µm", rgb="S" in sizes, **fields)


def _calibration(file: Any) -> dict[str, Any]:
    channels = getattr(file.metadata, "channels", None) or []
    sides = dict(zip("xyz", file.voxel_size(), strict=True))
    is_known = channels[0].volume.axesCalibrated if channels else [s != 1 for s in sides.values()]
    periods = [getattr(loop.parameters, "periodMs", 0) for loop in file.experiment]
    return {
        "spacing": {a: sides[a] for a, known in zip("xyz", is_known, strict=True) if known},
        "channels": [each.channel.name for each in channels],
        "colors": [each.channel.color.as_hex()[1:7].upper() for each in channels],
        "time_step": units.seconds(max(periods, default=0), "ms"),
    }
