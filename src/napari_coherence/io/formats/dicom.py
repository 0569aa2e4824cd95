"""A DICOM series: a folder of slices, or one file of one or many frames."""

from collections import defaultdict
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydicom
from pydicom.pixels import apply_color_lut, get_decoder, pixel_array
from pydicom.pixels.utils import pixel_dtype

from ..._typing import Array, Box
from ...volume import Volume, units
from ..ambiguity import GIVE_AXES, GIVE_SPACING, Series, choose
from ..layout import assemble, with_notes, with_position
from ..lazy import File, Planes
from . import dicom_codecs, dicom_files
from .dicom_files import Stack, frame_count, numbers

_MEASURES = "PixelMeasuresSequence"
_FRAME_TIMES = 0x00181063, 0x00181065
_SLICE_NUMBERS = 0x00540080, 0x3004000C, 0x00182005

dicom_codecs.register()


class _Frame(NamedTuple):
    file: File
    number: int
    slope: float
    intercept: float
    position: tuple[float, ...]
    instance: int
    is_whole: bool
    has_palette: bool

    def stored(self) -> Array:
        path = self.file.unchanged()
        source = _whole(self.file) if self.is_whole else path
        pixels = pixel_array(source, index=self.number)
        return apply_color_lut(pixels, _whole(self.file))[..., :3] if self.has_palette else pixels

    def read(self, box: Box) -> Array:
        pixels = self.stored()[box]
        return pixels * self.slope + self.intercept if self.rescaled else pixels

    @property
    def rescaled(self) -> bool:
        return (self.slope, self.intercept) != (1, 0)


@lru_cache(maxsize=1)
def _whole(file: File) -> pydicom.Dataset:
    return dicom_files.load(file.path)


def read(path: Path, series: Series) -> Volume:
    stack, notes = _select(path, series)
    first = stack[0][1]
    if not get_decoder(syntax := first.file_meta.TransferSyntaxUID).is_available:
        raise ValueError(
            f"{syntax.name} needs a decoder: pip install python-gdcm, or 'pylibjpeg[all]'"
        )
    frames = [frame for file, header in stack for frame in _frames(file, header)]
    pixel = numbers(first, "PixelSpacing", _MEASURES)
    sides = dict(zip("yx", pixel or numbers(first, "ImagerPixelSpacing"), strict=False))
    for name in ("SliceThickness", "SpacingBetweenSlices"):
        if any(side := numbers(first, name, _MEASURES)):
            sides["z"] = side[0]
    cosines = dicom_files.cosines(first)
    located = len(cosines) == 6 and all(frame.position for frame in frames)
    normal = np.cross(cosines[:3], cosines[3:]) if located else None

    repeats, time_step = 1, None
    is_listed = len(stack) == 1 < len(frames) and "PerFrameFunctionalGroupsSequence" not in first
    pointers = set(np.ravel(first.get("FrameIncrementPointer") or []).tolist())
    if is_listed and pointers & set(_FRAME_TIMES):
        repeats, time_step = len(frames), units.seconds(first.get("FrameTime"), "ms")
    elif is_listed:  # only the first frame has a position
        offsets = numbers(first, "GridFrameOffsetVector")
        if len(offsets) == len(frames):
            sides["z"] = (offsets[-1] - offsets[0]) / (len(frames) - 1)
        elif not pointers <= set(_SLICE_NUMBERS) or not first.get("SpacingBetweenSlices"):
            notes.append(f"The frames have no positions, and are taken as slices. {GIVE_AXES}")
        if normal is not None and sides.get("z"):
            heights = (
                offsets if len(offsets) == len(frames) else np.arange(len(frames)) * sides["z"]
            )
            places = frames[0].position + np.outer(np.subtract(heights, heights[0]), normal)
            frames = [f._replace(position=tuple(p)) for f, p in zip(frames, places, strict=True)]
        else:
            normal = None
    else:
        frames, repeats, doubts = _sorted(frames, normal)
        notes += doubts

    data, colour = _voxels(path, frames, repeats, first)
    axes = ("tzyx" if repeats > 1 else "zyx") + ("c" if colour else "")
    if normal is None and len(frames) == repeats:
        axes, data = axes.replace("z", ""), data[:, 0] if repeats > 1 else data[0]
    notes += _value_notes(first, frames[len(frames) // 2])
    volume = assemble(
        data, axes, spacing=sides, unit="mm", rgb=colour, time_step=time_step, notes=notes
    )
    if normal is None or not pixel:
        return volume
    positions = np.array([frame.position for frame in frames[: len(frames) // repeats]])
    return _placed(volume, positions, cosines, normal)


def _select(path: Path, series: Series) -> tuple[Stack, list[str]]:
    found = dicom_files.stacks(path)
    if not found:
        raise ValueError("it holds no DICOM image")
    scans = [stack for stack in found if not dicom_files.is_localizer(stack[0][1])]
    if series is None and len(found) > len(scans) == 1:
        return scans[0], ["A localizer image beside the series is left out."]
    stack = found[choose(dicom_files.names(found), series)]
    first = stack[0][1]
    if path.is_file() and frame_count(first) == 1 and dicom_files.has_siblings(path, first):
        return stack, ["More slices of this series lie beside it; open the folder for all."]
    return stack, []


def _frames(file: File, header: pydicom.Dataset) -> list[_Frame]:
    rescale = "PixelValueTransformationSequence"
    dose = numbers(header, "DoseGridScaling")
    return [
        _Frame(
            file,
            i,
            slope=(*dose, *numbers(header, "RescaleSlope", rescale, i), 1.0)[0],
            intercept=(*numbers(header, "RescaleIntercept", rescale, i), 0.0)[0],
            position=numbers(header, "ImagePositionPatient", "PlanePositionSequence", i),
            instance=int(header.get("InstanceNumber") or 0),
            is_whole=dicom_files.is_sequential(header),
            has_palette=header.get("PhotometricInterpretation") == "PALETTE COLOR",
        )
        for i in range(frame_count(header))
    ]


def _voxels(
    path: Path, frames: list[_Frame], repeats: int, first: pydicom.Dataset
) -> tuple[Any, bool]:
    """The array in (t,) z, y, x (, c) order, and whether it has colours."""
    colour = first.get("SamplesPerPixel", 1) == 3 or frames[0].has_palette
    inner = (first.Rows, first.Columns, 3)[: 2 + colour]
    outer = (repeats, len(frames) // repeats) if repeats > 1 else (len(frames),)
    if frames[0].has_palette:
        dtype = frames[0].stored().dtype
    else:
        dtype = pixel_dtype(first, as_float="PixelData" not in first)
    if any(frame.rescaled for frame in frames):
        dtype = np.result_type(dtype, np.float32)
    return Planes(path, frames, outer, inner, dtype).by_plane(frames), colour


def _value_notes(header: pydicom.Dataset, middle: _Frame) -> list[str]:
    """What the tags say of the pixels, and is not applied."""
    notes = []
    if "MOSAIC" in (header.get("ImageType") or ()):
        notes.append(
            "Each image is a mosaic of slices, and is read as one; unpack it with dcm2niix."
        )
    if header.get("PhotometricInterpretation") == "MONOCHROME1":
        notes.append("The file shows low values as white (MONOCHROME1); they are read as stored.")
    if header.get("ModalityLUTSequence"):
        notes.append("The file's modality look-up table is not applied to the values.")
    if isinstance(padding := header.get("PixelPaddingValue"), int):
        pixels = middle.stored()
        padding = np.array(padding).astype(pixels.dtype)  # its sign is often encoded wrongly
        if (pixels == padding).any():
            value = float(padding) * middle.slope + middle.intercept
            notes.append(
                f"Voxels of {value:g} are padding outside the scan, and are read as values. "
                "Give a mask to keep them out."
            )
    return notes


def _sorted(frames: list[_Frame], normal: Any) -> tuple[list[_Frame], int, list[str]]:
    """The frames in (t, z) order, the number of time points, and what had to be assumed."""
    frames = sorted(frames, key=lambda frame: frame.instance)
    if normal is None:
        note = f"The frames have no positions; they are stacked along z by number. {GIVE_AXES}"
        return frames, 1, [note] if len(frames) > 1 else []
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
    return ordered, repeats, [note] if repeats > 1 else []


def _placed(volume: Volume, positions: Any, cosines: tuple[float, ...], normal: Any) -> Volume:
    """Take z from the slices' positions, which thickness tags often contradict."""
    depth, height, width = volume.spacing
    step = normal * depth * (volume.orientation or [[1]])[0][0]
    if len(positions) > 1:
        step = (positions[-1] - positions[0]) / (len(positions) - 1)
        gaps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
        if np.ptp(gaps) > 0.02 * gaps.mean() + 0.002:  # positions are often rounded
            note = (
                f"The slices are unevenly spaced, {gaps.min():.4g} to {gaps.max():.4g} mm apart, "
                f"or some are missing; the mean is taken. Resample them, or: {GIVE_SPACING}"
            )
            volume = with_notes(volume, note)
    along = np.reshape(cosines, (2, 3))
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    steps = np.column_stack([along[0] * width, along[1] * height, step])
    return with_position(volume, steps, positions[0], "mm")
