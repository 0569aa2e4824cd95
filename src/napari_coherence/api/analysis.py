"""The structure tensor and its eigen-analysis."""

from collections.abc import Sequence
from typing import Any

from .orientation import MAPS, Orientation
from .recipe import Recipe
from .scan import Scan

__all__ = ["MAPS", "RHO", "SIGMA", "Orientation", "orientation", "structure_tensor"]

SIGMA, RHO = Recipe.sigma, Recipe.rho


def structure_tensor(
    image: Any,
    *,
    sigma: float | Sequence[float] = SIGMA,
    rho: float | Sequence[float] = RHO,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
) -> Any:
    """J = K_ρ * (∇u_σ ∇u_σᵀ), averaged over the channels.

    The result has shape `(m(m+1)/2, *image)`: the upper triangle by rows, as in scikit-image.
    Gradients are per finest voxel side. The arguments are those of `orientation`.

    >>> import numpy as np
    >>> ramp = 2.0 * np.indices((40, 40))[1]
    >>> structure_tensor(ramp, rho=2)[:, 20, 20].round(3).tolist()
    [0.0, 0.0, 4.0]
    """
    return Scan(image, spacing=spacing, channel_axis=channel_axis).structure_tensor(sigma, rho)


def orientation(
    image: Any,
    *,
    sigma: float | Sequence[float] = SIGMA,
    rho: float | Sequence[float] = RHO,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    mask: Any = None,
) -> Orientation:
    """How the structures run at each voxel, and how clearly.

    Parameters
    ----------
    image
        A 2-D or 3-D NumPy, Dask or Zarr array. For the last two, the result's arrays are lazy.
    sigma, rho
        The noise scale and the integration scale, in finest voxel sides: a number, or one an axis.
    spacing
        The voxel sides. Only their ratios matter.
    channel_axis
        The axis of channels, which share one tensor.
    mask
        Voxels outside it, like NaN voxels, influence nothing.

    Examples
    --------
    >>> import numpy as np
    >>> stripes = np.sin(np.indices((40, 40))[0] / 2)
    >>> abs(orientation(stripes).direction[:, 20, 20]).round(3).tolist()
    [0.0, 1.0]
    """
    scan = Scan(image, spacing=spacing, channel_axis=channel_axis, mask=mask)
    return scan.orientation(sigma, rho)
