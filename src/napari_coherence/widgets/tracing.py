"""A run of the Measure widget that traced fibres, which can be corrected afterwards."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from weakref import ref

import numpy as np
from napari.layers import Vectors

from .. import layers, report
from ..core import Progress
from ..layers.draw.highlight import fiber_highlight
from ..layers.fibers import drawn_fibers
from ..layers.reading import LayerVolume
from ..layers.scene import Scene
from ..recording.columns import length_symbol
from ..tracing.result import Fibers, without
from .findings import VTK, Findings, rows_of
from .wording import counted


class TracedFindings(Findings):
    """`source` is None once the layer has left the viewer."""

    found: Fibers

    def __init__(self, source: LayerVolume, lines: Vectors, color_by: str, width: float) -> None:
        found = lines.metadata["fibers"]
        self.noun = "segment" if "start" in found.table else "fibre"
        table = found.table.assign(fiber=np.arange(len(found)), layer=source.layer.name)
        rows = rows_of(source, table, {self.noun: ["id"]})
        drawers = {"Histograms": report.fiber_histograms}
        super().__init__(found, rows, drawers, width, source.layer, self._highlight)
        self.source: LayerVolume | None = source
        self._color_by, self._waiting, self._lines = color_by, [lines], ref(lines)

    @property
    def savers(self) -> dict[str, Callable[[Path], None]]:
        found = self.found
        tables = {"summary": found.summary.to_frame().T}
        if "start" in found.table:
            tables["junctions"] = found.junctions
        savers: dict[str, Callable[[Path], None]] = {VTK: found.save}
        savers["SWC, of the figure's run (*.swc)"] = found.save
        for name, table in tables.items():
            savers[f"The {name} of the figure's run (*.csv)"] = partial(report.save_csv, table)
        return savers

    def forget_layer(self) -> None:
        super().forget_layer()
        self.source, self._waiting = None, []

    def show(self, scene: Scene) -> None:
        """Add its lines, which are the viewer's from then on."""
        if self._waiting and len((lines := self._waiting.pop()).data):
            scene.add([lines], self.layer)

    def hide(self, scene: Scene) -> bool:
        """Take its lines out of the viewer, and say whether they were there."""
        if (lines := self._lines()) is None or lines not in scene.viewer.layers:
            return False
        scene.remove(lines)
        return True

    def delete(self, rows: Sequence[int], scene: Scene) -> None:
        self.found = without(self.found, rows)
        self.rows = self.rows.drop(self.rows.index[list(rows)])
        self.rows = self.rows.assign(fiber=np.arange(len(self.rows))).astype({"fiber": "Int64"})
        self.render()
        if self.hide(scene) and self.source is not None:
            self._waiting = [drawn_fibers(self.source, self.found, self._color_by)]
            self._lines = ref(self._waiting[0])
            self.show(scene)

    def remark(self) -> str:
        return f" Traced {counted(len(self.found), self.noun)}."

    def summary(self) -> str:
        if not len(self.found):
            return ""
        values, unit = self.found.summary, length_symbol(self.record)

        def length(name: str) -> str:
            return f"{_rounded(values[name])}\N{NO-BREAK SPACE}{unit}"

        if self.noun == "segment":
            counts = (counted(int(values[f"{k}s"]), k) for k in ("junction", "piece", "loop"))
            text = f"{', '.join(counts)}. Total length {length('total_length')}."
        elif np.isnan(values.mean_length):
            text = "Too few ends are in view to tell the mean length."
        else:
            text = f"Mean length {length('mean_length')}, allowing for the border."
        return f"{text} Mean diameter {length('mean_diameter')}."

    def _highlight(self, row: int) -> Any:
        assert self.source is not None
        return fiber_highlight(self.source, self.found, row)


def traced(
    source: LayerVolume, settings: dict[str, Any], width: float, progress: Progress
) -> TracedFindings:
    lines = layers.fiber_layer(source.layer, progress=progress, **settings)
    return TracedFindings(source, lines, settings["color_by"], width)


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
