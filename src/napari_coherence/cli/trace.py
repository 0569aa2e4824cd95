"""`napari-coherence trace`."""

import sys
from argparse import Namespace
from pathlib import Path

from ..analysis import figures
from ..analysis.tracing.histograms import fiber_histograms
from ..analysis.tracing.result import Fibers, check_suffix
from ..analysis.tracing.run import series_for, trace_series
from ..core.progress import Progress
from ..io import Volume, read
from ..io.protection import protect
from ..io.writing import check_place
from . import batch

_WORDS = ("auto", "bright", "dark", "all")  # the last, so that it is refused with its reason


def run(options: Namespace) -> int:
    source, *outputs = options.inputs
    if len(outputs) > 1:
        raise ValueError("trace takes one image, and then perhaps OUT.csv or OUT.vtk")
    output, options.inputs = next(iter(outputs), None), [source]
    word = str(options.material)
    material_path = None if word in _WORDS else Path(word).expanduser()
    _check_outputs(output, material_path, options)
    material: str | Volume = word if material_path is None else read(material_path, warn=False)
    mask = batch.open_regions(options.mask)

    def one(number: int, path: Path) -> None:
        volume = batch.open_input(path, options)
        series, kind = series_for(volume, mask, material, options.memory)
        with batch.meter_for(number, volume, options) as meter:
            fibers = trace_series(series, Progress(meter), kind, options.diameter, options.frame)
        fibers.table["frame"] = options.frame
        _save(fibers, output, options)

    with batch.cluster(options.scheduler):
        return batch.each(options.inputs, one)


def _check_outputs(output: Path | None, material: Path | None, options: Namespace) -> None:
    if material and not material.exists():
        raise ValueError(f"--material must be auto, bright, dark or a mask's file, not {material}")
    outputs = [*filter(None, [output, options.histograms])]
    protect([*options.inputs, material, options.mask], outputs)
    if output:
        check_suffix(output)
    if options.histograms and options.histograms.suffix.lower() not in figures.FIGURE_SUFFIXES:
        suffixes = ", ".join(figures.FIGURE_SUFFIXES)
        raise ValueError(f"--histograms must end in {suffixes}, not {options.histograms}")
    for path in outputs:
        check_place(path, options.overwrite)


def _save(fibers: Fibers, output: Path | None, options: Namespace) -> None:
    if output:
        fibers.save(output)
    else:
        fibers.table.to_csv(sys.stdout, index=False, lineterminator="\n")
    if options.histograms:
        figures.save_figure(fiber_histograms(fibers), options.histograms)
    if output and not options.quiet:
        print(f"wrote {output} with {len(fibers)} fibre{'s' * (len(fibers) != 1)}")
