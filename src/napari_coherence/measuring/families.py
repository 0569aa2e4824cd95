"""Populations of directions that cross, told apart in a histogram.

Each family is an angular central Gaussian, the usual model for fibres. Its long tails keep the
blended directions at crossings from drawing two families together.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Array

MOST_FAMILIES = 8

_KERNEL = np.radians(7)  # smooths the histogram before its peaks are looked for
_CONE = np.radians(20)
_NARROWEST = np.radians(1.5)
_LEAST_SHARE, _LEAST_TOTAL = 0.08, 0.7  # in the cone of each automatic family, and in all cones
_VALLEY = 0.6  # between two automatic families, as a share of the lower peak
_ROUNDS = 30


class Family(NamedTuple):
    """Its main axis, and which of the bins are its own."""

    axis: Array
    members: Array


def find_families(tensors: Array, count: int | None) -> list[Family]:
    """Split the summed tensors of a histogram's bins, `(n, m, m)`. The largest family is first.

    Without a `count`, there is a family for each peak that stands clearly apart.
    """
    weights, m = np.trace(tensors, axis1=1, axis2=2), tensors.shape[1]
    axes = np.linalg.eigh(tensors)[1][:, :, -1]
    peaks = _peaks(axes, weights, count)
    if len(peaks) == 1:
        return [Family(np.linalg.eigh(tensors.sum(axis=0))[1][:, -1], np.ones(len(axes), bool))]
    shapes = peaks[:, :, None] * peaks[:, None] + _KERNEL**2 * np.eye(m)
    shares = np.ones(len(peaks))
    for _ in range(_ROUNDS):  # expectation and maximisation, with Tyler's step for each shape
        distances = np.einsum("ni,kij,nj->kn", axes, np.linalg.inv(shapes), axes)
        odds = (shares / np.sqrt(np.linalg.det(shapes)))[:, None] * distances ** (-m / 2)
        odds /= odds.sum(axis=0)
        shares = odds @ weights + 1e-12 * weights.sum()
        shapes = np.einsum("kn,nij->kij", odds / distances, tensors)
        shapes /= np.trace(shapes, axis1=1, axis2=2)[:, None, None]
        shapes += _NARROWEST**2 * np.eye(m)
    found = [
        Family(np.linalg.eigh(shape)[1][:, -1], odds.argmax(axis=0) == k)
        for k, shape in enumerate(shapes)
    ]
    return sorted(found, key=lambda family: -weights[family.members].sum())


def _density(at: Array, axes: Array, weights: Array) -> Array:
    return np.exp((np.square(at @ axes.T) - 1) / (2 * _KERNEL**2)) @ weights


def _peaks(axes: Array, weights: Array, count: int | None) -> Array:
    """The highest peak, then the highest of what lies outside its cone, and so on."""
    peaks: list[Array] = []
    left, shares = weights, []
    for _ in range(count or MOST_FAMILIES):
        peak = axes[_density(axes, axes, left).argmax()]
        near = np.abs(axes @ peak) > np.cos(_CONE)
        share, left = left[near].sum() / weights.sum(), np.where(near, 0, left)
        if count or (share >= _LEAST_SHARE and all(_apart(peak, p, axes, weights) for p in peaks)):
            peaks.append(peak)
            shares.append(share)
    # Peaks that hold little of the whole are the chance clumps of one broad distribution.
    return np.array(peaks) if count or sum(shares) >= _LEAST_TOTAL else axes[:1]


def _apart(peak: Array, other: Array, axes: Array, weights: Array) -> bool:
    path = np.linspace(peak, other * (1 if peak @ other >= 0 else -1), 19)
    density = _density(path / np.linalg.norm(path, axis=1, keepdims=True), axes, weights)
    return bool(density.min() < _VALLEY * min(density[0], density[-1]))
