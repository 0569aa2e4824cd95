"""BigDataViewer: HDF5 with a data set for each time point, setup and level, and XML beside it.

Setups that differ only in their channel are one image, and all others are series.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._typing import Array
from ...volume import Volume, units
from ..ambiguity import LISTED, Series, choose
from ..layout import assemble, with_notes, with_position
from .bdv_xml import Setup, is_header, parse
from .hdf5_storage import Stored, find, lookup, open_file, stack, text

_VIEW = re.compile(r"/?t(\d{5,})/s(\d\d+)/(\d+)/cells")
_TIME, _SETUP = re.compile(r"t\d{5,}"), re.compile(r"s\d\d+")
_ROUNDING = 0.01  # by which a transform's scale may differ from the voxel size


def holds_image(path: Path) -> bool:
    return is_header(path)


def has_tables(file: h5py.File) -> bool:
    """Whether an HDF5 file is laid out as BigDataViewer's."""
    is_setup = (_SETUP.fullmatch(key) and find(file, f"{key}/resolutions") for key in file)
    return any(is_setup) and any(map(_TIME.fullmatch, file))


def is_view(name: str) -> bool:
    return bool(_VIEW.fullmatch(name))


def read(path: Path, series: Series) -> Volume:
    data_file, setups = parse(path)
    with open_file(data_file, f"its data file {data_file.name!r}") as file:
        return _read(file, setups, series, [path])


def read_data_file(path: Path, series: Series) -> Volume:
    """With the XML that names this file: the one of the same name, or else the only one."""
    own, notes, headers = path.with_suffix(".xml"), [], {}
    for header in filter(Path.is_file, [own, *sorted(set(path.parent.glob("*.xml")) - {own})]):
        try:
            if is_header(header) and (found := parse(header))[0].samefile(path):
                headers[header] = found[1]
        except (OSError, ValueError) as error:
            if header == own:
                notes.append(f"{own.name} is not used: {error}.")
        if own in headers:
            break
    if len(headers) > 1:
        names = ", ".join(header.name for header in headers)
        notes.append(f"Several files describe it, and none is used. Open one of them: {names}.")
        headers = {}
    with open_file(path) as file:
        bare = [Setup(number, {}, {}) for number in sorted(_time_points(file))]
        volume = _read(file, next(iter(headers.values()), bare), series, list(headers))
    return with_notes(volume, *notes)


def _read(file: h5py.File, setups: list[Setup], series: Series, headers: list[Path]) -> Volume:
    if view := _VIEW.fullmatch(str(series)):
        time, number, level = map(int, view.groups())
        channels = [next((s for s in setups if s.number == number), Setup(number, {}, {}))]
        times, levels, notes = [time], [level], []
    else:
        held = _time_points(file)
        images = _images(file, setups, held)
        channels = images[choose([_name(image, setups) for image in images], series)]
        times, notes = _times(channels[0], held), _left_out(channels[0], held)
        levels = _levels(file, channels, times)
    setup, sizes = channels[0], {"t": len(times), "c": len(channels)}
    outer = {a: n for a, n in sizes.items() if n > 1}
    finest, *coarser = (_level(file, channels, times, n, list(outer.values())) for n in levels)
    factors = _factors(file, setup)
    if levels[0] >= len(factors):  # nothing says how coarse this level is
        setup, factors = Setup(setup.number, {}, {}), np.ones((levels[0] + 1, 3))
    factor, is_known = factors[levels[0]], _has_size(setup)
    steps = factors[levels[1:], ::-1] / factor[::-1]
    volume = assemble(
        finest.data,
        "".join(outer) + "zyx",
        spacing=dict(zip("xyz", setup.sides * factor, strict=True)) if is_known else None,
        unit=setup.unit,
        channels=[each.attributes.get("channel") for each in channels],
        levels=[each.data for each in coarser],
        level_transforms=[((step - 1) / 2, step) for step in steps],
        members=[*headers, *(path for each in (finest, *coarser) for path in each.members)],
        notes=[*notes, *finest.notes],
    )
    return _placed(volume, setup, times, factor)


def _view(time: int, setup: Setup, level: int) -> str:
    return f"t{time:05}/s{setup.number:02}/{level}/cells"


def _time_points(file: h5py.File) -> dict[int, list[int]]:
    """For each setup's number, the time points that the HDF5 file has."""
    held = defaultdict(list)
    for time in filter(_TIME.fullmatch, file):
        for setup in filter(_SETUP.fullmatch, lookup(file, time)):
            held[int(setup[1:])].append(int(time[1:]))
    return held


def _times(setup: Setup, held: dict[int, list[int]]) -> list[int]:
    """An XML file may describe only some of the time points."""
    return sorted(t for t in held[setup.number] if t in setup.transforms or not setup.transforms)


def _left_out(setup: Setup, held: dict[int, list[int]]) -> list[str]:
    times = _times(setup, held)
    if lost := sorted(set(setup.transforms) - set(times)):
        listing = ", ".join(map(str, lost[:LISTED])) + (", …" if len(lost) > LISTED else "")
        return [f"These time points have no voxels, and are left out: {listing}."]
    if len(set(np.diff(times))) > 1:
        return ["The numbers of its time points have gaps, which are closed."]
    return []


def _images(file: h5py.File, setups: list[Setup], held: dict[int, list[int]]) -> list[list[Setup]]:
    """The setups of each image, which lie on one grid."""
    images = defaultdict(list)
    for setup in setups:
        if times := _times(setup, held):
            array = find(file, _view(times[0], setup, 0))
            grid = array and (array.shape, array.dtype), _factors(file, setup).tolist(), setup.sides
            places = [_matrix(setup, time).round(6).tolist() for time in times]
            rest = sorted(item for item in setup.attributes.items() if item[0] != "channel")
            kind = rest if "channel" in setup.attributes else setup.number
            images[repr((kind, grid, setup.unit, times, places))].append(setup)
    if not images:
        raise ValueError(f"{Path(file.filename).name!r} holds none of its views")
    return list(images.values())


def _name(image: list[Setup], setups: list[Setup]) -> str:
    """By the attributes that tell it from the others."""
    words = [
        f"{kind} {value}"
        for kind, value in image[0].attributes.items()
        if all(each.attributes[kind] == value for each in image)
        and any(each.attributes.get(kind) != value for each in setups)
    ]
    return ", ".join(words) or f"setup {image[0].number}"


def _factors(file: h5py.File, setup: Setup) -> Array:
    """For each level, its voxel's sides along x, y and z in voxels of the full image."""
    table = find(file, f"s{setup.number:02}/resolutions")
    factors = np.ones((1, 3)) if table is None else table[()].astype(float)
    if factors.shape[1:] != (3,) or not (factors.size and (factors > 0).all()):
        raise ValueError(f"it is damaged: the resolutions of setup {setup.number} are not valid")
    return factors


def _levels(file: h5py.File, channels: list[Setup], times: list[int]) -> list[int]:
    """The finest, and the coarser ones that were written for every view."""
    views = list(itertools.product(times, channels))
    coarser = range(1, len(_factors(file, channels[0])))
    return [0, *(n for n in coarser if all(find(file, _view(t, s, n)) for t, s in views))]


def _level(
    file: h5py.File, channels: list[Setup], times: list[int], level: int, outer: Sequence[int]
) -> Stored:
    stored = stack(file, [_view(time, setup, level) for time in times for setup in channels], outer)
    tables = find(file, f"s{channels[0].number:02}")
    is_signed = tables is not None and text(tables.attrs.get("dataType")) == "int16"
    if stored.data.dtype == np.int16 and not is_signed:  # Java has no unsigned numbers
        return stored._replace(data=stored.data.astype(np.uint16))
    return stored


def _has_size(setup: Setup) -> bool:
    """Writers that know no voxel size give 1 pixel."""
    is_default = set(setup.sides) == {1} and setup.unit.lower() in units.NO_UNIT
    return min(setup.sides, default=0) > 0 and not is_default


def _matrix(setup: Setup, time: int) -> Any:
    return reduce(np.matmul, setup.transforms.get(time, []), np.eye(4))


def _placed(volume: Volume, setup: Setup, times: list[int], factor: Array) -> Volume:
    """With the transform of its first time point, for a level that is `factor` times coarser.

    The XML does not give the unit of its world: some programs take the voxel size's, and others
    the finest side. The transform that acts first is the calibration, and so tells which.
    """
    matrix = _matrix(setup, times[0])
    if not all(np.allclose(_matrix(setup, time), matrix) for time in times):
        note = "Its transform changes with time; all time points are placed as the first one."
        volume = with_notes(volume, note)
    if np.allclose(matrix, np.eye(4)):
        return volume
    if volume.calibrated:
        scales = np.linalg.norm(setup.transforms[times[0]][-1][:3, :3], axis=0) / setup.sides
        if not np.ptp(scales) < _ROUNDING * scales.min():
            note = "Its transform does not fit its voxel size, and is not applied."
            return with_notes(volume, note)
        in_unit = volume.spacing[-1] / (setup.sides[0] * factor[0])
        matrix = matrix * in_unit / scales[0]
    corner = matrix[:3] @ [*(factor - 1) / 2, 1]
    placed = with_position(volume, matrix[:3, :3] * factor, corner, volume.unit)
    if np.allclose(placed.spacing, volume.spacing, rtol=_ROUNDING, atol=0):
        return replace(placed, assumed=volume.assumed)
    sides = ", ".join(f"{side:.4g}" for side in placed.spacing)
    return with_notes(placed, f"Its transform scales the voxel's sides (z, y, x) to {sides}.")
