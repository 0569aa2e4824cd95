"""Imaris: HDF5 with a data set for each level, time point and channel."""

from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import dask.array as da
import h5py

from ...volume import Volume
from ..layout import assemble
from ..lazy import File, Planes
from .hdf5 import DataSet, checked, chunks_of, open_file
from .hdf5_calibration import text


def read(path: Path) -> Volume:
    with open_file(path) as file:
        if "DataSet/ResolutionLevel 0/TimePoint 0/Channel 0/Data" not in file:
            raise ValueError("it is HDF5, but holds no Imaris image")
        arrays = [_level(path, level) for level in _numbered(file["DataSet"], "ResolutionLevel")]
        about = {
            name: {key: text(value) for key, value in group.attrs.items()}
            for name, group in file.get("DataSetInfo", {}).items()
        }
    shape, image = arrays[0].shape, about.get("Image", {})
    spacing, origin = {}, {}
    for number, (a, n) in enumerate(zip("xyz", shape[::-1], strict=False)):
        with suppress(KeyError):  # the extent reaches to the outer faces of the voxels
            low, high = (float(image[f"Ext{end}{number}"]) for end in ("Min", "Max"))
            spacing[a], origin[a] = (high - low) / n, low + (high - low) / n / 2
    channels = [about.get(f"Channel {c}", {}) for c in range(shape[1])]
    index = tuple(
        0 if a in "tcz" and n == 1 else slice(None) for a, n in zip("tczyx", shape, strict=True)
    )
    return assemble(
        arrays[0][index],
        "".join(a for a, pick in zip("tczyx", index, strict=True) if pick != 0),
        spacing=spacing,
        origin=origin,
        unit=image.get("Unit", "um"),
        levels=[level[index] for level in arrays[1:]],
        channels=[each.get("Name", "").replace("(name not specified)", "") for each in channels],
        colors=[_color(each) for each in channels],
        windows=[_numbers(each.get("ColorRange", ""), 2) for each in channels],
        time_step=_time_step(about.get("TimeInfo", {}), shape[0]),
    )


def _numbered(group: h5py.Group, kind: str) -> list[Any]:
    count = sum(name.startswith(kind) for name in group)
    return [group[f"{kind} {number}"] for number in range(count)]


def _level(path: Path, level: h5py.Group) -> da.Array:
    """In (t, c, z, y, x) order. The data sets are padded to whole chunks."""
    times = [_numbered(time, "Channel") for time in _numbered(level, "TimePoint")]
    first, file = times[0][0], File.at(path)
    array = checked(first["Data"])
    shape = [int(text(first.attrs[f"ImageSize{a}"])) for a in "ZYX"]
    if any(n > held for n, held in zip(shape, array.shape, strict=True)):
        raise ValueError(f"it is damaged: it claims the shape {shape}, and holds {array.shape}")
    parts = [DataSet(file, f"{channel.name}/Data") for time in times for channel in time]
    source = Planes(path, parts, (len(times), len(times[0])), shape, array.dtype)
    return source.to_dask((1, 1, *chunks_of(array, shape)), parts)


def _numbers(words: str, count: int) -> Any:
    with suppress(ValueError):
        if len(found := tuple(map(float, words.split()))) == count:
            return found
    return None


def _color(channel: dict[str, str]) -> str | None:
    shares = _numbers(channel.get("Color", ""), 3)
    return shares and "".join(f"{round(255 * min(max(share, 0), 1)):02X}" for share in shares)


def _time_step(stamps: dict[str, str], count: int) -> float | None:
    with suppress(KeyError, ValueError, ZeroDivisionError):
        first, last = (datetime.fromisoformat(stamps[f"TimePoint{n}"]) for n in (1, count))
        return max((last - first).total_seconds(), 0) / (count - 1) or None
    return None
