"""Any known file, folder or URL to a `Volume`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from numpy.typing import DTypeLike

from .._typing import PathLike
from .._warnings import warn as give_warning
from ..volume import Volume
from . import formats
from .ambiguity import GIVE_SPACING, AmbiguousFileWarning, Series, SeveralSeriesError, spacing_note
from .formats import headerless
from .layout import rename_axes
from .lazy import unreadable
from .urls import locate


def read(
    path: PathLike,
    *,
    series: Series = None,
    axes: str | None = None,
    spacing: float | Sequence[float] | None = None,
    unit: str | None = None,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    offset: int = 0,
    warn: bool = True,
) -> Volume:
    """Open an image, and leave its voxels on disk until they are used.

    Parameters
    ----------
    path : str or Path
        A file or folder in one of the formats of the manual, or the URL of an OME-Zarr.
    series : int or str, optional
        The number or name of the image, where the file holds several. For HDF5, the data set.
    axes : str, optional
        What the axes really are, where the file does not say or is wrong: a letter of ``"tczyx"``
        for each axis of the array that `read` gives without it, such as ``"zyxc"``.
    spacing : float or sequence of float, optional
        The voxel size (z, y, x), in place of the file's.
    unit : str, optional
        The unit of the voxel size, in place of the file's.
    shape : sequence of int, optional
        For a file without a header: its shape, with the fastest axis last, as in (z, y, x).
    dtype : dtype, optional
        For a file without a header: its number type, such as ``"uint16"``, or ``">u2"`` if it is
        big-endian.
    offset : int, optional
        For a file without a header: the number of bytes before the first voxel.
    warn : bool, optional
        Whether to give an `AmbiguousFileWarning` for what had to be assumed. `Volume.notes` has
        the same words either way.

    Returns
    -------
    Volume
        Its `data` is a lazy Dask array.

    Raises
    ------
    SeveralSeriesError
        If there are several images and `series` is not given. It is a `ValueError`.
    ValueError
        If the format is unknown, or the file is damaged or truncated.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from napari_coherence import read
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.ones((4, 8, 8), "uint16").tofile(f"{folder}/scan.raw")
    ...     scan = read(f"{folder}/scan.raw", shape=(4, 8, 8), dtype="uint16", spacing=2)
    ...     print(scan.axes, int(scan.data.sum()))
    zyx 256
    """
    source = given = locate(path)
    if isinstance(given, Path):
        if not given.exists():
            raise FileNotFoundError(f"{given} does not exist")
        source = Path(os.path.abspath(given))  # noqa: PTH100 (a link's own suffix names the format)
    try:
        if shape is None and dtype is None and not offset:
            volume = formats.read(source, series)
        else:
            volume = headerless.read_as(source, shape, dtype, offset)
    except SeveralSeriesError as error:
        raise SeveralSeriesError(f"{given}: {error}", error.names) from None
    except Exception as error:
        raise unreadable(given, error) from error

    details = volume._details if series is None else replace(volume._details, series=str(series))
    volume = replace(volume, _uncorrected=None, _details=details)
    if axes is not None:
        volume = rename_axes(volume, axes)
    if spacing is not None:
        notes = tuple(note for note in volume.notes if not note.endswith(GIVE_SPACING))
        volume = replace(volume.with_spacing(spacing, unit), notes=notes)
    elif unit is not None:
        volume = replace(volume, unit=unit, _uncorrected=volume._uncorrected or volume)
    doubts = volume.notes
    if volume.assumed:
        volume = replace(volume, notes=(*doubts, spacing_note(volume)))
        if volume.assumed != "yx":  # square pixels are no surprise in a picture
            doubts = volume.notes
    for doubt in doubts if warn else ():
        give_warning(f"{given.name}: {doubt}", AmbiguousFileWarning)
    return replace(volume, source=source)
