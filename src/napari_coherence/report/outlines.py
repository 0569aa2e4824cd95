"""A result's slices as pictures, with the outline of what was found."""

import io
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy.ndimage import maximum_filter, minimum_filter

from .._typing import Array
from ..recording.columns import length_symbol
from ..recording.slices import LEFT_OUT, Slice
from ..tracing.result import Fibers, labels_within
from .entries import ReportEntry

_OUTLINE, _ORANGE, _BLUE = 255, (255, 138, 31), (52, 72, 104)
_PALETTE = [*_BLUE, *np.repeat(np.linspace(0, 255, 254).astype(int), 3).tolist(), *_ORANGE]
_THINNEST = 16  # pixels, so that a stack of a few slices can still be seen from the side


class Outlined(NamedTuple):
    png: bytes
    caption: str
    width: int  # in pixels


def outlined_slices(entry: ReportEntry, pixels: int) -> list[Outlined]:
    """All at one scale, at which the longest side has about so many `pixels`."""
    slices, sides = entry.run.slices, np.array(entry.run.input["spacing"])
    if not slices:
        return []
    marks = [each.material for each in slices]
    if isinstance(entry.found, Fibers):
        marks = labels_within(entry.found, [each.box for each in slices])
        if "start" in entry.table:  # the borders between its segments would hide the vessels
            marks = [each > 0 for each in marks]
    longest = max((sides * each.grey.shape).max() for each in slices)
    across = range(3) if len(sides) == 3 else [None]
    return [
        _outlined(entry, each, marked, axis, pixels / longest)
        for each, marked, axis in zip(slices, marks, across, strict=True)
    ]


def _outlined(
    entry: ReportEntry, cut: Slice, marks: Array, across: int | None, zoom: float
) -> Outlined:
    facts, names = entry.run.input, "zyx"[-len(cut.box) :]
    down, right = axes = [axis for axis in range(len(names)) if axis != across]
    counts = np.take(cut.grey.shape, axes)
    lengths = counts * np.take(facts["spacing"], axes)
    sizes = np.maximum(np.rint(zoom * lengths), _THINNEST).astype(int)
    at = np.ix_(*(np.arange(size) * n // size for size, n in zip(sizes, counts, strict=True)))
    grey, marks = cut.grey.reshape(counts)[at], marks.reshape(counts)[at]
    grey = np.where(grey == LEFT_OUT, LEFT_OUT, np.minimum(grey, _OUTLINE - 1))
    picture = Image.fromarray(
        np.where(_edges(marks, 1 if across is None else 2), _OUTLINE, grey).astype(np.uint8)
    )
    picture.putpalette(_PALETTE)
    picture.save(file := io.BytesIO(), "png")

    starts = np.add([side.start for side in cut.box], facts.get("corner", 0))
    place = "" if across is None else f"{names[across]} = {starts[across]}; "
    is_part = any(n < facts["shape"][axis] for n, axis in zip(counts, axes, strict=True))
    caption = (
        f"{place}{'the middle ' if is_part else ''}{lengths[1]:.4g} × {lengths[0]:.4g} "
        f"{length_symbol(entry.run)}, with {names[right]} across and {names[down]} down"
    )
    return Outlined(file.getvalue(), caption, picture.width)


def _edges(marks: Array, width: int) -> Array:
    """The pixels of a mark that lie within `width` of anything else."""
    low, high = (extreme(marks, 2 * width + 1) for extreme in (minimum_filter, maximum_filter))
    return (marks != 0) & (low != high)
