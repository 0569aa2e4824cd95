"""What one run of the Measure widget found: named rows, figures, and where each row lies."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from napari.layers import Image, Shapes

from .. import layers, report
from ..core import Progress
from ..layers.draw.highlight import region_highlight
from ..layers.framing import framing_of
from ..layers.reading import LayerVolume
from ..layers.regions import colored_regions
from ..layers.table import regions_of
from ..measuring.result import Measurement
from ..recording.columns import headline_first, with_unit
from ..recording.record import RunRecord
from ..recording.tables import runs_of
from ..report.profiles import is_series
from ..tracing.result import Fibers
from . import wording
from .pictures import rendered
from .table import WARNING_TEXT

VTK = "VTK, of the figure's run (*.vtk)"

_ROSE, _POLE = "Rose plot", "Pole figure"
_NO_KEY = r"^(?!t\d*$|label$|block_|center_|shell|family$)"


@dataclass(eq=False)
class Findings:
    """`highlight` marks a row on `layer`, and `paint` colours all rows there by a column.

    All three are None once that layer has left the viewer.
    """

    found: Measurement | Fibers
    rows: pd.DataFrame
    drawers: Mapping[str, Callable[..., Figure]]
    width: float  # of the pictures, in pixels
    layer: Image | None
    highlight: Callable[[int], Image | None] | None
    paint: Callable[[str], Image] | None = None
    plane: str = "auto"

    def __post_init__(self) -> None:
        self.title = "" if self.layer is None else self.layer.name
        self.render()

    def render(self) -> None:
        self.pictures = {name: rendered(self.figure(name), self.width) for name in self.drawers}

    def figure(self, name: str) -> Figure:
        draw = self.drawers[name]
        return draw(self.found, self.plane) if self.has_plane(name) else draw(self.found)

    def has_plane(self, name: str) -> bool:
        """Whether there is a choice of planes for a figure."""
        return name in (_ROSE, _POLE) and _POLE in self.drawers

    def columns(self) -> list[str]:
        """Those that regions can be coloured by, the likeliest first."""
        numbers = self.found.table.select_dtypes("number").filter(regex=_NO_KEY)
        return headline_first([*numbers])

    @property
    def is_fibers(self) -> bool:
        return isinstance(self.found, Fibers)

    @property
    def has_parts(self) -> bool:
        """Whether its rows are of labels, blocks or shells."""
        table = self.found.table
        return bool(table["label"].any()) or "grid" in table.attrs or "shells" in table.attrs

    @property
    def savers(self) -> dict[str, Callable[[Path], None]]:
        """The files that it can be saved as besides the rows, by their filters in a dialog."""
        table = self.found.table
        return {VTK: partial(report.save_vtk, table)} if "grid" in table.attrs else {}

    def forget_layer(self) -> None:
        self.layer = self.highlight = self.paint = None

    @property
    def record(self) -> RunRecord:
        """Under the name that its rows have."""
        return runs_of(self.found.table)[0].with_input(name=self.title)

    def summary(self) -> str:
        """What is to be said under its rows. A single one is listed, as little of it is in view."""
        if len(table := self.found.table) != 1:
            return ""
        row, record = table.iloc[0], self.record
        lines = {
            name: f"{name.replace('_', ' ').capitalize()}: {with_unit(name, row[name], record)}"
            for name in headline_first([*table], only=True)
        }
        if pd.notna(azimuth := row["azimuth"]):
            lines["azimuth"] += f" clockwise, or {-azimuth % 180:.1f}° in Fiji"
        return "\n".join(lines.values())

    def labels(self) -> list[str]:
        """What tells its rows apart on screen. Where the time is known, it has a column."""
        names = self.rows["name"]
        if "time" in self.rows:
            names = names.str.replace(r", t \d+", "", regex=True)
        return names.str.removeprefix(", ").tolist()

    def named_rows(self) -> pd.DataFrame:
        return self.rows.assign(name=self.title + self.rows["name"])

    def remark(self) -> str:
        table = self.found.table
        if table.empty:
            return " The Labels layer is empty: paint the regions to measure."
        if noisy := table["is_noise"].sum():
            is_whole = len(table) == 1 and not table["label"][0]
            subject = "The image" if is_whole else f"{noisy} of {len(table)} rows"
            return f" {subject} cannot be told from noise."
        names = {1: "bright material", -1: "dark material", 0: "everything"}
        return f" Measured {' and '.join(table['polarity'].map(names).unique())}."


def measured(
    source: LayerVolume, settings: dict[str, Any], width: float, progress: Progress
) -> Findings:
    found = layers.measure_layer(source.layer, progress=progress, **settings)
    table, labels = found.table, settings["labels"]
    drawers: dict[str, Callable[..., Figure]] = {_ROSE: report.rose_plot}
    if found.ndim == 3:
        drawers[_POLE] = report.pole_figure
    if settings["blocks"] is not None and len(table):
        drawers["Depth profile"] = report.depth_profile
    if is_series(table):
        drawers["Time plot"] = report.time_plot
    if settings["shells"] is not None and len(table):
        drawers["Shell profile"] = report.shell_profile
    parts = (
        {} if labels is None else {"shape" if isinstance(labels, Shapes) else "label": ["label"]}
    )
    parts["block"] = [name for name in table.filter(like="block_") if table[name].any()]
    parts["shell"] = list(table.filter(["shell"]))
    parts["family"] = list(table.filter(["family"]))
    rows = rows_of(source, table.assign(eigenvector=settings["eigenvector"]), parts)
    if "warning" in table:  # the rows of several runs are joined, which keeps no `attrs`
        words = table.attrs.get("warnings", {})
        rows[WARNING_TEXT] = [words.get(n, f"warning {n}") if n else "" for n in table["warning"]]
    framing = framing_of(source, settings["around"], settings["surface"], settings["frame"])
    highlight = partial(region_highlight, source, regions_of(source, labels), framing, table)
    paint = partial(colored_regions, source, source.labels("labels", labels), framing, table)
    return Findings(found, rows, drawers, width, source.layer, highlight, paint)


def rows_of(source: LayerVolume, table: pd.DataFrame, parts: dict[str, list[str]]) -> pd.DataFrame:
    """With the voxel size, and names that lack only the layer's. `parts` has words and columns."""
    names = pd.Series("", table.index, dtype=object)
    for word, columns in ({"t": list(table.filter(regex=r"^t\d*$"))} | parts).items():
        for place, column in enumerate(columns):
            names += ("-" if place else f", {word} ") + table[column].astype(str).astype(object)
    rows = table.assign(name=names, voxel_size=wording.voxel_size(source))
    rows.attrs = {}
    # Or whole numbers would become floats beside the rows of a run that lacks their column.
    return rows.astype(dict.fromkeys(rows.select_dtypes("signedinteger"), "Int64"))
