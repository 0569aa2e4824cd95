"""How the structures of a volume run: eigenvalues, eigenvectors and maps made from them."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np

from .._typing import AnyArray

MAPS = ("coherence", "anisotropy", "linearity", "planarity", "energy")
SHAPES = ("linearity", "planarity")


def in_input_units(values: Any, scale: float, power: int, dtype: type) -> AnyArray:
    """Normalised values times scaleᵖ, as `dtype`, or as float64 where float32 cannot hold them."""
    if scale == 1:
        return values if values.dtype == dtype else values.astype(dtype)
    exponent = power * round(np.log2(scale))
    top = np.finfo(np.float64).max
    ceiling = np.ldexp(top, -exponent) if exponent > 0 else top
    wide = np.ldexp(np.clip(values.astype(np.float64), -ceiling, ceiling), exponent)
    return wide.astype(dtype) if abs(exponent) <= 100 else wide


class Orientation:
    """The eigen-analysis of a structure tensor, as `orientation` returns it.

    Vectors have their components on the first axis, in array order, and unit length in physical
    space. Their sign means nothing. Eigenvalues and maps are 0 on flat regions, outside the
    mask, and on NaN voxels.

    A single slice has the directions and maps of the 2-D image that it is. Its vectors keep three
    components, and its third eigenvector leads out of the slice, with the eigenvalue 0.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> stripes = np.sin(np.indices((40, 40))[0] / 2)
    >>> found = nc.orientation(stripes)
    >>> found.eigenvalues.shape, float(found.anisotropy[20, 20].round(3))
    ((2, 40, 40), 1.0)
    """

    def __init__(
        self, rows: AnyArray, scale: float, dtype: type, lone_axis: int | None = None
    ) -> None:
        m = len(rows) // 3
        self._mu, self._normal, self._direction = rows[:m], rows[m : 2 * m], rows[2 * m :]
        self._scale, self._dtype, self._lone_axis = scale, dtype, lone_axis

    def __repr__(self) -> str:
        return f"<Orientation of an image of shape {self._mu.shape[1:]}>"

    def _scaled(self, values: Any, power: int = 0) -> Any:
        return in_input_units(values, self._scale if power else 1, power, self._dtype)

    def _padded(self, rows: Any, place: int | None) -> Any:
        """For a single slice, the rows with one of zeros inserted."""
        if self._lone_axis is None:
            return rows
        return np.stack([*rows[:place], np.zeros_like(rows[0]), *rows[place:]])

    def _share(self, upper: int, lower: int) -> Any:
        difference = self._mu[upper] - self._mu[lower]
        return self._scaled(np.maximum(difference, 0) / np.maximum(self._mu[0], np.float32(1e-37)))

    @cached_property
    def eigenvalues(self) -> AnyArray:
        """μ₁ ≥ … ≥ μₘ, shape `(m, *image)`."""
        return self._padded(self._scaled(self._mu, 2), 2)

    @cached_property
    def normal(self) -> AnyArray:
        """The first eigenvector: where the image varies most, as across a membrane."""
        return self._padded(self._scaled(self._normal), self._lone_axis)

    @cached_property
    def direction(self) -> AnyArray:
        """The last eigenvector: where the image varies least, as along a fibre."""
        return self._padded(self._scaled(self._direction), self._lone_axis)

    @cached_property
    def eigenvectors(self) -> AnyArray:
        """All of them, shape `(m, m, *image)`, indexed [which, component]."""
        a, b = self.direction, self.normal
        if len(a) == 2:
            return np.stack([b, a])
        middle = np.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])
        return np.stack([b, middle, a] if self._lone_axis is None else [b, a, middle])

    @cached_property
    def coherence(self) -> AnyArray:
        """κ = Σᵢ<ⱼ (μᵢ − μⱼ)², in the fourth power of the image's unit."""
        return self._scaled(sum((a - b) ** 2 for a, b in itertools.combinations(self._mu, 2)), 4)

    @cached_property
    def anisotropy(self) -> AnyArray:
        """(μ₁ − μₘ)/μ₁, from 0 to 1: high for fibres and for sheets."""
        return self._share(0, -1)

    @cached_property
    def linearity(self) -> AnyArray:
        """(μₘ₋₁ − μₘ)/μ₁, from 0 to 1: high for fibres."""
        return self._share(-2, -1)

    @cached_property
    def planarity(self) -> AnyArray:
        """(μ₁ − μ₂)/μ₁, from 0 to 1: high for sheets. A 2-D image has none."""
        return self._share(0, -2)

    @cached_property
    def energy(self) -> AnyArray:
        """Σ μᵢ, the mean squared gradient."""
        return self._scaled(self._mu.sum(axis=0), 2)
