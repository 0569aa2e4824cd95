"""A folder with one TIFF, PNG or JPEG a slice."""

import math
import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from natsort import natsorted, ns

from ..._typing import Array, Box
from ...volume import Volume
from .. import sidecars
from ..ambiguity import Series, choose
from ..layout import assemble, with_notes
from ..lazy import File, Plane, Planes
from . import files_in, match, picture, tiff, tiff_sem, tiff_sets
from .tiff_calibration import ValueScale, calibration, value_notes, value_scale

_NUMBER = re.compile(r"\d+")
_SAME_SIZE = 0.01  # focusing changes the pixels of a stack a little


class _Picture(NamedTuple):
    file: File
    form: str
    indices: bool

    def read(self, box: Box) -> Array:
        pixels = picture.decode(self.file.unchanged(), self.indices)
        _check_form(self.file.path, _form(pixels), self.form)
        return pixels[box]


class _Calibrated(NamedTuple):
    """Each slice may have its own calibration of the values."""

    page: tiff.Page
    scale: ValueScale
    sem: tiff_sem.SemHeader | None

    def read(self, box: Box) -> Array:
        return self.scale(self.page.read(box))


def read(path: Path, series: Series) -> Volume:
    images = [file for file in files_in(path) if match(file)[0] in ("tiff", "picture")]
    images = natsorted(images, key=lambda file: file.name, alg=ns.IGNORECASE)
    if sets := tiff_sets.in_folder([file for file in images if match(file)[0] == "tiff"]):
        found = [(file, *each) for file in sets for each in enumerate(tiff.names(file))]
        names = [f"{file.name}: {name}" if len(sets) > 1 else name for file, _, name in found]
        file, number, _ = found[choose(names, series, "the folder")]
        return tiff.read(file, number)
    files, notes = _select(path, images, series)
    skyscan, sem = _skyscan_sides(files[0]), None
    first: Any
    fields: dict[str, Any]
    planes: list[Plane]
    if match(files[0])[0] == "tiff":
        pages = [_page(files[0])]
        with tifffile.TiffFile(files[0]) as opened:
            first = opened.pages.first
            fields = calibration(opened, 0, first) | {"channels": (), "time_step": None}
            fields["notes"] += value_notes(opened, first)
            sem = tiff_sem.header(opened, first)
        axes = first.axes.lower().replace("s", "c")
        pages += [_page(file, _form(first)) for file in files[1:]]
        samples = [scale(np.zeros(1, first.dtype)) for scale in {page.scale for page in pages}]
        planes, dtype = [*pages], np.result_type(*samples)
        notes += _magnification_notes(pages)
    else:
        indices = bool(skyscan)  # its palette is only how the scanner's program showed the values
        first = picture.decode(files[0], indices)
        axes, dtype, fields = "yxc"[: first.ndim], first.dtype, picture.calibration(files[0])
        for file in files:
            _check_form(file, str(picture.size(file)), str(first.shape[:2]))
        planes = [_Picture(File.at(file), _form(first), indices) for file in files]
    if skyscan:
        fields |= {"spacing": skyscan, "unit": "micrometer", "origin": None, "notes": []}
    data = Planes(path, planes, [len(planes)], first.shape, dtype).by_plane(planes)
    rgb = "c" in axes and first.shape[axes.index("c")] in (3, 4)
    volume = tiff_sem.without_bar(assemble(data, "z" + axes, rgb=rgb, **fields), sem)
    return with_notes(volume, *notes, *_numbering_notes(files))


def _skyscan_sides(first: Path) -> dict[str, float]:
    """The voxel size in µm, from the log that the reconstruction leaves beside its slices."""
    logs = [file for file in files_in(first.parent) if file.suffix.lower() == ".log"]
    own = [log for log in logs if first.name.lower().startswith(log.stem.lower())]
    for log in sorted(own, key=lambda log: -len(log.name)) or logs[: len(logs) == 1]:
        with log.open("rb") as file, suppress(KeyError, ValueError):
            pairs = (line.replace(",", ".").partition("=") for line in sidecars.lines(file))
            entries = {key.strip(): value for key, _, value in pairs}
            side = float(entries["Pixel Size (um)"])
            return {
                "z": side * float(entries.get("Section to Section Step", 1)),
                "y": side,
                "x": side,
            }
    return {}


def _select(folder: Path, images: list[Path], series: Series) -> tuple[list[Path], list[str]]:
    """The files of one stack. Names that differ only in numbers are a stack."""
    stacks = defaultdict(list)
    for file in images:
        stacks[_NUMBER.sub("#", file.name.lower())].append(file)
    names = [name for name, files in stacks.items() if len(files) > 1]
    if not names:
        choose([folder.name], series)
        unnumbered = "The files are not numbered; they are stacked in the order of their names."
        return images, [unnumbered] if len(images) > 1 else []
    name = names[choose(names, series, "the folder")]
    others = [files[0].name for files in stacks.values() if len(files) == 1]
    listed = ", ".join(others if len(others) < 6 else [*others[:5], "…"])
    return stacks[name], [f"The slices are {name}; left out: {listed}"] if others else []


def _numbering_notes(files: list[Path]) -> list[str]:
    numbers = [tuple(map(int, _NUMBER.findall(file.name))) for file in files]
    varying = [column for column in zip(*numbers, strict=False) if len(set(column)) > 1]
    if any(len(set(column)) < len(files) for column in varying) and len(varying) > 1:
        return [
            "Several numbers vary in the file names, but all files are stacked along z. "
            "If some are channels or time points, give each its own folder."
        ]
    steps = np.diff(varying[0]) if len(varying) == 1 else np.ones(1)
    if steps.max() > steps.min():
        gap = int(steps.argmax())
        return [
            f"The numbering jumps from {files[gap].name} to {files[gap + 1].name}; "
            "slices may be missing."
        ]
    return []


def _magnification_notes(pages: list[_Calibrated]) -> list[str]:
    """A folder of SEM pictures may be no stack at all."""
    widths = [
        (each.page.file.path.name, each.sem.sides["x"])
        for each in pages
        if each.sem and "x" in each.sem.sides
    ]
    for name, width in widths:
        if not math.isclose(width, widths[0][1], rel_tol=_SAME_SIZE):
            return [
                f"The pixels of {name} are {width:.4g} µm wide, and those of {widths[0][0]} "
                f"{widths[0][1]:.4g} µm. All slices are given the size of the first."
            ]
    return []


def _page(path: Path, form: str = "") -> _Calibrated:
    try:
        with tifffile.TiffFile(path) as file:
            count, first = len(file.pages), file.pages.first
            page = _Calibrated(tiff.Page.of(first), value_scale(file), tiff_sem.header(file, first))
    except (tifffile.TiffFileError, IndexError) as error:
        raise ValueError(f"{path.name} is truncated or damaged: {error}") from error
    if count > 1:
        raise ValueError(f"{path.name} holds {count} pages, not one slice; open it by itself")
    _check_form(path, _form(first), form or _form(first))
    return page


def _form(image: Any) -> str:
    return f"{image.shape} {image.dtype}"


def _check_form(path: Path, form: str, first: str) -> None:
    if form != first:
        raise ValueError(f"its slices differ: {path.name} is {form}, but the first is {first}")
