"""Haar wavelet shrinkage, the other face of the LSAS scheme."""

from functools import partial
from typing import Any

import numpy as np

from .._checks import Spec
from .._docs import documented
from .._typing import AnyArray, Array, ImageLike
from ..core import Progress, haar
from ..execution import Piece, Task, TimeSeries, execute, with_stats
from ..volume import from_array
from .arrays import diffuse
from .presets import as_recipe
from .recipe import Recipe
from .rounds import restore

_RULE = Spec(choices=(*haar.RULES, "anisotropic"))
_THRESHOLD = Spec(low=0)
_SHRINK_BYTES = 128  # a pixel, for the float64 coefficients


@documented
def haar_shrink(
    image: ImageLike,
    threshold: float,
    *,
    rule: str = "soft",
    recipe: Recipe | str | None = None,
    **settings: Any,
) -> AnyArray:
    """Apply one cycle of shift-invariant Haar shrinkage to a 2-D image, on the finest scale.

    The rules are those of [Welk]_, eq. 18 to 20.

    Parameters
    ----------
    image : array
        A 2-D NumPy, Dask or Zarr array.
    threshold : float
        How much to shrink: in grey values, or for "anisotropic" as a diffusion time.
    rule : {"soft", "coupled", "anisotropic"}
        "soft" moves each detail coefficient towards 0 by `threshold`. "coupled" shortens the three
        coefficients of a cell together. "anisotropic" multiplies the two of first order by
        exp(−4·threshold·D), which is one undamped LSAS step.
    recipe : Recipe or str, optional
        For "anisotropic": how D follows from the image, as for `diffuse`.
    **settings
        For "anisotropic": fields of `Recipe` to replace.

    Returns
    -------
    array
        Of the image's shape: float32, or float64 for a float64 image. Lazy for Dask or Zarr.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> nc.haar_shrink(np.array([[0.0, 4], [0, 4]]), 1).tolist()
    [[0.25, 3.75], [0.25, 3.75]]
    """
    rule, threshold = _RULE.check("rule", rule), _THRESHOLD.check("threshold", threshold)
    series = TimeSeries(from_array(image))
    if len(series.axes) != 2:
        raise ValueError(f"image must be 2-D for haar_shrink; got shape {series.first.shape}")
    if rule == "anisotropic":
        one_step = {"time": threshold, "step": threshold or None, "snr": None, "strength": 1}
        plain: dict[str, Any] = {"scheme": "lsas", "damping": 0, "feedback": 0}
        plain |= dict.fromkeys(["band_gains", "band_feedback"])
        return diffuse(image, as_recipe(recipe, **settings), **one_step, **plain)
    if recipe is not None or settings:
        raise ValueError(f"recipe and settings apply to rule='anisotropic' only; got rule={rule!r}")

    scan = with_stats(series.first, Progress())
    task = Task(partial(_shrink, threshold / scan.scaling.scale, rule), (1, 1), 1, _SHRINK_BYTES)
    return series.expand(restore(scan, execute(scan, task, None, Progress()))[0])


def _shrink(threshold: float, rule: str, piece: Piece) -> Array:
    values, scaling = piece.values[0], piece.scan.scaling
    normalised = np.empty(values.shape)
    scaling.normalise(values, 0, normalised)
    return haar.shrink(normalised, threshold, rule)[None, *piece.inner].astype(np.float32)
