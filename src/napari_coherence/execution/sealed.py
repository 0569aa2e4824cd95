"""JSON with a checksum, for what an unfinished run must be able to trust later."""

import json
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._atomic import write_text


def dumps(content: Any) -> str:
    """One line of JSON."""
    return json.dumps({"crc32": _checksum(content), "content": content})


def loads(text: bytes) -> Any:
    """The content, or None if it is damaged. Format version 1 had plain JSON, which is taken."""
    with suppress(ValueError):
        found = json.loads(text.decode())
        if not (isinstance(found, dict) and found.keys() & {"crc32", "content"}):
            return found
        if found.get("crc32") == _checksum(found.get("content")):
            return found["content"]
    return None


def write(path: Path, content: Any) -> None:
    write_text(path, dumps(content))


def read(path: Path) -> Any:
    """The content, or None if the file is missing or damaged."""
    try:
        return loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None


def _checksum(content: Any) -> int:
    return zlib.crc32(json.dumps(content).encode())
