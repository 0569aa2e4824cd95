"""`napari-coherence measure`."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from .. import report
from ..core import Progress
from ..estimate.material import kind_of
from ..estimate.specimen import region_of
from ..execution import TimeSeries
from ..framing.given import Framing
from ..io.protection import protect
from ..io.tables import to_text
from ..io.urls import Location
from ..measuring.result import Measurement
from ..measuring.run import Settings, measure_series
from ..report.files import figure_suffix, save_csv, save_vtk
from . import batch, results

_TABLES = {".csv": save_csv, ".vtk": save_vtk}
_FIGURES = ("rose", "pole", "profile", "time-plot")


def run(options: Namespace) -> int:
    target = results.take_output(options, _TABLES)
    if target and target.suffix.lower() not in _TABLES:
        raise ValueError(
            f"cannot write {target}: a table's name must end in {' or '.join(_TABLES)}"
        )
    options_for = results.apply_record(options)
    plots = {name: path for name in _FIGURES if (path := vars(options)[name.replace("-", "_")])}
    _check_outputs(target, plots, options)
    mask, labels = region_of(batch.open_regions(options.mask)), batch.open_regions(options.labels)
    material, options.material = batch.open_material(options.material), kind_of(options.material)
    _settings(options)  # refuses bad ones before any input is read
    surface = batch.open_regions(options.surface)
    parts: list[tuple[Location, Measurement]] = []

    def one(number: int, path: Location) -> None:
        volume = batch.open_input(path, options)
        own = options_for(volume)
        series = TimeSeries(volume, mask, labels, options.memory, material=material, blur=own.blur)
        if options.pole and len(series.axes) == 2:
            raise ValueError("--pole needs a 3-D image; use --rose for a 2-D one")
        if options.plane not in ("auto", "yx") and len(series.axes) == 2:
            raise ValueError("a 2-D image has only the --plane yx")
        if options.time_plot and "t" not in volume.axes:
            raise ValueError("--time-plot needs a series; if this is one, name its t with --axes")
        framing = Framing.of(series, options.around, surface, options.frame)
        with batch.meter_for(number, volume, options) as meter:
            parts.append((path, measure_series(series, _settings(own), Progress(meter), framing)))

    with batch.cluster(options.scheduler):
        status = batch.each(options.inputs, one)
    if parts:
        _save(parts, target, plots, options)
    return status


def _settings(options: Namespace) -> Settings:
    return Settings(**{field.name: vars(options)[field.name] for field in fields(Settings)})


def _check_outputs(target: Path | None, plots: dict[str, Path], options: Namespace) -> None:
    tables, others = [*filter(None, [target])], [*plots.values(), *results.check_report(options)]
    outputs = tables + others
    regions = options.mask, options.labels, options.material, options.surface
    protect([*options.inputs, *regions], outputs)
    for name, path in plots.items():
        figure_suffix(path, f"--{name}")
    is_vtk = target is not None and target.suffix.lower() == ".vtk"
    if plots and len(options.inputs) > 1:
        raise ValueError(
            f"a figure shows one image; give --{next(iter(plots))} with a single input"
        )
    if is_vtk and len(options.inputs) > 1:
        raise ValueError("a VTK file shows one image; give a single input, or end the name in .csv")
    if is_vtk and options.blocks is None:
        raise ValueError("a VTK file needs --blocks")
    if "profile" in plots and options.blocks is None and options.shells is None:
        raise ValueError("--profile needs --blocks or --shells")
    if options.shells and not (options.around or options.surface):
        raise ValueError("--shells needs --around or --surface")
    if options.side != "both" and not options.surface:
        raise ValueError("--side needs --surface")
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError(f"{' and '.join(f'--{name}' for name in plots)} name the same file")
    results.check_places(tables, others, options.overwrite)


def _save(
    parts: list[tuple[Location, Measurement]],
    target: Path | None,
    plots: dict[str, Path],
    options: Namespace,
) -> None:
    table = results.joined([(path, found.table) for path, found in parts], options)
    if target:
        _TABLES[target.suffix.lower()](table, target)
    else:
        print(to_text(table, ",", "\n"), end="")
    for name, path in plots.items():
        report.save_figure(_figure(name, parts[0][1], options), path)
    results.save_report(dict(parts), options)
    if target and not options.quiet:
        print(f"wrote {target}")


def _figure(name: str, found: Measurement, options: Namespace) -> Any:
    if name == "profile":
        return report.shell_profile(found) if options.shells else report.depth_profile(found)
    if name == "time-plot":
        return report.time_plot(found)
    return (report.rose_plot if name == "rose" else report.pole_figure)(found, options.plane)
