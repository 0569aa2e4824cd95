"""A napari layer in, a new layer out, lying exactly on it. Only `show` needs a viewer.

Every function of an Image layer also takes the keywords of `Reading`: `axes`, `spacing`, `mask`,
`level` and `channels`.
"""

from .diffusion import diffuse_layer, diffuse_layers, scale_space_layer
from .draw.tubes import tube_layer
from .fibers import fiber_layer
from .maps import angle_layer, coherence_layer, color_layer
from .scene import show
from .streamlines import streamline_layer
from .table import measure_layer
from .vectors import vector_layer

__all__ = [
    "angle_layer",
    "coherence_layer",
    "color_layer",
    "diffuse_layer",
    "diffuse_layers",
    "fiber_layer",
    "measure_layer",
    "scale_space_layer",
    "show",
    "streamline_layer",
    "tube_layer",
    "vector_layer",
]
