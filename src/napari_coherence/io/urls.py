"""An address on a server, where a path may stand."""

import re
from pathlib import Path, PurePosixPath
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

from .._typing import PathLike

#: The files that describe a Zarr group or array.
ZARR_HEADERS = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
_SCHEME = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+://")


class Url(str):
    """It has the parts of a `Path` that need no file system.

    What may be secret is kept beside its text, so that no message, name or table shows it:
    the `login`, as in ``user:password@``, and the `query`, as in ``?token=1``.
    """

    login: str
    query: str

    def __new__(cls, text: str, login: str = "", query: str = "") -> "Url":
        url = super().__new__(cls, text)
        url.login, url.query = login, query
        return url

    @property
    def name(self) -> str:
        return PurePosixPath(unquote(urlsplit(self).path)).name or urlsplit(self).hostname or ""

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def is_http(self) -> bool:
        return urlsplit(self).scheme in ("http", "https")

    def __truediv__(self, name: str) -> "Url":
        return self if name == "." else Url(f"{self}/{name}", self.login, self.query)


Location = Path | Url


def locate(path: PathLike) -> Location:
    """A `Path` would make one slash of a URL's two. The URL of a Zarr's header means that Zarr."""
    if isinstance(path, Url):
        return path
    if not isinstance(path, str) or not _SCHEME.match(path):
        return Path(path).expanduser()
    if (parts := urlsplit(path)).scheme == "file":
        return Path(url2pathname(parts.path))
    login = query = ""
    if Url(path).is_http:  # in a bucket, "?" and "@" are parts of names
        user, at, host = parts.netloc.rpartition("@")
        login, query = user + at, parts.query and f"?{parts.query}"
        path = f"{parts.scheme}://{host}{parts.path}"
    folder, _, name = path.rpartition("/")
    return Url((folder if name in ZARR_HEADERS else path).rstrip("/"), login, query)
