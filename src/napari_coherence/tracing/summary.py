"""Totals and means of a table of fibres, or of a network's segments."""

import numpy as np
import pandas as pd

from .._typing import Array
from .table import pieces_of

_UNSEEN = 0.5  # the share of fibres longer than any in view, from which their tail is a guess


def summarise(table: pd.DataFrame, volume: float, diagonal: float) -> pd.Series:
    """`volume` is that in which the lines were looked for, and `diagonal` the image's."""
    total = table.length.sum()
    diameter = (table.length * table.diameter).sum() / total if total else np.nan
    values = {
        "segments" if "start" in table else "fibers": len(table),
        "total_length": total,
        "length_density": total / volume if volume else np.nan,
        "mean_diameter": diameter,
    }
    if "start" in table:
        return pd.Series(values | _of_network(table), dtype=float)
    fibers = table[~table.is_loop]
    lengths, ends = fibers.length.to_numpy(), fibers.free_ends.to_numpy()
    mean, error = _mean_length(lengths, ends)
    if not mean <= diagonal:
        mean = error = np.nan
    values["mean_length"], values["mean_length_error"] = mean, error
    values["weighted_mean_length"] = mean * _weighted_over_plain(lengths, ends, mean)
    values["visible_mean_length"] = fibers.length.mean()
    return pd.Series(values | {"aspect_ratio": mean / diameter}, dtype=float)


def _of_network(table: pd.DataFrame) -> dict[str, float]:
    nodes = table[["start", "end"]].to_numpy()
    degrees = np.unique(nodes, return_counts=True)[1]
    pieces = int(pieces_of(nodes).max(initial=0))
    return {
        "mean_length": table.length.mean(),
        "junctions": np.count_nonzero(degrees > 2),
        "free_ends": table.free_ends.sum(),
        "pieces": pieces,
        "loops": len(table) - len(degrees) + pieces,
    }


def _mean_length(lengths: Array, ends: Array) -> tuple[float, float]:
    """The length in view per two ends in view, and its standard error.

    The border cuts both short in the same proportion. But very short pieces are not traced, and
    their ends would be missed, so the length of the shortest is first taken off each.
    """
    if not ends.sum():
        return np.nan, np.nan
    shortest = lengths.min()
    rests = 2 * (lengths - shortest)
    ratio = rests.sum() / ends.sum()
    error = np.linalg.norm(rests - ratio * ends) / ends.sum() if len(ends) > 1 else np.nan
    return float(shortest + ratio), float(error)


def _weighted_over_plain(lengths: Array, ends: Array, mean: float) -> float:
    """The mean by length over the `mean` by number, by the Kaplan–Meier estimator.

    From each free end, a fibre is followed until it ends, or until the border hides the rest.
    """
    order = np.argsort(lengths[ends > 0])
    lengths, ends = lengths[ends > 0][order], ends[ends > 0][order]
    followed = np.cumsum(ends[::-1])[::-1]
    survival = np.r_[1, np.cumprod(1 - np.where(ends == 2, ends, 0) / followed)]
    if survival[-1] > _UNSEEN:
        return np.nan
    shares = -np.diff(survival, append=0)
    # Those that are longer than any in view make up what the mean lacks. That is noisy, so their
    # excess is limited to what it would be if the lengths were exponentially distributed.
    unseen = (mean - shares[:-1] @ lengths) / shares[-1] if shares[-1] else 0
    lengths = np.r_[lengths, lengths[-1] + np.clip(unseen - lengths[-1], 0, mean - lengths[0])]
    return float(shares @ lengths**2 / (shares @ lengths) ** 2)
