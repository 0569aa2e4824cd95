"""`napari-coherence measure`."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from .. import report
from ..api.measure import Measurement, survey
from ..core.progress import Progress
from ..io import Volume
from ..io.protection import protect
from ..jobs import frames
from . import batch


def run(options: Namespace) -> int:
    *others, last = options.inputs
    csv = last if others and last.suffix.lower() == ".csv" else None
    options.inputs = others if csv else options.inputs
    figures = {"--rose": options.rose, "--pole": options.pole}
    _check_outputs(csv, {flag: path for flag, path in figures.items() if path}, options)
    labels, mask = batch.open_regions(options.labels), batch.open_regions(options.mask)
    surveys: list[Measurement] = []

    def one(number: int, path: Path) -> None:
        volume = batch.open_input(path, options)
        if options.pole and "z" not in frames.spatial_axes(volume, squeeze=True):
            raise ValueError("--pole needs a 3-D image; use --rose for a 2-D one")
        with batch.meter_for(number, volume, options) as meter:
            found = list(_surveys(volume, labels, mask, options, Progress(meter)))
        for each in found if len(options.inputs) > 1 else ():
            each.table.insert(0, "file", str(path))
        surveys.extend(found)

    with batch.cluster(options.scheduler):
        status = batch.each(options.inputs, one)
    if surveys:
        _save(surveys, csv, options)
    return status


def _check_outputs(csv: Path | None, figures: dict[str, Path], options: Namespace) -> None:
    outputs = [*filter(None, [csv]), *figures.values()]
    protect([*options.inputs, options.labels, options.mask], outputs)
    for flag, path in figures.items():
        if path.suffix.lower() not in report.FIGURE_SUFFIXES:
            raise ValueError(f"{flag} must end in {', '.join(report.FIGURE_SUFFIXES)}, not {path}")
    if figures and len(options.inputs) > 1:
        raise ValueError("a figure shows one image; give --rose or --pole with a single input")
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("--rose and --pole name the same file")
    for path in outputs:
        if not path.parent.is_dir():
            raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
        if path.exists() and not options.overwrite:
            raise FileExistsError(f"{path} exists; replace it with --overwrite")


def _surveys(
    volume: Volume,
    labels: Volume | None,
    mask: Volume | None,
    options: Namespace,
    progress: Progress,
) -> Iterator[Measurement]:
    """One for each time point."""
    scans = frames.scans(volume, mask, options.memory, squeeze=True)
    for t, regions in enumerate(frames.regions("labels", labels, volume, squeeze=True)):
        found = survey(
            scans[t],
            regions,
            sigma=options.sigma,
            rho=options.rho,
            eigenvector=options.eigenvector,
            progress=progress.share(t, len(scans)),
        )
        if "t" in volume.axes:
            found.table.insert(0, "t", t)
        yield found


def _save(surveys: list[Measurement], csv: Path | None, options: Namespace) -> None:
    table = pd.concat([each.table for each in surveys], ignore_index=True)
    if csv:
        report.save_csv(table, csv)
    else:
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
    for path, draw in (options.rose, report.rose_plot), (options.pole, report.pole_figure):
        if path:
            pooled = np.sum([each.histogram for each in surveys], axis=0)
            report.save_figure(draw(replace(surveys[0], table=table, histogram=pooled)), path)
    if csv and not options.quiet:
        print(f"wrote {csv}")
