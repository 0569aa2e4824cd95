"""Polynomials that follow uneven light and cupping, fitted to a sample of a region."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import TypeAlias

import numpy as np
from numpy.polynomial import legendre

from .._typing import Array, Box
from ..execution import shape_of

Degrees: TypeAlias = tuple[int, ...]  # along each axis

_STIFFNESS = 3e-3  # keeps it flat where there are no points


@dataclass(frozen=True)
class Surface:
    """A Legendre series over a `box`, outside which it stays as it is at the border."""

    box: tuple[tuple[int, int], ...]
    degrees: tuple[int, ...]
    coefficients: tuple[float, ...]

    @classmethod
    def within(cls, box: Box, degrees: Sequence[int], coefficients: Sequence[float]) -> "Surface":
        sides = tuple((side.start, side.stop) for side in box)
        return cls(sides, tuple(degrees), tuple(coefficients))

    def over(self, box: Box) -> Array:
        """At every voxel of a box, in an array that broadcasts to it."""
        values = np.zeros([degree + 1 for degree in self.degrees], np.float32)
        values[tuple(_powers(self.degrees).T)] = self.coefficients
        if not any(self.degrees):
            return values
        for side, (start, stop), degree in zip(box, self.box, self.degrees, strict=True):
            first, last = (side.start - start, side.stop - start) if degree else (0, 1)
            basis = _basis_from(first, last, stop - start, degree)
            values = np.einsum("k...,kn->...n", values, basis, order="C")
        return values


class Surfaces:
    """Those over some boxes, each with its own `degrees`, at the points of `ragged` lines.

    Coefficients have a line for each box too.
    """

    def __init__(self, boxes: Sequence[Box], degrees: Sequence[Degrees], positions: Array) -> None:
        self._boxes, self._degrees, own = boxes, degrees, np.array(degrees)
        highest = tuple(own.max(axis=0).tolist())
        powers = _powers(highest)
        self._orders = powers.sum(axis=1)
        # A term that a surface lacks is 0 there, and so its coefficient is.
        self._has = (powers <= own[:, None]).all(axis=2) & (
            self._orders <= own.max(axis=1)[:, None]
        )
        self._terms = np.empty((len(powers), *positions.shape[1:]), np.float32)
        self._terms[...] = self._has.T[..., None]
        starts = np.array([[side.start for side in box] for box in boxes], np.float32)
        lengths = np.array([shape_of(box) for box in boxes], np.float32)
        for axis in np.flatnonzero(highest):
            line = positions[axis] - starts[:, [axis]]
            basis = _basis(line, lengths[:, [axis]], highest[axis])
            for term in np.flatnonzero(powers[:, axis]):
                self._terms[term] *= basis[powers[term, axis]]

    @property
    def is_level(self) -> bool:
        return len(self._terms) == 1

    def fitted(
        self, values: Array, weights: Array, order: int | None = None, places: Array | None = None
    ) -> Array:
        """By weighted least squares, with the terms up to an `order`. Without weight, it is 0.

        The values may be those of some points alone, which have these flat `places`.
        """
        used = self._orders <= (self._orders.max() if order is None else order)
        terms = self._terms if used.all() else self._terms[used]
        if places is not None:
            terms = terms.reshape(len(terms), -1).take(places, axis=1)
        totals = weights.sum(axis=1, keepdims=True, dtype=np.float32)
        weighted = terms * (weights / np.maximum(totals, np.float32(1e-37)))
        products = np.empty((len(values), len(terms), len(terms)), np.float32)
        # `einsum`, unlike a matrix product, starts no threads of its own.
        for k, term in enumerate(weighted):
            products[:, k, k:] = products[:, k:, k] = np.einsum("ln,jln->lj", term, terms[k:])
        products = products + _STIFFNESS * np.diag(self._orders[used] > 0)
        products[totals[:, 0] == 0, 0, 0] = 1
        moments = np.einsum("iln,ln->li", weighted, values)[..., None]
        coefficients = np.zeros((len(values), len(used)))
        coefficients[:, used] = np.linalg.solve(products, moments)[..., 0]
        return coefficients

    def at(self, coefficients: Array) -> Array:
        return np.einsum("iln,li->ln", self._terms, coefficients.astype(np.float32))

    def each(self, coefficients: Array, exists: Array) -> list[Surface | None]:
        lines = zip(self._boxes, self._degrees, coefficients, self._has, exists, strict=True)
        return [
            Surface.within(box, degrees, own[has].tolist()) if it else None
            for box, degrees, own, has, it in lines
        ]


@cache
def _powers(degrees: tuple[int, ...]) -> Array:
    """Of each term along each axis. The constant is first."""
    every = np.array(list(itertools.product(*(range(n + 1) for n in degrees))))
    return every[every.sum(axis=1) <= max(degrees)]


def _basis(line: Array, length: Array | int, degree: int) -> Array:
    """A row for each polynomial, at indices from the start of a side of that length."""
    scaled = np.clip((2 * line + 1 - length) / length, -1, 1).astype(np.float32)
    return np.moveaxis(legendre.legvander(scaled, degree), -1, 0)


@lru_cache(maxsize=1024)  # small regions have few different boxes
def _basis_from(start: int, stop: int, length: int, degree: int) -> Array:
    return _basis(np.arange(start, stop), length, degree)
