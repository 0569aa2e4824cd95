"""What a microscope really recorded, which may be less and later than was planned."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

_WORDS = {"t": "time points", "z": "slices"}
_MOST_PLANES = 2**26
_SPARSEST = 100  # planes for each one that is there; beyond this, a number is wrong
_JITTER = 0.1  # of the mean step, by which single steps may differ from it without a note
_ON_SCHEDULE = 0.01  # of the planned step


class Acquired(NamedTuple):
    """The `shape` to read. If it `has_gaps`, they are to be NaN."""

    shape: tuple[int, ...]
    has_gaps: bool
    notes: list[str]


def acquired(sizes: Mapping[str, int], planes: Collection[Sequence[int]]) -> Acquired:
    """Given the indices of the whole `planes`, leave out the end of a stopped acquisition."""
    if math.prod(sizes.values()) > _MOST_PLANES:
        raise ValueError(f"it is damaged: it claims the shape {dict(sizes)}")
    held = np.zeros(list(sizes.values()), bool)
    for index in planes:
        held[tuple(index)] = True
    notes = []
    for letter in (a for a in _WORDS if a in sizes):
        axis = list(sizes).index(letter)
        rows = np.moveaxis(held, axis, 0).reshape(sizes[letter], -1)
        last = int(np.flatnonzero(rows.any(axis=1))[-1])
        # A gap at the end is a stop only if what comes before it is whole.
        count = last if last and rows[:last].all() and not rows[last].all() else last + 1
        if count < sizes[letter]:
            held = held.take(range(count), axis)
            notes.append(
                f"The acquisition seems to have been stopped: only the first {count} of its "
                f"{sizes[letter]} {_WORDS[letter]} are read."
            )
    if held.size > _SPARSEST * len(planes):
        raise ValueError(f"it is damaged: it claims {held.size} planes, and holds {len(planes)}")
    if gaps := held.size - np.count_nonzero(held):
        first = np.unravel_index(held.argmin(), held.shape)
        place = ", ".join(f"{a} = {i}" for a, i in zip(sizes, first, strict=True) if sizes[a] > 1)
        notes.append(
            f"The file lacks {gaps} of its {held.size} planes, or parts of them, the first at "
            f"{place}. What is missing is NaN."
        )
    return Acquired(held.shape, bool(gaps), notes)


def time_step(seconds: Sequence[float], planned: float | None) -> tuple[float | None, list[str]]:
    """The mean step between the recorded times, or the `planned` one if it was kept; and notes.

    A time that was not recorded is NaN.
    """
    known = np.flatnonzero(np.isfinite(seconds))
    steps = np.diff(np.take(seconds, known)) / np.diff(known)
    if not (steps.any() and steps.min() >= 0):
        return planned, []
    mean = float(steps.mean())
    step = planned if planned and abs(mean - planned) < _ON_SCHEDULE * planned else mean
    if np.abs(steps - mean).max() <= _JITTER * mean:
        return step, []
    return step, [
        f"The time points are {steps.min():.4g} to {steps.max():.4g} s apart; their mean is taken."
    ]
