"""Finding the DICOM images in a folder, and their tags."""

import zlib
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid

from ..lazy import File, truncated
from . import files_in, is_dicom_file, under

#: The images of one stack.
Stack = list[tuple[File, pydicom.Dataset]]

_UNDEFINED_LENGTH = 0xFFFFFFFF
_PIXEL_TAGS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_NEIGHBOURS = 20
_SYNTAXES = {
    (True, True): uid.ImplicitVRLittleEndian,
    (False, True): uid.ExplicitVRLittleEndian,
    (False, False): uid.ExplicitVRBigEndian,
}


def stacks(path: Path) -> list[Stack]:
    """The headers of all images, by series and form. Subfolders count if nothing else is there."""
    paths = list(filter(is_dicom_file, files_in(path))) if path.is_dir() else [path]
    if path.is_dir() and (not paths or (path / "DICOMDIR").exists()):
        paths = list(filter(is_dicom_file, under(path)))
    found = defaultdict(list)
    for file in map(File.at, paths):
        if (header := _image_header(file)) is not None:
            form = (header.Rows, header.Columns, header.BitsAllocated, is_localizer(header))
            key = header.get("SeriesInstanceUID"), *form, *np.round(cosines(header), 2)
            found[key].append((file, header))
    return sorted(found.values(), key=lambda stack: int(stack[0][1].get("SeriesNumber") or 0))


def names(found: list[Stack]) -> list[str]:
    """With the shape too, where two would be the same."""
    keys = "Modality", "SeriesNumber", "SeriesDescription"
    plain = [" ".join(str(word) for word in map(s[0][1].get, keys) if word) for s in found]
    counts, result = Counter(plain), []
    for name, stack in zip(plain, found, strict=True):
        first, count = stack[0][1], sum(frame_count(header) for _, header in stack)
        kind = " localizer" if is_localizer(first) else ""
        shape = f"{name}{kind} {count}×{first.Rows}×{first.Columns}"
        result.append(shape.strip() if counts[name] > 1 else name)
    return result


def has_siblings(path: Path, header: pydicom.Dataset) -> bool:
    """Whether a file near it in name is another image of its series."""
    files = [file for file in files_in(path.parent) if file != path]
    at = sum(file < path for file in files)
    for file in filter(is_dicom_file, files[max(0, at - _NEIGHBOURS) : at + _NEIGHBOURS]):
        with suppress(Exception):  # it is not the file that was asked for
            tags = pydicom.dcmread(file, force=True, specific_tags=["SeriesInstanceUID"])
            if tags.SeriesInstanceUID == header.SeriesInstanceUID:
                return True
    return False


def load(path: Path, defer_size: int | None = None) -> pydicom.Dataset:
    """An old file has no preamble, and does not name its encoding."""
    header = pydicom.dcmread(path, defer_size=defer_size, force=True)
    if "TransferSyntaxUID" not in header.file_meta:
        header.file_meta.TransferSyntaxUID = _SYNTAXES[header.original_encoding]  # type: ignore[index]
    return header


def is_sequential(header: pydicom.Dataset) -> bool:
    """Whether pydicom has to read the whole file to get at one frame."""
    is_deflated = header.file_meta.TransferSyntaxUID == uid.DeflatedExplicitVRLittleEndian
    return is_deflated or getattr(header, "preamble", None) is None


def _image_header(file: File) -> pydicom.Dataset | None:
    """The tags of an image that is all there; None for an index, a report and the like."""
    try:
        header = load(file.path, defer_size=1024)
    except (EOFError, ValueError, zlib.error, pydicom.errors.InvalidDicomError) as error:
        raise ValueError(f"{file.path.name} is truncated or damaged: {error}") from error
    name = next((name for name in _PIXEL_TAGS if name in header), None)
    if name is None:
        kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
        if not kind or "Image Storage" in kind.name or "Rows" in header:
            raise ValueError(f"{file.path.name} is truncated: it ends before its pixels")
        return None
    pixels: Any = header.get_item(name, keep_deferred=True)
    if header.file_meta.TransferSyntaxUID == uid.DeflatedExplicitVRLittleEndian:
        header.buffer = None  # all of it, inflated
    elif pixels.length != _UNDEFINED_LENGTH:
        count = header.Rows * header.Columns * frame_count(header)
        needed = pixels.value_tell + max(pixels.length, count * header.BitsAllocated // 8)
        if needed > file.size:
            raise truncated(needed, file.size, file.path.name)
    if frame_count(header) > file.size:
        raise ValueError(f"{file.path.name} is truncated: it cannot hold its frames")
    return header


def frame_count(header: pydicom.Dataset) -> int:
    return int(header.get("NumberOfFrames") or 1)


def is_localizer(header: pydicom.Dataset) -> bool:
    return "LOCALIZER" in (header.get("ImageType") or ())


def cosines(header: pydicom.Dataset) -> tuple[float, ...]:
    return numbers(header, "ImageOrientationPatient", "PlaneOrientationSequence")


def numbers(header: Any, name: str, group: str = "", frame: int = 0) -> tuple[float, ...]:
    """A tag's numbers. Enhanced files keep it in a `group`, and SPECT with its detector."""
    own = header.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]
    shared = header.get("SharedFunctionalGroupsSequence", [])
    groups = [item for owner in (*own, *shared) if group for item in owner.get(group, [])]
    for owner in (*groups, header, *header.get("DetectorInformationSequence", [])[:1]):
        if (value := owner.get(name)) not in (None, ""):
            return tuple(np.atleast_1d(np.array(value, dtype=float)).tolist())
    return ()
