"""What a file says beyond the fields of a `Volume`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class FileDetails:
    """None of this is public, and none of it is in our record.

    Attributes
    ----------
    colors, windows
        For each channel, six hexadecimal digits and the range of values to show, or None.
    depth
        The side along z, where the file gives one but has no z axis.
    members
        The other files that hold the voxels.
    labels
        Where the label images that belong to it are, by name.
    label_colors
        If it is itself a label image, RGBA from 0 to 1 for the labels that have a colour.
    time_unit
        The unit in which the file gives its time step.
    series
        Which of the file's images it is, if one was asked for.
    header
        The geometry in the format's own fields, for an output of the same format on the same grid.
    """

    colors: tuple[str | None, ...] = ()
    windows: tuple[tuple[float, float] | None, ...] = ()
    depth: float | None = None
    members: tuple[Path, ...] = ()
    labels: Mapping[str, Path | str] = field(default_factory=dict)
    label_colors: Mapping[int, tuple[float, ...]] | None = None
    header: Mapping[str, Any] = field(default_factory=dict)
    time_unit: str | None = None
    series: str | None = None
