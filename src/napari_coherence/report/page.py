"""A report as one HTML page."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from .._atomic import write_text
from .._typing import PathLike
from ..measuring.result import Measurement
from ..recording.columns import number_text, unit_of, with_unit
from ..tracing.result import Fibers
from .entries import KEY_NUMBERS, ReportEntry, entries_of
from .files import check_html_name
from .markup import Html, document, figure_picture, picture, tag
from .methods import methods_of
from .outlines import outlined_slices
from .sections import choice_text, input_line, scan_sections
from .study import COMPARED, odd_choices, overlays, scan_colors

Reported: TypeAlias = pd.DataFrame | Measurement | Fibers

_PIXELS = {"alone": 800, "in a study": 480, "thumbnail": 240}  # along a slice's longest side
_MOST_NUMBERS = 7
_NOT_IN_A_STUDY = ("pieces", "loops", "mean_length_error", "aspect_ratio", "weighted_mean_length")


def save_html(
    result: Reported | Sequence[Reported] | Mapping[Any, Reported], path: PathLike
) -> None:
    """Write a report as one page that needs no other file.

    It has the warnings, the outline of what was found on three slices, the key numbers, the
    figures, the settings, and a methods paragraph with its citations.

    Parameters
    ----------
    result : DataFrame, Measurement or Fibers; or a list or a dict of them
        What `measure`, `layers.measure_layer` or `trace` returned. Several get a row and a
        thumbnail each, under their keys in a dict. Their curves are overlaid, and any whose
        automatic choices differ from the rest is marked.
    path : path
        The file, whose name ends in `.html`. An existing one is replaced.

    Examples
    --------
    >>> from pathlib import Path
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> from napari_coherence import report
    >>> y, x = np.indices((60, 60))
    >>> report.save_html(nc.measure(1.0 * (y % 20 < 5), spacing=(2, 2)), "report.html")
    >>> "structure tensor [1]" in Path("report.html").read_text("utf-8")
    True
    """
    check_html_name(path)
    entries = entries_of(result)
    title, parts = _one_scan(entries[0]) if len(entries) == 1 else _study(entries)
    write_text(Path(path), document(title, [tag("h1", title), *parts]))


def _one_scan(entry: ReportEntry) -> tuple[str, list[Any]]:
    about = tag("p", input_line(entry.run), kind="quiet")
    return entry.name, [about, scan_sections(entry, _PIXELS["alone"]), _methods([entry])]


def _study(entries: Sequence[ReportEntry]) -> tuple[str, list[Any]]:
    odd = odd_choices([entry.run for entry in entries])
    remarks = []
    for entry, names in zip(entries, odd, strict=True):
        if names:
            listed = ", ".join(COMPARED[name] for name in names)
            text = f" differs from the rest in its automatic choices: {listed}."
            remarks.append(tag("p", tag("b", entry.name), text, kind="warning"))
        if count := len(entry.run.warnings):
            text = f" has {'a warning' if count == 1 else f'{count} warnings'}; see below."
            remarks.append(tag("p", tag("b", entry.name), text, kind="warning"))
    advice = "The scans' automatic choices are alike."
    if any(odd):
        advice = (
            "Other choices can change the numbers as much as another specimen does. Check those "
            "outlines. One record for all scans fixes their material and scales, while a threshold "
            "always follows the scan's contrast."
        )
    parts: list[Any] = [remarks, tag("p", advice), _overview(entries, odd)]
    if figures := [figure_picture(figure, "All scans") for figure in overlays(entries)]:
        legend = [[_swatch(color), f" {entry.name} "] for entry, color in _colored(entries)]
        parts += [tag("h2", "Profiles"), tag("p", legend), tag("div", figures, kind="figures")]
    parts += [_methods(entries), tag("h2", "Each scan")]
    for entry in entries:
        about = tag("p", input_line(entry.run), kind="quiet")
        content = tag("summary", entry.name), about, scan_sections(entry, _PIXELS["in a study"])
        parts.append(tag("details", *content, open="open" if entry.run.warnings else ""))
    return f"Report of {len(entries)} scans", parts


def _overview(entries: Sequence[ReportEntry], odd: list[list[str]]) -> Html:
    numbers = [entry.key_numbers for entry in entries]
    names = [name for name in KEY_NUMBERS if any(name in each for each in numbers)]
    names = [name for name in names if name not in _NOT_IN_A_STUDY][:_MOST_NUMBERS]
    units = {name: {unit_of(name, entry.run) for entry in entries} for name in names}
    heads = [tag("th", ""), tag("th", "Scan")]
    for name in names:
        unit = tag("span", *units[name] if len(units[name]) == 1 else "", kind="quiet")
        heads.append(tag("th", KEY_NUMBERS[name], tag("br"), unit, kind="number"))
    lines = [tag("tr", heads, tag("th", "Choices"))]
    for (entry, color), own, marked in zip(_colored(entries), numbers, odd, strict=True):
        run, slices = entry.run, outlined_slices(entry, _PIXELS["thumbnail"])[:1]
        cells = [tag("td", [picture(each.png, each.caption, kind="thumbnail") for each in slices])]
        name_cell = [_swatch(color), f" {entry.name}", " ⚠" if marked or run.warnings else ""]
        cells.append(tag("td", name_cell))
        for name in names:
            value, is_shared = own.get(name), len(units[name]) == 1
            text = number_text(name, value) if is_shared else with_unit(name, value, run)
            cells.append(tag("td", text, kind="number"))
        choices = [
            tag(
                "div",
                f"{word}: {choice_text(name, value, run)}",
                kind="odd" if name in marked else "",
            )
            for name, word in COMPARED.items()
            if (value := run.chosen.get(name)) is not None
        ]
        lines.append(
            tag("tr", cells, tag("td", choices, kind="quiet", style="white-space: nowrap"))
        )
    return tag("div", tag("table", lines), kind="wide")


def _methods(entries: Sequence[ReportEntry]) -> list[Html]:
    paragraphs, papers = methods_of([entry.run for entry in entries])
    text = []
    for numbers, paragraph in paragraphs.items():
        if len(paragraphs) > 1:
            text.append(tag("p", ", ".join(entries[k].name for k in numbers), ":", kind="quiet"))
        text.append(tag("p", paragraph))
    text += [tag("p", f"[{k}] {paper}", kind="quiet") for k, paper in enumerate(papers, 1)]
    return [tag("h2", "Methods"), tag("div", text, kind="methods")]


def _colored(entries: Sequence[ReportEntry]) -> list[tuple[ReportEntry, str]]:
    return list(zip(entries, scan_colors(len(entries)), strict=True))


def _swatch(color: str) -> Html:
    return tag("span", "■", style=f"color: {color}")
