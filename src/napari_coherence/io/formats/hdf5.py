"""HDF5 and NeXus. A series is a data set."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from ...volume.model import AXES, Volume
from ..ambiguity import GIVE_SERIES, Series, choose
from ..layout import assemble, with_notes
from . import bdv
from .hdf5_calibration import calibrated, described_axes
from .hdf5_storage import find, is_hdf4, open_file, stack, text, what_is_missing


def holds_image(path: Path) -> bool:
    try:
        with open_file(path) as file:
            return any(
                _is_image(node) or (node is None and _may_be_signal(file, name))
                for name, node in _leaves(file, "", set())
            )
    except ValueError:
        return not is_hdf4(path)  # or else it is damaged


def read(path: Path, series: Series) -> Volume:
    with open_file(path) as file:
        notes: list[str] = []
        if isinstance(series, str) and series and _is_image(find(file, series)):
            name = series.strip("/")
        elif bdv.has_tables(file):
            return bdv.read_data_file(path, series)
        else:
            name, notes = _select(file, series)
        if bdv.is_view(name):
            return with_notes(bdv.read_data_file(path, name), *notes)
        stored = stack(file, [name])
        group, _, field = name.rpartition("/")
        array, owner = file[name], file[group or "/"]
        volume = assemble(
            calibrated(stored.data, array, owner, field),
            members=stored.members,
            **described_axes(array, owner, field),
        )
    return with_notes(volume, *stored.notes, *notes)


def _select(file: h5py.File, series: Series) -> tuple[str, list[str]]:
    leaves = [
        (name, node) for name, node in _leaves(file, "", set()) if _is_image(node) or not node
    ]
    links = [name for name, node in leaves if node]
    broken = [name for name, node in leaves if not node]
    signals = [name for name in links if _is_signal(file, name)]
    # A data set is often linked from several places, of which NXdata describes it.
    unique = {file[name]: name for name in [*reversed(links), *reversed(signals)]}
    names = [name for name in links if name in unique.values()]
    signals = [name for name in signals if name in names]
    default = [name for name in signals if name.rpartition("/")[0] == _default(file)]
    for name in broken:
        is_wanted = series is None and not default and _may_be_signal(file, name)
        if is_wanted or not names or f"{series}/".lstrip("/").startswith(f"{name}/"):
            raise ValueError(what_is_missing(file, name))
    if not names:
        raise ValueError("it holds no data set of 2 to 5 axes")
    default = default or signals
    if series is None and len(names) > len(default) == 1:
        note = f"Of its {len(names)} images, the signal {default[0]} is read. Choose {GIVE_SERIES}."
        return default[0], [note]
    chosen = names[choose(names, series)]
    if broken and chosen not in signals:
        cause = what_is_missing(file, broken[0])
        return chosen, [f"{chosen} is read, but {broken[0]} may be an image too: {cause}."]
    return chosen, []


def _leaves(group: h5py.Group, start: str, above: set[Any]) -> Iterator[tuple[str, Any]]:
    """All that is no group, with None for a broken link. Links are followed, but not in circles."""
    for key in group:
        node = find(group, key)
        if not isinstance(node, h5py.Group):
            yield start + key, node
        elif node not in above:
            above.add(node)
            yield from _leaves(node, f"{start}{key}/", above)


def _is_image(node: Any) -> bool:
    is_array = isinstance(node, h5py.Dataset) and node.dtype.kind in "biuf"
    return is_array and 2 <= len(node.shape or ()) <= len(AXES)


def _is_signal(file: h5py.File, name: str) -> bool:
    group, _, field = name.rpartition("/")
    is_marked = text(file[name].attrs.get("signal")) == "1"  # before 2014
    return is_marked or text(file[group or "/"].attrs.get("signal")) == field


def _may_be_signal(file: h5py.File, name: str) -> bool:
    """Whether a broken link stands where NeXus has its signal, or on the way there."""
    parent, _, field = name.rpartition("/")
    group = file[parent or "/"]
    if signal := text(group.attrs.get("signal")):
        return signal == field
    if text(group.attrs.get("NX_class")) == "NXdata":  # before 2014 the mark is on the lost target
        return not any(node and "signal" in node.attrs for node in (find(group, k) for k in group))
    return f"{_default(file)}/".startswith(f"{name}/")


def _default(file: h5py.File) -> str:
    """The group that a NeXus file asks to have shown."""
    name = ""
    for _ in range(8):
        node = find(file, name or "/")
        if node is None or not (step := text(node.attrs.get("default"))):
            break
        name = step if step.startswith("/") else f"{name}/{step}"
    return name.strip("/")
