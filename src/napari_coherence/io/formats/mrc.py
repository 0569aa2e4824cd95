"""MRC and CCP4 maps."""

import gzip
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from ..._typing import Array
from ...volume import Volume, numpy_or_dask, units
from .. import dtypes, raw, record
from ..ambiguity import GIVE_AXES
from ..blocks import Stream
from ..layout import arrange, assemble, keep_header, kept_header, with_position
from ..lazy import truncated

_DTYPES = ("int8", "uint16", "int16", "float32")
_HEADER_BYTES = 1024
_LONGEST_RECORD = 2**26
_IMOD_STAMP = 1146047817
_SIGNED_BYTES, _STANDARD_ORIGIN = 1, 4  # IMOD's flags
_RGB_MODE = 16
_GEOMETRY = ("mx", "my", "mz", "cella", "cellb", "ispg", "nxstart", "nystart", "nzstart", "origin")


def holds_image(path: Path) -> bool:
    """Linkers and geneticists write text to `.map`. A header has zero bytes, and text has none."""
    with path.open("rb") as file:
        return path.suffix.lower() == ".gz" or b"\0" in file.read(_HEADER_BYTES)


def read(path: Path) -> Volume:
    gzipped = path.suffix.lower() == ".gz"
    header, text = _header(path, gzipped)
    flags = _imod_flags(header)
    if flags is not None and not flags & _STANDARD_ORIGIN and header.nversion <= 0:
        header.origin = tuple(np.negative(header.origin.item()))  # IMOD's sign before 4.7

    order = [int(header.maps), int(header.mapr), int(header.mapc)]
    axes = "".join("xyz"[i - 1] for i in order) if sorted(order) == [1, 2, 3] else "zyx"
    starts = dict(
        zip(axes, map(int, (header.nzstart, header.nystart, header.nxstart)), strict=True)
    )
    shape = [int(header.nz), int(header.ny), int(header.nx)]
    if header.ispg > 400 and 0 < header.mz < header.nz:
        axes, shape[:1] = "t" + axes, (shape[0] // int(header.mz), int(header.mz))
    is_rgb = int(header.mode) == _RGB_MODE
    dtype, notes = _dtype(header, flags)
    offset = _HEADER_BYTES + int(header.nsymbt)
    data = raw.read(path, offset, [*shape, 3] if is_rgb else shape, dtype, 0 if gzipped else None)
    if header.mode == 0 and flags is not None and flags & _SIGNED_BYTES:
        data = data.astype(np.uint8) ^ np.uint8(128)  # IMOD stores 0 to 255 as −128 to 127
    if header.ispg == 0 and axes == "zyx" and shape[0] == 1:
        axes, data = "yx", data[0]
    if "z" in axes and (header.ispg == 0 or path.suffix.lower() in (".mrcs", ".st", ".ali")):
        notes.append(f"The file is marked as a stack of 2-D images, and read as z. {GIVE_AXES}")
    if sorted(order) != [1, 2, 3] and any(order):
        notes.append(f"The header's order of axes {order[::-1]} is not applied.")

    cells = zip("xyz", header.cella.item(), (header.mx, header.my, header.mz), strict=True)
    sides = {a: float(f"{cell / n:.7g}") for a, cell, n in cells if min(cell, n) > 0}  # float32
    axes += "c" if is_rgb else ""
    volume = assemble(data, axes, spacing=sides, unit="angstrom", rgb=is_rgb, notes=notes)
    volume = record.restore(_placed(volume, header, starts), text)
    fields = {name: header[name].item() for name in _GEOMETRY}
    is_whole = "t" not in axes and sides  # else the fields say more than an output should
    return keep_header(volume, "mrc", axes=axes, geometry=fields) if is_whole else volume


def _header(path: Path, gzipped: bool) -> tuple[Any, bytes]:
    """Without mrcfile's checks: much software leaves out the map's ID or the machine stamp."""
    with gzip.open(path) if gzipped else path.open("rb") as file:
        content = file.read(_HEADER_BYTES)
        if len(content) < _HEADER_BYTES:
            raise truncated(_HEADER_BYTES, len(content))
        # A mode or a width in the wrong byte order is huge.
        little, big = (
            np.frombuffer(content, HEADER_DTYPE.newbyteorder(order)).reshape(()).copy()
            for order in "<>"
        )
        header: Any = min(little, big, key=lambda h: abs(int(h["mode"])) + abs(int(h["nx"])))
        header = header.view(np.recarray)
        if header.nsymbt < 0:
            raise ValueError(f"it is damaged: its extended header has {header.nsymbt} bytes")
        is_ours = file.peek(1)[:1] == b"{"
        return header, file.read(min(int(header.nsymbt), _LONGEST_RECORD) if is_ours else 0)


def _imod_flags(header: Any) -> int | None:
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, offset=152)
    return int(flags) if stamp == _IMOD_STAMP else None


def _dtype(header: Any, flags: int | None) -> tuple[np.dtype[Any], list[str]]:
    """The standard's bytes are signed, but many programs write them unsigned."""
    if header.mode not in (0, _RGB_MODE):
        return mrcfile.utils.dtype_from_mode(header.mode).newbyteorder(
            header.mode.dtype.byteorder
        ), []
    low, high = float(header.dmin), float(header.dmax)
    if header.mode == _RGB_MODE or flags is not None or high - 127 > max(-low, 0):
        return np.dtype("uint8"), []
    is_known = header.nversion > 0 or low < high
    note = "The file does not say whether its bytes are signed; they are taken as −128 to 127."
    return np.dtype("int8"), [] if is_known else [note]


def _placed(volume: Volume, header: Any, starts: dict[str, int]) -> Volume:
    """Apply the origin, or else the first voxel's index, and the angles of a crystal's cell."""
    n = len(volume.spacing)
    angles = header.cellb.item()
    skewed = n == 3 and volume.calibrated and min(angles) > 0 and not np.allclose(angles, 90)
    steps = np.diag(volume.spacing[::-1])
    if skewed:
        steps = _cell_axes(angles) @ steps
    corner = np.array(header.origin.item())[:n]
    if not corner.any():
        corner = steps @ [starts[a] for a in "xyz"[:n]]
    if skewed:
        return with_position(volume, steps, corner, "angstrom")
    return replace(volume, origin=tuple(corner[::-1]))


def _cell_axes(angles: Any) -> Array:
    """As columns, with a along x and b in the xy plane, as crystallography has it."""
    cos_a, cos_b, cos_c = np.cos(np.radians(angles))
    gram = np.array([[1, cos_c, cos_b], [cos_c, 1, cos_a], [cos_b, cos_a, 1]])
    if not np.linalg.det(gram) > 0:
        raise ValueError(f"it is damaged: no cell has the angles {angles}")
    return np.linalg.cholesky(gram).T


def check(volume: Volume, name: str) -> None:
    dtypes.stored(volume.data.dtype, _DTYPES)
    if any(volume.sizes.get(a, 1) > 1 for a in "tc"):
        raise ValueError(
            f"MRC holds neither channels nor time, and the axes are {volume.axes}; "
            "choose another format"
        )


def write(volume: Volume, path: Path, name: str, stream: Stream) -> None:
    dtype = dtypes.stored(volume.data.dtype, _DTYPES)
    factor = units.factor(volume.unit, "angstrom")
    text = record.encode(volume, factor).encode()
    text += b" " * (-len(text) % 16)
    with mrcfile.new(path) as file:
        header = file.header.copy().astype(file.header.dtype.newbyteorder("<"))

    kept = kept_header(volume, "mrc")
    axes = kept.get("axes", "zyx").rjust(3, "z")
    data = arrange(numpy_or_dask(volume.data), volume.axes, axes)
    header.nz, header.ny, header.nx = data.shape
    header.maps, header.mapr, header.mapc = ("xyz".index(a) + 1 for a in axes)
    header.mode = mrcfile.utils.mode_from_dtype(dtype)
    header.machst = mrcfile.utils.machine_stamp_from_byte_order("<")
    for field, value in (kept.get("geometry") or _geometry(volume, factor)).items():
        header[field] = value
    header.nsymbt, header.exttyp = len(text), b"MRCO"
    header.label[0] = b"napari-coherence"  # in place of mrcfile's, which has the time

    statistics = _Statistics()
    raw.write(path, _HEADER_BYTES + len(text), data, dtype, stream, statistics.add)
    if statistics.count:
        header.dmin, header.dmax, header.dmean, header.rms = statistics.summary()
    with path.open("r+b") as handle:
        handle.write(header.tobytes() + text)


def _geometry(volume: Volume, factor: float) -> dict[str, Any]:
    """The header's fields. A cell of size 0 says that the voxel size is not known."""
    mx, my, mz = sizes = [volume.sizes.get(a, 1) for a in "xyz"]
    sides = (*volume.spacing[::-1], volume.spacing[-1])[:3]
    is_known = volume.assumed != volume.spatial_axes
    fields = {
        "mx": mx,
        "my": my,
        "mz": mz,
        "ispg": int("z" in volume.axes),
        "cella": tuple(np.multiply(sides, sizes) * (factor if is_known else 0)),
        "origin": tuple(np.multiply((*(volume.origin or ())[::-1], 0, 0, 0)[:3], factor)),
    }
    if volume.orientation and "z" in volume.axes:
        a, b, c = axes = np.array(volume.orientation)[::-1, ::-1].T
        angles = tuple(np.degrees(np.arccos(np.clip([b @ c, a @ c, a @ b], -1, 1))))
        if np.allclose(_cell_axes(angles), axes.T, atol=1e-5):
            fields["cellb"] = angles
    return fields


class _Statistics:
    """Minimum, maximum, mean and deviation of the finite voxels, the same for any blocks."""

    def __init__(self) -> None:
        self.count = 0
        self.low, self.high = math.inf, -math.inf
        self.sums: list[float] = []
        self.squares: list[float] = []

    def add(self, block: Array) -> None:
        for plane in block.reshape(-1, *block.shape[-2:]):
            finite = np.isfinite(plane)
            values = np.where(finite, plane, 0).astype(float)
            self.count += int(finite.sum())
            self.low = values.min(where=finite, initial=self.low)
            self.high = values.max(where=finite, initial=self.high)
            self.sums.append(math.fsum(values.sum(axis=1)))
            self.squares.append(math.fsum(np.square(values).sum(axis=1)))

    def summary(self) -> tuple[float, float, float, float]:
        mean = math.fsum(self.sums) / self.count
        variance = math.fsum(self.squares) / self.count - mean**2
        return self.low, self.high, mean, math.sqrt(max(0, variance))
