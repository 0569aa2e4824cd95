"""What to say when a file can be read in more than one way."""

from collections.abc import Sequence

from ..volume import Volume, units

Series = int | str | None

GIVE_AXES = "If that is wrong, name them with axes= (--axes on the command line)."
GIVE_SERIES = "with series= (--series on the command line), by number or name"
GIVE_SPACING = "Give the voxel size with spacing= (--spacing on the command line)."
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
    listing += ", …" * (len(names) > LISTED)
    if series is None:
        message = f"{what} holds {len(names)} images; choose one {GIVE_SERIES}: {listing}"
        raise SeveralSeriesError(message, names)
    raise ValueError(f"series {series!r} does not name one of its images: {listing}")


def spacing_note(volume: Volume) -> str:
    """Which voxel sides the file does not give."""
    if volume.assumed == volume.spatial_axes:
        return f"The file gives no voxel size, so all sides are taken as 1. {GIVE_SPACING}"
    unit = f" {units.SYMBOLS[volume.unit]}" if volume.unit else ""
    sides = zip(volume.spatial_axes, volume.spacing, strict=True)
    known = ", ".join(f"{a} = {side:.4g}{unit}" for a, side in sides if a not in volume.assumed)
    missing = " or ".join(volume.assumed)
    return f"The file gives {known} but no {missing} spacing, so 1{unit} is taken. {GIVE_SPACING}"
