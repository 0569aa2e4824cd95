"""Text headers, and the data files that they name."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PureWindowsPath
from typing import IO

_LONGEST_LINE = 2**26  # our own record is one line
_MOST_LINES = 2**20
_LOCAL_DRIVE = re.compile(r"((\\\\\?\\)?[a-z]:)?")  # none, c: or \\?\c:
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
    names: Iterable[str] = [text]
    if is_list(text):
        names = filter(None, map(str.strip, listed))
    elif found := _PATTERN.fullmatch(text):
        first, last, step = int(found[2]), int(found[3]), int(found[4] or 1)
        numbers = range(first, last + (1 if step > 0 else -1), step)
        names = (found[1] % number for number in numbers)
    files = [(name, data_file(header, name)) for name in names]
    named: dict[Path, str] = {}
    for name, file in files:  # one file beside the header must not stand in for several folders'
        if PureWindowsPath(other := named.setdefault(file, name)) != PureWindowsPath(name):
            raise ValueError(f"its data file {other[:200]!r} or {name[:200]!r} is missing")
    return [file for _, file in files]


def is_list(text: str) -> bool:
    return text.split()[:1] == ["LIST"]


def data_file(header: Path, name: str) -> Path:
    """Where the header says, or else beside it: it may name a folder of the scanner's computer."""
    for spelling in name, name.replace("\\", "/"), PureWindowsPath(name).name:
        path = header.parent / spelling
        if not is_on_another_share(header, spelling) and len(path.name) < 255 and path.is_file():
            return path
    if is_on_another_share(header, name):
        raise ValueError(
            f"its data file {name[:200]!r} is on a network share, which is not contacted; "
            "put the header and its data in one folder"
        )
    raise ValueError(f"its data file {name[:200]!r} is missing")


def is_on_another_share(header: Path, name: str) -> bool:
    """Windows would log in to that server, with the user's name, only to look for the file."""
    drive = (header.parent / name).drive.lower()
    return drive != header.drive.lower() and not _LOCAL_DRIVE.fullmatch(drive)
