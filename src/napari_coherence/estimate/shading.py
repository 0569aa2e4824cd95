"""Polynomials that follow uneven light and cupping, fitted to a sample of a region."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from .._typing import Array, Box

_STIFFNESS = 3e-3  # keeps it flat where there are no points


@dataclass(frozen=True)
class Surface:
    """A Legendre series over a `box`, outside which it stays as it is at the border."""

    box: tuple[tuple[int, int], ...]
    degrees: tuple[int, ...]
    coefficients: tuple[float, ...] = ()

    @classmethod
    def within(cls, box: Box, degrees: Array) -> Self:
        return cls(tuple((side.start, side.stop) for side in box), tuple(degrees.tolist()))

    @cached_property
    def powers(self) -> Array:
        """Of each term along each axis. The constant is first."""
        every = np.array(list(itertools.product(*(range(n + 1) for n in self.degrees))))
        return every[every.sum(axis=1) <= max(self.degrees)]

    def terms(self, positions: Array) -> Array:
        """A row for each term, at points that have a row for each axis."""
        terms = np.ones((len(self.powers), positions.shape[1]), np.float32)
        for axis, line in enumerate(positions):
            terms *= self._basis(axis, line).T[self.powers[:, axis]]
        return terms

    def fitted(self, terms: Array, values: Array, weights: Array, order: int | None = None) -> Self:
        """By weighted least squares, with the terms up to an `order`."""
        orders = self.powers.sum(axis=1)
        used = orders <= (max(self.degrees) if order is None else order)
        # `einsum`, unlike a matrix product, starts no threads of its own.
        counted = np.flatnonzero(weights)
        terms, values = terms[used].take(counted, axis=1), values[counted]
        weighted = terms * (weights[counted] / weights.sum()).astype(np.float32)
        products = np.einsum("in,jn->ij", weighted, terms) + _STIFFNESS * np.diag(orders[used] > 0)
        coefficients = np.zeros(len(orders))
        coefficients[used] = np.linalg.solve(products, np.einsum("in,n", weighted, values))
        return replace(self, coefficients=tuple(coefficients.tolist()))

    def raised(self, by: float) -> Self:
        first, *others = self.coefficients
        return replace(self, coefficients=(first + float(by), *others))

    def at(self, terms: Array) -> Array:
        return np.einsum("in,i", terms, np.array(self.coefficients, np.float32))

    def over(self, box: Box) -> Array:
        """At every voxel of a box."""
        values = np.zeros(np.add(self.degrees, 1), np.float32)
        values[tuple(self.powers.T)] = self.coefficients
        for axis, side in enumerate(box):
            basis = self._basis(axis, np.arange(side.start, side.stop)).T.copy()
            values = np.einsum("k...,kn->...n", values, basis, order="C")
        return values

    def _basis(self, axis: int, line: Array) -> Array:
        start, stop = self.box[axis]
        scaled = np.clip((2 * line + 1 - start - stop) / (stop - start), -1, 1)
        return legendre.legvander(scaled.astype(np.float32), self.degrees[axis])


def quantiles(values: Array, weights: Array, shares: float | list[float]) -> Array:
    """Weighted ones."""
    values, weights = values[weights > 0], weights[weights > 0]
    order = np.argsort(values)
    passed = np.cumsum(weights[order], dtype=float) - weights[order] / 2
    return np.interp(np.multiply(shares, weights.sum(dtype=float)), passed, values[order])
