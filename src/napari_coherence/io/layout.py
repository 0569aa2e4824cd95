"""Between a file's own order of axes and coordinates, and a `Volume`'s."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..volume import units
from ..volume.details import FileDetails
from ..volume.model import AXES, Volume
from .ambiguity import GIVE_AXES

# Slices farther apart than this many pixels are less likely than a side that nobody has set.
_FLATTEST_VOXEL = 50


def arrange(data: Any, axes: str, wanted: str) -> Any:
    """Transpose `data` from `axes` to `wanted`, dropping and adding axes of length 1."""
    kept = [a for a in axes if a in wanted]
    if len(kept) < len(axes):
        data = data[tuple(slice(None) if a in wanted else 0 for a in axes)]
    order = [kept.index(a) for a in wanted if a in kept]
    if order != sorted(order):
        data = data.transpose(order)
    if len(kept) < len(wanted):
        data = data[tuple(slice(None) if a in kept else None for a in wanted)]
    return data


def assemble(
    data: Any,
    axes: str,
    *,
    spacing: Mapping[str, float | None] | None = None,
    origin: Mapping[str, float] | None = None,
    unit: str | Mapping[str, str | None] | None = None,
    defaulted: str = "",
    levels: Sequence[Any] = (),
    notes: Sequence[str] = (),
    channels: Sequence[str | None] = (),
    colors: Sequence[str | None] = (),
    windows: Sequence[tuple[float, float] | None] = (),
    members: Sequence[Path] = (),
    time_unit: str | None = None,
    **fields: Any,
) -> Volume:
    """A volume from data in a file's order, with `spacing`, `origin` and `unit` by axis letter.

    An axis that the file does not name is ``"?"``, and is guessed with a note. A negative side
    flips its axis. A missing side is taken as the finest of the others, or as 1 along the
    `defaulted` axes, where that is what the format means by it.
    """
    notes = list(notes)
    if not 2 <= len(axes) <= len(AXES):
        raise ValueError(f"an image has 2 to 5 axes, but its shape is {tuple(data.shape)}")
    if "?" in axes:
        free = [a for a in AXES if a not in axes][-axes.count("?") :]
        axes = axes.replace("?", "{}").format(*free)
        if not set(free) <= set("zyx") or ("z" in free and data.shape[-1] in (3, 4)):
            notes.append(f"The file does not name its axes; they are taken as {axes}. {GIVE_AXES}")
    lone = "".join(a for a in "yx" if a not in axes and "z" in axes)  # as in an xz scan
    ordered = "".join(a for a in AXES if a in axes + lone)
    if len(ordered) != len(axes + lone) or not ordered.endswith("yx") or len(lone) > 1:
        raise ValueError(f"its axes {axes!r} are not y, x and some of t, c and z")
    space, data = ordered.lstrip("tc"), arrange(data, axes, ordered)

    stated = {a: float(s) for a, s in (spacing or {}).items() if s and np.isfinite(float(s))}
    named = unit if isinstance(unit, Mapping) else dict.fromkeys("zyx", unit)
    name, factors, doubts = common_unit({a: named.get(a) for a in "xyz" if a in stated})
    given = {a: stated[a] * factor for a, factor in factors.items()}
    finest = min((abs(given[a]) for a in space if a in given), default=1.0)
    default = 1.0 if finest * _FLATTEST_VOXEL >= 1 else finest
    sides = np.array([given.get(a, default if a in defaulted else finest) for a in space])
    is_calibrated = any(a in given for a in space)

    count = data.shape[ordered.index("c")] if "c" in ordered else 1
    details = FileDetails(
        colors=tuple(colors) if len(colors) == count else (),
        windows=tuple(windows) if len(windows) == count else (),
        depth=abs(given["z"]) if "z" in given and "z" not in space else None,
        members=tuple(members),
        time_unit=units.time_unit(time_unit),
    )
    is_named = "c" in ordered and len(channels) == count and all(channels)
    return Volume(
        data,
        ordered,
        spacing=tuple(np.abs(sides)),
        assumed="".join(a for a in space if a not in given and not (a in lone and is_calibrated)),
        unit=name if is_calibrated else None,
        origin=tuple(origin.get(a, 0.0) * factors.get(a, 1) for a in space) if origin else None,
        orientation=tuple(map(tuple, np.diag(np.sign(sides)))) if sides.min() < 0 else None,
        levels=tuple(arrange(level, axes, ordered) for level in levels),
        notes=(*notes, *doubts),
        channels=tuple(map(str, channels)) if is_named else (),
        _details=details,
        **fields,
    )


def common_unit(named: Mapping[str, str | None]) -> tuple[str | None, dict[str, float], list[str]]:
    """The first axis's unit of length, each axis's factor to it, and notes on the rest.

    Beside lengths, an axis in another kind of unit, such as degrees, gets no factor.
    """
    known = {a: found for a, text in named.items() if (found := units.as_length(text))}
    blank = [a for a, text in named.items() if (text or "").strip().lower() in units.NO_UNIT]
    others = dict.fromkeys(text for a, text in named.items() if a not in known and a not in blank)
    notes = [f"The file's unit {text!r} is not a known length, and is left out." for text in others]
    if not known:
        return None, dict.fromkeys(named, 1.0), notes
    unit = next(iter(known.values()))[0]
    if blank:
        symbol = units.SYMBOLS[unit]
        notes.append(f"The file gives no unit for {' or '.join(blank)}, so {symbol} is taken.")
    factors = {a: count * units.factor(name, unit) for a, (name, count) in known.items()}
    return unit, factors | dict.fromkeys(blank, 1.0), notes


def with_notes(volume: Volume, *notes: str) -> Volume:
    return replace(volume, notes=(*volume.notes, *notes))


def with_details(volume: Volume, **details: Any) -> Volume:
    return replace(volume, _details=replace(volume._details, **details))


def keep_header(volume: Volume, kind: str, **fields: Any) -> Volume:
    """Remember how a format's own `fields` gave this geometry.

    Programs differ in which fields they trust. Only a copy of all of them overlays in each.
    """
    return with_details(volume, header={"kind": kind, "grid": _grid(volume), "fields": fields})


def kept_header(volume: Volume, kind: str) -> dict[str, Any]:
    """What `keep_header` was given, if it is of this format and the volume still lies so."""
    header = volume._details.header
    fits = header.get("kind") == kind and header["grid"] == _grid(volume)
    return header["fields"] if fits else {}


def _grid(volume: Volume) -> tuple[Any, ...]:
    return volume.spatial_shape, volume.affine.tolist(), volume.unit, volume.assumed


def rename_axes(volume: Volume, axes: str) -> Volume:
    """Give the axes of `volume` other letters. Spacing and origin stay with their letters."""
    if len(axes) != len(volume.axes) or not set("yx") <= set(axes) <= set(AXES):
        raise ValueError(
            f"axes must be one of {AXES!r} for each axis of shape {volume.data.shape}, "
            f"with y and x, not {axes!r}"
        )
    space = volume.spatial_axes
    same_channels = axes.find("c") == volume.axes.find("c")
    same_space = all(axes.find(a) == volume.axes.find(a) for a in "zyx")
    sides = {a: s for a, s in zip(space, volume.spacing, strict=True) if a not in volume.assumed}
    details = volume._details
    renamed = assemble(
        volume.data,
        axes,
        spacing={"z": details.depth} | sides,
        origin=dict(zip(space, volume.origin, strict=True)) if volume.origin else None,
        unit=volume.unit,
        defaulted="".join(a for a in volume.assumed if volume.spacing[space.index(a)] == 1),
        levels=volume.levels,
        level_transforms=volume.level_transforms if same_space else (),
        notes=[note for note in volume.notes if not note.endswith(GIVE_AXES)],
        channels=volume.channels if same_channels else (),
        colors=details.colors if same_channels else (),
        windows=details.windows if same_channels else (),
        members=details.members,
        rgb=volume.rgb and same_channels,
        time_step=volume.time_step if "t" in axes else None,
        time_unit=details.time_unit,
        metadata=volume.metadata,
    )
    if same_space:
        renamed = with_details(
            replace(renamed, orientation=volume.orientation), header=details.header
        )
    # The file's geometry no longer says where a mask lies on it.
    stored = None if same_space else Volume(renamed.data, renamed.axes)
    return replace(renamed, _uncorrected=stored)


def with_position(volume: Volume, steps: Any, corner: Any, unit: str | None) -> Volume:
    """Put `volume` in a world given in (x, y, z) order, as medical formats give it.

    Column i of `steps` leads to the next voxel along x, y or z, and `corner` is the first voxel.
    """
    n = len(volume.spatial_axes)
    steps = np.asarray(steps, dtype=float)[:, :n]
    spacing = np.linalg.norm(steps, axis=0)
    if not (np.isfinite(spacing) & (spacing > 0)).all():
        raise ValueError(f"its header gives a voxel the sides {spacing.tolist()}")
    volume = replace(volume.with_spacing(spacing[::-1].tolist()), unit=units.length_unit(unit))
    directions = steps / spacing
    if not np.allclose(directions[n:], 0, atol=1e-6):
        note = "The image is a plane that lies obliquely in space; its position is left out."
        return with_notes(volume, note)
    directions = directions[:n][::-1, ::-1]
    notes = volume.notes
    skew = np.degrees(np.arcsin(np.abs(directions.T @ directions - np.eye(n)).max().clip(0, 1)))
    if skew > 0.1:
        notes += (
            f"The grid is skewed or tilted by {skew:.1f}°. The orientation keeps that, but filters "
            "and angles treat the grid as square; resample it first if that matters.",
        )
    origin = None if corner is None else tuple(corner[:n][::-1])
    return replace(volume, origin=origin, orientation=tuple(map(tuple, directions)), notes=notes)


def affine_xyz(volume: Volume, factor: float = 1.0) -> NDArray[np.float64]:
    """The 4×4 matrix from an (x, y, z) index to the world in that order."""
    n = len(volume.spatial_axes)
    matrix = np.eye(4)
    matrix[:n, :n] = volume.affine[:n, :n][::-1, ::-1] * factor
    matrix[:n, 3] = volume.affine[:n, n][::-1] * factor
    return matrix
