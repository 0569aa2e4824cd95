"""Reading TIFF: plain, ImageJ, OME, Micro-Manager, LSM, SEM and BigTIFF."""

import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import tifffile

from ..._typing import Array
from ...volume import Volume
from .. import raw, record
from ..ambiguity import GIVE_AXES, Series, choose, series_along
from ..layout import assemble
from ..lazy import CHUNK_BYTES, Box, File, Planes, truncated
from . import tiff_sem
from .tiff_calibration import calibration, value_notes, value_scale
from .tiff_padding import without_padding
from .tiff_sets import members, open_set

RECORD_TAG = 65123  # from the range that is free for private use
_LETTERS = {"T": "t", "C": "c", "S": "c", "E": "c", "Z": "z", "Y": "y", "X": "x"}
_SEPARATE = {"R": "position", "M": "tile", "P": "position", "A": "angle", "V": "view"}
_BEST_RATIO = 2**16  # no compression does better, even on a blank page
_MOST_CHANNELS = 8  # without names or colours, more are likelier to be slices


class Page(NamedTuple):
    """A page, found by the offset of its tags so that no other page has to be parsed."""

    file: File
    offset: int
    shape: tuple[int, ...]

    @classmethod
    def of(cls, page: Any) -> "Page":
        if page is None:
            raise ValueError("it is truncated, or some of its files are missing: it lacks planes")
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
        packed = sum(page.databytecounts)
        if key.nbytes > max(4 * CHUNK_BYTES, _BEST_RATIO * packed) and all(page.databytecounts):
            raise truncated(key.nbytes, packed, file.path.name)
        return cls(file, page.offset, page.shape)

    def read(self, box: Box) -> Array:
        with without_padding(), tifffile.TiffFile(self.file.unchanged(), is_ome=False) as tiff:
            tiff.filehandle.seek(self.offset)
            page = tifffile.TiffPage(tiff, index=0)
            if page.size != math.prod(self.shape):
                raise ValueError(f"it is damaged: a page is {page.shape}, not {self.shape}")
            if not _is_mosaic(page):
                return page.asarray(maxworkers=1).reshape(self.shape)[box]
            import zarr

            with page.aszarr() as store:
                return np.asarray(zarr.open_array(store, mode="r")[box])


def _is_mosaic(page: Any) -> bool:
    """Whether the page is better read a few tiles at a time."""
    return page.is_tiled and page.nbytes > 4 * CHUNK_BYTES


class _Part(NamedTuple):
    """One of our series: one of tifffile's, at the `picks` along axes such as stage position."""

    name: str
    number: int
    image: Any
    picks: dict[int, int]


def names(path: Path) -> list[str]:
    """The series in a file, and in the files that belong with it."""
    with open_set(path) as tiff:
        return [part.name for part in _parts(tiff)]


def read(path: Path, series: Series) -> Volume:
    with open_set(path) as tiff:
        _check_complete(tiff)
        parts = list(_parts(tiff))
        if series is None and _is_stack_of_series(tiff, parts):
            _, number, image, _ = parts[0]
            pages = [Page.of(part.image.keyframe) for part in parts]
            planes = Planes(path, pages, [len(pages)], image.shape, image.dtype)
            axes, arrays = "Z" + image.axes, [planes.by_plane(pages[0])]
        else:
            if series is None and parts[1:]:  # damage can pass for a second series
                for part in parts:
                    Page.of(part.image.keyframe)
            _, number, image, picks = parts[choose([part.name for part in parts], series)]
            axes = "".join(a for axis, a in enumerate(image.axes) if axis not in picks)
            arrays = [_lazy(path, level, picks) for level in image.levels]
            if image.kind == "mmstack":  # its OME-XML has an image for each position
                number = sum(picks.values())
        key = image.keyframe
        fields = calibration(tiff, number, key)
        sem = tiff_sem.header(tiff, key)
        fields["members"] = members(tiff)
        arrays = [value_scale(tiff)(array) for array in arrays]
        rgb = key.photometric in (2, 6) and key.samplesperpixel in (3, 4)
        text = tiff.pages.first.tags.valueof(RECORD_TAG)
        if not text:
            sizes = dict(zip(axes, arrays[0].shape, strict=True))
            fields["notes"] += value_notes(tiff, key) + _axis_notes(tiff, sizes, fields)

    letters = "".join(_LETTERS.get(a, "?") for a in axes)
    if letters.count("c") > 1:
        letters, rgb = letters.replace("c", "?", 1), False
    if "?" in letters:  # an axis without a name or a length says nothing
        keep = [a != "?" or n > 1 for a, n in zip(letters, arrays[0].shape, strict=True)]
        arrays = [array[tuple(slice(None) if k else 0 for k in keep)] for array in arrays]
        letters = "".join(a for a, k in zip(letters, keep, strict=True) if k)
    volume = assemble(arrays[0], letters, levels=arrays[1:], rgb=rgb and "c" in letters, **fields)
    return record.restore(tiff_sem.without_bar(volume, sem), text)


def _parts(tiff: tifffile.TiffFile) -> Iterator[_Part]:
    has_full_size = not all(image.keyframe.is_reduced for image in tiff.series)
    for number, image in enumerate(tiff.series):
        if image.keyframe.dtype is None and not image.keyframe.dataoffsets:
            raise ValueError("it is damaged: a page holds no image")
        if has_full_size and image.keyframe.is_reduced:
            continue
        apart = [axis for axis, a in enumerate(image.axes) if a in _SEPARATE]
        sizes = {_SEPARATE[image.axes[axis]]: image.shape[axis] for axis in apart}
        for label, picks in series_along(sizes).items():
            name = ": ".join(filter(None, [image.name, label])) or "×".join(map(str, image.shape))
            yield _Part(name, number, image, dict(zip(apart, picks.values(), strict=True)))


def _axis_notes(
    tiff: tifffile.TiffFile, sizes: dict[str, int], fields: dict[str, Any]
) -> list[str]:
    """Where slices may have been marked as something else."""
    axes, marked = "".join(sizes), ""
    if tiff.is_shaped and axes.endswith("SYX"):  # what tifffile makes of 3 or 4 slices
        marked = "colours"
    elif axes.rstrip("S") in ("CYX", "TYX"):
        has_depth = fields["spacing"].get("z")
        if tiff.is_ome:  # which often has a z side for a single plane
            is_said = fields["channels"] if "C" in sizes else fields["time_step"]
            has_depth = has_depth and not is_said and sizes[axes[0]] > 4
        if has_depth or (sizes.get("C", 0) > _MOST_CHANNELS and not fields.get("channels")):
            marked = "channels" if "C" in sizes else "time points"
    elif others := sorted(set(axes) - {*_LETTERS, "Q", "I"}):
        kinds = " and ".join(tifffile.TIFF.AXES_NAMES.get(a, a) for a in others)
        return [f"The file has an axis of {kinds}, which is taken as another. {GIVE_AXES}"]
    return [f"The file marks its planes as {marked}, not as z. {GIVE_AXES}"] if marked else []


def _check_complete(tiff: tifffile.TiffFile) -> None:
    """tifffile reads as much of a truncated file as it can, where we must refuse it."""
    if not len(tiff.pages):
        raise ValueError("it is truncated: it holds no image")
    first, handle = tiff.pages.first, tiff.filehandle
    if _lacks_pages(tiff):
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
    # Asked for its series, tifffile first makes room for all the planes that are claimed.
    is_possible = claimed <= first.size * handle.size or tiff.is_ome
    held = sum(image.size for image in tiff.series) if is_possible else first.size * len(tiff.pages)
    if claimed > held:
        raise ValueError(
            f"it is truncated: its header claims {claimed:,} voxels, it holds {held:,}"
        )


def _lacks_pages(tiff: tifffile.TiffFile) -> bool:
    """Whether the last page that tifffile lists links to another, which it could not follow."""
    handle, form = tiff.filehandle, tiff.tiff
    handle.seek(tiff.pages.next_page_offset or 0)
    if len(stored := handle.read(form.offsetsize)) < form.offsetsize:
        return True
    (link,) = struct.unpack(form.offsetformat, stored)
    # ScanImage's pages are found by their size, and their links are not followed to the end.
    return link >= (handle.size - form.tagnosize if tiff.is_scanimage else 1)


def _is_stack_of_series(tiff: tifffile.TiffFile, parts: list[_Part]) -> bool:
    """Whether slices were appended one by one, which makes each a series of its own."""
    images = [part.image for part in parts]
    forms = {(s.shape, s.dtype, s.axes, s.name) for s in images}
    single = len(forms) == 1 and images[0].shape == images[0].keyframe.shape
    return len(images) > 1 and single and not tiff.is_ome and not parts[0].picks


def _lazy(path: Path, image: Any, picks: dict[int, int]) -> da.Array:
    key, index = image.keyframe, tuple(picks.get(a, slice(None)) for a in range(image.ndim))
    if image.dataoffset is not None and key.is_final and not image.is_multifile:
        stored = np.dtype(image.dtype).newbyteorder(key.parent.byteorder)
        own = Path(key.parent.filehandle.path)
        return raw.read(own, image.dataoffset, image.shape, stored)[index]
    split = min(i for i in range(image.ndim + 1) if math.prod(image.shape[i:]) <= key.size)
    outer, inner, found = image.shape[:split], image.shape[split:], list(image)
    if len(found) == math.prod(outer):  # other positions may lack planes, after an abort
        numbers = np.arange(len(found)).reshape(outer)[(*index[:split], ...)]
        outer, found = numbers.shape, [found[number] for number in numbers.flat]
    pages, within = [Page.of(page) for page in found], (..., *index[split:])
    if _is_mosaic(key):
        source = Planes(path, pages, outer, key.shape, image.dtype)
        tiles = {"Y": key.tilelength, "X": key.tilewidth}
        sides = [tiles[a] * max(1, 2048 // tiles[a]) if a in tiles else -1 for a in key.axes]
        return source.to_dask([1] * len(outer) + sides, pages).reshape(outer + inner)[within]
    pages = [page._replace(shape=inner) for page in pages]
    return Planes(path, pages, outer, inner, image.dtype).by_plane(pages)[within]
