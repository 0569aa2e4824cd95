"""Voxels in Amira's run-length code, read from the middle without decoding the start every time.

A packet starts with a count. Below 128, it repeats the next byte; otherwise, less 128, it says how
many bytes follow as they are.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path

from numpy.typing import DTypeLike

from . import gzipped
from .lazy import File
from .raw import Raw

_LITERAL = 128
_PIECE = 2**16


class RunLength(Raw):
    """The code lies between the bytes `start` and `end` of the file."""

    def __init__(
        self, path: Path, start: int, end: int, shape: Sequence[int], dtype: DTypeLike
    ) -> None:
        self.start, self.end = start, end
        super().__init__(path, 0, shape, dtype, None)

    def length(self, expected: int) -> int:
        return min(expected, (self.end - self.start) // 2 * (_LITERAL - 1))

    def span(self, start: int, count: int) -> bytearray:
        return gzipped.cut(self._pieces(start), start, count)

    def _pieces(self, offset: int) -> Iterator[tuple[int, bytes]]:
        """Decoded pieces with their positions, from the last bookmark before `offset`."""
        bookmarks = _bookmarks(self.file, self.start)
        at = max(mark for mark in list(bookmarks) if mark <= offset)
        position, total = bookmarks[at], self.size * self.dtype.itemsize
        with self.file.path.open("rb") as handle:
            while True:
                handle.seek(position)
                piece, used = _decode(handle.read(min(_PIECE, self.end - position)))
                if at + len(piece) > total or (not used and at < total):
                    raise ValueError("it is damaged: its run-length code does not fit its shape")
                if not used:
                    return
                yield at, piece
                at, position = at + len(piece), position + used
                bookmarks[at] = position


@lru_cache(maxsize=8)
def _bookmarks(file: File, start: int) -> dict[int, int]:
    """For some decoded positions, where in the file their packet starts."""
    return {0: start}


def _decode(code: bytes) -> tuple[bytes, int]:
    """What the whole packets in `code` stand for, and their length."""
    parts, at, length = [], 0, len(code)
    while at + 1 < length:
        count = code[at]
        if count < _LITERAL:
            parts.append(code[at + 1 : at + 2] * count)
            at += 2
        elif (end := at + 1 + count - _LITERAL) <= length:
            parts.append(code[at + 1 : end])
            at = end
        else:
            break
    return b"".join(parts), at
