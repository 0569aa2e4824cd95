"""Several scans side by side: whose automatic choices differ, and their curves overlaid."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from ..measuring.result import as_measurement
from ..recording.columns import length_symbol
from ..recording.record import RunRecord
from ..tracing.result import Fibers
from ..volume.units import METERS
from .entries import ReportEntry
from .figures import direction_shares
from .profiles import Curves, profile_curves

#: The automatic choices that scans are compared by.
COMPARED = {
    "material": "material",
    "sigma": "σ",
    "rho": "ρ",
    "blur": "blur",
    "diameter": "diameter",
    "usual_diameter": "diameter",
    "threshold": "threshold",
}

_DISTRIBUTIONS = {"length": "Length in view", "diameter": "Diameter"}
_UNLIKE = 1.4  # a factor. Scales come in steps of 9%, so this is four of them
_LEAST_BLUR = 4  # finest voxel sides; a difference far below that changes no direction


def odd_choices(runs: Sequence[RunRecord]) -> list[list[str]]:
    """For each run, the names of the automatic choices in which it differs from the usual one."""
    odd: list[list[str]] = [[] for _ in runs]
    for name in COMPARED:
        groups: dict[str, dict[int, float | str]] = defaultdict(dict)
        for number, run in enumerate(runs):
            if run.chosen.get(name) is not None and run.asked.get(name) in (None, "auto"):
                groups[run.task][number] = _comparable(run, name, runs)
        for values in groups.values():
            for number, is_odd in zip(values, _are_odd(list(values.values())), strict=True):
                odd[number] += [name] if is_odd else []
    return odd


def _comparable(run: RunRecord, name: str, runs: Sequence[RunRecord]) -> float | str:
    """Scales in metres if all scans have a unit, and otherwise in their finest voxel sides."""
    value = run.chosen[name]
    if name in ("material", "threshold"):
        return value
    if name == "blur":
        return math.hypot(max(value) / run.finest_side, _LEAST_BLUR)
    if name.endswith("diameter"):
        value /= run.finest_side
    is_physical = all(each.input["unit"] for each in runs)
    return value * run.finest_side * METERS[run.input["unit"]] if is_physical else value


def _are_odd(values: list[float | str]) -> list[bool]:
    """Where there is no majority, as between two, all that differ are odd."""
    if isinstance(values[0], str):
        usual, count = Counter(values).most_common(1)[0]
        return [value != usual or 2 * count <= len(values) for value in values]
    logs = np.log(np.maximum(np.array(values, float), 1e-300))
    others = logs[::-1] if len(logs) == 2 else np.median(logs)
    return (np.abs(logs - others) > math.log(_UNLIKE)).tolist()


def scan_colors(count: int) -> list[str]:
    if count <= 10:
        return [to_hex(colormaps["tab10"](number)) for number in range(count)]
    return [to_hex(color) for color in colormaps["turbo"](np.linspace(0.05, 0.95, count))]


def overlays(entries: Sequence[ReportEntry]) -> Iterator[Figure]:
    """A figure for each kind of curve, with a line in the `scan_colors` for each scan."""
    lines: dict[tuple[str, str], list[tuple[str, pd.Series]]] = defaultdict(list)
    for entry, color in zip(entries, scan_colors(len(entries)), strict=True):
        for labels, curve in _curves(entry).items():
            lines[labels].append((color, curve))
    for (across, up), curves in lines.items():
        figure = Figure(figsize=(3.6, 2.4), layout="constrained")
        axes = figure.add_subplot()
        for color, curve in curves:
            axes.plot(curve, "." if len(curve) == 1 else "-", lw=1.2, color=color)
        if not any((curve < 0).any() for _, curve in curves):
            axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
        axes.set_xlabel(across, fontsize=8)
        axes.set_ylabel(up, fontsize=8)
        axes.tick_params(labelsize=8)
        axes.grid(alpha=0.4)
        yield figure


def _curves(entry: ReportEntry) -> Curves:
    table, curves = entry.table, Curves()
    if isinstance(entry.found, Fibers):
        for name, title in _DISTRIBUTIONS.items() if len(table) else ():
            labels = f"{title} ({length_symbol(entry.run)})", "Cumulative share (%)"
            ranks = np.linspace(100 / len(table), 100, len(table))
            curves[labels] = pd.Series(ranks, np.sort(table[name]))
    elif entry.run.task == "measure" and len(table):
        with suppress(ValueError):  # some of a table's rows have no histogram
            shares = direction_shares(as_measurement(entry.found), "yx")
            for name, bars in shares.groupby("quantity", sort=False):
                middles = (bars["from"] + bars["to"]).to_numpy() / 2
                curves[str(name), "Share (%)"] = pd.Series(100 * bars["share"].to_numpy(), middles)
        curves |= profile_curves(table)
    return curves
