"""The structure tensor and its eigen-analysis."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._docs import documented
from .._typing import AnyArray, Array, AutoScale, ImageLike
from ..core import Progress, pairs
from ..estimate.scales import RHO, SIGMA, scales_for
from ..estimate.specimen import region_of
from ..estimate.survey import Survey
from ..execution import Task, TimeSeries, execute
from ..volume import from_array
from .orientation import Orientation, in_input_units
from .tasks import eigensystem_of, tensor_of


@documented
def structure_tensor(
    image: ImageLike,
    *,
    sigma: AutoScale = SIGMA,
    rho: AutoScale = RHO,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
) -> AnyArray:
    """Compute the structure tensor J = K_ρ ∗ (∇u_σ ∇u_σᵀ) at each voxel.

    This is the tensor of [Weickert]_. With channels it is the mean of their tensors [Colour]_.
    Gradients are per finest voxel side.

    Returns
    -------
    array
        The upper triangle by rows, as in scikit-image. For m spatial axes its shape is `(m(m+1)/2,
        *image)`. Lazy for Dask or Zarr.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> ramp = 2.0 * np.indices((40, 40))[1]
    >>> nc.structure_tensor(ramp, rho=2)[:, 20, 20].round(3).tolist()
    [0.0, 0.0, 4.0]
    """
    series = TimeSeries(from_array(image, spacing, channel_axis))
    kept = [(series.axes[i], series.axes[j]) for i, j in pairs(len(series.axes))]
    rows, scale = _at_every_voxel(series, tensor_of, len(kept), sigma, rho)
    if series.volume.lone_axis is not None:
        zeros = np.zeros_like(rows[0])
        rows = np.stack([rows[kept.index(pair)] if pair in kept else zeros for pair in pairs(3)])
    return in_input_units(rows, scale, 2, series.first.result_type)


@documented
def orientation(
    image: ImageLike,
    *,
    sigma: AutoScale = SIGMA,
    rho: AutoScale = RHO,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    mask: ImageLike | None = None,
) -> Orientation:
    """Find the direction of the structure at each voxel, and how clear it is.

    This is the eigen-analysis of the structure tensor [Weickert]_.

    Returns
    -------
    Orientation
        Eigenvalues, eigenvectors and maps. They are lazy for Dask or Zarr.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> stripes = np.sin(np.indices((40, 40))[0] / 2)
    >>> abs(nc.orientation(stripes).direction[:, 20, 20]).round(3).tolist()
    [0.0, 1.0]
    """
    series = TimeSeries(from_array(image, spacing, channel_axis), region_of(mask))
    rows, scale = _at_every_voxel(series, eigensystem_of, 3 * len(series.axes), sigma, rho)
    return Orientation(rows, scale, series.first.result_type, series.volume.lone_axis)


def _at_every_voxel(
    series: TimeSeries, function: Callable[..., Array], rows: int, sigma: AutoScale, rho: AutoScale
) -> tuple[AnyArray, float]:
    """The normalised rows that `function` gives, and the scale of the image."""
    survey = Survey(series.first)
    scan = survey.read(Progress())
    scales = scales_for(scan, **survey.settled_scales(sigma, rho, Progress())[0])
    task = Task(partial(function, scales), scales.reach, rows)
    result = execute(scan, task, None, Progress())
    return series.expand(result), scan.scaling.scale
