"""What a run's record says of layers."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec

import numpy as np
from napari.layers import Layer, Vectors

from .._warnings import overheard
from ..estimate.material import kind_of
from ..estimate.scales import AUTO_FIELDS
from ..io.ambiguity import GIVE_AXES, GIVE_SPACING
from ..io.urls import locate
from ..recording.record import RECORD, RunRecord, as_fact, filter_of
from ..recording.tables import runs_of
from .calibration import file_of
from .draw.lines import SOLID
from .reading import LayerVolume

Given = ParamSpec("Given")

_REGIONS = ("mask", "labels", "material", "surface", "seeds")


def of_layer(run: RunRecord, source: LayerVolume, keywords: Mapping[str, Any]) -> RunRecord:
    """The record with the names of the layers among the `keywords` of the run, and their files."""
    facts = _named(source.layer) | filter_of(source.layer.metadata)
    facts |= {name: keywords[name] for name in ("axes", "level") if keywords.get(name)}
    if source.layers[1:]:
        facts["joined"] = [each.name for each in source.layers[1:]]
    if source.is_cropped:
        facts["corner"] = source.corner[source.plane].tolist()
    regions = {k: _named(keywords[k]) for k in _REGIONS if isinstance(keywords.get(k), Layer)}
    warnings = [*_open_questions(source, "axes" in facts), *run.warnings]
    return replace(run, input=facts | run.input, asked=run.asked | regions, warnings=warnings)


def _open_questions(source: LayerVolume, has_axes: bool) -> list[str]:
    """The notes on the layer's file, but those that the user has settled since."""
    if (found := file_of(source.layer)) is None:
        return []
    stored, volume = found[0], source.volume
    sides = np.sort(np.abs(source.layer.scale[source.space]))
    is_alike = len(sides) == len(stored.spacing) and np.allclose(sides, sorted(stored.spacing))
    is_as_stored = is_alike and stored.unit == volume.unit
    settled = {GIVE_SPACING: not is_as_stored, GIVE_AXES: has_axes}
    advice = tuple(text for text, is_settled in settled.items() if is_settled)
    return [as_fact(note) for note in stored.notes if not note.endswith(advice)]


def recorded(task: str) -> Callable[[Callable[Given, Vectors]], Callable[Given, Vectors]]:
    """Give the lines that a function draws of a layer their record, for when they are saved."""

    def decorate(draw: Callable[Given, Vectors]) -> Callable[Given, Vectors]:
        @wraps(draw)
        def drawn(*arguments: Given.args, **keywords: Given.kwargs) -> Vectors:
            with overheard() as heard:
                lines = draw(*arguments, **keywords)
            (call := inspect.signature(draw).bind(*arguments, **keywords)).apply_defaults()
            given = dict(call.arguments)
            source = LayerVolume(given.pop("layer"), **given.pop("reading"))
            asked = {k: v for k, v in given.items() if k != "progress" and not isinstance(v, Layer)}
            asked["material"] = kind_of(given["material"])
            series = source.with_material(given["material"])
            scales = {name: lines.metadata[name] for name in AUTO_FIELDS}
            run = RunRecord.of(task, series, asked, [scales], list(map(str, heard)))
            lines.metadata[RECORD] = of_layer(run, source, call.kwargs).to_dict()
            return lines

        return drawn

    return decorate


def runs_of_lines(lines: Vectors) -> list[RunRecord]:
    """There are none for another plugin's."""
    if (table := getattr(lines.metadata.get("fibers"), "table", None)) is not None:
        return runs_of(table)
    is_ours = SOLID in lines.metadata and RECORD in lines.metadata
    return [RunRecord.from_dict(lines.metadata[RECORD])] if is_ours else []


def _named(layer: Layer) -> dict[str, Any]:
    path = layer.source.path
    return {"layer": layer.name} | ({"file": str(locate(path))} if path else {})
