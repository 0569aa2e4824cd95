"""Dask arrays over files. They pickle, and open their file only for the length of one read."""

import errno
import math
import re
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import dask.array as da
import numpy as np
from dask.base import tokenize
from numpy.typing import DTypeLike

from .._typing import Array, Box
from ..volume.arrays import BoxArray

CHUNK_BYTES = 16 * 2**20
_MOST_CHUNKS, _MOST_ALONG_AN_AXIS = 2**30, 2**20
_FROM_BAD_NUMBERS = None, errno.EINVAL, errno.EOVERFLOW, errno.ENAMETOOLONG
# What a header's nonsense makes Python say in our own code, which means nothing to a user.
_PYTHONS_OWN = re.compile(r"invalid literal|could not|zip\(\)|to unpack|cannot reshape|codec can't")


class File(NamedTuple):
    """A file as it was when it was opened."""

    path: Path
    size: int
    modified: int

    @classmethod
    def at(cls, path: Path) -> "File":
        status = path.stat()
        return cls(path, status.st_size, status.st_mtime_ns)

    def unchanged(self) -> Path:
        """The path, if what was read from the header still holds."""
        try:
            now = File.at(self.path)
        except FileNotFoundError:
            cause = "it was moved or deleted after it was opened"
            raise FileNotFoundError(errno.ENOENT, cause, str(self.path)) from None
        if now != self:
            raise ValueError("it has changed since it was opened; open it again")
        return self.path


def truncated(needed: int, held: int, name: str = "the file") -> ValueError:
    return ValueError(f"{name} is truncated: its header claims {needed:,} bytes, it holds {held:,}")


def unreadable(path: Path | str, error: Exception) -> Exception:
    """One kind of error for the many ways in which libraries report a damaged file."""
    is_system = isinstance(error, OSError) and error.errno not in _FROM_BAD_NUMBERS
    if isinstance(error, MemoryError) or is_system:
        return error.with_traceback(None)
    cause = str(error)
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    is_ours = frames[-1].f_globals.get("__name__", "").startswith(__name__.partition(".")[0])
    if not (is_ours and isinstance(error, ValueError | OSError)) or _PYTHONS_OWN.search(cause):
        cause = f"it is damaged, or uses something that is not supported ({error!r:.200})"
    return ValueError(f"cannot read {path}: {cause}")


class StoredArray(BoxArray):
    """The array of a file, whose errors name that file."""

    def __init__(self, path: Path | str, shape: Sequence[int], dtype: DTypeLike) -> None:
        super().__init__(shape, dtype)
        self.path = path
        if self.dtype.kind not in "biuf":
            raise ValueError(f"it holds {self.dtype} values, not real numbers")
        if min(self.shape, default=0) < 1:
            raise ValueError(f"it is empty: its shape is {self.shape}")

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        try:
            return super().__getitem__(key)
        except Exception as error:
            raise unreadable(self.path, error) from error

    def to_dask(self, chunks: Sequence[int], *identity: object) -> da.Array:
        """A Dask array whose name is the same for as long as `identity` is."""
        counts = [
            -(-n // side) if side > 0 else 1 for n, side in zip(self.shape, chunks, strict=True)
        ]
        if max(counts) > _MOST_ALONG_AN_AXIS or math.prod(counts) > _MOST_CHUNKS:
            raise ValueError(f"its header claims the shape {self.shape}, in too many chunks")
        name = "read-" + tokenize(repr((self.path, self.shape, self.dtype.str, chunks, identity)))
        meta = np.empty((0,) * self.ndim, self.dtype)
        return da.from_array(self, tuple(chunks), name=name, fancy=False, meta=meta)


def contiguous_chunks(shape: Sequence[int], itemsize: int, whole: int = 1) -> tuple[int, ...]:
    """Chunks that follow the order of the file, and never split its last `whole` axes."""
    chunks: list[int] = []
    for n in reversed(shape):
        room = CHUNK_BYTES // (itemsize * math.prod(chunks))
        chunks.append(n if len(chunks) < whole else max(1, min(n, room)))
    return tuple(reversed(chunks))


class Plane(Protocol):
    """Where one plane is stored. It can be pickled."""

    def read(self, box: Box) -> Array: ...


class Planes(StoredArray):
    """An array whose planes are decoded one by one."""

    def __init__(
        self,
        path: Path,
        planes: Sequence[Plane],
        outer: Sequence[int],
        inner: Sequence[int],
        dtype: DTypeLike,
    ) -> None:
        super().__init__(path, (*outer, *inner), dtype)
        if len(planes) != math.prod(outer):
            raise ValueError(
                f"it is truncated: its header claims {math.prod(outer)} planes, "
                f"it holds {len(planes)}"
            )
        self.planes = planes
        self.outer = tuple(outer)

    def read(self, box: Box) -> Array:
        n = len(self.outer)
        numbers = np.arange(len(self.planes)).reshape(self.outer)[box[:n]]
        block = np.empty([s.stop - s.start for s in box], self.dtype)
        for index, number in np.ndenumerate(numbers):
            block[index] = self.planes[int(number)].read(box[n:])
        return block

    def by_plane(self, *identity: object) -> da.Array:
        """A Dask array of one plane a chunk, so that showing a slice decodes only that slice."""
        n = len(self.outer)
        return self.to_dask((1,) * n + self.shape[n:], *identity)


def rescaled(data: Any, slope: float, intercept: float) -> Any:
    """Stored values turned into the quantity that they stand for."""
    if (slope, intercept) == (1, 0):
        return data
    if not (math.isfinite(slope) and math.isfinite(intercept)):
        raise ValueError(f"its header scales the values by {slope} and adds {intercept}")
    return data.astype(np.result_type(data.dtype, np.float32)) * float(slope) + float(intercept)
