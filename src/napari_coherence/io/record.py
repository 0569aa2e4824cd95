"""Our own JSON record in every file we write, for whatever its format cannot hold."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from ..volume import Volume
from .layout import arrange, with_notes

KEY = "napari_coherence"
VERSION = 1
#: The key in the metadata of a mask or a label image, which napari then opens as Labels.
IS_LABELS = "is_labels"
_FIELDS = (
    *("axes", "spacing", "assumed", "unit", "origin", "orientation"),
    *("channels", "rgb", "time_step", "metadata"),
)


def encode(volume: Volume, factor: float = 1.0) -> str:
    """One line of ASCII. The format's own header holds lengths multiplied by `factor`."""
    record = {KEY: VERSION, "shape": list(volume.sizes.values()), "factor": factor}
    record |= {name: getattr(volume, name) for name in _FIELDS}
    return to_json(record)


def to_json(value: Any) -> str:
    """Strict JSON, which also takes NumPy's numbers and whatever has a `to_dict`."""
    try:
        return json.dumps(value, default=_plain, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise type(error)(f"metadata must be something that JSON can hold: {error}") from None


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if hasattr(value, "to_dict"):
        return value.to_dict()
    raise TypeError(f"it holds a {type(value).__name__}")


def restore(volume: Volume, text: str | bytes | None) -> Volume:
    """Complete `volume`, as read from a format's own header, with the record in `text`.

    Other programs change a header and pass our record on, so the header wins where they differ.
    """
    try:
        record = json.loads(text or "")
        version = record[KEY]
    except (ValueError, KeyError, TypeError):
        return volume
    if version != VERSION:
        note = "The file was written by a newer napari-coherence; update it to read its metadata."
        return with_notes(volume, note)

    try:
        return _restored(volume, record)
    except (ValueError, KeyError, TypeError):
        return with_notes(volume, "The file's record of its metadata is damaged, and is left out.")


def _restored(volume: Volume, record: dict[str, Any]) -> Volume:
    sizes = dict(zip(record["axes"], record["shape"], strict=True))
    if any(sizes.get(a, 1) != volume.sizes.get(a, 1) for a in {*sizes, *volume.axes}):
        return replace(volume, metadata=record["metadata"])
    saved = replace(
        volume,
        data=arrange(volume.data, volume.axes, record["axes"]),
        levels=tuple(arrange(level, volume.axes, record["axes"]) for level in volume.levels),
        **{name: record[name] for name in _FIELDS},
    )
    if _agree(volume, saved, record["factor"]):
        return saved
    return replace(volume, metadata=saved.metadata)


def _agree(header: Volume, saved: Volume, factor: float) -> bool:
    """Whether all that the header says of the geometry is what the record says."""
    n = min(len(header.spacing), len(saved.spacing))

    def close(ours: Any, theirs: Any, scale: Any) -> bool:
        return bool((np.abs(np.subtract(ours, theirs)) <= 1e-4 * scale).all())

    spacing = np.multiply(saved.spacing[-n:], factor)
    known = [a not in header.assumed for a in header.axes[-n:]]
    origin = saved.affine[-n - 1 : -1, -1] * factor
    directions = np.array(saved.orientation or np.eye(n))[-n:, -n:]
    return (
        close(spacing[known], np.array(header.spacing[-n:])[known], spacing[known])
        and (factor != 1 or not header.unit or not saved.unit or header.unit == saved.unit)
        and (not header.origin or close(origin, header.origin[-n:], spacing + abs(origin) / 100))
        and (not header.orientation or close(directions, np.array(header.orientation)[-n:, -n:], 1))
    )
