"""Any other format, through whichever BioIO plugin is installed for it."""

import re
import threading
from contextlib import suppress
from functools import lru_cache
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ..._typing import Array, Box
from ...volume import Volume
from ...volume.units import seconds
from .. import formats
from ..ambiguity import GIVE_LAYOUT, Series, choose
from ..layout import arrange, assemble
from ..lazy import File, StoredArray

_PLUGINS = {
    "bioio-dv": (".dv", ".r3d"),
    "bioio-imageio": (".gif", ".jp2", ".avi", ".mov", ".mp4"),
}
_FOR_THE_REST = "bioio-bioformats"
_AXES = "TCSZYX"  # S is colour
_UNNAMED_CHANNEL = re.compile(r"Channel:.*\d+")
_ONE_READ = threading.Lock()  # a plugin may open and close one handle for all its reads


class _Scene(StoredArray):
    """In the order of ``tczyx``. A plugin's own array need not pickle, nor have a steady name."""

    def __init__(self, file: File, scene: int) -> None:
        data = _voxels(file, scene)
        super().__init__(file.path, data.shape, data.dtype)
        self.file, self.scene, self.chunksize = file, scene, data.chunksize

    def read(self, box: Box) -> Array:
        self.file.unchanged()
        with _ONE_READ:
            return _voxels(self.file, self.scene)[box].compute(scheduler="synchronous")


def read(path: Path, series: Series) -> Volume:
    file = File.at(path)
    with _ONE_READ:
        scene = choose(list(map(str, _open(path).scenes)), series)
        source, fields = _Scene(file, scene), _description(*_at_scene(file, scene))
    sizes = dict(zip("tczyx", source.shape, strict=True))
    axes = "".join(a for a, n in sizes.items() if n > 1 or a in "yx")
    data = arrange(source.to_dask(source.chunksize, file, scene), "tczyx", axes)
    return assemble(data, axes, **fields)


def _open(path: Path) -> Any:
    """The plugin's own reader. `BioImage` drops further axes, and fails on unnamed channels."""
    if not find_spec("bioio"):
        raise _unknown(path, ["bioio"])
    from bioio import BioImage
    from bioio_base.exceptions import UnsupportedFileFormatError

    try:
        return BioImage(path).reader
    except UnsupportedFileFormatError:
        raise _unknown(path, []) from None


@lru_cache(maxsize=4)
def _at_scene(file: File, scene: int) -> tuple[Any, Any]:
    """The reader and its lazy xarray. They are kept, as opening may go through the whole file."""
    reader = _open(file.path)
    reader.set_scene(scene)
    if "M" in reader.dims.order:  # tiles
        with suppress(NotImplementedError):
            return reader, reader.mosaic_xarray_dask_data
    return reader, reader.xarray_dask_data


def _voxels(file: File, scene: int) -> Any:
    """Colours become channels."""
    _, lazy = _at_scene(file, scene)
    data = arrange(lazy.data, "".join(lazy.dims), _AXES)
    return data.reshape(data.shape[0], -1, *data.shape[3:])


def _description(reader: Any, lazy: Any) -> dict[str, Any]:
    sizes, scale = dict.fromkeys(_AXES, 1) | dict(lazy.sizes), reader.scale
    lost = [f"{a} ({n})" for a, n in sizes.items() if a not in _AXES and n > 1]
    note = f"Only the first image along each of these further axes is read: {', '.join(lost)}."
    names = map(str, lazy.coords["C"].values) if "C" in lazy.coords else ()
    # Few plugins name a unit. BioIO's own is the micrometre.
    about = getattr(reader, "dimension_properties", None)
    units = {a: about and getattr(about, a.upper()).unit for a in "zyx"}
    return {
        "spacing": {"z": scale.Z, "y": scale.Y, "x": scale.X},
        "unit": {a: str(unit or "µm") for a, unit in units.items()},
        "time_step": seconds(scale.T, "s") if sizes["T"] > 1 else None,
        "channels": [name for name in names if not _UNNAMED_CHANNEL.match(name)],
        "rgb": sizes["C"] == 1 and sizes["S"] in (3, 4),
        "notes": [note] if lost else [],
    }


def _unknown(path: Path, missing: list[str]) -> ValueError:
    plugin = formats.match(path, _PLUGINS)[0] or _FOR_THE_REST
    if plugin not in entry_points(group="bioio.readers").names:
        missing = [*missing, plugin]
    if missing:
        advice = f"A BioIO plugin may read it: pip install {' '.join(missing)}"
    else:
        advice = f"{plugin} does not read it either, so it may be damaged"
    return ValueError(
        f"its format is unknown. {advice}. Convert it to OME-TIFF or OME-Zarr otherwise: with "
        "Fiji's Bio-Formats importer and exporter, with bioformats2raw, or with the scanner's own "
        f"program. For voxels without a header, {GIVE_LAYOUT}. The known suffixes are "
        + formats.listing({kind: ends for kind, ends in formats.READ.items() if kind != "bioio"})
    )
