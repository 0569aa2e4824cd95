"""The one model of an image: its axes, units and geometry, and the masks that lie on it."""

from .arrays import as_array, as_dask, from_array, numpy_or_dask, per_axis, to_array
from .model import Volume
