"""HDF5 and NeXus. A series is a data set."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from ..._typing import Array, Box
from ...volume.model import AXES, Volume
from ..ambiguity import GIVE_SERIES, Series, choose
from ..layout import assemble, with_notes
from ..lazy import File, Planes, contiguous_chunks
from .hdf5_calibration import calibrated, described_axes, text

_CHUNK_BYTES = 2**21
_BIG_DATA_VIEWER = re.compile(r"/t\d{5}/s\d\d+/\d+/cells")


class DataSet(NamedTuple):
    """Where an array is. It can be pickled."""

    file: File
    name: str

    def read(self, box: Box) -> Array:
        with open_file(self.file.unchanged()) as file:
            return checked(file[self.name])[box]


def open_file(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if "lock" not in str(error):
            raise ValueError(f"it is truncated, damaged or not HDF5: {error}") from error
        return h5py.File(path, "r", locking=False)  # as on many clusters' file systems


def checked(array: h5py.Dataset) -> h5py.Dataset:
    """The data set, if its compression can be undone."""
    settings = array.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import hdf5plugin  # noqa: F401 (importing it registers its filters)
        if not h5py.h5z.filter_avail(code):
            raise ValueError(f"its compression {text(name) or code} needs: pip install hdf5plugin")
    return array


def chunks_of(array: h5py.Dataset, shape: Sequence[int]) -> tuple[int, ...]:
    """The file's own, several together if they are small."""
    if not array.chunks:
        return contiguous_chunks(shape, array.dtype.itemsize)
    sides = np.minimum(array.chunks, shape)
    for axis in reversed(range(len(shape))):
        times = max(1, _CHUNK_BYTES // array.dtype.itemsize // int(np.prod(sides)))
        sides[axis] = min(shape[axis], sides[axis] * times)
    return tuple(sides.tolist())


def holds_image(path: Path) -> bool:
    try:
        with open_file(path) as file:
            return any(_images(file, "", set()))
    except ValueError:
        return True  # it is damaged


def read(path: Path, series: Series) -> Volume:
    with open_file(path) as file:
        name, notes = _select(file, series)
        array = checked(file[name])
        _check_sources(array)
        source = Planes(path, [DataSet(File.at(path), name)], (), array.shape, array.dtype)
        data = source.to_dask(chunks_of(array, array.shape), source.planes)
        if _BIG_DATA_VIEWER.fullmatch(f"/{name}") and data.dtype == np.int16:
            data = data.astype(np.uint16)  # which it stores as signed
        group, _, field = name.rpartition("/")
        owner = file[group or "/"]
        volume = assemble(
            calibrated(data, array, owner, field), **described_axes(array, owner, field)
        )
    return with_notes(volume, *notes)


def _select(file: h5py.File, series: Series) -> tuple[str, list[str]]:
    if isinstance(series, str) and series and _is_image(file.get(series)):
        return series.strip("/"), []
    links = list(_images(file, "", set()))
    signals = [name for name in links if _is_signal(file, name)]
    # A data set is often linked from several places, of which NXdata describes it.
    unique = {file[name]: name for name in [*reversed(links), *reversed(signals)]}
    names = [name for name in links if name in unique.values()]
    if not names:
        raise ValueError(
            "it holds no data set of 2 to 5 axes, or the files it links to are missing"
        )
    signals = [name for name in signals if name in names]
    default = [name for name in signals if name.rpartition("/")[0] == _default(file)] or signals
    if series is None and len(names) > len(default) == 1:
        note = f"Of its {len(names)} images, the signal {default[0]} is read. Choose {GIVE_SERIES}."
        return default[0], [note]
    return names[choose(names, series)], []


def _images(group: h5py.Group, start: str, above: set[Any]) -> Iterator[str]:
    """Links are followed, but not in circles."""
    for key in group:
        node = group.get(key)
        if _is_image(node):
            yield start + key
        elif isinstance(node, h5py.Group) and node not in above:
            above.add(node)
            yield from _images(node, f"{start}{key}/", above)


def _is_image(node: Any) -> bool:
    is_array = isinstance(node, h5py.Dataset) and node.dtype.kind in "biuf"
    return is_array and 2 <= len(node.shape or ()) <= len(AXES)


def _is_signal(file: h5py.File, name: str) -> bool:
    group, _, field = name.rpartition("/")
    is_marked = text(file[name].attrs.get("signal")) == "1"  # before 2014
    return is_marked or text(file[group or "/"].attrs.get("signal")) == field


def _default(file: h5py.File) -> str:
    """The group that a NeXus file asks to have shown."""
    name = ""
    for _ in range(8):
        node = file.get(name or "/")
        if node is None or not (step := text(node.attrs.get("default"))):
            break
        name = step if step.startswith("/") else f"{name}/{step}"
    return name.strip("/")


def _check_sources(array: h5py.Dataset) -> None:
    """HDF5 reads the parts of a virtual data set whose files are gone as zeros."""
    folder = Path(array.file.filename).parent
    for source in array.virtual_sources() if array.is_virtual else ():
        places = folder / source.file_name, folder / Path(source.file_name).name
        if source.file_name != "." and not any(place.is_file() for place in places):
            raise ValueError(f"its data file {source.file_name!r} is missing")
