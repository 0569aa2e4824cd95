"""Text headers, and the data files that they name."""

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PureWindowsPath
from typing import IO

_LONGEST_LINE = 2**26  # our own record is one line
_MOST_LINES = 2**20
_PATTERN = re.compile(
    r"([^%]*%0?\d{0,2}(?:\.\d\d?)?[diu][^%]*?)\s+(-?\d+)\s+(-?\d+)(?:\s+(-?\d+))?.*"
)


def lines(file: IO[bytes]) -> Iterator[str]:
    """Lines of a header, read no further than they are used. Old programs write Latin-1."""
    for line in itertools.islice(iter(lambda: file.readline(_LONGEST_LINE), b""), _MOST_LINES):
        if b"\0" in line:
            raise ValueError("it is damaged: its header is not text")
        try:
            yield line.decode("utf-8-sig").rstrip()
        except UnicodeDecodeError:
            yield line.decode("latin-1").rstrip()


def data_files(header: Path, text: str, listed: Sequence[str] = ()) -> list[Path]:
    """The files of a name, of a pattern such as ``s%03d.raw 1 40 1``, or of ``LIST``."""
    if is_list(text):
        return [data_file(header, name.strip()) for name in listed if name.strip()]
    if found := _PATTERN.fullmatch(text):
        first, last, step = int(found[2]), int(found[3]), int(found[4] or 1)
        numbers = range(first, last + (1 if step > 0 else -1), step)
        return [data_file(header, found[1] % number) for number in numbers]
    return [data_file(header, text)]


def is_list(text: str) -> bool:
    return text.split()[:1] == ["LIST"]


def data_file(header: Path, name: str) -> Path:
    """Where the header says, or else beside it: it may name a folder of the scanner's computer."""
    for path in header.parent / name, header.parent / PureWindowsPath(name).name:
        if len(path.name) < 255 and path.is_file():
            return path
    raise ValueError(f"its data file {name[:200]!r} is missing")
