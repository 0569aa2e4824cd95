"""`napari-coherence measure`."""

import sys
from argparse import Namespace
from pathlib import Path

from ..analysis import figures
from ..analysis.measure import Measurement, measure_series
from ..core.progress import Progress
from ..execution import TimeSeries
from ..io.protection import protect
from ..io.tables import save_csv
from ..io.writing import check_place
from . import batch


def run(options: Namespace) -> int:
    *others, last = options.inputs
    csv = last if others and last.suffix.lower() == ".csv" else None
    options.inputs = others if csv else options.inputs
    plots = {"--rose": options.rose, "--pole": options.pole}
    _check_outputs(csv, {flag: path for flag, path in plots.items() if path}, options)
    labels, mask = batch.open_regions(options.labels), batch.open_regions(options.mask)
    parts: list[Measurement] = []

    def one(number: int, path: Path) -> None:
        volume = batch.open_input(path, options)
        series = TimeSeries(volume, mask, labels, options.memory)
        if options.pole and len(series.axes) == 2:
            raise ValueError("--pole needs a 3-D image; use --rose for a 2-D one")
        settings = {name: vars(options)[name] for name in ("sigma", "rho", "eigenvector", "frame")}
        with batch.meter_for(number, volume, options) as meter:
            parts.append(measure_series(series, Progress(meter), **settings))
        if len(options.inputs) > 1:
            parts[-1].table.insert(0, "file", str(path))

    with batch.cluster(options.scheduler):
        status = batch.each(options.inputs, one)
    if parts:
        _save(Measurement.joined(parts), csv, options)
    return status


def _check_outputs(csv: Path | None, plots: dict[str, Path], options: Namespace) -> None:
    outputs = [*filter(None, [csv]), *plots.values()]
    protect([*options.inputs, options.labels, options.mask], outputs)
    for flag, path in plots.items():
        if path.suffix.lower() not in figures.FIGURE_SUFFIXES:
            raise ValueError(f"{flag} must end in {', '.join(figures.FIGURE_SUFFIXES)}, not {path}")
    if plots and len(options.inputs) > 1:
        raise ValueError("a figure shows one image; give --rose or --pole with a single input")
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("--rose and --pole name the same file")
    for path in outputs:
        check_place(path, options.overwrite)


def _save(found: Measurement, csv: Path | None, options: Namespace) -> None:
    if csv:
        save_csv(found.table, csv)
    else:
        found.table.to_csv(sys.stdout, index=False, lineterminator="\n")
    for path, draw in (options.rose, figures.rose_plot), (options.pole, figures.pole_figure):
        if path:
            figures.save_figure(draw(found), path)
    if csv and not options.quiet:
        print(f"wrote {csv}")
