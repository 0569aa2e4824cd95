"""`napari-coherence trace`."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from .. import report
from ..core import Progress
from ..estimate.specimen import region_of
from ..execution import TimeSeries
from ..framing.given import Framing
from ..io import Volume
from ..io.protection import protect
from ..io.record import IS_LABELS
from ..io.tables import save_csv, to_text
from ..io.urls import Location
from ..io.writing import check_place, check_target, write
from ..report.files import figure_suffix
from ..tracing.result import Fibers, check_suffix
from ..tracing.run import fiber_kind, trace_series
from . import batch


def run(options: Namespace) -> int:
    source, *outputs = options.inputs
    if len(outputs) > 1:
        raise ValueError("trace takes one image, and then perhaps OUT.csv, OUT.vtk or OUT.swc")
    output, options.inputs = next(iter(outputs), None), [source]
    kind = fiber_kind(options.material)
    _check_outputs(output, options)
    mask, labels = region_of(batch.open_regions(options.mask)), batch.open_regions(options.labels)
    material, surface = batch.open_material(options.material), batch.open_regions(options.surface)
    settings = kind, options.diameter, options.frame, options.branches, options.min_length

    def one(number: int, path: Location) -> None:
        volume = batch.open_input(path, options)
        series = TimeSeries(
            volume, mask, labels, options.memory, material=material, blur=options.blur
        )
        like = series.blank(None, np.int32, channels=(), rgb=False, metadata={IS_LABELS: True})
        if output:
            check_suffix(output, len(series))
        if options.label_image:
            check_target(like, options.label_image, overwrite=options.overwrite)
        framing = Framing.of(series, options.around, surface, options.frame)
        with batch.meter_for(number, volume, options) as meter:
            fibers = trace_series(series, Progress(meter), *settings, framing)
        fibers.table["frame"] = options.frame
        _save(fibers, like, output, options)

    with batch.cluster(options.scheduler):
        return batch.each(options.inputs, one)


def _check_outputs(output: Path | None, options: Namespace) -> None:
    tables = {"--summary": options.summary, "--junctions": options.junctions}
    outputs = [*filter(None, [output, options.histograms, options.label_image, *tables.values()])]
    regions = options.material, options.mask, options.labels, options.surface
    protect([*options.inputs, *regions], outputs)
    if output:
        check_suffix(output)
    if options.histograms:
        figure_suffix(options.histograms, "--histograms")
    for flag, path in tables.items():
        if path and path.suffix.lower() != ".csv":
            raise ValueError(f"{flag} must end in .csv, not {path}")
    if options.junctions and not options.branches:
        raise ValueError("--junctions needs --branches, as single fibres have none")
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("two of the outputs name the same file")
    for path in outputs:
        check_place(path, options.overwrite)


def _save(fibers: Fibers, like: Volume, output: Path | None, options: Namespace) -> None:
    if output:
        fibers.save(output)
    else:
        print(to_text(fibers.table, ",", "\n"), end="")
    if options.summary:
        save_csv(fibers.summary.to_frame().T, options.summary)
    if options.junctions:
        save_csv(fibers.junctions, options.junctions)
    if options.histograms:
        report.save_figure(report.fiber_histograms(fibers), options.histograms)
    if options.label_image:
        write(like.with_data(fibers.labels()), options.label_image, overwrite=options.overwrite)
    if output and not options.quiet:
        kind = "segment" if options.branches else "fibre"
        print(f"wrote {output} with {len(fibers)} {kind if len(fibers) == 1 else kind + 's'}")
