"""Reading from the middle of a gzip or zlib stream, without inflating its start every time."""

import zlib
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from .lazy import File

_MAGIC = b"\x1f\x8b"
_EITHER = 47  # the `wbits` that takes both kinds of stream
_PIECE = 2**18
_BOOKMARK_EVERY = 2**24


def length(file: File, start: int, expected: int) -> int:
    """The inflated length of the stream at `start`, counted only if its trailer disagrees."""
    with file.path.open("rb") as handle:
        handle.seek(start)
        has_trailer = handle.read(2) == _MAGIC  # zlib's does not give the length
        handle.seek(max(0, file.size - 4))
        trailer = int.from_bytes(handle.read(4), "little")
    is_possible = expected < 1100 * file.size  # deflate's best is 1032:1
    if is_possible and (trailer == expected % 2**32 or not has_trailer):
        return expected
    return max((at + len(piece) for at, piece in _pieces(file, start, 0)), default=0)


def read(file: File, start: int, offset: int, count: int) -> bytearray:
    """`count` inflated bytes from `offset` on."""
    return cut(_pieces(file, start, offset), offset, count)


def cut(pieces: Iterator[tuple[int, bytes]], offset: int, count: int) -> bytearray:
    """`count` bytes from `offset` on, out of a stream's pieces and their positions."""
    found = bytearray()
    for at, piece in pieces:
        if at >= offset + count:  # one piece more than needed, so the last read meets the checksum
            break
        found += piece[max(0, offset - at) : offset + count - at]
    if len(found) < count:
        raise ValueError("the file is truncated")
    return found


@lru_cache(maxsize=8)
def _bookmarks(file: File, start: int) -> dict[int, tuple[int, Any]]:
    """For some inflated positions, the position in the file and the inflater's state there."""
    return {0: (start, zlib.decompressobj(_EITHER))}


def _pieces(file: File, start: int, offset: int) -> Iterator[tuple[int, bytes]]:
    """Inflated pieces with their positions, from the last bookmark before `offset`."""
    bookmarks = _bookmarks(file, start)
    at = max(mark for mark in list(bookmarks) if mark <= offset)
    position, inflater = bookmarks[at]
    inflater = inflater.copy()
    with file.path.open("rb") as handle:
        while True:
            handle.seek(position)
            packed = handle.read(_PIECE)
            if inflater.eof:  # parallel compressors chain several streams
                if not packed.startswith(_MAGIC):
                    return
                inflater = zlib.decompressobj(_EITHER)
            piece = inflater.decompress(packed, 4 * _PIECE)
            if not packed and not piece:
                return
            left = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
            position += len(packed) - len(left)
            end = at + len(piece)
            if end // _BOOKMARK_EVERY > at // _BOOKMARK_EVERY:
                bookmarks[end] = (position, inflater.copy())
            yield at, piece
            at = end
