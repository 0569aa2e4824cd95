"""`napari-coherence trace`."""

from argparse import Namespace
from pathlib import Path

from .. import report
from ..core import Progress
from ..estimate.specimen import region_of
from ..execution import TimeSeries
from ..io.protection import protect
from ..io.tables import to_text
from ..io.urls import Location
from ..io.writing import check_place
from ..report.files import figure_suffix
from ..tracing.result import Fibers, check_suffix
from ..tracing.run import fiber_kind, trace_series
from . import batch


def run(options: Namespace) -> int:
    source, *outputs = options.inputs
    if len(outputs) > 1:
        raise ValueError("trace takes one image, and then perhaps OUT.csv or OUT.vtk")
    output, options.inputs = next(iter(outputs), None), [source]
    kind = fiber_kind(options.material)
    _check_outputs(output, options)
    mask = region_of(batch.open_regions(options.mask))
    material = batch.open_material(options.material)

    def one(number: int, path: Location) -> None:
        volume = batch.open_input(path, options)
        series = TimeSeries(volume, mask, memory=options.memory, material=material)
        with batch.meter_for(number, volume, options) as meter:
            fibers = trace_series(series, Progress(meter), kind, options.diameter, options.frame)
        fibers.table["frame"] = options.frame
        _save(fibers, output, options)

    with batch.cluster(options.scheduler):
        return batch.each(options.inputs, one)


def _check_outputs(output: Path | None, options: Namespace) -> None:
    outputs = [*filter(None, [output, options.histograms])]
    protect([*options.inputs, options.material, options.mask], outputs)
    if output:
        check_suffix(output)
    if options.histograms:
        figure_suffix(options.histograms, "--histograms")
    for path in outputs:
        check_place(path, options.overwrite)


def _save(fibers: Fibers, output: Path | None, options: Namespace) -> None:
    if output:
        fibers.save(output)
    else:
        print(to_text(fibers.table, ",", "\n"), end="")
    if options.histograms:
        report.save_figure(report.fiber_histograms(fibers), options.histograms)
    if output and not options.quiet:
        print(f"wrote {output} with {len(fibers)} {'fibre' if len(fibers) == 1 else 'fibres'}")
