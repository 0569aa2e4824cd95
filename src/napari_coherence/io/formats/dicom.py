"""A DICOM series: a folder of slices, or one file of one or many frames."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydicom
from pydicom.pixels import get_decoder, pixel_array
from pydicom.pixels.utils import pixel_dtype

from ..._typing import Array, Box
from ...volume import Volume
from ..ambiguity import GIVE_AXES, GIVE_SPACING, Series, choose
from ..layout import assemble, with_position
from ..lazy import File, Planes, truncated
from . import files_in, identify

_UNDEFINED_LENGTH = 0xFFFFFFFF


class _Frame(NamedTuple):
    file: File
    number: int
    slope: float
    intercept: float
    position: tuple[float, ...]
    instance: int

    def read(self, box: Box) -> Array:
        pixels = pixel_array(self.file.unchanged(), index=self.number)[box]
        return pixels * self.slope + self.intercept if self.rescaled else pixels

    @property
    def rescaled(self) -> bool:
        return (self.slope, self.intercept) != (1, 0)


def read(path: Path, series: Series) -> Volume:
    found = _series(path)
    if not found:
        raise ValueError("it holds no DICOM image")
    names = [_name(headers[0][1]) for headers in found]
    headers = found[choose(names, series)]
    first = headers[0][1]
    if not get_decoder(syntax := first.file_meta.TransferSyntaxUID).is_available:
        raise ValueError(
            f"{syntax.name} needs a decoder: pip install python-gdcm, or 'pylibjpeg[all]'"
        )
    frames = [frame for file, header in headers for frame in _frames(file, header)]
    cosines = _numbers(first, "ImageOrientationPatient", "PlaneOrientationSequence")
    located = len(cosines) == 6 and all(frame.position for frame in frames)
    normal = np.cross(cosines[:3], cosines[3:]) if located else None
    frames, repeats, notes = _sorted(frames, normal)

    colour = first.get("SamplesPerPixel", 1) == 3
    inner = (first.Rows, first.Columns, 3)[: 2 + colour]
    outer = (repeats, len(frames) // repeats)[repeats == 1 :]
    dtype = pixel_dtype(first)
    if any(frame.rescaled for frame in frames):
        dtype = np.result_type(dtype, np.float32)
    data = Planes(path, frames, outer, inner, dtype).by_plane(frames)
    axes = "tzyx"[repeats == 1 :] + "c" * colour

    pixel = _numbers(first, "PixelSpacing", "PixelMeasuresSequence")
    sides = dict(zip("yx", pixel or _numbers(first, "ImagerPixelSpacing"), strict=False))
    for name in ("SliceThickness", "SpacingBetweenSlices"):
        if side := _numbers(first, name, "PixelMeasuresSequence"):
            sides["z"] = abs(side[0])
    if normal is None and len(frames) == 1:
        axes, data = axes[1:], data[0]
    volume = assemble(data, axes, spacing=sides, unit="mm", rgb=colour, notes=notes)
    if normal is None or not pixel:
        return volume
    positions = np.array([frame.position for frame in frames[: outer[-1]]])
    return _placed(volume, positions, cosines, normal)


def _series(path: Path) -> list[list[tuple[File, pydicom.Dataset]]]:
    """The headers of all images, grouped into stacks."""
    if path.is_dir() and (path / "DICOMDIR").exists():
        paths = sorted(file for file in path.rglob("[!.]*") if file.is_file())
    else:
        paths = files_in(path) if path.is_dir() else [path]
    stacks = defaultdict(list)
    for file in (File.at(p) for p in paths if identify(p) == "dicom"):
        if (header := _header(file)) is not None:
            cosines = _numbers(header, "ImageOrientationPatient", "PlaneOrientationSequence")
            form = (header.Rows, header.Columns, header.BitsAllocated, *np.round(cosines, 2))
            stacks[header.get("SeriesInstanceUID"), form].append((file, header))
    return sorted(stacks.values(), key=lambda stack: int(stack[0][1].get("SeriesNumber") or 0))


def _header(file: File) -> pydicom.Dataset | None:
    """The tags of an image that is all there; None for an index, a report and the like."""
    try:
        header = pydicom.dcmread(file.path, defer_size=1024)
    except (EOFError, ValueError, pydicom.errors.InvalidDicomError) as error:
        raise ValueError(f"{file.path.name} is truncated or damaged: {error}") from error
    pixels: Any = header.get_item("PixelData", keep_deferred=True)
    if pixels is None:
        kind = header.file_meta.get("MediaStorageSOPClassUID")
        if not kind or "Image Storage" in kind.name:
            raise ValueError(f"{file.path.name} is truncated: it ends before its pixels")
        return None
    if pixels.length != _UNDEFINED_LENGTH:
        count = header.Rows * header.Columns * int(header.get("NumberOfFrames") or 1)
        needed = pixels.value_tell + max(pixels.length, count * header.BitsAllocated // 8)
        if needed > file.size:
            raise truncated(needed, file.size, file.path.name)
    return header


def _name(header: pydicom.Dataset) -> str:
    words = (header.get(name) for name in ("Modality", "SeriesNumber", "SeriesDescription"))
    return " ".join(str(word) for word in words if word)


def _numbers(header: Any, name: str, group: str = "", frame: int = 0) -> tuple[float, ...]:
    """A tag's numbers. Enhanced files keep it in a `group`, for each frame or for all."""
    own = header.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]
    shared = header.get("SharedFunctionalGroupsSequence", [])
    groups = [item for owner in (*own, *shared) if group for item in owner.get(group, [])]
    for owner in (*groups, header):
        if (value := owner.get(name)) not in (None, ""):
            return tuple(np.atleast_1d(np.array(value, dtype=float)).tolist())
    return ()


def _frames(file: File, header: pydicom.Dataset) -> list[_Frame]:
    count = int(header.get("NumberOfFrames") or 1)
    if count > file.size:
        raise ValueError(f"{file.path.name} is truncated: it cannot hold {count:,} frames")
    rescale = "PixelValueTransformationSequence"
    return [
        _Frame(
            file,
            i,
            slope=(*_numbers(header, "RescaleSlope", rescale, i), 1.0)[0],
            intercept=(*_numbers(header, "RescaleIntercept", rescale, i), 0.0)[0],
            position=_numbers(header, "ImagePositionPatient", "PlanePositionSequence", i),
            instance=int(header.get("InstanceNumber") or 0),
        )
        for i in range(count)
    ]


def _sorted(frames: list[_Frame], normal: Any) -> tuple[list[_Frame], int, list[str]]:
    """The frames in (t, z) order, the number of time points, and what had to be assumed."""
    frames = sorted(frames, key=lambda frame: frame.instance)
    if normal is None:
        note = f"The frames have no positions; they are stacked along z by number. {GIVE_AXES}"
        return frames, 1, [note] * (len(frames) > 1)
    by_height = defaultdict(list)
    for frame in frames:
        by_height[round(float(normal @ frame.position), 5)].append(frame)
    counts = {len(same) for same in by_height.values()}
    if len(counts) > 1:
        twice = max(by_height.values(), key=len)
        raise ValueError(
            f"some slices share a position, such as {twice[0].file.path.name} and "
            f"{twice[1].file.path.name}; move the extra ones out of the folder"
        )
    repeats = counts.pop()
    note = f"Each position has {repeats} images, which are taken as time points. {GIVE_AXES}"
    ordered = [by_height[height][t] for t in range(repeats) for height in sorted(by_height)]
    return ordered, repeats, [note] * (repeats > 1)


def _placed(volume: Volume, positions: Any, cosines: tuple[float, ...], normal: Any) -> Volume:
    """Take z from the slices' positions, which thickness tags often contradict."""
    depth, height, width = volume.spacing
    step = normal * depth
    if len(positions) > 1:
        step = (positions[-1] - positions[0]) / (len(positions) - 1)
        gaps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
        if np.ptp(gaps) > 0.02 * gaps.mean() + 0.002:  # positions are often rounded
            note = (
                f"The slices are unevenly spaced, {gaps.min():.4g} to {gaps.max():.4g} mm apart, "
                f"or some are missing; the mean is taken. Resample them, or: {GIVE_SPACING}"
            )
            volume = replace(volume, notes=(*volume.notes, note))
    along = np.reshape(cosines, (2, 3))
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    steps = np.column_stack([along[0] * width, along[1] * height, step])
    return with_position(volume, steps, positions[0], "mm")
