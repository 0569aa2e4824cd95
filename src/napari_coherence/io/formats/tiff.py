"""TIFF: plain, ImageJ, OME and BigTIFF."""

import math
import struct
import uuid
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import tifffile

from ..._typing import Array
from ...volume import Volume, numpy_or_dask, units
from .. import dtypes, raw, record
from ..ambiguity import GIVE_AXES, Series, choose
from ..blocks import Stream
from ..layout import arrange, assemble
from ..lazy import CHUNK_BYTES, Box, File, Planes, truncated
from .tiff_calibration import calibration

_RECORD_TAG = 65123  # from the range that is free for private use
_IMAGEJ_DTYPES = ("uint8", "uint16", "int16", "float32")
_CLASSIC_BYTES = 2**32 - 2**25
_LETTERS = {"T": "t", "C": "c", "S": "c", "Z": "z", "Y": "y", "X": "x"}


class Page(NamedTuple):
    """A page, found by the offset of its tags so that no other page has to be parsed."""

    file: File
    offset: int
    shape: tuple[int, ...]

    @classmethod
    def of(cls, page: Any) -> "Page":
        if page is None:
            raise ValueError("it is truncated: some of its planes are missing")
        file = File.at(Path(page.parent.filehandle.path))
        end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
        if end > file.size:
            raise truncated(end, file.size, file.path.name)
        key = page.keyframe
        if (parts := math.prod(key.chunked)) > len(page.dataoffsets):
            raise ValueError(
                f"{file.path.name} is truncated: its header claims {parts:,} strips or tiles, "
                f"it holds {len(page.dataoffsets):,}"
            )
        if key.compression == 1 and not key.is_subsampled and all(page.databytecounts):
            needed = key.size * int(np.min(key.bitspersample)) // 8
            if needed > file.size:
                raise truncated(needed, file.size, file.path.name)
        return cls(file, page.offset, page.shape)

    def read(self, box: Box) -> Array:
        with tifffile.TiffFile(self.file.unchanged(), is_ome=False) as tiff:
            tiff.filehandle.seek(self.offset)
            page = tifffile.TiffPage(tiff, index=0)
            if not _is_mosaic(page):
                return page.asarray(maxworkers=1).reshape(self.shape)[box]
            import zarr

            with page.aszarr() as store:
                return np.asarray(zarr.open_array(store, mode="r")[box])


def _is_mosaic(page: Any) -> bool:
    """Whether the page is better read a few tiles at a time."""
    return page.is_tiled and page.nbytes > 4 * CHUNK_BYTES


def read(path: Path, series: Series) -> Volume:
    with tifffile.TiffFile(path) as tiff:
        _check_complete(tiff)
        images = [s for s in tiff.series if not s.keyframe.is_reduced] or tiff.series
        if series is None and _is_stack_of_series(tiff, images):
            number, image = 0, images[0]
            pages = [Page.of(s.keyframe) for s in images]
            planes = Planes(path, pages, [len(pages)], image.shape, image.dtype)
            axes, arrays = "Z" + image.axes, [planes.by_plane(pages[0])]
        else:
            names = [s.name or "×".join(map(str, s.shape)) for s in images]
            number = choose(names, series)
            image = images[number]
            axes, arrays = image.axes, [_lazy(path, level) for level in image.levels]
        fields = calibration(tiff, tiff.series.index(image), image.keyframe)
        rgb = image.keyframe.photometric in (2, 6) and image.keyframe.samplesperpixel in (3, 4)
        text = tiff.pages.first.tags.valueof(_RECORD_TAG)
        shaped = tiff.is_shaped and not text

    letters = "".join(_LETTERS.get(a, "?") for a in axes)
    if letters.count("c") > 1:
        letters, rgb = letters.replace("c", "?", 1), False
    if "?" in letters:  # an axis without a name or a length says nothing
        keep = [a != "?" or n > 1 for a, n in zip(letters, arrays[0].shape, strict=True)]
        arrays = [array[tuple(slice(None) if k else 0 for k in keep)] for array in arrays]
        letters = "".join(a for a, k in zip(letters, keep, strict=True) if k)
    if shaped and axes.endswith("SYX"):  # what tifffile makes of an array of 3 or 4 slices
        fields["notes"].append(f"The file marks its planes as colours, not as z. {GIVE_AXES}")
    if "c" not in letters or len(fields.get("channels", ())) != arrays[0].shape[letters.index("c")]:
        fields["channels"] = ()
    volume = assemble(arrays[0], letters, levels=arrays[1:], rgb=rgb and "c" in letters, **fields)
    return record.restore(volume, text)


def _check_complete(tiff: tifffile.TiffFile) -> None:
    """tifffile reads as much of a truncated file as it can, where we must refuse it."""
    if not len(tiff.pages):
        raise ValueError("it is truncated: it holds no image")
    first, handle = tiff.pages.first, tiff.filehandle
    handle.seek(tiff.pages.next_page_offset or 0)
    link = handle.read(tiff.tiff.offsetsize)
    if len(link) < tiff.tiff.offsetsize or (
        struct.unpack(tiff.tiff.offsetformat, link)[0] >= handle.size - tiff.tiff.tagnosize
    ):
        raise ValueError(f"it is truncated after {len(tiff.pages)} of its pages")
    claimed = 0
    if imagej := tiff.imagej_metadata:
        planes = math.prod(imagej.get(key, 1) for key in ("channels", "slices", "frames"))
        samples = first.samplesperpixel if imagej.get("channels") == first.samplesperpixel else 1
        claimed = first.size * max(imagej.get("images", 1), planes // samples)
    elif tiff.is_shaped and first.shaped_description:
        claimed = math.prod(
            tifffile.tifffile.shaped_description_metadata(first.description)["shape"]
        )
    held = sum(image.size for image in tiff.series)
    if claimed > held:
        raise ValueError(
            f"it is truncated: its header claims {claimed:,} voxels, it holds {held:,}"
        )


def _is_stack_of_series(tiff: tifffile.TiffFile, images: list[Any]) -> bool:
    """Whether slices were appended one by one, which makes each a series of its own."""
    forms = {(s.shape, s.dtype, s.axes, s.name) for s in images}
    single = len(forms) == 1 and images[0].shape == images[0].keyframe.shape
    return len(images) > 1 and single and not tiff.is_ome


def _lazy(path: Path, image: Any) -> da.Array:
    key = image.keyframe
    if image.dataoffset is not None and key.is_final and not image.is_multifile:
        stored = np.dtype(image.dtype).newbyteorder(key.parent.byteorder)
        return raw.read(Path(key.parent.filehandle.path), image.dataoffset, image.shape, stored)
    pages = [Page.of(page) for page in image]
    split = min(i for i in range(image.ndim + 1) if math.prod(image.shape[i:]) <= key.size)
    outer, inner = image.shape[:split], image.shape[split:]
    if _is_mosaic(key):
        source = Planes(path, pages, outer, key.shape, image.dtype)
        tiles = {"Y": key.tilelength, "X": key.tilewidth}
        sides = [tiles[a] * max(1, 2048 // tiles[a]) if a in tiles else -1 for a in key.axes]
        return source.to_dask([1] * split + sides, pages).reshape(image.shape)
    pages = [page._replace(shape=inner) for page in pages]
    return Planes(path, pages, outer, inner, image.dtype).by_plane(pages)


def check(volume: Volume, name: str) -> None:
    dtype = dtypes.stored(volume.data.dtype)
    if ".ome.tif" in name and dtype.name.endswith("int64"):
        raise ValueError(f"OME-TIFF cannot hold {dtype}; choose .tif or .zarr")


def write(volume: Volume, path: Path, name: str, stream: Stream) -> None:
    """An ImageJ hyperstack where ImageJ knows the dtype, and otherwise OME-TIFF."""
    dtype = dtypes.stored(volume.data.dtype)
    colour = volume.rgb and dtype == np.uint8 and volume.sizes["c"] == 3
    axes = "".join(a for a in ("tzyxc" if colour else "tzcyx") if a in volume.axes)
    data = numpy_or_dask(volume.data)
    data = arrange(data, volume.axes, axes)
    large = data.size * dtype.itemsize + 256 * math.prod(data.shape[:-2]) > _CLASSIC_BYTES

    unit, factor = _header_unit(volume)
    sides = dict(
        zip(volume.spatial_axes, np.multiply(volume.spacing, factor).tolist(), strict=True)
    )
    text = record.encode(volume, factor)
    imagej = dtype.name in _IMAGEJ_DTYPES and ".ome.tif" not in name
    ome = not imagej and not dtype.name.endswith("int64")
    shape = data.shape
    metadata: dict[str, Any] = {"axes": axes.upper().replace("C", "S" if colour else "C")}
    if imagej:  # all six axes, or tifffile takes a width of 1 for the colour samples
        sizes = dict(zip(metadata["axes"], shape, strict=True))
        shape = tuple(sizes.get(a, 1) for a in "TZCYXS")
        metadata = {"axes": "TZCYXS"} | _imagej_metadata(volume, sides, unit)
    elif ome:
        metadata |= _ome_metadata(volume, sides, unit, colour)
        metadata["UUID"] = str(uuid.uuid5(uuid.NAMESPACE_OID, text))  # in place of a random one
    with tifffile.TiffWriter(
        path, byteorder="<", bigtiff=large and not imagej, imagej=imagej, ome=ome
    ) as tiff:
        place = tiff.write(
            shape=shape,
            dtype=dtype,
            photometric="rgb" if colour else "minisblack",
            resolution=(1 / sides["x"], 1 / sides["y"]),
            resolutionunit="NONE",
            metadata=metadata,
            extratags=[(_RECORD_TAG, "s", 0, text, True)],
            truncate=large and imagej,  # ImageJ's own way past 4 GiB
            returnoffset=True,
        )
    assert place is not None  # uncompressed data is contiguous
    raw.write(path, place[0], data, dtype, stream)


def _header_unit(volume: Volume) -> tuple[str | None, float]:
    """A unit, and the factor to it, in which the pixel size fits TIFF's 32-bit fractions."""
    side = volume.spacing[-1]
    if 1e-4 <= side <= 1e4:
        return volume.unit, 1.0
    usual = ("nanometer", "micrometer", "millimeter", "meter")
    unit = min(usual, key=lambda unit: abs(math.log(side * units.factor(volume.unit, unit))))
    factor = units.factor(volume.unit, unit)
    return (unit, factor) if 1e-4 <= side * factor <= 1e4 else (None, 1 / side)


def _imagej_metadata(volume: Volume, sides: dict[str, float], unit: str | None) -> dict[str, Any]:
    names = {"micrometer": "micron", "angstrom": "\\u00C5", "inch": "inch"}
    metadata: dict[str, Any] = {"unit": (units.SYMBOLS | names).get(unit or "", "pixel")}
    if "z" in sides and "z" not in volume.assumed:
        metadata["spacing"] = sides["z"]
    if volume.time_step:
        metadata["finterval"] = volume.time_step
    if volume.origin:  # ImageJ gives the index of the voxel that lies at zero
        for a, x, side in zip(sides, volume.origin, volume.spacing, strict=True):
            metadata[f"{a}origin"] = -x / side
    return metadata


def _ome_metadata(
    volume: Volume, sides: dict[str, float], unit: str | None, colour: bool
) -> dict[str, Any]:
    metadata: dict[str, Any] = {}
    for a, side in sides.items():
        if a not in volume.assumed:
            metadata[f"PhysicalSize{a.upper()}"] = side
            metadata[f"PhysicalSize{a.upper()}Unit"] = units.SYMBOLS.get(unit or "", "pixel")
    if volume.time_step:
        metadata["TimeIncrement"] = volume.time_step
    if volume.channels and not colour and all(map(str.isprintable, volume.channels)):
        metadata["Channel"] = {"Name": list(volume.channels)}
    return metadata
