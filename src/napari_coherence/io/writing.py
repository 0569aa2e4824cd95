"""A `Volume` to a file, whole or not at all."""

import errno
import os
from pathlib import Path

from .._atomic import staged
from .._typing import PathLike
from ..core.progress import Progress, ProgressCallback
from ..volume import Volume
from . import dtypes, formats, record
from .blocks import Stream

MEMORY = 2**30
DISK_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


def write(
    volume: Volume,
    path: PathLike,
    *,
    overwrite: bool = False,
    memory: int = MEMORY,
    progress: ProgressCallback | None = None,
) -> None:
    """Save `volume` in the format that the suffix of `path` names.

    The output appears only when it is complete, and the same volume gives the same bytes.

    Parameters
    ----------
    path
        Ends in ``.zarr``, ``.tif``, ``.ome.tif``, ``.mrc``, ``.nii``, ``.nii.gz`` or ``.nrrd``.
    overwrite
        Whether an existing file or Zarr may be replaced.
    memory
        About how many bytes to use, beyond what a chunk of lazy data needs to be computed.
    progress
        Called with the fraction done. It may raise to cancel, which leaves nothing behind.
    """
    if not memory > 0:
        raise ValueError(f"memory must be a positive number of bytes, not {memory!r}")
    path = Path(path).expanduser()
    check_target(volume, path, overwrite=overwrite)
    stream = Stream(int(memory), Progress(progress))
    stream.progress(0)
    try:
        with staged(path) as draft:
            formats.writer(path).write(volume, draft, path.name.lower(), stream)
            check_place(path, overwrite)
    except OSError as error:
        if error.errno in DISK_FULL:
            message = f"the disk is full ({error.strerror}), so {path} was not written"
            raise OSError(error.errno, message) from error
        raise


def check_target(volume: Volume, path: PathLike, *, overwrite: bool = False) -> None:
    """Raise now whatever `write` would refuse, so that a long run does not fail at its end.

    Only the shape, the dtype and the description of `volume` are looked at, not its voxels.
    """
    if not isinstance(volume, Volume):
        raise TypeError(
            f"volume must be a Volume, not {type(volume).__name__}; "
            "wrap an array as Volume(array, spacing=...)"
        )
    path = Path(path).expanduser()
    writer = formats.writer(path)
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
    is_zarr = path.suffix.lower() == ".zarr"
    if path.is_dir() and not (is_zarr and (formats.is_zarr(path) or not any(path.iterdir()))):
        raise IsADirectoryError(f"{path} is a folder and not a Zarr, so it is never replaced")
    if not overwrite:
        raise FileExistsError(
            f"{path} exists; replace it with overwrite=True (--overwrite on the command line)"
        )
    if is_zarr and not path.is_dir():
        raise NotADirectoryError(f"{path} is a file and not a Zarr, so it is never replaced")
