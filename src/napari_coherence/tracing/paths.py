"""Many polylines in one array, so that NumPy works on all of them at once."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from .._typing import Array

_RUN = 3  # points on each side, over which a median steadies what varies slowly along a line
_REACH = 9  # points on each side that smoothing takes in
_GAUSSIAN = np.exp(-0.5 * (np.arange(-_REACH, _REACH + 1) / 2.5) ** 2)
_GAUSSIAN /= _GAUSSIAN.sum()
# Smoothing what was lost again keeps the bends.
_WEIGHTS = 2 * _GAUSSIAN - np.convolve(_GAUSSIAN, _GAUSSIAN, "same")


class Paths:
    """Each of the `rows` is a point and then a radius. A path has `counts` of them, two or more.

    A *station* is a distance along a path. `owners` gives each row's path.
    """

    def __init__(self, rows: Array, counts: Array) -> None:
        self.rows, self.counts = rows, counts
        self.owners = np.repeat(np.arange(len(counts)), counts)
        self.firsts = np.cumsum(counts) - counts
        self.lasts = self.firsts + counts - 1

    @classmethod
    def of(cls, paths: Sequence[Array], width: int = 4) -> Self:
        rows = np.concatenate([np.empty((0, width)), *paths])
        return cls(rows, np.array([len(path) for path in paths], int))

    def split(self) -> list[Array]:
        return np.split(self.rows, self.firsts[1:]) if len(self.counts) else []

    @property
    def points(self) -> Array:
        return self.rows[:, :-1]

    @property
    def radii(self) -> Array:
        return self.rows[:, -1]

    def replaced(self, points: Array, radii: Array) -> "Paths":
        return Paths(np.c_[points, radii], self.counts)

    @cached_property
    def steps(self) -> Array:
        """From the point before each; 0 for the first of a path."""
        steps = np.diff(self.points, axis=0, prepend=self.points[:1])
        steps[self.firsts] = 0
        return steps

    @cached_property
    def _distances(self) -> Array:
        """Along all paths in turn, with 1 between them."""
        return np.cumsum(np.linalg.norm(self.steps, axis=1)) + self.owners

    @cached_property
    def stations(self) -> Array:
        return self._distances - self._distances[self.firsts][self.owners]

    @property
    def lengths(self) -> Array:
        return self.stations[self.lasts]

    def at(self, paths: Array, stations: Array) -> Array:
        """The rows at stations, which stop at the ends. The two arrays broadcast."""
        places = self._distances[self.firsts[paths]] + stations.clip(0, self.lengths[paths])
        if not places.size:
            return np.empty((*places.shape, self.rows.shape[1]))
        return np.stack([np.interp(places, self._distances, each) for each in self.rows.T], -1)

    def between(self, starts: Array, stops: Array, steps: Array) -> "Paths":
        """A part of each, with even steps of at most that size."""
        counts = ((stops - starts) / steps).astype(int) + 2
        owners = np.repeat(np.arange(len(counts)), counts)
        places = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
        stations = starts[owners] + places * ((stops - starts) / (counts - 1))[owners]
        return Paths(self.at(owners, stations), counts)

    def extended(self, firsts: Array, lasts: Array) -> "Paths":
        """With a further row at each end."""
        places = np.c_[self.firsts, self.lasts + 1].ravel()
        ends = np.stack([firsts, lasts], axis=1).reshape(-1, self.rows.shape[1])
        return Paths(np.insert(self.rows, places, ends, axis=0), self.counts + 2)

    def smoothed(self, steps: Array) -> "Paths":
        """With even steps, and without the jitter that would add to the length. The ends stay."""
        even = self.between(0 * steps, self.lengths, steps)
        shares = (even._places / (even.counts - 1)[even.owners])[:, None]
        first, last = (even.points[ends[even.owners]] for ends in (even.firsts, even.lasts))
        chords = first + shares * (last - first)
        bends, points = even.points - chords, chords
        for offset, weight in enumerate(_WEIGHTS / _WEIGHTS.sum(), -_REACH):
            rows, is_mirrored = even._beside(offset)
            points += np.where(is_mirrored, -weight, weight)[:, None] * bends[rows]
        return even.replaced(points, even.radii)

    def tangents(self) -> Array:
        return unit(self.steps + np.roll(self.steps, -1, axis=0))

    def steadied(self, values: Array) -> Array:
        """The running median of a value per row."""
        return np.median([values[self._beside(k)[0]] for k in range(-_RUN, _RUN + 1)], axis=0)

    def medians(self, values: Array, is_counted: Array | bool = True) -> Array:
        """Of each path's counted values, or of all where it has none."""
        counted = pd.Series(np.where(is_counted, values, np.nan)).groupby(self.owners).median()
        return counted.fillna(pd.Series(values).groupby(self.owners).median()).to_numpy()

    def least(self, values: Array, is_counted: Array) -> Array:
        """Of each path's counted values; infinite where it has none."""
        return np.minimum.reduceat(np.where(is_counted, values, np.inf), self.firsts)

    @cached_property
    def _places(self) -> Array:
        return np.arange(len(self.rows)) - self.firsts[self.owners]

    def _beside(self, offset: int) -> tuple[Array, Array]:
        """The rows that lie so many further, where each path is mirrored at its ends."""
        last = (self.counts - 1)[self.owners]
        places = (self._places + offset) % (2 * last)
        return self.firsts[self.owners] + np.minimum(places, 2 * last - places), places > last


def unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)
