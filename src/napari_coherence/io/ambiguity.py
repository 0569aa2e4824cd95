"""What to say when a file can be read in more than one way."""

import itertools
from collections.abc import Mapping, Sequence

from ..volume import Volume, units

Series = int | str | None

GIVE_AXES = "If that is wrong, name them with axes= (--axes on the command line)."
GIVE_SERIES = "with series= (--series on the command line), by number or name"
GIVE_SPACING = "Give the voxel size with spacing= (--spacing on the command line)."
GIVE_LAYOUT = "give shape= and dtype= (--shape and --raw-dtype on the command line)"
LISTED = 12


class AmbiguousFileWarning(UserWarning):
    """The file left something open, and `read` had to assume it."""


class SeveralSeriesError(ValueError):
    """The file holds several images, whose `names` are given, and none was chosen."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = tuple(names)


def choose(names: Sequence[str], series: Series, what: str = "it") -> int:
    """The position in `names` of the series asked for, or of the only one."""
    if series is None and len(names) == 1:
        return 0
    if isinstance(series, str) and names.count(series) == 1:
        return names.index(series)
    if str(series).isdecimal() and int(str(series)) < len(names):
        return int(str(series))
    listing = ", ".join(f"{i} {name!r}" for i, name in enumerate(names[:LISTED]))
    listing += ", …" if len(names) > LISTED else ""
    if series is None:
        message = f"{what} holds {len(names)} images; choose one {GIVE_SERIES}: {listing}"
        raise SeveralSeriesError(message, names)
    raise ValueError(f"series {series!r} does not name one of its images: {listing}")


def series_along(sizes: Mapping[str, int]) -> dict[str, dict[str, int]]:
    """Axes such as the stage position hold separate images: each one's name, and its indices."""
    series = {}
    for numbers in itertools.product(*map(range, sizes.values())):
        picks = dict(zip(sizes, numbers, strict=True))
        series[", ".join(f"{axis} {i}" for axis, i in picks.items() if sizes[axis] > 1)] = picks
    return series


def spacing_note(volume: Volume) -> str:
    """Which voxel sides the file does not give."""
    if volume.assumed == volume.spatial_axes:
        return f"The file gives no voxel size, so all sides are taken as 1. {GIVE_SPACING}"
    unit = f" {units.SYMBOLS[volume.unit]}" if volume.unit else ""
    sides = {
        a: f"{side:.4g}{unit}" for a, side in zip(volume.spatial_axes, volume.spacing, strict=True)
    }
    known = ", ".join(f"{a} = {side}" for a, side in sides.items() if a not in volume.assumed)
    missing, taken = " or ".join(volume.assumed), sides[volume.assumed[0]]
    return f"The file gives {known} but no {missing} spacing, so {taken} is taken. {GIVE_SPACING}"
