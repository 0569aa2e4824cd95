"""Imaris: HDF5 with a data set for each level, time point and channel."""

import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import h5py

from ...volume import Volume
from ..acquisition import time_step
from ..ambiguity import Series, choose
from ..layout import assemble
from .hdf5_storage import Stored, lookup, open_file, stack, text

_IMAGE = re.compile(r"DataSet\d*")  # the first has no number


def read(path: Path, series: Series = None) -> Volume:
    with open_file(path) as file:
        names = sorted(filter(_IMAGE.fullmatch, file), key=lambda name: (len(name), name))
        names = [name for name in names if "ResolutionLevel 0" in lookup(file, name)]
        if not names:
            raise ValueError("it is HDF5, but holds no Imaris image")
        chosen = names[choose(names if len(names) > 1 else [path.name], series)]
        levels = [_level(file, level) for level in _numbered(file, chosen, "ResolutionLevel")]
        about = {
            name: {key: text(value) for key, value in group.attrs.items()}
            for name, group in file.get(chosen.replace("DataSet", "DataSetInfo"), {}).items()
        }
    shape, image = levels[0].data.shape, about.get("Image", {})
    step, notes = time_step(_seconds(about.get("TimeInfo", {}), shape[0]), None)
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
        levels[0].data[index],
        "".join(a for a, pick in zip("tczyx", index, strict=True) if pick != 0),
        spacing=spacing,
        origin=origin,
        unit=image.get("Unit", "um"),
        levels=[level.data[index] for level in levels[1:]],
        channels=[each.get("Name", "").replace("(name not specified)", "") for each in channels],
        colors=[_color(each) for each in channels],
        windows=[_numbers(each.get("ColorRange", ""), 2) for each in channels],
        time_step=step,
        members=[member for level in levels for member in level.members],
        notes=[*levels[0].notes, *notes],
    )


def _numbered(file: h5py.File, group: str, kind: str) -> list[str]:
    count = sum(name.startswith(kind) for name in lookup(file, group))
    return [f"{group}/{kind} {number}" for number in range(count)]


def _level(file: h5py.File, level: str) -> Stored:
    """In (t, c, z, y, x) order. The data sets are padded to whole chunks."""
    times = [_numbered(file, time, "Channel") for time in _numbered(file, level, "TimePoint")]
    first = lookup(file, f"{level}/TimePoint 0/Channel 0")
    shape = [int(text(first.attrs[f"ImageSize{a}"])) for a in "ZYX"]
    names = [f"{channel}/Data" for time in times for channel in time]
    return stack(file, names, (len(times), len(times[0])), shape)


def _numbers(words: str, count: int) -> Any:
    with suppress(ValueError):
        if len(found := tuple(map(float, words.split()))) == count:
            return found
    return None


def _color(channel: dict[str, str]) -> str | None:
    shares = _numbers(channel.get("Color", ""), 3)
    return shares and "".join(f"{round(255 * min(max(share, 0), 1)):02X}" for share in shares)


def _seconds(stamps: dict[str, str], count: int) -> list[float]:
    with suppress(KeyError, ValueError):
        dates = [datetime.fromisoformat(stamps[f"TimePoint{n + 1}"]) for n in range(count)]
        return [(date - dates[0]).total_seconds() for date in dates]
    return []
