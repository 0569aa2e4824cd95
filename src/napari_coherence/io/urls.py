"""An address on a server, where a path may stand."""

import re
from pathlib import Path, PurePosixPath
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

from .._typing import PathLike

_SCHEME = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+://")


class Url(str):
    """It has the parts of a `Path` that need no file system."""

    @property
    def name(self) -> str:
        return PurePosixPath(unquote(urlsplit(self).path)).name or urlsplit(self).hostname or ""

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    def __truediv__(self, name: str) -> "Url":
        return self if name == "." else Url(f"{self}/{name}")


Location = Path | Url


def locate(path: PathLike) -> Location:
    """A `Path` would make one slash of a URL's two."""
    if not isinstance(path, str) or not _SCHEME.match(path):
        return Path(path).expanduser()
    if (parts := urlsplit(path)).scheme == "file":
        return Path(url2pathname(parts.path))
    return Url(path.rstrip("/"))
