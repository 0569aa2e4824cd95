"""Where the voxels of an HDF5 data set are, which may be in other files.

HDF5 gives the fill value, and no error, for a virtual data set's source that it cannot find and
for the bytes beyond the end of a raw data file. So these are looked for here.
"""

import math
import os
import posixpath
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import h5py
import numpy as np

from ..._typing import Array, Box
from ..lazy import File, Planes, contiguous_chunks, truncated

_CHUNK_BYTES = 2**21
_HDF4_SIGNATURE = b"\x0e\x03\x13\x01"
_MOST_LINKS = 16  # in a row, as in HDF5 itself
_MOST_OPEN = 16  # files in one read; macOS allows all threads together 256


class Stored(NamedTuple):
    """`members` are the files that hold `data`."""

    data: da.Array
    members: list[Path]
    notes: list[str]


class _Source(NamedTuple):
    """A file with voxels for the `rows` along a data set's first axis."""

    file: File
    rows: range
    is_raw: bool = False


class _DataSet(NamedTuple):
    """Where an array is. It can be pickled."""

    file: File
    name: str
    sources: tuple[_Source, ...]
    raw_folder: Path | None

    def read(self, box: Box) -> Array:
        start, stop = box[0].start, box[0].stop
        used = self._used(box[0])
        halves = slice(start, (start + stop) // 2), slice((start + stop) // 2, stop)
        if len(used) > _MOST_OPEN and all(len(self._used(half)) < len(used) for half in halves):
            return np.concatenate([self.read((half, *box[1:])) for half in halves])
        _check_unchanged(used)
        with open_file(self.file.unchanged()) as file, ExitStack() as held:
            for path in {each.file.path for each in used if not each.is_raw}:
                held.enter_context(closing(_open_source(path, file)))
            access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
            if self.raw_folder:
                access.set_efile_prefix(os.fsencode(self.raw_folder))
            block = h5py.Dataset(h5py.h5d.open(file.id, self.name.encode(), access))[box]
        _check_unchanged(used)
        return block

    def _used(self, rows: slice) -> list[_Source]:
        return [s for s in self.sources if s.rows.start < rows.stop and rows.start < s.rows.stop]


def is_hdf4(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_HDF4_SIGNATURE)) == _HDF4_SIGNATURE


def open_file(path: Path, name: str = "it") -> h5py.File:
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401 (importing it registers its filters)
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if re.search(r"\block", str(error)):
            return h5py.File(path, "r", locking=False)  # as on many clusters' file systems
        if is_hdf4(path):
            raise ValueError(
                f"{name} is HDF4, an older format than HDF5 that is not read; "
                "convert it with the HDF Group's h4toh5"
            ) from None
        raise ValueError(f"{name} is truncated, damaged or not HDF5: {error}") from error


def text(value: Any) -> str:
    """An attribute's text, which may be bytes, or an array of characters as in Imaris."""
    parts = np.ravel(value if value is not None else "").tolist()
    content = b"".join(p if isinstance(p, bytes) else str(p).encode() for p in parts)
    try:
        return content.decode().strip()
    except UnicodeDecodeError:
        return content.decode("latin-1").strip()


def find(group: h5py.Group, name: str) -> Any:
    """``group[name]``, or None."""
    with suppress(RuntimeError):  # links in a circle
        return group.get(name)
    return None


def lookup(group: h5py.Group, name: str) -> Any:
    """``group[name]``, with an error that says what is missing."""
    if (node := find(group, name)) is None:
        raise ValueError(what_is_missing(group, name))
    return node


def what_is_missing(group: h5py.Group, name: str) -> str:
    """Why `name` cannot be opened. Its links are followed as far as they lead."""
    for _ in range(_MOST_LINKS):
        parent, key = posixpath.split(name.rstrip("/"))
        if (holder := find(group, parent or ".")) is None:
            name = parent
            continue
        group, name = holder, key
        link = group.get(key, getlink=True) if isinstance(group, h5py.Group) else None
        if isinstance(link, h5py.ExternalLink):
            return f"its data file {link.filename!r} is missing, damaged or without {link.path!r}"
        if not isinstance(link, h5py.SoftLink):
            break
        name = link.path
    return f"{posixpath.join(group.name, name)!r} is missing from {_path_of(group).name!r}"


def stack(
    file: h5py.File, names: Sequence[str], outer: Sequence[int] = (), shape: Sequence[int] = ()
) -> Stored:
    """Like data sets as one array, with the axes `outer` in front. `shape` cuts off padding."""
    opened, first = File.at(_path_of(file)), lookup(file, names[0])
    parts = []
    notes: list[str] = []
    for name in names:
        array = lookup(file, name)
        if shape and np.less(array.shape, shape).any():
            raise ValueError(f"it is damaged: it claims the shape {shape}, and holds {array.shape}")
        if array.dtype != first.dtype or (not shape and array.shape != first.shape):
            raise ValueError(f"its data sets {names[0]!r} and {name!r} differ in shape or type")
        folder = _raw_folder(array)
        sources = dict.fromkeys(s for s in _sources(array, folder, notes) if s.file != opened)
        parts.append(_DataSet(opened, name, tuple(sources), folder))
    shape = shape or first.shape
    planes = Planes(opened.path, parts, outer, shape, first.dtype)
    data = planes.to_dask((1,) * len(outer) + _chunks(first, shape), parts)
    members = dict.fromkeys(source.file.path for part in parts for source in part.sources)
    return Stored(data, [opened.path, *members], list(dict.fromkeys(notes)))


def _sources(
    array: h5py.Dataset, raw_folder: Path | None, notes: list[str], depth: int = 0
) -> Iterator[_Source]:
    """The files of a data set, which is refused unless they hold all that it claims."""
    if depth > _MOST_LINKS:
        raise ValueError("it is damaged: a virtual data set is its own source")
    _check_filters(array)
    every_row = range(array.shape[0] if array.shape else 1)
    yield _Source(File.at(_path_of(array)), every_row)
    for raw in _raw_files(array, raw_folder or Path.cwd()):
        yield _Source(raw, every_row, is_raw=True)
    if not array.is_virtual:
        return
    filled = 0
    for target, file_name, name, selection in _mappings(array, notes):
        rows = every_row
        if not _is_open(target):
            first, last = target.get_select_bounds()
            rows = range(first[0], last[0] + 1)
        path = _path_of(array) if file_name == "." else _source_path(array, file_name)
        yield _Source(File.at(path), rows)
        with open_file(path, f"its data file {file_name!r}") as file:
            source = lookup(file, name)
            if not (isinstance(source, h5py.Dataset) and _fills(source, selection, target)):
                raise ValueError(f"{name!r} in its data file {path.name!r} is incomplete")
            filled += source.size if _is_open(selection) else selection.get_select_npoints()
            # HDF5 does not hand the folder of raw files down to a source.
            yield from (s._replace(rows=rows) for s in _sources(source, None, notes, depth + 1))
    if filled < array.size:
        notes.append(
            f"{100 - 100 * filled / array.size:.3g}% of the virtual data set {array.name} "
            f"has no source, and reads as {array.fillvalue}."
        )


def _raw_files(array: h5py.Dataset, folder: Path) -> Iterator[File]:
    left = array.nbytes
    for name, offset, size in array.external or ():
        if not (used := min(size, left)):
            continue
        if not (folder / name).is_file():
            raise ValueError(f"its data file {str(folder / name)!r} is missing")
        file = File.at(folder / name)
        if file.size < offset + used:
            raise truncated(offset + used, file.size, f"its data file {name!r}")
        left -= used
        yield file


def _mappings(array: h5py.Dataset, notes: list[str]) -> Iterator[tuple[Any, str, str, Any]]:
    """As `virtual_sources`, but ``%b`` in a name stands for the number of each block."""
    for target, file_name, name, selection in array.virtual_sources():
        count = 1
        if "%b" in f"{file_name} {name}".replace("%%", ""):
            start, stride, counts, _ = target.get_regular_hyperslab()
            axis = counts.index(h5py.h5s.UNLIMITED)
            count = max(1, len(range(start[axis], array.shape[axis], stride[axis])))
            notes.append(
                f"The virtual data set {array.name} ends before the first of its numbered "
                f"sources that is missing, which is number {count}."
            )
        for number in range(count):
            yield target, _numbered(file_name, number), _numbered(name, number), selection


def _path_of(node: Any) -> Path:
    return Path(node.file.filename).absolute()


def _raw_folder(array: h5py.Dataset) -> Path | None:
    """Where its raw files are: beside its own, or in the working folder, where HDF5 would look."""
    if not array.external:
        return None
    folders = _path_of(array).parent, Path.cwd()
    return next((f for f in folders if (f / array.external[0][0]).is_file()), folders[0])


def _source_path(array: h5py.Dataset, name: str) -> Path:
    """The file that HDF5 will take. It looks nearby for one whose absolute path is out of date."""
    path, given = _path_of(array), Path(name)
    nearby = given.name if given.is_absolute() else given
    for place in path.parent / given, path.parent / nearby, path.resolve().parent / nearby:
        if place.is_file():
            return place
    raise ValueError(f"its data file {name!r} is missing")


def _numbered(pattern: str, number: int) -> str:
    return "%".join(part.replace("%b", str(number)) for part in pattern.split("%%"))


def _is_open(selection: Any) -> bool:
    """Whether it takes as much as there is."""
    if selection.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return True
    is_regular = selection.is_regular_hyperslab()
    return is_regular and any(h5py.h5s.UNLIMITED in n for n in selection.get_regular_hyperslab())


def _fills(source: h5py.Dataset, selection: Any, target: Any) -> bool:
    """Whether `source` has all the voxels that are mapped from it."""
    if _is_open(selection):
        return _is_open(target) or source.size >= target.get_select_npoints()
    last = selection.get_select_bounds()[1]
    return len(last) == source.ndim and bool(np.less(last, source.shape).all())


def _check_unchanged(sources: list[_Source]) -> None:
    for file, _, _ in sources:
        if not (file.path.is_file() and File.at(file.path) == file):
            raise ValueError(
                f"its data file {file.path.name!r} has changed or gone since it was opened"
            )


def _open_source(path: Path, file: h5py.File) -> Any:
    """With the settings of `file`, as HDF5 will. It may take a source that fails as absent."""
    try:
        return h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDONLY, file.id.get_access_plist())
    except OSError as error:
        raise ValueError(f"its data file {path.name!r} cannot be opened: {error}") from error


def _check_filters(array: h5py.Dataset) -> None:
    settings = array.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise ValueError(f"its compression {text(name) or code} needs: pip install hdf5plugin")


def _chunks(array: h5py.Dataset, shape: Sequence[int]) -> tuple[int, ...]:
    """The file's own, several together if they are small."""
    if not array.chunks:
        return contiguous_chunks(shape, array.dtype.itemsize)
    sides = np.minimum(array.chunks, shape).tolist()
    for axis in reversed(range(len(shape))):
        times = max(1, _CHUNK_BYTES // array.dtype.itemsize // math.prod(sides))
        sides[axis] = min(shape[axis], sides[axis] * times)
    return tuple(sides)
