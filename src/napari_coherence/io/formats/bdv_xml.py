"""BigDataViewer's XML: where the voxels are, and what each of its setups shows."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from ..._typing import Array
from ..sidecars import data_file

_LOADER = "bdv.hdf5"
_START_BYTES = 2**16


class Setup(NamedTuple):
    """One channel, tile, angle and illumination. All numbers are in (x, y, z) order.

    `transforms` has a list of 4×4 matrices for each time point, of which the last acts first.
    """

    number: int
    attributes: dict[str, str]
    transforms: dict[int, list[Array]]
    sides: tuple[float, ...] = ()
    unit: str = ""


def is_header(path: Path) -> bool:
    """Whether it is BigDataViewer's, with its voxels in HDF5."""
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    return b"<SpimData" in start and _LOADER.encode() in start


def parse(path: Path) -> tuple[Path, list[Setup]]:
    """The HDF5 file, and the setups."""
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError) as error:  # or an unknown encoding
        raise ValueError(f"it is truncated, damaged or not XML: {error}") from error
    if root.tag != "SpimData" or (loader := root.find("SequenceDescription/ImageLoader")) is None:
        raise ValueError("it is XML, but not BigDataViewer's")
    if loader.get("format") != _LOADER:
        raise ValueError(
            f"its voxels are stored as {loader.get('format')!r:.80}, and only {_LOADER!r} is read; "
            "save it as HDF5 from Fiji"
        )
    name = Path(_text(root, "BasePath"), _text(loader, "hdf5"))
    transforms: dict[int, dict[int, list[Array]]] = defaultdict(dict)
    for view in root.iterfind("ViewRegistrations/ViewRegistration"):
        number, time = (_whole(view.get(key), key) for key in ("setup", "timepoint"))
        transforms[number][time] = [
            np.vstack([np.reshape(_numbers(each, "affine", 12), (3, 4)), [0, 0, 0, 1]])
            for each in view.iterfind("ViewTransform")
        ]
    names = {
        (kind.get("name"), _text(value, "id")): _text(value, "name")
        for kind in root.iterfind("SequenceDescription/ViewSetups/Attributes")
        for value in kind
    }
    setups = []
    for element in root.iterfind("SequenceDescription/ViewSetups/ViewSetup"):
        number = _whole(_text(element, "id"), "setup")
        ids = {each.tag: _text(each, ".") for each in element.iterfind("attributes/*")}
        attributes = {kind: names.get((kind, i)) or i for kind, i in ids.items()}
        sides = _numbers(element, "voxelSize/size", 3) if _text(element, "voxelSize/size") else ()
        unit = _text(element, "voxelSize/unit")
        setups.append(Setup(number, attributes, transforms[number], sides, unit))
    return data_file(path, str(name)), setups


def _text(element: ElementTree.Element, name: str) -> str:
    return (element.findtext(name) or "").strip()


def _whole(text: str | None, name: str) -> int:
    if not (text or "").strip().isdecimal():
        raise ValueError(f"it is damaged: a {name} has the number {text!r:.80}")
    return int(text or "")


def _numbers(element: ElementTree.Element, name: str, count: int) -> tuple[float, ...]:
    numbers = tuple(map(float, _text(element, name).split()))
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise ValueError(f"it is damaged: its {name} is not {count} finite numbers")
    return numbers
