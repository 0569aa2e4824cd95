"""Names for pictures that fit in napari's list of layers, which shows about 26 letters."""

import re
from collections.abc import Iterable

_LONGEST = 14  # letters for the source, which leaves room for "streamlines"
_WORD = re.compile(r"[^\W_]+")
# "fibers" is also a preset, and so the last word of many filtered images.
_KINDS = {"fibers": "traced"}


def kind_in(name: str, source: str) -> str:
    """What the name of a result says besides that of its source."""
    kind = name.removeprefix(f"{source} ")
    return _KINDS.get(kind, kind)


def shortened(name: str, others: Iterable[str]) -> str:
    """Its first words; or the first, and the one that tells it from the most similar other name."""
    words = list(_WORD.finditer(name))
    if len(name) <= _LONGEST or not words:
        return name[:_LONGEST]
    ends = [word.end() for word in words if word.end() <= _LONGEST]
    start = name[: max(ends, default=_LONGEST)]
    # A name that merely continues this one is that of a result, and is told apart by its own end.
    rivals = [other for other in others if not other.startswith(name)]
    shared = max((_shared_letters(name, other) for other in rivals), default=0)
    if shared < len(start):
        return start
    word = next((each for each in words if each.end() > shared), words[-1])
    half = _LONGEST // 2
    tail = name[max(word.start(), shared - half // 2, 0) : word.end()]
    tail = (word[0] if len(word[0]) <= half else tail)[:half]
    return f"{words[0][0][: _LONGEST - len(tail) - 1]}…{tail}"


def _shared_letters(first: str, second: str) -> int:
    """How many they begin with."""
    pairs = enumerate(zip(first, second, strict=False))
    return next((place for place, (a, b) in pairs if a != b), min(len(first), len(second)))
