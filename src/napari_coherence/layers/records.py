"""What a run's record says of layers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from napari.layers import Layer

from ..io.urls import locate
from ..recording.record import RunRecord, filter_of
from .reading import LayerVolume

_REGIONS = ("mask", "labels", "material", "surface")


def of_layer(run: RunRecord, source: LayerVolume, keywords: Mapping[str, Any]) -> RunRecord:
    """The record with the names of the layers among the `keywords` of the run, and their files."""
    facts = _named(source.layer) | filter_of(source.layer.metadata)
    facts |= {name: keywords[name] for name in ("axes", "level") if keywords.get(name)}
    if source.layers[1:]:
        facts["joined"] = [each.name for each in source.layers[1:]]
    if source.is_cropped:
        facts["corner"] = source.corner[source.plane].tolist()
    regions = {k: _named(keywords[k]) for k in _REGIONS if isinstance(keywords.get(k), Layer)}
    return replace(run, input=facts | run.input, asked=run.asked | regions)


def _named(layer: Layer) -> dict[str, Any]:
    path = layer.source.path
    return {"layer": layer.name} | ({"file": str(locate(path))} if path else {})
