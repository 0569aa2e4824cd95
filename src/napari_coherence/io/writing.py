"""A `Volume` to a file, whole or not at all."""

import errno
import os
from pathlib import Path

from .._atomic import staged
from .._docs import documented
from .._typing import PathLike
from ..core import Progress, ProgressCallback
from ..volume import Volume
from . import dtypes, formats, record
from .blocks import Stream
from .urls import Url, locate

MEMORY = 2**30
OME_VERSIONS = ("0.5", "0.4")
NEWEST_OME = OME_VERSIONS[0]
DISK_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


@documented
def write(
    volume: Volume,
    path: PathLike,
    *,
    overwrite: bool = False,
    ome_version: str = NEWEST_OME,
    memory: int = MEMORY,
    progress: ProgressCallback | None = None,
) -> None:
    """Save `volume` in the format that the suffix of `path` names.

    The output appears only when it is complete, and the same volume gives the same bytes.

    Parameters
    ----------
    volume : Volume
        The voxels, which may be lazy, and their geometry.
    path : str or Path
        Ends in ``.zarr``, ``.tif``, ``.ome.tif``, ``.mrc``, ``.nii``, ``.nii.gz`` or ``.nrrd``.
    overwrite : bool, optional
        Whether an existing file or Zarr may be replaced.
    memory : int, optional
        About how many bytes to use, beyond what a chunk of lazy data needs to be computed.
    progress : callable, optional
        Called with the fraction done. It may raise to cancel, which leaves nothing behind.

    Examples
    --------
    >>> import os, tempfile
    >>> import numpy as np
    >>> from napari_coherence import Volume, write
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write(Volume(np.zeros((4, 8, 8)), spacing=(2, 1, 1), unit="µm"), f"{folder}/a.nrrd")
    ...     print(os.listdir(folder))
    ['a.nrrd']
    """
    if not memory > 0:
        raise ValueError(f"memory must be a positive number of bytes, not {memory!r}")
    check_target(volume, path, overwrite=overwrite, ome_version=ome_version)
    path = Path(path).expanduser()
    options = {"version": ome_version} if _is_zarr(path) else {}
    stream = Stream(int(memory), Progress(progress))
    stream.progress(0)
    try:
        with staged(path) as draft:
            formats.writer(path).write(volume, draft, path.name.lower(), stream, **options)
            check_place(path, overwrite)
    except OSError as error:
        if error.errno in DISK_FULL:
            message = f"the disk is full ({error.strerror}), so {path} was not written"
            raise OSError(error.errno, message) from error
        raise


@documented
def check_target(
    volume: Volume, path: PathLike, *, overwrite: bool = False, ome_version: str = NEWEST_OME
) -> None:
    """Raise now whatever `write` would refuse, so that a long run does not fail at its end.

    Only the shape, the dtype and the description of `volume` are looked at, not its voxels.

    Parameters
    ----------
    volume : Volume
        What will be written.
    path : str or Path
        Where it will be written.
    overwrite : bool, optional
        Whether an existing file or Zarr may be replaced.

    Examples
    --------
    >>> import numpy as np
    >>> from napari_coherence.io import Volume, check_target
    >>> check_target(Volume(np.zeros((8, 8))), "a.png")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    ValueError: cannot write a.png: the name must end in one of ...
    """
    if not isinstance(volume, Volume):
        raise TypeError(
            f"volume must be a Volume, not {type(volume).__name__}; "
            "wrap an array as Volume(array, spacing=...)"
        )
    if isinstance(path := locate(path), Url):
        raise ValueError(f"cannot write {path}: the output must be on this computer")
    writer = formats.writer(path)
    if ome_version not in OME_VERSIONS:
        raise ValueError(f"ome_version must be the text '0.5' or '0.4'; got {ome_version!r}")
    if ome_version != NEWEST_OME and not _is_zarr(path):
        raise ValueError(f"cannot write {path} as OME-Zarr {ome_version}; end the name in .zarr")
    check_place(path, overwrite)
    try:
        if hasattr(writer, "check"):
            writer.check(volume, path.name.lower())
        dtypes.stored(volume.data.dtype)
    except ValueError as error:
        raise ValueError(f"cannot write {path}: {error}") from None
    record.encode(volume)


def check_place(path: Path, overwrite: bool) -> None:
    """Refuse a path that cannot be written, or must not be."""
    folder = path.resolve().parent
    if not folder.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise PermissionError(f"cannot write {path}: the folder {path.parent} is read-only")
    if not path.exists():
        return
    is_zarr = _is_zarr(path)
    if path.is_dir() and not (is_zarr and (formats.is_zarr(path) or not any(path.iterdir()))):
        raise IsADirectoryError(f"{path} is a folder and not a Zarr, so it is never replaced")
    if not overwrite:
        raise FileExistsError(
            f"{path} exists; replace it with overwrite=True (--overwrite on the command line)"
        )
    if is_zarr and not path.is_dir():
        raise NotADirectoryError(f"{path} is a file and not a Zarr, so it is never replaced")


def _is_zarr(path: Path) -> bool:
    return path.name.lower().endswith(".zarr")
