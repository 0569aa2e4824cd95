"""Small cells of an image, split into orthogonal polynomials: a local spectrum.

A polynomial of high order ignores smooth structure exactly, which a cosine does not.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._typing import Array
from .model import FREQUENCIES

_SIDE = {2: 7, 3: 4}
_COUNT = 10_000


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells of one shape. The other fields have a row for each."""

    shape: tuple[int, ...]
    means: Array
    energies: Array  # the squares of the coefficients
    clipped: Array  # the share of its voxels at the image's lowest or highest value
    steps: Array  # the size of some differences between neighbours

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, which: Array) -> "Cells":
        rows = self.means, self.energies, self.clipped, self.steps
        return Cells(self.shape, *(each[which] for each in rows))

    def divided(self, variances: Array) -> "Cells":
        """With the energies in units of a variance for each cell, or for each coefficient."""
        return replace(self, energies=self.energies / variances)

    @cached_property
    def responses(self) -> list[Array]:
        """For each axis, the share of each polynomial's power at each of the `FREQUENCIES`."""
        waves = (np.exp(1j * np.outer(np.arange(side), FREQUENCIES)) for side in self.shape)
        return [np.abs(_polynomials(len(w)) @ w) ** 2 / len(FREQUENCIES) for w in waves]

    @cached_property
    def _orders(self) -> Array:
        return np.asarray(np.indices(self.shape).sum(axis=0).ravel())

    def _band(self, low: float, high: float) -> Array:
        shares = self._orders / max(self._orders[-1], 1)
        return np.asarray((shares > low) & (shares <= high))

    @property
    def coarse(self) -> Array:
        """The coefficients in which structure is strongest, but for the mean."""
        return self._band(0, 0.3)

    @property
    def middle(self) -> Array:
        return self._band(0.3, 0.53)

    @property
    def fine(self) -> Array:
        return self._band(0.53, 1)

    @property
    def finest(self) -> Array:
        """Those of the fine coefficients in which structure is weakest."""
        return self._band(0.72, 1)

    @property
    def variance(self) -> float:
        """That of all their voxels."""
        return float(np.var(self.means) + self.energies[:, 1:].sum() / self.energies.size)

    @property
    def rounding(self) -> float:
        """The most that whole grey values can add to a white floor: twice their variance."""
        steps = self.steps[self.steps > 0]
        return float(steps.min()) ** 2 / 6 if steps.size else 0.0

    def ranked(self, *shares: float, average: Callable[..., Array] = np.mean) -> list[Array]:
        """The mean energies of the quietest share of the cells, of the next share, and so on.

        The even coefficients are ranked by the odd ones and the other way round. Noise leaves the
        two uncorrelated, so choosing quiet cells does not choose low noise.
        """
        out = np.empty((len(shares), self.energies.shape[1]))
        edges = np.cumsum([0, *shares]) * len(self)
        for parity in 0, 1:
            half = self._orders % 2 == parity
            ranks = order_of(self.energies @ (~half & self._band(0, 0.53)))
            for row, start, stop in zip(out, edges, edges[1:], strict=False):
                chosen = self.energies[ranks[int(start) : math.ceil(stop)]]
                row[half] = average(chosen, axis=0)[half]
        return list(out + 1e-300)


def order_of(values: Array) -> Array:
    """Their indices from the lowest up. Rounding, as in other grey units, does not reorder ties."""
    low, high = np.quantile(values, [0.1, 0.9])
    steps = (values - low) / (high - low or 1)
    return np.argsort(np.rint(np.arcsinh(1e3 * steps) * 1e3), kind="stable")


def _polynomials(side: int) -> Array:
    return np.asarray(np.linalg.qr(np.vander(np.linspace(-1, 1, side), increasing=True))[0].T)


class Cutter:
    """Where the cells of `cells_of` lie in some patches."""

    def __init__(self, patches: Sequence[Array], thin_axis: int | None = None) -> None:
        ndim = patches[0].ndim
        room = [1 if k == thin_axis else min(p.shape[k] for p in patches) for k in range(ndim)]
        self.shape = tuple(min(_SIDE[max(ndim - room.count(1), 2)], side) for side in room)
        voxels = sum(np.count_nonzero(~np.isnan(patch)) for patch in patches)
        self._every = (slice(None, None, max(round((voxels / _COUNT) ** (1 / ndim)), 1)),) * ndim
        values = self._all(patches)
        self._is_used = values.max(axis=1) > values.min(axis=1)

    def __len__(self) -> int:
        return int(self._is_used.sum())

    def cut(self, arrays: Sequence[Array]) -> Array:
        """A row for each cell, from arrays shaped like the patches."""
        return np.asarray(self._all(arrays)[self._is_used])

    def means(self, arrays: Sequence[Array]) -> Array:
        return np.asarray(self.cut(arrays).mean(axis=1, dtype=float))

    def _all(self, arrays: Sequence[Array]) -> Array:
        stacks = (np.array([*alike]) for _, alike in groupby(arrays, np.shape))
        views = (sliding_window_view(a, (1, *self.shape))[:, *self._every] for a in stacks)
        return np.concatenate([view.reshape(-1, math.prod(self.shape)) for view in views])


def cells_of(
    patches: Sequence[Array],
    limits: tuple[float, float] = (-np.inf, np.inf),
    brightness: Sequence[Array] | None = None,
    thin_axis: int | None = None,
) -> Cells:
    """The cells without NaN that are not flat. Values at the `limits` count as clipped.

    The means are those of `brightness`, if the patches hold noise alone. Along a `thin_axis` the
    cells are one voxel thick.
    """
    cutter = Cutter(patches, thin_axis)
    shape, values = cutter.shape, cutter.cut(patches).astype(np.float64)
    means = values.mean(axis=1) if brightness is None else cutter.means(brightness)
    coefficients = (values - values[:, :1]).reshape(len(values), *shape)
    for side in shape:
        coefficients = np.tensordot(coefficients, _polynomials(side), (1, 1))
    clipped = np.mean((values <= limits[0]) | (values >= limits[1]), axis=1)
    steps = np.abs(np.diff(values[:, : max(shape[-1], 2)]))
    return Cells(shape, means, np.square(coefficients).reshape(values.shape), clipped, steps)
