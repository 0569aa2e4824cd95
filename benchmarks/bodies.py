"""Balls, rods and plates of a known diameter, at any offset and in any direction."""

import numpy as np

KINDS = "ball", "rod", "plate"


def body(kind, diameter, spacing, rng):
    """Its mask, and the part of that which no ball on the image's border reaches."""
    half = diameter / 2 + 4 if kind == "ball" else 1.5 * diameter + 5
    lines = [
        (np.arange(-(half // s) - 1, half // s + 2) + rng.uniform(-0.5, 0.5)) * s for s in spacing
    ]
    grid = np.meshgrid(*lines, indexing="ij", sparse=True)
    axis = rng.normal(size=len(spacing))
    along = sum(x * part for x, part in zip(grid, axis / np.linalg.norm(axis), strict=True))
    square = sum(x * x for x in grid)
    across = {"ball": square, "rod": square - along**2, "plate": along**2}[kind]
    mask = across < diameter**2 / 4
    return mask, mask & (square < (diameter / 2 + 4) ** 2)


def lattice(cells, period=8, width=3):
    """Rods along each axis. A cell has a junction and 3 rods, so 2 loops; in 2-D it has 1."""
    near = [(x + 1) % period < width for x in np.indices(np.multiply(cells, period))]
    return np.sum(near, axis=0) >= len(cells) - 1
