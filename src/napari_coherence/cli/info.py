"""`napari-coherence info`."""

import json
import math
from argparse import Namespace
from collections.abc import Iterable, Iterator

from dask.utils import format_bytes

from ..io import SeveralSeriesError, Volume
from ..io.urls import Location
from ..volume import units
from . import batch


def run(options: Namespace) -> int:
    def one(number: int, path: Location) -> None:
        try:
            volume = batch.open_input(path, options)
            rows = [*_rows(volume), *(_noise_rows(volume) if options.noise else ())]
        except SeveralSeriesError as error:
            rows = [(f"series {i}", name) for i, name in enumerate(error.names)]
            rows.append(("note", "Choose one with --series, by number or name."))
        print(path)
        for label, text in rows:
            print(f"  {label:<12}{text}")

    return batch.each(options.inputs, one)


def _rows(volume: Volume) -> Iterator[tuple[str, str]]:
    data, unit = volume.data, units.SYMBOLS.get(volume.unit or "", "")
    yield "shape", f"{_product(data.shape)} ({', '.join(volume.axes)})"
    size = format_bytes(math.prod(data.shape) * data.dtype.itemsize)
    yield "type", f"{data.dtype} RGB, {size}" if volume.rgb else f"{data.dtype}, {size}"
    assumed = f"({', '.join(volume.assumed)} assumed)" if volume.assumed else ""
    yield "voxel size", " ".join(filter(None, [_product(volume.spacing), unit, assumed]))
    if volume.origin:
        yield "origin", f"{_listing(volume.origin)} {unit}".rstrip()
    if volume.orientation:
        columns = zip(volume.spatial_axes, zip(*volume.orientation, strict=True), strict=True)
        along = (f"{a} along ({_listing(round(x, 4) + 0 for x in way)})" for a, way in columns)
        yield "orientation", ", ".join(along)
    if volume.channels:
        yield "channels", ", ".join(volume.channels)
    if volume.time_step:
        yield "time step", f"{volume.time_step:g} s"
    if volume.levels:
        yield "pyramid", ", ".join(_product(level.shape) for level in volume.levels)
    for key, value in volume.metadata.items():
        yield key + " ", json.dumps(value, ensure_ascii=False)
    for note in volume.notes:
        yield "note", note


def _noise_rows(volume: Volume) -> Iterator[tuple[str, str]]:
    """Of the first time point."""
    from ..core.progress import Progress
    from ..diffusion.noise_planner import NoisePlanner
    from ..diffusion.report import describe_noise
    from ..execution import TimeSeries

    report = NoisePlanner(TimeSeries(volume, lazy=True).first).noise_report(None, Progress())
    for channel, noise in enumerate(report["noise"]):
        yield f"noise {channel}" if len(report["noise"]) > 1 else "noise", describe_noise(noise)
    for warning in report["warnings"]:
        yield "note", warning


def _product(numbers: Iterable[float]) -> str:
    return " × ".join(str(n) if isinstance(n, int) else f"{n:.6g}" for n in numbers)


def _listing(numbers: Iterable[float]) -> str:
    return ", ".join(f"{n:.6g}" for n in numbers)
