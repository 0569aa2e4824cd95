"""Lines, triangles and boxes with values, as legacy VTK files, which ParaView opens."""

import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .._atomic import staged
from .._typing import Array, PathLike

_LONGEST_NAME = 240  # bytes; VTK reads 255, and a number may be added
_TYPES = {"line": 4, "triangle": 5}
# VTK's type for a box in 2-D and in 3-D, and the order in which it takes the corners.
_BOXES = {4: (9, [0, 1, 3, 2]), 8: (12, [0, 1, 3, 2, 4, 5, 7, 6])}


def write_cells(
    path: PathLike,
    points: ArrayLike,
    cells: Sequence[ArrayLike] | Array,
    kind: Literal["line", "triangle", "box"],
    fields: Mapping[str, ArrayLike],
    at_points: Mapping[str, ArrayLike] | None = None,
) -> None:
    """Write an unstructured grid. Each of `cells` lists its `points` by their numbers.

    A box has its corners in C order. Each field has a number, a vector or a matrix per cell,
    or `at_points` per point. All are given as (z,) y, x, and written as x, y, z.
    """
    lists, types = [np.asarray(cell) for cell in cells], [_TYPES.get(kind)] * len(cells)
    if kind == "box" and lists:
        code, order = _BOXES[len(lists[0])]
        lists, types = [cell[order] for cell in lists], [code] * len(cells)
    counts = np.array([len(cell) for cell in lists], int)
    flat = np.insert(np.concatenate([[], *lists]), np.cumsum(counts) - counts, counts)
    corners = _as_xyz(np.asarray(points, float))
    sections = [
        (f"POINTS {len(corners)} double", corners.astype(">f8")),
        (f"CELLS {len(lists)} {len(flat)}", flat.astype(">i4")),
        (f"CELL_TYPES {len(lists)}", np.array(types, ">i4")),
    ]
    sections += _data("CELL_DATA", len(lists), fields)
    sections += _data("POINT_DATA", len(corners), at_points or {})
    with staged(path) as draft, draft.open("wb") as file:
        file.write(b"# vtk DataFile Version 4.2\nnapari-coherence\nBINARY\n")
        file.write(b"DATASET UNSTRUCTURED_GRID\n")
        for header, values in sections:
            file.write(header.encode() + b"\n" + values.tobytes() + b"\n")


def _data(kind: str, count: int, fields: Mapping[str, ArrayLike]) -> Iterator[tuple[str, Array]]:
    for number, (word, field) in enumerate(zip(_words(fields), fields.values(), strict=True)):
        values = _as_xyz(np.asarray(field, float))
        start = f"{kind} {count}\nFIELD values {len(fields)}\n" if number == 0 else ""
        yield f"{start}{word} {3 ** (values.ndim - 1)} {count} double", values.astype(">f8")


def _words(names: Collection[str]) -> list[str]:
    """Each name as one word. Readers keep only one array of a name, so no two are the same."""
    words: list[str] = []
    for name in names:
        start = name.encode(errors="replace")[:_LONGEST_NAME].decode(errors="ignore")
        word = stem = re.sub(r"\W", "_", start) or "_"
        numbers = itertools.count(2)
        while word in words or (word != name and word in names):
            word = f"{stem}_{next(numbers)}"
        words.append(word)
    return words


def _as_xyz(values: Array) -> Array:
    """Every axis but the first reversed, and filled up to three with zeros."""
    turned = np.flip(values, tuple(range(1, values.ndim)))
    return np.pad(turned, [(0, 0), *((0, 3 - length) for length in values.shape[1:])])
