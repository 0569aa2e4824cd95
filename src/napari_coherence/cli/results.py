"""What `segment`, `measure` and `trace` share: a record to apply, a table and a report to write."""

from argparse import Namespace
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .. import report
from ..io import Volume, formats
from ..io.urls import Location
from ..io.writing import check_place
from ..recording.reuse import for_volume, load_runs, pinned
from ..recording.tables import check_record_place, joined_tables
from ..report.files import check_html_name

_OTHER_TABLES = (".tsv", ".txt", ".xls", ".xlsx", ".json", ".parquet", ".vtu", ".vti", ".vtp")


def apply_record(options: Namespace) -> Callable[[Volume], Namespace]:
    """Let --record set what no flag has set. The function gives the options for one input."""
    if options.record is None:
        return lambda _: options
    runs = load_runs(options.record)
    if (task := runs[-1].task) != options.command:
        raise ValueError(f"{options.record} is a record of {task}, not of {options.command}")
    settings, run = pinned(runs, options.given)
    if "material" in options.given and not isinstance(options.material, str):
        settings.pop("more", None)  # which grey values and masks have no use for
    vars(options).update(settings)
    return lambda volume: Namespace(**vars(options) | for_volume(settings, run, volume))


def take_output(options: Namespace, suffixes: Collection[str]) -> Path | None:
    """The last of the paths, if it is no input. A missing image is one, and costs only its row."""
    *others, last = options.inputs
    if not others or not isinstance(last, Path) or formats.match(last)[0]:
        return None
    if last.exists() and last.suffix.lower() not in (*suffixes, *_OTHER_TABLES):
        return None
    options.inputs = others
    return last


def check_report(options: Namespace) -> list[Path]:
    """The report's file, if one is asked for."""
    if options.report is None:
        return []
    check_html_name(options.report, "--report")
    return [options.report]


def check_places(tables: Collection[Path], others: Collection[Path], overwrite: bool) -> None:
    for path in *tables, *others:
        check_place(path, overwrite)
    for path in tables:
        check_record_place(path)


def joined(tables: Sequence[tuple[Location, pd.DataFrame]], options: Namespace) -> pd.DataFrame:
    """All rows, which for several inputs begin with their file."""
    if len(options.inputs) == 1:
        return tables[0][1]
    table = joined_tables([rows for _, rows in tables])
    table.insert(0, "file", [str(path) for path, rows in tables for _ in range(len(rows))])
    return table


def save_report(results: Mapping[Location, Any], options: Namespace) -> None:
    """Each scan goes by the name of its file, or by its path where two share a name."""
    if options.report is None or not results:
        return
    names = [path.name for path in results]
    names = names if len(set(names)) == len(names) and all(names) else list(map(str, results))
    report.save_html(dict(zip(names, results.values(), strict=True)), options.report)
