"""`napari-coherence trace`."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from .. import report
from ..core import Progress
from ..estimate.specimen import region_of
from ..execution import TimeSeries
from ..framing.given import Framing
from ..io import Volume
from ..io.protection import protect
from ..io.record import IS_LABELS
from ..io.tables import to_text
from ..io.urls import Location
from ..io.writing import check_target, write
from ..report.files import figure_suffix, save_csv
from ..tracing.result import FIBER_SUFFIXES, Fibers, check_suffix
from ..tracing.run import fiber_kind, trace_series
from . import batch, results


def run(options: Namespace) -> int:
    output = results.take_output(options, FIBER_SUFFIXES)
    options_for = results.apply_record(options)
    kind = fiber_kind(options.material)
    _check_outputs(output, options)
    mask, labels = region_of(batch.open_regions(options.mask)), batch.open_regions(options.labels)
    material, surface = batch.open_material(options.material), batch.open_regions(options.surface)
    found: list[tuple[Location, Fibers]] = []
    labels_like: list[Volume] = []

    def one(number: int, path: Location) -> None:
        volume = batch.open_input(path, options)
        own = options_for(volume)
        settings = kind, own.diameter, own.frame, own.branches, own.min_length
        series = TimeSeries(volume, mask, labels, options.memory, material=material, blur=own.blur)
        like = series.blank(None, np.int32, channels=(), rgb=False, metadata={IS_LABELS: True})
        if output:
            check_suffix(output, len(series))
        if options.label_image:
            check_target(like, options.label_image, overwrite=options.overwrite)
        framing = Framing.of(series, options.around, surface, options.frame)
        with batch.meter_for(number, volume, options) as meter:
            fibers = trace_series(series, Progress(meter), *settings, framing)
        fibers.table["frame"] = options.frame
        found.append((path, fibers))
        labels_like.append(like)

    with batch.cluster(options.scheduler):
        status = batch.each(options.inputs, one)
        if found:
            _save(found, labels_like[0], output, options)
    return status


def _check_outputs(output: Path | None, options: Namespace) -> None:
    named = {"--summary": options.summary, "--junctions": options.junctions}
    of_one = {"--histograms": options.histograms, "--label-image": options.label_image}
    tables = [*filter(None, [output, *named.values()])]
    others = [*filter(None, of_one.values()), *results.check_report(options)]
    regions = options.material, options.mask, options.labels, options.surface
    protect([*options.inputs, *regions], outputs := tables + others)
    if output and check_suffix(output) != ".csv":
        of_one[output.name] = output
    for name, path in of_one.items():
        if path and len(options.inputs) > 1:
            raise ValueError(f"{name} is for one image; give a single input")
    if options.histograms:
        figure_suffix(options.histograms, "--histograms")
    for flag, path in named.items():
        if path and path.suffix.lower() != ".csv":
            raise ValueError(f"{flag} must end in .csv, not {path}")
    if options.junctions and not options.branches:
        raise ValueError("--junctions needs --branches, as single fibres have none")
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("two of the outputs name the same file")
    results.check_places(tables, others, options.overwrite)


def _save(
    found: list[tuple[Location, Fibers]], like: Volume, output: Path | None, options: Namespace
) -> None:
    def joined(part: Callable[[Fibers], pd.DataFrame]) -> pd.DataFrame:
        return results.joined([(path, part(each)) for path, each in found], options)

    first, table = found[0][1], joined(lambda each: each.table)
    if output is None:
        print(to_text(table, ",", "\n"), end="")
    elif len(options.inputs) > 1:
        save_csv(table, output)
    else:
        first.save(output)
    if options.summary:
        save_csv(joined(lambda each: each.summary.to_frame().T), options.summary)
    if options.junctions:
        save_csv(joined(lambda each: each.junctions), options.junctions)
    if options.histograms:
        report.save_figure(report.fiber_histograms(first), options.histograms)
    if options.label_image:
        write(like.with_data(first.labels()), options.label_image, overwrite=options.overwrite)
    results.save_report(dict(found), options)
    if output and not options.quiet:
        kind = "segment" if options.branches else "fibre"
        print(f"wrote {output} with {len(table)} {kind if len(table) == 1 else kind + 's'}")
