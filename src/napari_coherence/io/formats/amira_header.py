"""The text that starts an Amira or Avizo file."""

import re
from pathlib import Path
from typing import NamedTuple

from .. import sidecars

_START = re.compile(r"#\s*(?:AmiraMesh|Avizo)(?:\s+3D)?\s+(ASCII|BINARY(?:-LITTLE-ENDIAN)?)\b")
_MARKER = re.compile(r"\s*@\d+")
_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"|#.*|[{},\n]|[^\s{},"]+')
# As in: Lattice { float[3] Data } @1(HxZip,1234)
_FIELD = re.compile(
    r"^[ \t]*(\w+)\s*\{\s*(\w+)\s*(?:\[(\d+)\])?\s*([^\s{}]*)\s*\}\s*=?\s*@(\d+)"
    r"(?:[ \t]*\(\s*(\w+)\s*,\s*(\d+)\s*\))?",
    re.MULTILINE,
)

Entries = dict[str, list[str]]


class Field(NamedTuple):
    """Values at each point of an `array`. With a `code`, they take `length` bytes."""

    array: str
    kind: str
    components: int
    name: str
    code: str
    length: int


class Header(NamedTuple):
    """`entries` are under names such as ``Parameters/BoundingBox``, and `fields` by their number.

    `start` is the byte of the line that announces the first field's values.
    """

    form: str
    entries: Entries
    fields: dict[int, Field]
    start: int


def form_of(path: Path) -> str:
    """How the values are stored, or a blank if it is no such file."""
    with path.open("rb") as file:
        found = _START.match(file.readline(200).decode("utf-8-sig", "replace"))
    return found[1] if found else ""


def read(path: Path) -> Header:
    if not (form := form_of(path)):
        raise ValueError("it is no Amira image, which starts with '# AmiraMesh' or '# Avizo'")
    lines, start = [], 0
    with path.open("rb") as file:
        for line in sidecars.lines(file):
            if _MARKER.fullmatch(line):
                break
            lines.append(line)
            start = file.tell()
        else:
            raise ValueError("it is truncated or damaged: no data follows its header")
    text = "\n".join(lines) + "\n"
    fields = {
        int(number): Field(array, kind, int(count or 1), name, code, int(length or 0))
        for array, kind, count, name, number, code, length in _FIELD.findall(text)
    }
    return Header(form, _entries(text), fields, start)


def _entries(text: str) -> Entries:
    """Braces nest, and a comma or a line's end closes an entry."""
    entries: Entries = {}
    groups: list[str] = []
    words: list[str] = []
    last = ""
    for token in _TOKEN.findall(text):
        if token == "{":
            groups.append(last)
            words = []
        elif token in ("}", ",", "\n"):
            if words[:1] == ["define"] and not groups:
                entries[" ".join(words[:2])] = words[2:]
            elif words:
                entries["/".join([*groups, words[0]])] = words[1:]
            words = []
            if token == "}":
                del groups[-1:]
        elif not token.startswith("#"):
            words.append(last := token.strip('"'))
    return entries
