"""From a saved record to the settings for another scan."""

import json
import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._typing import PathLike
from .._warnings import warn
from ..estimate.tophat import STENCIL
from ..io import Volume, formats, read
from ..volume.units import factor, length_unit
from .record import RECORD, RunRecord, Values, usual
from .tables import FORMAT_VERSION, KEY, record_path

_SHARED = ("material", "mask", "blur")
#: The settings of each task that suit any scan.
REUSED = {
    "segment": (*_SHARED, "more"),
    "measure": (
        *(*_SHARED, "sigma", "rho", "map_rho", "blocks", "families", "morphometry"),
        *("eigenvector", "frame", "surface", "side", "shells"),
    ),
    "trace": (*_SHARED, "branches", "diameter", "min_length", "surface", "frame"),
}

_OF_ONE_SCAN = ("material", "mask", "labels", "around", "surface")  # as images, or as points
_IN_VOXEL_SIDES = ("sigma", "rho", "map_rho")
_IN_THE_UNIT = ("blur", "diameter", "min_length", "shells")
_LENGTHS = (*_IN_VOXEL_SIDES, *_IN_THE_UNIT)
_AUTOMATIC = (None, "auto")
_USUAL = {"more": 0, "frame": "image", "side": "both"}  # which not all functions take
_LARGEST = 2**26  # bytes. More is no record


def read_settings(
    path: PathLike, *, spacing: Sequence[float] | None = None, unit: str | None = None
) -> dict[str, Any]:
    """Give the keywords that treat another scan as a recorded run treated its own.

    These are the settings that were asked for, with the run's own choices in place of "auto": the
    kind of material, the scales, the blur and a network's diameter. Of several runs or regions, the
    median is taken. The threshold still follows each scan's contrast.

    Parameters
    ----------
    path : path
        A saved table, the record beside it, or a mask that was saved by the command `segment` or
        from its widget.
    spacing : sequence of float, optional
        The other scan's voxel sides. With them, the scales keep their physical length.
    unit : str, optional
        Their unit, if it is not that of the record.

    Returns
    -------
    dict
        Keywords for the function that made the record, or for its counterpart in `layers`.

    Warns
    -----
    UserWarning
        If the run had images or points that belong to its own scan. Those are left out.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> from napari_coherence import report
    >>> y, x = np.indices((60, 60))
    >>> report.save_csv(nc.measure(1.0 * (y % 20 < 5)), "first.csv")
    >>> settings = report.read_settings("first.csv")
    >>> settings["material"], round(nc.measure(1.0 * (x % 20 < 5), **settings).alignment[0])
    ('bright', 1)
    """
    if spacing is not None and not 0 < np.min(spacing) < math.inf:
        raise ValueError(f"spacing must be positive numbers; got {spacing!r}")
    if unit is not None and not length_unit(unit):
        raise ValueError(f"unit must be a unit of length, such as 'µm'; got {unit!r}")
    settings, run = pinned(load_runs(path))
    if spacing is None:
        return _scaled(settings, *_ratios(run, None, length_unit(unit)))
    return _for_voxels(settings, run, spacing, length_unit(unit) or run.input["unit"])


def load_runs(path: PathLike) -> list[RunRecord]:
    """The newest run in a record, after all that were asked the same."""
    given = Path(path).expanduser()
    if not given.exists():
        raise FileNotFoundError(f"{given} does not exist")
    saved = _saved_runs(given)
    try:
        runs = [RunRecord.from_dict(each) for each in saved]
        last = runs[-1]
        if last.task in REUSED:  # try all that applying it will read
            alike = [run for run in runs if _question(run) == _question(last)]
            _scaled(_pinned(alike)[0], factor(last.input["unit"], "meter"), 2 * last.finest_side)
            return alike
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
        raise ValueError(f"the record of {given} is damaged") from None
    raise ValueError(f"{given} has no settings to apply: it was made by {last.task!r:.40}")


def pinned(runs: Sequence[RunRecord], given: Collection[str] = ()) -> tuple[Values, RunRecord]:
    """The settings but those `given`, and the run in whose units they are.

    This warns of what is left out.
    """
    asked, (settings, run) = runs[-1].asked, _pinned(runs)
    own = (name for name in _OF_ONE_SCAN if _is_of_one_scan(name, asked.get(name)))
    if missing := [name for name in own if name not in given]:
        warn(f"the record's {' and '.join(missing)} belonged to its own scan; give this scan's")
    return {name: value for name, value in settings.items() if name not in given}, run


def for_volume(settings: Values, run: RunRecord, volume: Volume) -> Values:
    """The settings of `run` for a volume with other voxels, of the same physical lengths."""
    sides = [side for axis, side in enumerate(volume.spacing) if axis != volume.lone_axis]
    return _for_voxels(settings, run, sides, volume.unit)


def _for_voxels(
    settings: Values, run: RunRecord, spacing: Sequence[float], unit: str | None
) -> Values:
    """If only one of them has a unit, the voxels are taken to be the run's."""
    if bool(unit) != bool(run.input["unit"]):
        if any(settings.get(name) not in _AUTOMATIC for name in _LENGTHS):
            warn(
                f"the {'record' if unit else 'image'} has no voxel size with a unit, so the "
                "record's lengths were taken over as numbers of voxels"
            )
        return _scaled(settings, np.min(spacing) / run.finest_side, 1)
    to_unit, to_sides = _ratios(run, spacing, unit)
    found = _scaled(settings, to_unit, to_sides)
    if to_sides < 1 and found.get("sigma") not in _AUTOMATIC and np.min(found["sigma"]) < STENCIL:
        warn(
            f"the voxels are {1 / to_sides:.3g} times as large as the record's, and too coarse for "
            "its sigma, so the numbers cannot be compared; take the record of the coarsest scan"
        )
    return found


def _ratios(
    run: RunRecord, spacing: Sequence[float] | None, unit: str | None
) -> tuple[float, float]:
    """From its unit to the other, and from its finest voxel sides to the other's."""
    to_unit = factor(run.input["unit"], unit)
    return to_unit, 1.0 if spacing is None else run.finest_side * to_unit / np.min(spacing)


def _scaled(settings: Values, to_unit: float, to_sides: float) -> Values:
    found = dict(settings)
    for names, ratio in (_IN_THE_UNIT, to_unit), (_IN_VOXEL_SIDES, to_sides):
        for name in names:
            if found.get(name) not in _AUTOMATIC and not math.isclose(ratio, 1):
                values = [float(f"{each * ratio:.6g}") for each in np.ravel(found[name])]
                found[name] = tuple(values) if np.ndim(found[name]) else values[0]
    return found


def _pinned(runs: Sequence[RunRecord]) -> tuple[Values, RunRecord]:
    last = runs[-1]
    place = last.input["spacing"], last.input["unit"]
    kind = len(place[0]), bool(place[1])
    alike = [run for run in runs if (len(run.input["spacing"]), bool(run.input["unit"])) == kind]
    chosen = usual([_scaled(run.chosen, *_ratios(run, *place)) for run in alike])[0]
    settings = {}
    for name in REUSED[last.task]:
        value = last.asked.get(name)
        if _is_of_one_scan(name, value):
            continue
        if value in _AUTOMATIC:
            value = chosen.get(name, value)
        elif name == "material" and not isinstance(value, str):
            low, high = value
            value = -math.inf if low is None else low, math.inf if high is None else high
        if value is not None and value != _USUAL.get(name):
            settings[name] = tuple(value) if isinstance(value, list) else value
    if not np.any(settings.get("blur", 1)):
        settings["blur"] = None  # which suits any number of axes
    return settings, last


def _question(run: RunRecord) -> tuple[str, Values]:
    return run.task, {k: v for k, v in run.asked.items() if not _is_of_one_scan(k, v)}


def _is_of_one_scan(name: str, value: Any) -> bool:
    return isinstance(value, dict) or (name == "around" and value is not None)


def _saved_runs(path: Path) -> Any:
    if formats.match(path)[0] or formats.is_zarr(path):
        if (found := read(path, warn=False).metadata.get(RECORD)) is None:
            raise ValueError(f"{path} carries no record; only a mask that was segmented here does")
        return [found]
    own = path if path.suffix.lower() == ".json" else record_path(path)
    if not own.is_file():
        raise FileNotFoundError(f"{path} has no record: there is no {own.name} beside it")
    try:
        with own.open("rb") as file:
            saved = json.loads(file.read(_LARGEST))
        version = saved[KEY]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise ValueError(f"{own} is not the record of a table") from None
    if version != FORMAT_VERSION:
        raise ValueError(f"{own} was written by a newer napari-coherence; update it to use that")
    return saved.get("runs")
