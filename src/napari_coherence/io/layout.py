"""Between a file's own order of axes and coordinates, and a `Volume`'s."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..volume import units
from ..volume.model import AXES, Volume
from .ambiguity import GIVE_AXES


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
    unit: str | None = None,
    levels: Sequence[Any] = (),
    notes: Sequence[str] = (),
    **fields: Any,
) -> Volume:
    """A volume from data in a file's order, with `spacing` and `origin` by axis letter.

    An axis that the file does not name is ``"?"``, and is guessed with a note.
    """
    notes = list(notes)
    if not 2 <= len(axes) <= len(AXES):
        raise ValueError(f"an image has 2 to 5 axes, but its shape is {tuple(data.shape)}")
    if "?" in axes:
        free = [a for a in AXES if a not in axes][-axes.count("?") :]
        axes = axes.replace("?", "{}").format(*free)
        if not set(free) <= set("zyx") or ("z" in free and data.shape[-1] in (3, 4)):
            notes.append(f"The file does not name its axes; they are taken as {axes}. {GIVE_AXES}")
    ordered = "".join(a for a in AXES if a in axes)
    if len(ordered) != len(axes) or not ordered.endswith("yx"):
        raise ValueError(f"its axes {axes!r} are not y, x and some of t, c and z")
    space = ordered.lstrip("tc")
    given = {a: float(s) for a, s in (spacing or {}).items() if s and 0 < float(s) < np.inf}
    if unit and unit.strip().lower() not in units.NO_UNIT and not units.length_unit(unit):
        notes.append(f"The file's unit {unit!r} is not a known length, and is left out.")
    return Volume(
        arrange(data, axes, ordered),
        ordered,
        spacing=tuple(given.get(a, 1.0) for a in space),
        assumed="".join(a for a in space if a not in given),
        unit=units.length_unit(unit) if given else None,
        origin=tuple(origin.get(a, 0.0) for a in space) if origin else None,
        levels=tuple(arrange(level, axes, ordered) for level in levels),
        notes=tuple(notes),
        **fields,
    )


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
    renamed = assemble(
        volume.data,
        axes,
        spacing={
            a: s for a, s in zip(space, volume.spacing, strict=True) if a not in volume.assumed
        },
        origin=dict(zip(space, volume.origin, strict=True)) if volume.origin else None,
        unit=volume.unit,
        levels=volume.levels,
        level_transforms=volume.level_transforms if same_space else (),
        notes=[note for note in volume.notes if not note.endswith(GIVE_AXES)],
        orientation=volume.orientation if same_space else None,
        channels=volume.channels if same_channels else (),
        rgb=volume.rgb and same_channels,
        time_step=volume.time_step if "t" in axes else None,
        metadata=volume.metadata,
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
        return replace(volume, notes=(*volume.notes, note))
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
