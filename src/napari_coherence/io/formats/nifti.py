"""NIfTI-1 and NIfTI-2."""

import gzip
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from ...volume import Volume, numpy_or_dask, units
from .. import dtypes, raw, record
from ..ambiguity import GIVE_AXES
from ..blocks import Stream
from ..layout import (
    affine_xyz,
    arrange,
    assemble,
    keep_header,
    kept_header,
    with_notes,
    with_position,
)
from ..lazy import rescaled

_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # and back
_UNITS = {"meter": "meter", "millimeter": "mm", "micrometer": "micron"}
_COMMENT = 6  # the code of a header extension that holds text
_GEOMETRY = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z", "pixdim"),
)


def read(path: Path) -> Volume:
    image = nibabel.load(path, mmap=False)
    if not isinstance(image, nibabel.Nifti1Image):
        raise ValueError(f"it holds a {type(image).__name__}, not a volume")
    header, proxy = image.header, image.dataobj
    assert isinstance(proxy, nibabel.arrayproxy.ArrayProxy)
    shape, dtype = proxy.shape[::-1], proxy.dtype
    while len(shape) > 5 and shape[0] == 1:
        shape = shape[1:]
    if len(shape) > 5:
        raise ValueError(f"an image has 2 to 5 axes, but its shape is {shape}")
    axes = "ctzyx"[-len(shape) :]
    if rgb := dtype.names is not None:
        axes, shape, dtype = axes + "c", (*shape, dtype.itemsize), np.dtype("uint8")
    data = raw.read(path, proxy.offset, shape, dtype, 0 if path.suffix.lower() == ".gz" else None)
    if axes.startswith("ct") and shape[1] == 1:  # vectors go in the fifth axis even without time
        axes, data = "czyx", data[:, 0]
    if not rgb:
        data = rescaled(data, proxy.slope, proxy.inter)

    codes, both = nibabel.nifti1.unit_codes.label, int(header["xyzt_units"])
    unit, time_unit = (str(codes.get(both & bits, "unknown")) for bits in (0o7, 0o70))
    zooms = dict(zip("xyzt", map(float, header.get_zooms()), strict=False))
    time_step = units.seconds(zooms.pop("t", None), time_unit) if "t" in axes else None
    volume = assemble(
        data, axes, spacing=zooms, unit=unit, rgb=rgb, time_step=time_step, time_unit=time_unit
    )
    if header["sform_code"] or header["qform_code"]:
        affine = _RAS_TO_LPS @ header.get_best_affine()
        volume = with_position(volume, affine[:3, :3], affine[:3, 3], unit)
        if _has_two_places(header):
            note = "The file's sform and qform differ. The sform is taken; ITK may take the qform."
            volume = with_notes(volume, note)
    elif not volume.unit and set(volume.spacing) == {1}:
        volume = replace(volume, assumed=volume.spatial_axes)
    if "t" in axes and time_unit in ("hz", "ppm", "rads"):
        volume = with_notes(volume, f"An axis in {time_unit} is taken as time. {GIVE_AXES}")
    for extension in header.extensions:
        if extension.get_code() == _COMMENT:
            volume = record.restore(volume, extension.content.rstrip(b"\0"))
    fields = {name: header[name].copy() for name in _GEOMETRY}
    return keep_header(volume, "nifti", unit=units.length_unit(unit), geometry=fields)


def _has_two_places(header: Any) -> bool:
    """Whether a corner of the volume lies over a tenth of a voxel apart in sform and qform."""
    if not (header["sform_code"] and header["qform_code"]):
        return False
    try:
        difference = np.abs(header.get_sform() - header.get_qform())[:3]
    except ValueError:  # the quaternion is no rotation
        return True
    far_corner = (*header.get_data_shape(), 1)[:3]
    return (difference @ (*far_corner, 1)).max() > 0.1 * min(header.get_zooms()[:3])


def write(volume: Volume, path: Path, name: str, stream: Stream) -> None:
    if not name.endswith(".gz"):
        _write_plain(volume, path, stream)
        return
    # Blocks arrive in the order that suits their source, and gzip cannot seek.
    plain = path.with_name("plain")
    _write_plain(volume, plain, Stream(stream.memory, stream.progress.part(0, 0.2)))
    size, packing = plain.stat().st_size, stream.progress.part(0.2, 1)
    with (
        plain.open("rb") as source,
        path.open("wb") as file,
        gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as packed,
    ):
        while piece := source.read(2**22):
            packed.write(piece)
            packing(source.tell() / size)


def _write_plain(volume: Volume, path: Path, stream: Stream) -> None:
    dtype = dtypes.stored(volume.data.dtype)
    axes = "ctzyx"[min("ctzyx".index(a) for a in volume.axes) :]
    data = numpy_or_dask(volume.data)
    data = arrange(data, volume.axes, axes)
    kept = kept_header(volume, "nifti")
    unit = kept.get("unit", volume.unit)
    if unit and unit not in _UNITS:
        unit = "micrometer" if units.METERS[unit] < 1e-3 else "millimeter"
    factor = units.factor(volume.unit, unit)

    kind = nibabel.Nifti1Header if max(data.shape) < 2**15 else nibabel.Nifti2Header
    header = kind(endianness="<")
    header.set_data_shape(data.shape[::-1])
    header.set_data_dtype(dtype)
    _set_place(header, _RAS_TO_LPS @ affine_xyz(volume, factor))
    for name, value in kept.get("geometry", {}).items():
        header[name] = value
    header.set_xyzt_units(_UNITS.get(unit or ""), "sec" if volume.time_step else None)
    header["pixdim"][4] = volume.time_step or 1
    header["descrip"] = ", ".join(volume.channels).encode("ascii", "replace")[:79]
    # Readers take a vector's components for x, y and z, where ours begin with z.
    if "c" in axes and not any(name.endswith("_y") for name in volume.channels):
        header.set_intent("vector")
    text = record.encode(volume, factor).encode()
    header.extensions.append(nibabel.nifti1.Nifti1Extension(_COMMENT, text))
    with path.open("wb") as file:
        header.write_to(file)
    raw.write(path, header.get_data_offset(), data, dtype, stream)


def _set_place(header: Any, affine: Any) -> None:
    """A qform cannot hold a skewed grid, and the nearest rotation would mislead."""
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    is_square = np.allclose(directions.T @ directions, np.eye(3), atol=1e-4)
    header.set_qform(affine, "scanner" if is_square else "unknown")
    header.set_sform(affine, "scanner")
