"""The angles of centre lines in the specimen's own frame."""

import numpy as np
import pandas as pd

from .._typing import Array
from ..framing.given import Framed
from .table import values_at

_COLUMNS = "helix_angle", "transverse_angle", "radius", "surface_angle", "distance"


def frame_table(lines: list[Array], framed: Framed) -> pd.DataFrame:
    """A row for each line, which is in voxel indices. Each of its steps counts by its length."""
    frame, inside = framed
    none = np.empty((0, frame.steps.shape[1]))
    middles = np.concatenate([none, *((line[1:] + line[:-1]) / 2 for line in lines)])
    steps = frame.steps @ np.concatenate([none, *(np.diff(line, axis=0) for line in lines)]).T
    lengths = np.linalg.norm(steps, axis=0)
    distances = None if inside is None else frame.depths(middles.T, values_at(middles, inside) != 0)
    found = frame.resolve(middles.T, steps / np.maximum(lengths, 1e-12))
    owners = np.repeat(np.arange(len(lines)), [len(line) - 1 for line in lines])
    sums = pd.DataFrame(frame.terms(found, lengths, distances)).groupby(owners).sum()
    return pd.DataFrame(frame.columns(sums)).filter(_COLUMNS)
