"""What a CZI says of its voxel size, its channels and its times."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ...volume import Volume, units
from ..acquisition import time_step
from ..layout import with_notes, with_position

_IMAGE = "Metadata/Information/Image"
_AXES = f"{_IMAGE}/Dimensions"
_LATTICE_ANGLE = math.radians(60)  # between the stage's travel and the normal of a slice
_DAY_ZERO, _DAY = datetime(1899, 12, 30), timedelta(days=1)  # of Windows' dates
_TAKEN = re.compile(rb"<AcquisitionTime>([^<]+)")


def spacing(about: Element) -> dict[str, float]:
    """In µm."""
    sides = about.iterfind("Metadata/Scaling/Items/Distance")
    return {s.get("Id", "").lower(): float(s.findtext("Value") or 0) * 1e6 for s in sides}


def channel(about: Element, number: int) -> tuple[str | None, str | None]:
    """Its name and its colour."""
    channels = about.findall(f"{_AXES}/Channels/Channel")
    if not 0 <= number < len(channels):
        return None, None
    return channels[number].get("Name"), (channels[number].findtext("Color") or "")[-6:] or None


def sheared(volume: Volume, about: Element) -> Volume:
    """In a lattice light sheet's raw stack, the side along z is the stage's oblique step."""
    shear = (about.findtext(f"{_AXES}/Z/ZAxisShear") or "None").strip()
    if shear == "None" or "z" not in volume.axes:
        return volume
    if shear != "Skew60" or not volume.calibrated:
        note = f"Its slices are sheared ({shear}), which is not applied; deskew it in ZEN first."
        return with_notes(volume, note)
    steps = np.diag(volume.spacing[::-1])
    steps[1:, 2] = steps[2, 2] * np.array([math.sin(_LATTICE_ANGLE), math.cos(_LATTICE_ANGLE)])
    return with_position(volume, steps, None, volume.unit)


def timing(
    czi: Any, about: Element, times: Sequence[int], count: int, tags: Iterable[bytes]
) -> tuple[float | None, list[str]]:
    """The step between `times`, of the file's `count`. `tags` has the XML of a tile of each."""
    increment = about.findtext(f"{_AXES}/T/Positions/Interval/Increment")
    planned = units.seconds(float(increment or 0), "s")
    if len(times) < 2:
        return planned, []
    listed = (about.findtext(f"{_AXES}/T/Positions/List/Offsets") or "").split()
    seconds = [float(word) for word in listed] or _time_stamps(czi, about)
    if 0 <= times[0] <= times[-1] < len(seconds) <= count:
        return time_step([seconds[t] for t in times], planned)
    return time_step([] if planned else _tagged_times(tags), planned)


def _time_stamps(czi: Any, about: Element) -> list[float]:
    """Most programs write seconds, but some the date in days."""
    stamps: list[float] = []
    with suppress(Exception):  # the image does not depend on its attachments
        for each in czi.attachments() if czi.header.attachment_directory_position else ():
            if each.attachment_entry.name == "TimeStamps":
                stamps = each.data().tolist()
    with suppress(IndexError, ValueError):
        date = about.findtext(f"{_AXES}/T/StartTime") or about.findtext(
            f"{_IMAGE}/AcquisitionDateAndTime", ""
        )
        start = datetime.fromisoformat(date).replace(tzinfo=None)
        if abs(stamps[0] - (start - _DAY_ZERO) / _DAY) < 1:  # in whichever time zone
            return [stamp * _DAY.total_seconds() for stamp in stamps]
    return stamps


def _tagged_times(tags: Iterable[bytes]) -> list[float]:
    with suppress(IndexError, TypeError, ValueError):
        dates = [datetime.fromisoformat(_TAKEN.findall(each)[0].decode()) for each in tags]
        return [(date - dates[0]).total_seconds() for date in dates]
    return []
