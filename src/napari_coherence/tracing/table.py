"""From the tracker's lines to smooth centre lines and their measurements."""

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from .._typing import Array
from ..core.tracking import AT_BORDER
from .model import FiberModel
from .widths import radius_of

_SMOOTHING = 2.5  # points


def centre_line(line: Array, model: FiberModel) -> Array:
    """A line's points, evenly spaced and without the jitter that would add to its length."""
    points = line[:, 3 - len(model.spacing) : 3]
    along = np.cumsum([0, *np.linalg.norm(np.diff(points, axis=0), axis=1)])
    places = np.linspace(0, along[-1], int(along[-1] / model.step) + 2)
    points = np.column_stack([np.interp(places, along, column) for column in points.T])
    # A point reflection keeps the ends in place. Smoothing what was lost again keeps the bends.
    reach = int(8 * _SMOOTHING)
    padded = np.pad(points, [(reach, reach), (0, 0)], mode="reflect", reflect_type="odd")
    smooth = gaussian_filter1d(padded, _SMOOTHING, axis=0)
    smooth += gaussian_filter1d(padded - smooth, _SMOOTHING, axis=0)
    return smooth[reach:-reach]


def length_of(points: Array) -> float:
    """The length of a polyline."""
    return float(np.linalg.norm(np.diff(points, axis=0), axis=1).sum())


def tabulate(lines: list[Array], centres: list[Array], side: float, turn: Array) -> pd.DataFrame:
    """`side` is the finest side. The columns of `turn` are the scan's axes in the table's."""
    lengths = np.array([length_of(points) for points in centres])
    chords = np.array([length_of(points[[0, -1]]) for points in centres])
    directions = np.reshape([_direction(points @ turn.T) for points in centres], (-1, len(turn)))
    with np.errstate(divide="ignore"):
        tortuosity = np.maximum(lengths / chords, 1)
    table = {
        "length": side * lengths,
        "diameter": 2 * side * np.array([radius_of(line) for line in lines]),
        "tortuosity": tortuosity,
    }
    table |= {f"direction_{axis}": directions[:, k] for k, axis in enumerate("zyx"[-len(turn) :])}
    table["touches_border"] = np.array([line[:, AT_BORDER].any() for line in lines], bool)
    return pd.DataFrame(table)


def _direction(points: Array) -> Array:
    """The main axis of a line's orientation tensor, with x ≥ 0 as in `measure`."""
    steps = np.diff(points, axis=0)
    lengths = np.maximum(np.linalg.norm(steps, axis=1), 1e-12)
    direction = np.linalg.eigh((steps.T / lengths) @ steps)[1][:, -1]
    return direction * (-1 if direction[-1] < 0 else 1) + 0.0  # no −0
