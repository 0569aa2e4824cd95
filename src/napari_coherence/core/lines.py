"""Strips of parallel lines, for work that runs along an axis with one line in each lane.

Across rows, neighbouring lines are neighbours in memory already. Along the last axis a strip of
rows is transposed into scratch memory and back.
"""

from .grid import ROW_STRIP, Field
from .jit import inline
from .simd import LANES, load, store, transpose


@inline
def next_strip(width: int, stride: int, sheet: int) -> int:
    """How far on the next strip lies, to prefetch it: beside this one, or in the next plane."""
    return width if stride >= sheet else sheet


@inline
def rows_to_lanes(field: Field, at: int, pitch: int, scratch: Field, to: int) -> None:
    """Transpose the ROW_STRIP rows from `field[at]` on into scratch rows of ROW_STRIP floats."""
    for row in range(0, ROW_STRIP, LANES):
        for x in range(0, pitch, LANES):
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
