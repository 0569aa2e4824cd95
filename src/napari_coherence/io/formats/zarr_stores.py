"""Zarr stores, here or on a server, that never give zeros for a chunk that could not be read."""

import asyncio
import json
from pathlib import Path
from typing import Any

import dask.array as da
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore

from ..._typing import Array, Box
from ..lazy import File, StoredArray, truncated
from ..urls import Location, Url
from . import is_zarr

#: Seconds before each further try.
PAUSES = (0.2, 0.5, 1, 2, 4)
_TIMEOUT = 60
_HEADERS = ("zarr.json", ".zarray", ".zgroup", ".zattrs")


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
    if not isinstance(array := open_node(place), zarr.Array):
        raise ValueError(f"its array {place.name!r} is missing")
    store, version = _store(place), array.metadata.zarr_format
    store.is_blosc = not array.shards and "Blosc" in type((None, *array.compressors)[-1]).__name__
    store.is_nested = nested
    array = zarr.open_array(store, mode="r", zarr_format=version)
    if isinstance(place, Url):
        return _Chunks(place, None, array).to_dask(array.chunks, array.metadata.to_dict())
    header = File.at(place / ("zarr.json" if version == 3 else ".zarray"))
    return _Chunks(place, header, array).to_dask(array.chunks, header, File.at(place))


class _Chunks(StoredArray):
    def __init__(self, place: Location, header: File | None, array: Any) -> None:
        super().__init__(place, array.shape, array.dtype)
        self.header, self.array = header, array

    def read(self, box: Box) -> Array:
        if self.header:
            self.header.unchanged()  # Zarr would take a store that is gone for one full of zeros
        return self.array[box]


def _store(place: Location) -> Any:
    if isinstance(place, Path):
        return _Folder(place, read_only=True)
    options = {}
    if place.lower().startswith("http"):
        import aiohttp

        timeout = aiohttp.ClientTimeout(total=None, sock_connect=_TIMEOUT, sock_read=_TIMEOUT)
        options = {"client_kwargs": {"timeout": timeout, "trust_env": True}}
    return _Server.from_url(str(place), options, read_only=True, allowed_exceptions=())


class _Checks:
    """What both kinds of store add to Zarr's own `get`."""

    is_blosc = is_nested = False

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        prototype = prototype or default_buffer_prototype()
        content = await super().get(key, prototype, byte_range)  # type: ignore[misc]
        if content is None:
            return None
        if key == ".zarray":
            header = json.loads(content.to_bytes())
            if not header.get("dimension_separator"):  # OME-Zarr 0.2 is nested without saying so
                is_nested = await self._has_nested_chunks(len(header["shape"]))
                header["dimension_separator"] = "/" if is_nested else "."
            return prototype.buffer.from_bytes(json.dumps(header).encode())
        # Blosc trusts the length in a chunk's header, and would decode whatever follows in memory.
        if self.is_blosc and byte_range is None and key[0] in "c0123456789":
            claimed = max(int.from_bytes(content[12:16].to_bytes(), "little"), 16)
            if len(content) < claimed:
                raise truncated(claimed, len(content), f"chunk {key}")
        return content

    async def _has_nested_chunks(self, ndim: int) -> bool:
        raise NotImplementedError


class _Folder(_Checks, LocalStore):
    async def _has_nested_chunks(self, ndim: int) -> bool:
        return next((p.is_dir() for p in self.root.iterdir() if p.name[0].isdecimal()), False)


class _Server(_Checks, FsspecStore):
    async def _has_nested_chunks(self, ndim: int) -> bool:
        for separator in "./":
            if await self.get(separator.join("0" * ndim), is_guess=True) is not None:
                return separator == "/"
        return self.is_nested

    async def get(
        self, key: str, prototype: Any = None, byte_range: Any = None, is_guess: bool = False
    ) -> Any:
        """None only if the server says that there is no such file."""
        pauses = list(PAUSES)
        while True:
            try:
                return _within(await super().get(key, prototype, byte_range), byte_range)
            except Exception as error:
                status = _status(error)
                # A bucket that may not be listed answers 403 for a file that it does not have.
                if status == 404 or (status == 403 and (is_guess or key.endswith(_HEADERS))):
                    return None
                if not pauses or (400 <= status < 500 and status not in (408, 429)):
                    cause = f"the server answered {status}" if status else repr(_root(error))
                    raise ConnectionError(f"{key} failed to download: {cause}") from error
                await asyncio.sleep(pauses.pop(0))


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
