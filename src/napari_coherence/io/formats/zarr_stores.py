"""Zarr stores, here or on a server, that never give zeros for a chunk that could not be read."""

import asyncio
import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from imagecodecs import deflate_crc32
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore

from ..._typing import Array, Box
from ..lazy import File, StoredArray, truncated
from ..urls import ZARR_HEADERS, Location, Url
from . import is_zarr

#: Seconds before each further try.
PAUSES = (0.2, 0.5, 1, 2, 4)
_TIMEOUT = 60
_PASSING = 408, 429  # a timeout, and too many requests
# What some servers answer for a file that they lack. A bucket that may not be listed says 403.
_PERHAPS_ABSENT = 400, 403
_WEB_PAGE = re.compile(rb"\s*<(!doctype|html)", re.IGNORECASE)  # and others send one with 200
_BLOSC_HEADER = 16  # bytes, of which the last four are the chunk's length
_NO_CHUNK = 2**64 - 1  # in the index of a shard


def open_node(place: Location) -> Any:
    """The group or array there, or None."""
    if isinstance(place, Path) and not is_zarr(place):
        return None
    try:
        return zarr.open(_store(place), mode="r", use_consolidated=False)
    except (FileNotFoundError, zarr.errors.GroupNotFoundError):
        return None


def lazy(place: Location, nested: bool = False) -> da.Array:
    """The array there. `nested` says how its chunks are named, if nothing else tells."""
    if not isinstance(node := open_node(place), zarr.Array):
        raise ValueError(f"its array {place.name!r} is missing")
    array: Any = node
    store, version = _store(place), array.metadata.zarr_format
    store.header = "zarr.json" if version == 3 else ".zarray"
    store.is_blosc = not array.shards and "Blosc" in type((None, *array.compressors)[-1]).__name__
    store.leading_index = _leading_index(array)
    store.is_nested, store.hides_absence, store.seen = nested, array.store.hides_absence, {}
    array = zarr.open_array(store, mode="r", zarr_format=version)
    if isinstance(place, Url):
        grid = -(-np.array(array.shape) // (array.shards or array.chunks))
        store.likely = [array.metadata.encode_chunk_key(tuple(at)) for at in (0 * grid, grid // 2)]
        identity = place.query, array.metadata.to_dict()
        return _Chunks(place, None, array).to_dask(array.chunks, *identity)
    header = File.at(place / store.header)
    return _Chunks(place, header, array).to_dask(array.chunks, header, File.at(place))


def absence_notes(node: Any) -> list[str]:
    """Whether a chunk that is read as empty may be one that the server keeps back."""
    note = (
        "The server answers 403 for files that it lacks, so any chunk that it denies is read as "
        "an empty one."
    )
    return [note] if node.store.hides_absence else []


def _leading_index(array: Any) -> int:
    """How many chunks a shard lists at its start. An index at the end shows a cut by itself."""
    if not array.shards:
        return 0
    sharding = array.metadata.codecs[0].to_dict()["configuration"]
    count = math.prod(array.shards) // math.prod(array.chunks)
    return count if sharding["index_location"] == "start" else 0


class _Chunks(StoredArray):
    def __init__(self, place: Location, header: File | None, array: Any) -> None:
        super().__init__(place, array.shape, array.dtype)
        self.header, self.array = header, array

    def read(self, box: Box) -> Array:
        try:
            return self.array[box]
        finally:  # Zarr takes a store that is gone for one full of zeros, and it may go meanwhile
            if self.header:
                self.header.unchanged()


def _store(place: Location) -> Any:
    if isinstance(place, Path):
        return _Folder(place, read_only=True)
    options = {}
    if place.is_http:
        import aiohttp

        timeout = aiohttp.ClientTimeout(total=None, sock_connect=_TIMEOUT, sock_read=_TIMEOUT)
        options = {"client_kwargs": {"timeout": timeout, "trust_env": True}}
    address = place.replace("://", f"://{place.login}", 1)
    try:
        store: Any = _Server.from_url(address, options, read_only=True, allowed_exceptions=())
    except ImportError as error:  # fsspec names the package
        raise ValueError(str(error)) from None
    store.url = place
    return store


class _Checks:
    """What both kinds of store add to Zarr's own `get`."""

    header = ""
    is_blosc = is_nested = False
    hides_absence = False  # it answered 403 for a header of the other version of Zarr
    leading_index = 0
    seen: dict[str, int | None] | None = None  # a checksum of each chunk, as it was first read

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        prototype = prototype or default_buffer_prototype()
        content = self._as_before(key, await self._fetch(key, prototype, byte_range), byte_range)
        if key == ".zarray" and content is not None:
            header = json.loads(content.to_bytes())
            if not header.get("dimension_separator"):  # OME-Zarr 0.2 is nested without saying so
                is_nested = await self._has_nested_chunks(len(header["shape"]))
                header["dimension_separator"] = "/" if is_nested else "."
            return prototype.buffer.from_bytes(json.dumps(header).encode())
        return content

    def _as_before(self, key: str, content: Any, byte_range: Any) -> Any:
        """A run reads each chunk several times, and must not mix two versions of the image."""
        if self.seen is not None and key not in ZARR_HEADERS:
            found = None if content is None else deflate_crc32(content.as_numpy_array())
            if self.seen.setdefault(f"{key} {byte_range}", found) != found:
                raise ValueError(f"it has changed since it was opened (chunk {key}); open it again")
        return content

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"seen": self.seen and {}}  # each task of a cluster would carry it

    def _whole(self, key: str, content: Any, byte_range: Any) -> Any:
        """Blosc trusts the length in a chunk's header, and would decode what follows in memory."""
        if content is None or key in ZARR_HEADERS:
            return content
        if not len(content):  # Zarr takes an empty shard for an absent one
            raise ValueError(f"chunk {key} is truncated: it is empty")
        needed = 0
        if isinstance(byte_range, RangeByteRequest):
            needed = byte_range.end - byte_range.start
        elif byte_range is None and self.is_blosc:
            claimed = content[_BLOSC_HEADER - 4 : _BLOSC_HEADER].to_bytes()
            needed = max(int.from_bytes(claimed, "little"), _BLOSC_HEADER)
        elif byte_range is None and self.leading_index:
            needed = _shard_length(content, self.leading_index)
        if len(content) < needed:
            raise truncated(needed, len(content), f"chunk {key}")
        return content

    async def _fetch(self, key: str, prototype: Any, byte_range: Any) -> Any:
        raise NotImplementedError

    async def _has_nested_chunks(self, ndim: int) -> bool:
        raise NotImplementedError


def _shard_length(content: Any, count: int) -> int:
    """By its leading index, which has the offset and the length of `count` chunks."""
    entry = np.dtype(("<u8", 2))
    if len(content) < (size := count * entry.itemsize):
        return size
    index = np.frombuffer(content[:size].to_bytes(), entry)
    return int(index[index[:, 0] != _NO_CHUNK].sum(axis=1).max(initial=size))


class _Folder(_Checks, LocalStore):
    async def _fetch(self, key: str, prototype: Any, byte_range: Any) -> Any:
        return self._whole(key, await LocalStore.get(self, key, prototype, byte_range), byte_range)

    def get_sync(self, key: str, *, prototype: Any = None, byte_range: Any = None) -> Any:
        """Newer releases of Zarr may read chunks this way, and not by `get`."""
        parent: Any = super()
        content = parent.get_sync(key, prototype=prototype, byte_range=byte_range)
        return self._as_before(key, self._whole(key, content, byte_range), byte_range)

    async def _has_nested_chunks(self, ndim: int) -> bool:
        return next((p.is_dir() for p in self.root.iterdir() if p.name[0].isdecimal()), False)


class _DeniedError(ConnectionError):
    """The server answered 403."""


class _Server(_Checks, FsspecStore):
    url: Url
    likely: Sequence[str] = ()  # chunks of which nearly every image has one
    _has_served = False

    def __repr__(self) -> str:
        return str(self.url)  # Zarr's errors would show the password

    async def _has_nested_chunks(self, ndim: int) -> bool:
        for separator in "./":
            if await self._download(separator.join("0" * ndim), is_guess=True) is not None:
                return separator == "/"
        return self.is_nested

    async def _fetch(self, key: str, prototype: Any, byte_range: Any) -> Any:
        if key in ZARR_HEADERS:
            return await self._download(key, prototype, is_guess=True)
        try:
            content = await self._download(key, prototype, byte_range)
        except _DeniedError:
            if not (self.hides_absence and await self._serves_chunks()):
                raise
            content = None
        if content is None and await self._download(self.header, is_guess=True) is None:
            raise ValueError("it is no longer on the server; it was moved or deleted")
        return content

    async def _serves_chunks(self) -> bool:
        """Some servers show the headers to all, and the voxels to few."""
        for key in self.likely:
            if not self._has_served:
                self._has_served = await self._download(key, is_guess=True) is not None
        return self._has_served

    async def _download(
        self, key: str, prototype: Any = None, byte_range: Any = None, is_guess: bool = False
    ) -> Any:
        """None only if the server says that there is no such file, or hints so of a guess."""
        pauses, prototype = list(PAUSES), prototype or default_buffer_prototype()
        content: Any
        while True:
            options = self.fs.storage_options
            try:
                content = await FsspecStore.get(self, key + self.url.query, prototype, byte_range)
                if is_guess and _WEB_PAGE.match(content.to_bytes()):
                    return None
                return self._whole(key, _within(content, byte_range), byte_range)
            except Exception as error:
                status = _status(error)
                if status == 404 or (is_guess and status in _PERHAPS_ABSENT):
                    self.hides_absence |= status == 403 and not self.header
                    return None
                if type(_root(error)).__name__ == "NoCredentialsError" and not options.get("anon"):
                    self.fs = type(self.fs)(**options | {"anon": True})  # the bucket may be public
                elif pauses and (status in _PASSING or not 400 <= status < 500):
                    await asyncio.sleep(pauses.pop(0))
                else:
                    raise self._failure(key, error) from None

    def _failure(self, key: str, error: Exception) -> ConnectionError:
        """The errors of aiohttp quote the whole URL."""
        if (status := _status(error)) == 403:
            return _DeniedError(
                f"{key} failed to download: the server answered 403. Either access is denied, or "
                "the chunk is empty and the server does not say so. If you have access, download "
                "the Zarr and open the copy"
            )
        if status:
            cause = f"the server answered {status}"
        elif self.url.login or self.url.query:
            cause = type(_root(error)).__name__
        else:
            cause = repr(_root(error))
        return ConnectionError(f"{key} failed to download: {cause}")


def _within(content: Any, wanted: Any) -> Any:
    """A simple server sends a whole file where a part was asked for."""
    if isinstance(wanted, RangeByteRequest) and len(content) > wanted.end - wanted.start:
        return content[wanted.start : wanted.end]
    if isinstance(wanted, SuffixByteRequest):
        return content[-wanted.suffix :]
    return content


def _root(error: BaseException) -> BaseException:
    return error if error.__cause__ is None else _root(error.__cause__)


def _status(error: BaseException) -> int:
    """As HTTP numbers it, or 0. fsspec makes any failure to get a size a `FileNotFoundError`."""
    if isinstance(error, FileNotFoundError):
        is_wrapped = type(error.__cause__).__module__.startswith(("aiohttp", "builtins", "asyncio"))
        return _status(error.__cause__) if error.__cause__ and is_wrapped else 404
    return 403 if isinstance(error, PermissionError) else getattr(error, "status", 0) or 0
