"""The record of one run on one input."""

import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, Self

import numpy as np

from .. import __version__
from ..estimate.blur import FWHM
from ..estimate.material import GreyRange, MaterialRule
from ..estimate.specimen import SPECIMEN
from ..execution import Scan, TimeSeries
from ..io.ambiguity import GIVE_AXES, GIVE_SPACING
from ..io.record import to_json
from ..volume import Volume
from .slices import Slice

#: The key for a record in the metadata of a mask, or of a layer of lines.
RECORD = "run"

_KINDS = {1: "bright", -1: "dark", 0: "all"}

_FIELDS = (
    "task",
    "version",
    "input",
    "asked",
    "chosen",
    "ranges",
    "warnings",
    "deleted",
    "painted",
)

Values = dict[str, Any]
#: What was chosen for one time point, and what was warned of.
Noted = tuple[Values, list[Warning]]


@dataclass(frozen=True, eq=False)
class RunRecord:
    """All but the `slices`, which are of the first time point, is what JSON can hold.

    Where regions or time points differ, `chosen` has the usual value, and `ranges` the lowest and
    the highest. `deleted` has the ids of the traced lines that a user has taken out, and
    `painted` says that a user has changed a mask.
    """

    task: str
    input: Values
    asked: Values
    chosen: Values = field(default_factory=dict)
    ranges: Values = field(default_factory=dict)
    warnings: Sequence[str] = ()
    deleted: Sequence[int] = ()
    painted: bool = False
    version: str = __version__
    slices: Sequence[Slice] = ()

    @classmethod
    def of(
        cls,
        task: str,
        series: TimeSeries,
        asked: Values,
        choices: Sequence[Values] = (),
        warnings: Sequence[str] = (),
        slices: Sequence[Slice] = (),
    ) -> Self:
        """`choices` has those of each region and time point. The series adds what it was given."""
        asked = {name: described(name, value) for name, value in (asked | series.given).items()}
        heard = list(dict.fromkeys([*map(as_fact, series.volume.notes), *warnings]))
        return cls(task, _input_of(series), asked, *usual(choices), heard, slices=slices)

    @classmethod
    def of_job(cls, task: str, series: TimeSeries, asked: Values, notes: Sequence[Noted]) -> Self:
        choices, warnings = zip(*notes, strict=True)
        return cls.of(task, series, asked, choices, [str(each) for each in chain(*warnings)])

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        return cls(**{name: values[name] for name in _FIELDS if name in values})

    def to_dict(self) -> Values:
        values = {name: getattr(self, name) for name in _FIELDS}
        return json.loads(to_json(values))

    def with_input(self, **facts: Any) -> Self:
        return replace(self, input=self.input | facts)

    @property
    def finest_side(self) -> float:
        return float(min(self.input["spacing"]))


def merged(runs: Sequence[RunRecord]) -> RunRecord:
    """One record for the passes that overlapping regions need. It has the first one's slices."""
    if len(runs) == 1:
        return runs[0]
    ends = [{name: end} for run in runs for name, both in run.ranges.items() for end in both]
    middles = [run.chosen for run in runs]
    warnings = list(dict.fromkeys(text for run in runs for text in run.warnings))
    chosen, ranges = usual(middles)[0], usual(middles + ends)[1]
    first = runs[0].with_input(regions_overlap=True)
    return replace(first, chosen=chosen, ranges=ranges, warnings=warnings)


def as_fact(note: str) -> str:
    """What a file has left open, without the advice on how to read it."""
    return note.replace(GIVE_SPACING, "").replace(GIVE_AXES, "").strip()


def choices_of(rule: MaterialRule, scan: Scan, side: float) -> Values:
    """What a rule rests on. Lengths are in the unit of `side`, and levels in grey values."""
    if rule.structure.is_noise:
        return {}
    scale, widths = scan.scaling.scale, scan.blur or FWHM * np.array(rule.blur)
    found: Values = {"material": _KINDS[rule.polarity], "blur": np.multiply(widths, side).tolist()}
    found |= {"structure_diameter": 2 * side * rule.structure.radius}
    found |= {"white_noise": rule.structure.noise * scale}
    if rule.polarity and scan.material is None and rule.structure.ends is None:
        found["threshold"] = rule.threshold * scale
    return found


def usual(choices: Sequence[Values]) -> tuple[Values, Values]:
    """The commonest word or the median of each choice, and the range of those that differ."""
    middles, ranges = {}, {}
    for name in dict.fromkeys(name for each in choices for name in each):
        values = [each[name] for each in choices if name in each]
        if isinstance(values[0], str):
            middles[name], ends = Counter(values).most_common(1)[0][0], sorted(set(values))
        else:
            levels = np.quantile(np.array(values, float), [0, 0.5, 1], axis=0)
            low, middles[name], high = _plain(levels)
            ends = [low] if low == high else [low, high]
        if len(ends) > 1:
            ranges[name] = ends
    return middles, ranges


def described(name: str, value: Any) -> Any:
    """A setting as JSON can hold it. An image is only named."""
    if isinstance(value, GreyRange):
        return [end if math.isfinite(end) else None for end in (value.low, value.high)]
    if callable(value):
        return SPECIMEN
    if isinstance(value, Volume):
        return {"file": str(value.source)} if value.source else described(name, value.data)
    if name != "around" and np.ndim(value) > 1:
        return {"array": list(map(int, np.shape(value)))}
    return json.loads(to_json(list(value) if isinstance(value, range) else value))


def _plain(numbers: Any) -> Any:
    """With six digits, and None for what JSON cannot hold."""
    if np.ndim(numbers):
        return [_plain(each) for each in numbers]
    return float(f"{numbers:.6g}") if math.isfinite(numbers) else None


def _input_of(series: TimeSeries) -> Values:
    """The shape and the spacing are those that are worked on: a single slice has two axes."""
    volume = series.volume
    found: Values = {} if volume.source is None else {"file": str(volume.source)}
    if volume._details.series is not None:
        found["series"] = volume._details.series
    found |= {
        "shape": [volume.spatial_shape[axis] for axis in series.axes],
        "spacing": [volume.spacing[axis] for axis in series.axes],
        "unit": volume.unit,
    }
    if "t" in volume.axes:
        found |= {"time_points": volume.sizes["t"], "time_step": volume.time_step}
    if volume.sizes.get("c", 1) > 1:
        found["channels"] = volume.sizes["c"]
    return found | filter_of(volume.metadata)


def filter_of(metadata: Mapping[str, Any]) -> Values:
    """The recipe that an input was filtered with, if its metadata has one."""
    recipe = metadata.get("recipe")
    recipe = recipe.to_dict() if recipe is not None and hasattr(recipe, "to_dict") else recipe
    if not (isinstance(recipe, dict) and "model" in recipe):
        return {}
    return {"filter": recipe} | ({"stages": metadata["times"]} if "times" in metadata else {})
