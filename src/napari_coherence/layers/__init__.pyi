from .diffusion import (
    diffuse_layer as diffuse_layer,
    diffuse_layers as diffuse_layers,
    scale_space_layer as scale_space_layer,
)
from .draw.junctions import junction_layer as junction_layer
from .draw.tubes import tube_layer as tube_layer
from .fibers import fiber_label_layer as fiber_label_layer, fiber_layer as fiber_layer
from .maps import (
    angle_layer as angle_layer,
    coherence_layer as coherence_layer,
    color_layer as color_layer,
)
from .material import material_layer as material_layer
from .regions import region_layer as region_layer
from .scene import show as show
from .streamlines import streamline_layer as streamline_layer
from .table import measure_layer as measure_layer
from .thickness import thickness_layer as thickness_layer
from .vectors import vector_layer as vector_layer
