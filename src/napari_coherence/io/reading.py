"""Any known file or folder to a `Volume`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from .._typing import PathLike
from .._warnings import warn as give_warning
from ..volume import Volume
from . import formats
from .ambiguity import AmbiguousFileWarning, Series, SeveralSeriesError, spacing_note
from .layout import rename_axes
from .lazy import unreadable


def read(
    path: PathLike,
    *,
    series: Series = None,
    axes: str | None = None,
    spacing: float | Sequence[float] | None = None,
    unit: str | None = None,
    warn: bool = True,
) -> Volume:
    """Open an image, and leave its voxels on disk until they are used.

    Parameters
    ----------
    path
        TIFF, OME-Zarr, Zarr, MRC, NIfTI, NRRD, DICOM, PNG, JPEG, ``.npy``, or a folder of slices.
    series
        The number or name of the image, where the file holds several.
    axes
        What the axes really are, where the file does not say or is wrong: a letter of ``"tczyx"``
        for each axis of the array that `read` gives without it, such as ``"zyxc"``.
    spacing, unit
        The voxel size (z, y, x) and its unit, in place of the file's.
    warn
        Whether to give an `AmbiguousFileWarning` for what had to be assumed. `Volume.notes` has
        the same words either way.

    Raises
    ------
    SeveralSeriesError
        If there are several images and `series` is not given. It is a `ValueError`.
    ValueError
        If the format is unknown, or the file is damaged or truncated.
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    source = Path(os.path.abspath(path))  # noqa: PTH100 (a link's own suffix names the format)
    try:
        volume = replace(formats.read(source, series), _uncorrected=None)
    except SeveralSeriesError as error:
        raise SeveralSeriesError(f"{path}: {error}", error.names) from None
    except Exception as error:
        raise unreadable(path, error) from error

    if axes is not None:
        volume = rename_axes(volume, axes)
    if spacing is not None:
        volume = volume.with_spacing(spacing, unit)
    elif unit is not None:
        volume = replace(volume, unit=unit, _uncorrected=volume._uncorrected or volume)
    doubts = volume.notes
    if volume.assumed:
        volume = replace(volume, notes=(*doubts, spacing_note(volume)))
        if volume.assumed != "yx":  # square pixels are no surprise in a picture
            doubts = volume.notes
    for doubt in doubts if warn else ():
        give_warning(f"{path.name}: {doubt}", AmbiguousFileWarning)
    return replace(volume, source=source)
