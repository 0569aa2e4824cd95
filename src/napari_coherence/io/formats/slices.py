"""A folder with one TIFF, PNG or JPEG a slice."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from natsort import natsorted, ns

from ..._typing import Array, Box
from ...volume import Volume
from ..ambiguity import Series, choose
from ..layout import assemble
from ..lazy import File, Plane, Planes
from . import files_in, match, picture
from .tiff import Page
from .tiff_calibration import calibration

_NUMBER = re.compile(r"\d+")


class _Picture(NamedTuple):
    file: File
    form: str

    def read(self, box: Box) -> Array:
        pixels = picture.decode(self.file.unchanged())
        _check_form(self.file.path, _form(pixels), self.form)
        return pixels[box]


def read(path: Path, series: Series) -> Volume:
    files, notes = _select(path, series)
    first: Any
    fields: dict[str, Any]
    planes: list[Plane]
    if match(files[0])[0] == "tiff":
        with tifffile.TiffFile(files[0]) as tiff:
            first = tiff.pages.first
            fields = calibration(tiff, 0, first) | {"channels": (), "time_step": None}
        axes = first.axes.lower().replace("s", "c")
        planes = [_page(file, _form(first)) for file in files]
    else:
        first = picture.decode(files[0])
        axes, fields = "yxc"[: first.ndim], {"notes": []}
        for file in files:
            _check_form(file, str(picture.size(file)), str(first.shape[:2]))
        planes = [_Picture(File.at(file), _form(first)) for file in files]
    fields["notes"] += notes + _numbering_notes(files)
    data = Planes(path, planes, [len(planes)], first.shape, first.dtype).by_plane(planes)
    rgb = "c" in axes and first.shape[axes.index("c")] in (3, 4)
    return assemble(data, "z" + axes, rgb=rgb, **fields)


def _select(folder: Path, series: Series) -> tuple[list[Path], list[str]]:
    """The files of one stack in natural order. Names that differ only in numbers are a stack."""
    images = [file for file in files_in(folder) if match(file)[0] in ("tiff", "picture")]
    images = natsorted(images, key=lambda file: file.name, alg=ns.IGNORECASE)
    stacks = defaultdict(list)
    for file in images:
        stacks[_NUMBER.sub("#", file.name.lower())].append(file)
    names = [name for name, files in stacks.items() if len(files) > 1]
    if not names:
        choose([folder.name], series)
        unnumbered = "The files are not numbered; they are stacked in the order of their names."
        return images, [unnumbered] * (len(images) > 1)
    name = names[choose(names, series, "the folder")]
    others = [files[0].name for files in stacks.values() if len(files) == 1]
    left_out = (
        f"The slices are {name}; left out: {', '.join(others[:5])}{', …' * (len(others) > 5)}"
    )
    return stacks[name], [left_out] * bool(others)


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


def _page(path: Path, form: str) -> Page:
    try:
        with tifffile.TiffFile(path) as tiff:
            count, first = len(tiff.pages), tiff.pages.first
            page = Page.of(first)
    except (tifffile.TiffFileError, IndexError) as error:
        raise ValueError(f"{path.name} is truncated or damaged: {error}") from error
    if count > 1:
        raise ValueError(f"{path.name} holds {count} pages, not one slice; open it by itself")
    _check_form(path, _form(first), form)
    return page


def _form(image: Any) -> str:
    return f"{image.shape} {image.dtype}"


def _check_form(path: Path, form: str, first: str) -> None:
    if form != first:
        raise ValueError(f"its slices differ: {path.name} is {form}, but the first is {first}")
