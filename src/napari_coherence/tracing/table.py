"""The table of centre lines."""

import numpy as np
import pandas as pd

from .._typing import Array
from .lines import CentreLine, length_of


def tabulate(lines: list[CentreLine], side: float, turn: Array) -> pd.DataFrame:
    """`side` is the finest side. The columns of `turn` are the scan's axes in the table's."""
    lengths = np.array([length_of(line.points) for line in lines])
    chords = np.array([np.nan if e.is_loop else length_of(e.points[[0, -1]]) for e in lines])
    directions = np.reshape([_direction(line.points @ turn.T) for line in lines], (-1, len(turn)))
    with np.errstate(divide="ignore"):
        tortuosity = np.maximum(lengths / chords, 1)
    table = {
        "length": side * lengths,
        "diameter": 2 * side * np.array([line.radius for line in lines]),
        "tortuosity": tortuosity,
    }
    table |= {f"direction_{axis}": directions[:, k] for k, axis in enumerate("zyx"[-len(turn) :])}
    table["touches_border"] = np.array([line.touches_border for line in lines], bool)
    table["free_ends"] = np.array([line.free_ends for line in lines], int)
    table["is_loop"] = np.array([line.is_loop for line in lines], bool)
    return pd.DataFrame(table)


def _direction(points: Array) -> Array:
    """The main axis of a line's orientation tensor, with x ≥ 0 as in `measure`."""
    steps = np.diff(points, axis=0)
    lengths = np.maximum(np.linalg.norm(steps, axis=1), 1e-12)
    direction = np.linalg.eigh((steps.T / lengths) @ steps)[1][:, -1]
    return direction * (-1 if direction[-1] < 0 else 1) + 0.0  # no −0
