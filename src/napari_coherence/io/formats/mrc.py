"""MRC and CCP4 maps."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from ..._typing import Array
from ...volume import Volume, units
from .. import dtypes, raw, record
from ..ambiguity import GIVE_AXES
from ..blocks import Stream
from ..layout import assemble, with_position
from ..lazy import truncated

_DTYPES = ("int8", "uint16", "int16", "float32")
_HEADER_BYTES = 1024
_IMOD_STAMP = 1146047817


def holds_image(path: Path) -> bool:
    """Linkers and geneticists write text to `.map`. A header has zero bytes, and text has none."""
    with path.open("rb") as file:
        return path.suffix.lower() == ".gz" or b"\0" in file.read(_HEADER_BYTES)


def read(path: Path) -> Volume:
    gzipped = path.suffix.lower() == ".gz"
    if not gzipped and path.stat().st_size < _HEADER_BYTES:
        raise truncated(_HEADER_BYTES, path.stat().st_size)
    # Permissive, because much software leaves out the map's ID or the machine stamp.
    with (
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        mrcfile.open(path, permissive=True, header_only=True) as file,
    ):
        header, extension = file.header, file.extended_header

    order = [int(header.maps), int(header.mapr), int(header.mapc)]
    axes = "".join("xyz"[i - 1] for i in order) if sorted(order) == [1, 2, 3] else "zyx"
    starts = dict(
        zip(axes, map(int, (header.nzstart, header.nystart, header.nxstart)), strict=True)
    )
    shape = [int(header.nz), int(header.ny), int(header.nx)]
    if header.ispg > 400 and 0 < header.mz < header.nz:
        axes, shape[:1] = "t" + axes, (shape[0] // int(header.mz), int(header.mz))
    offset = _HEADER_BYTES + int(header.nsymbt)
    data = raw.read(path, offset, shape, _dtype(header), 0 if gzipped else None)
    if header.ispg == 0 and axes == "zyx" and shape[0] == 1:
        axes, data = "yx", data[0]

    cells = zip("xyz", header.cella.item(), (header.mx, header.my, header.mz), strict=True)
    sides = {a: float(f"{length / n:.7g}") for a, length, n in cells if n > 0}  # float32's digits
    volume = assemble(data, axes, spacing=sides, unit="angstrom")
    if path.suffix.lower() in (".mrcs", ".st", ".ali") and "z" in axes:
        note = f"The suffix marks a stack of 2-D images, which is read as z. {GIVE_AXES}"
        volume = replace(volume, notes=(note,))
    text = None if extension is None else extension.tobytes()
    return record.restore(_placed(volume, header, starts), text)


def _dtype(header: Any) -> np.dtype[Any]:
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, offset=152)
    if header.mode == 0 and stamp == _IMOD_STAMP and not flags & 1:
        return np.dtype("uint8")
    return mrcfile.utils.data_dtype_from_header(header)


def _placed(volume: Volume, header: Any, starts: dict[str, int]) -> Volume:
    """Apply the origin, or else the first voxel's index, and the angles of a crystal's cell."""
    n = len(volume.spacing)
    angles = header.cellb.item()
    skewed = n == 3 and volume.calibrated and min(angles) > 0 and not np.allclose(angles, 90)
    steps = np.diag(volume.spacing[::-1])
    if skewed:  # a along x and b in the xy plane, as crystallography has it
        cos_a, cos_b, cos_c = np.cos(np.radians(angles))
        gram = [[1, cos_c, cos_b], [cos_c, 1, cos_a], [cos_b, cos_a, 1]]
        steps = np.linalg.cholesky(gram).T @ steps
    corner = np.array(header.origin.item())[:n]
    if not corner.any():
        corner = steps @ [starts[a] for a in "xyz"[:n]]
    if skewed:
        return with_position(volume, steps, corner, "angstrom")
    return replace(volume, origin=tuple(corner[::-1]))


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

    sizes = [volume.sizes.get(a, 1) for a in "xyz"]
    header.nx, header.ny, header.nz = header.mx, header.my, header.mz = sizes
    header.mode = mrcfile.utils.mode_from_dtype(dtype)
    header.machst = mrcfile.utils.machine_stamp_from_byte_order("<")
    header.ispg = int("z" in volume.axes)
    sides = (*volume.spacing[::-1], volume.spacing[-1])[:3]
    header.cella = tuple(np.multiply(sides, sizes) * factor)
    header.origin = tuple(np.multiply((*(volume.origin or ())[::-1], 0, 0, 0)[:3], factor))
    header.nsymbt, header.exttyp = len(text), b"MRCO"
    header.label[0] = b"napari-coherence"  # in place of mrcfile's, which has the time

    statistics = _Statistics()
    raw.write(path, _HEADER_BYTES + len(text), volume.data, dtype, stream, statistics.add)
    if statistics.count:
        header.dmin, header.dmax, header.dmean, header.rms = statistics.summary()
    with path.open("r+b") as handle:
        handle.write(header.tobytes() + text)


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
