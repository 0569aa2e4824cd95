"""What a report says of one scan."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import PurePath
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ..measuring.result import as_measurement
from ..recording.columns import (
    MEANINGS,
    headline_first,
    length_symbol,
    number_text,
    unit_of,
    with_unit,
)
from ..recording.record import RunRecord
from ..recording.slices import LEFT_OUT
from ..tracing.result import Fibers
from .entries import KEY_NUMBERS, ReportEntry
from .figures import pole_figure, rose_plot
from .histograms import histograms_in_a_row
from .markup import Html, figure_picture, picture, tag
from .outlines import outlined_slices
from .profiles import depth_profile, is_series, shell_profile, time_plot

_MOST_ROWS = {"measure": 50, "segment": 50, "trace": 10}
_MOST_COLUMNS = 12
_TIED = 0.8  # the second eigenvalue over the first, from which few fibres can turn the main axis
_STEEP = 75  # degrees of elevation, from which a small tilt changes the azimuth much
_NO_UNIT = "The image has no voxel size with a unit, so all lengths are in {}."


def scan_sections(entry: ReportEntry, pixels: int) -> list[Any]:
    """The longest side of a slice has so many `pixels`."""
    parts = {
        "Warnings": _warnings(entry.run),
        "Traced lines" if entry.run.task == "trace" else "Segmentation": _slices(entry, pixels),
        "Key numbers": _key_numbers(entry),
        "Figures": _figures(entry),
        "Rows": _rows(entry),
        "Settings": _settings(entry.run),
    }
    return [[tag("h2", title), *content] for title, content in parts.items() if content]


def input_line(run: RunRecord) -> str:
    facts, sides = run.input, " × ".join(f"{side:.6g}" for side in run.input["spacing"])
    cells = "voxels (z, y, x)" if len(facts["shape"]) == 3 else "pixels (y, x)"
    size = f"{' × '.join(map(str, facts['shape']))} {cells}"
    if facts["unit"] or set(facts["spacing"]) != {1}:
        size += f" of {sides} {length_symbol(run) if facts['unit'] else '(no unit)'}"
    parts = [PurePath(facts["file"]).name] if "file" in facts else []
    parts += [f"series {facts['series']}"] if "series" in facts else []
    parts.append(size)
    parts += [
        f"{facts[k]} {k.replace('_', ' ')}" for k in ("channels", "time_points") if k in facts
    ]
    return " · ".join([*parts, f"napari-coherence {run.version}"])


def choice_text(name: str, value: Any, run: RunRecord) -> str:
    if isinstance(value, list):
        listed = ", ".join(number_text(name, each) for each in value)
        return f"{listed} {unit_of(name, run)}".rstrip() if any(value) else "none"
    return with_unit(name, value, run)


def _warnings(run: RunRecord) -> list[Html]:
    found = [tag("p", _sentence(text), kind="warning") for text in run.warnings]
    found = found or [tag("p", "None. Check the outline below all the same.")]
    if not run.input["unit"]:
        unit = length_symbol(run).replace("units", "the unit of the given spacing")
        found.append(tag("p", _NO_UNIT.format(unit), kind="quiet"))
    return found


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:].removesuffix(".") + "."


def _slices(entry: ReportEntry, pixels: int) -> list[Html]:
    if not (slices := outlined_slices(entry, pixels)):
        return [tag("p", "There are no pictures: they are lost when a table is stored.")]
    figures = [
        tag(
            "figure",
            picture(each.png, each.caption),
            tag("figcaption", each.caption),
            style=f"flex: {each.width} 1 0; max-width: {min(each.width, 720)}px",
        )
        for each in slices
    ]
    subject = "each traced line, at its diameter" if entry.run.task == "trace" else "the material"
    legend = f"Orange is the outline of {subject}."
    if any((each.grey == LEFT_OUT).any() for each in entry.run.slices):
        legend += " Blue was left out: padding, or what lies outside the mask or the regions."
    if entry.run.input.get("regions_overlap"):
        legend += " Regions that overlap earlier ones were measured, but are not shown."
    if entry.run.input.get("time_points", 1) > 1:
        legend += " This is the first time point."
    return [tag("div", figures, kind="row"), tag("p", legend, kind="quiet")]


def _key_numbers(entry: ReportEntry) -> list[Html]:
    rows = [
        tag(
            "tr",
            tag("td", KEY_NUMBERS[name]),
            tag("td", tag("b", with_unit(name, value, entry.run)), kind="number"),
            tag("td", MEANINGS.get(name, ""), kind="quiet"),
        )
        for name, value in entry.key_numbers.items()
    ]
    if not rows:
        reason = "the regions overlap" if len(entry.table) else "no region was measured"
        return [tag("p", f"There are none for the scan as a whole, as {reason}.")]
    return [tag("table", rows), *(tag("p", text) for text in _remarks(entry))]


def _remarks(entry: ReportEntry) -> list[str]:
    remarks, overall, run = [], entry.overall, entry.run
    if run.task != "trace" and len(entry.table) > 1:
        how = ", each weighted by its material" if run.task == "measure" else ""
        remarks.append(f"These are of all {len(entry.table)} rows together{how}.")
    elif run.input.get("time_points", 1) > 1:
        remarks.append("These are of all time points together.")
    if "eigenvalue_2" in overall and overall["eigenvalue_2"] > _TIED * overall["eigenvalue_1"]:
        remarks.append(
            "No one direction stands out, so the angles of the mean direction say little."
        )
    elif abs(overall.get("elevation", 0)) > _STEEP:
        remarks.append("The mean direction is close to z, so its azimuth says little.")
    if run.task == "trace" and len(entry.table) and pd.isna(overall["mean_length"]):
        remarks.append("Too few ends are in view to tell the mean length.")
    if overall.get("connectivity_density", 0) < 0:
        remarks.append("Do not use a negative connectivity density: loose pieces have decided it.")
    if run.asked.get("frame") == "world":
        remarks.append("Directions are in the world's axes.")
    return remarks


def _figures(entry: ReportEntry) -> list[Html]:
    table, found = entry.table, entry.found
    drawers: dict[str, Callable[[], Figure]] = {}
    if isinstance(found, Fibers):
        return (
            [figure_picture(histograms_in_a_row(found), "Histograms", "wide")] if len(table) else []
        )
    if entry.run.task == "measure" and not table["is_noise"].all():
        with suppress(ValueError):  # some of a table's rows have no histogram
            whole = as_measurement(found)
            drawers["Rose plot"] = partial(rose_plot, whole)
            if whole.ndim == 3:
                drawers["Pole figure"] = partial(pole_figure, whole)
        if "grid" in table.attrs:
            drawers["Depth profile"] = partial(depth_profile, table)
        if "shells" in table.attrs:
            drawers["Shell profile"] = partial(shell_profile, table)
        if is_series(table):
            drawers["Time plot"] = partial(time_plot, table)
    pictures = [figure_picture(draw(), name) for name, draw in drawers.items()]
    return [tag("div", pictures, kind="figures")] if pictures else []


def _rows(entry: ReportEntry) -> list[Html]:
    table, run, most = entry.table, entry.run, _MOST_ROWS[entry.run.task]
    if len(table) < 2:
        return []
    keys = table.filter(regex=r"^(t\d*|label|block_.|shell|family|id)$")
    names = [name for name in keys if keys[name].nunique() > 1]
    names += [name for name in headline_first([*table], only=True) if name not in names]
    names = names[:_MOST_COLUMNS] + (
        ["warning"] if "warning" in table and table["warning"].any() else []
    )
    heads = [
        tag("th", name, tag("br"), tag("span", unit_of(name, run), kind="quiet"), kind="number")
        for name in names
    ]
    lines = [
        tag("tr", [tag("td", number_text(name, row[name]), kind="number") for name in names])
        for row in table[names].head(most).to_dict("records")
    ]
    found = [tag("div", tag("table", tag("tr", heads), lines), kind="wide")]
    which = "longest" if run.task == "trace" and "t" not in table else "first"
    shown = f"The {which} {most} of {len(table):,} rows. " if len(table) > most else ""
    return [*found, tag("p", f"{shown}The saved table has all columns.", kind="quiet")]


def _settings(run: RunRecord) -> list[Html]:
    lines = [tag("tr", [tag("th", title) for title in ("", "Asked for", "Chosen")])]
    for name in dict.fromkeys([*run.asked, *run.chosen]):
        asked, chosen = run.asked.get(name), ""
        if name in run.chosen and (asked in (None, "auto")):
            ends = run.ranges.get(name, [run.chosen[name]])
            texts = [choice_text(name, end, run) for end in ends]
            chosen = (" or " if name == "material" else " to ").join(texts)
        if chosen or asked not in (None, False, "both"):
            cells = name, _asked_text(asked), chosen
            lines.append(tag("tr", [tag("td", cell) for cell in cells]))
    return [tag("table", lines)]


def _asked_text(value: Any) -> str:
    if isinstance(value, dict):
        return str(value.get("layer") or PurePath(value.get("file", "an array")).name)
    if isinstance(value, list):
        return f"({', '.join('all' if each is None else _asked_text(each) for each in value)})"
    if isinstance(value, bool):
        return "yes"
    return "" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
