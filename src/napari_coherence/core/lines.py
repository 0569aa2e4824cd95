"""Strips of parallel lines, for work that runs along an axis with one line in each lane.

Across rows, neighbouring lines are neighbours in memory already. Along the last axis a strip of
rows is transposed into scratch memory and back.

Memory is slower than these kernels, and one core gets little of it at a time. So each loop that
works in the cache also fetches one stream that a later loop will need: its `Ahead`.
"""

from typing import TypeAlias

from .grid import ROW_STRIP, STRIP, Field
from .jit import inline
from .simd import LANES, load, prefetch, store, transpose

#: A field, and how far from the position at work to fetch it. A distance of 0 costs little.
Ahead: TypeAlias = tuple[Field, int]


@inline
def fetch(ahead: Ahead, p: int) -> None:
    prefetch(ahead[0], p + ahead[1])


@inline
def strip_width(lines: int) -> int:
    """Of equal strips. A narrow last one would wait for its own results."""
    count = -(-lines // STRIP)
    return -(-lines // (count * LANES)) * LANES


@inline
def rows_to_lanes(field: Field, at: int, pitch: int, scratch: Field, to: int, ahead: Ahead) -> None:
    """Transpose the ROW_STRIP rows from `field[at]` on into scratch rows of ROW_STRIP floats."""
    for row in range(0, ROW_STRIP, LANES):
        for x in range(0, pitch, LANES):
            for k in range(LANES):
                fetch(ahead, at + row * pitch + (x + k) * LANES)
            transpose(
                field, at + row * pitch + x, pitch, scratch, to + x * ROW_STRIP + row, ROW_STRIP
            )


@inline
def lanes_to_rows(scratch: Field, at: int, field: Field, to: int, stop: int, pitch: int) -> None:
    """Undo `rows_to_lanes` for the rows before `field[stop]`. The tiles in scratch are spoilt."""
    for row in range(0, ROW_STRIP, LANES):
        first = to + row * pitch
        rows = (stop - first) // pitch
        for x in range(0, pitch, LANES):
            tile = at + x * ROW_STRIP + row
            if rows >= LANES:
                transpose(scratch, tile, ROW_STRIP, field, first + x, pitch)
            else:  # the rows beyond are another thread's
                transpose(scratch, tile, ROW_STRIP, scratch, tile, ROW_STRIP)
                for k in range(rows):
                    store(field, first + k * pitch + x, load(scratch, tile + k * ROW_STRIP))
