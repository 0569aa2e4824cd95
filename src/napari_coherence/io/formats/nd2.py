"""Nikon ND2."""

import math
import re
import struct
from pathlib import Path
from typing import IO, Any, NamedTuple

import nd2
import numpy as np

from ..._typing import Array, Box
from ...volume import Volume, units
from ..acquisition import acquired, time_step
from ..ambiguity import Series, choose
from ..layout import assemble
from ..lazy import File, Planes

_LETTERS = {"T": "t", "C": "c", "S": "c", "Z": "z", "Y": "y", "X": "x"}
_IN_A_FRAME = "CYXS"
_CHUNK_HEADER = struct.Struct("<4xIQ")  # the lengths of its name and of its content
_MAP_ENTRY = re.compile(rb"([^!]*)!(.{8}).{8}", re.DOTALL)  # a name, an offset and a size
_FRAME, _TIMES = b"ImageDataSeq|", b"CustomData|AcqTimesCache"
_BEFORE_PIXELS = 4096


class _Exposure(NamedTuple):
    """A plane with all its channels. A missing one has no `number`."""

    file: File
    number: int | None
    shape: tuple[int, ...]

    def read(self, box: Box) -> Array:
        if self.number is None:
            return np.broadcast_to(np.nan, self.shape)[box]
        with nd2.ND2File(self.file.unchanged()) as file:
            return file.read_frame(self.number).reshape(self.shape)[box].copy()  # of a memory map


def read(path: Path, series: Series) -> Volume:
    opened = File.at(path)
    with nd2.ND2File(path) as file:
        sizes, dtype, fields = dict(file.sizes), file.dtype, _calibration(file)
        planned, (held, times) = _planned_step(file), _recorded(opened, file)
    loops = {a: n for a, n in sizes.items() if a not in _IN_A_FRAME}
    kept = {_LETTERS[a]: n for a, n in loops.items() if a in _LETTERS}
    # The colours take the axis of channels, so each channel in colour is a series.
    apart = list(range(sizes["C"])) if {"C", "S"} <= set(sizes) else [None]
    found = [
        (", ".join(words if c is None else [*words, f"channel {c}"]) or path.name, numbers, c)
        for words, numbers in _images(loops, held).items()
        for c in apart
    ]
    _, numbers, channel = found[choose([name for name, _, _ in found], series)]
    shape, has_gaps, notes = acquired(kept, numbers)
    inner = tuple(n for a, n in sizes.items() if a in _IN_A_FRAME)
    frames = [_Exposure(opened, numbers.get(index), inner) for index in np.ndindex(shape)]
    dtype = np.result_type(dtype, np.float32) if has_gaps else dtype
    data = Planes(path, frames, shape, inner, dtype).by_plane(frames)
    if channel is not None:
        data, fields = data[..., channel, :, :, :], {"spacing": fields["spacing"]}
        del sizes["C"]
    if "S" in sizes:
        data = data[..., ::-1]  # blue comes first
    count = dict(zip(kept, shape, strict=True)).get("t", 0)
    firsts = (numbers.get(tuple(t if a == "t" else 0 for a in kept)) for t in range(count))
    step, doubts = time_step([times.get(number, np.nan) for number in firsts], planned)
    axes = "".join(_LETTERS[a] for a in sizes if a in _LETTERS)
    return assemble(
        data, axes, unit="µm", rgb="S" in sizes, time_step=step, notes=notes + doubts, **fields
    )


def _images(
    loops: dict[str, int], held: list[int]
) -> dict[tuple[str, ...], dict[tuple[int, ...], int]]:
    """For the words of each image's name, its frames' numbers by their index along t and z."""
    images: dict[tuple[str, ...], dict[tuple[int, ...], int]] = {}
    for number in (n for n in held if n < math.prod(loops.values())):
        place = dict(zip(loops, np.unravel_index(number, list(loops.values())), strict=True))
        words = [f"{a.replace('P', 'position')} {i}" for a, i in place.items() if a not in _LETTERS]
        index = tuple(int(i) for a, i in place.items() if a in _LETTERS)
        images.setdefault(tuple(words), {})[index] = number
    if not images:
        raise ValueError("it is truncated: it holds no frame")
    return images


def _recorded(opened: File, file: Any) -> tuple[list[int], dict[int | None, float]]:
    """The numbers of the frames that exist, and their times in seconds.

    nd2 gives zeros for a frame that is not in the chunk map, and has no public name for that map.
    """
    about = file.attributes
    if file.is_legacy:
        return list(range(about.sequenceCount)), {}
    with opened.path.open("rb") as stream:
        stream.seek(-8, 2)
        listing = _chunk(stream, int.from_bytes(stream.read(8), "little"), opened.size)
        offsets = {name: int.from_bytes(at, "little") for name, at in _MAP_ENTRY.findall(listing)}
        times = _chunk(stream, offsets[_TIMES], opened.size) if _TIMES in offsets else b""
    size = 0 if about.compressionType == "lossless" else about.heightPx * about.widthBytes
    held = sorted(
        int(name.removeprefix(_FRAME))
        for name, offset in offsets.items()
        if name.startswith(_FRAME) and offset + _BEFORE_PIXELS + size <= opened.size
    )
    seconds = np.frombuffer(times, "<f8", len(times) // 8) / 1000
    return [n for n in held if n < about.sequenceCount], dict(enumerate(seconds.tolist()))


def _chunk(stream: IO[bytes], offset: int, file_size: int) -> bytes:
    """Its content, or nothing if the file ends before it does."""
    if offset + _CHUNK_HEADER.size > file_size:
        return b""
    stream.seek(offset)
    name_length, length = _CHUNK_HEADER.unpack(stream.read(_CHUNK_HEADER.size))
    return stream.read(length) if stream.seek(name_length, 1) + length <= file_size else b""


def _planned_step(file: Any) -> float | None:
    """A time loop may have several phases, each with its own period."""
    loops = [loop.parameters for loop in file.experiment]
    phases = [phase for loop in loops for phase in getattr(loop, "periods", [loop])]
    periods = {phase.periodMs for phase in phases if hasattr(phase, "periodMs")}
    return units.seconds(periods.pop(), "ms") if len(periods) == 1 else None


def _calibration(file: Any) -> dict[str, Any]:
    channels = getattr(file.metadata, "channels", None) or []
    sides = dict(zip("xyz", file.voxel_size(), strict=True))
    is_known = channels[0].volume.axesCalibrated if channels else [s != 1 for s in sides.values()]
    return {
        "spacing": {a: sides[a] for a, known in zip("xyz", is_known, strict=True) if known},
        "channels": [each.channel.name for each in channels],
        "colors": [each.channel.color.as_hex()[1:7].upper() for each in channels],
    }
