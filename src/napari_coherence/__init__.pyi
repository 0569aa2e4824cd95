from .diffusion.arrays import diffuse as diffuse, scale_space as scale_space, settle as settle
from .diffusion.curvature import curvature_flow as curvature_flow
from .diffusion.files import diffuse_file as diffuse_file
from .diffusion.linear import diffuse_linear as diffuse_linear
from .diffusion.recipe import Recipe as Recipe
from .diffusion.shrinkage import haar_shrink as haar_shrink
from .io import read as read, write as write
from .measuring.run import measure as measure
from .morphometry.run import thickness as thickness
from .orienting.arrays import orientation as orientation, structure_tensor as structure_tensor
from .orienting.files import orientation_file as orientation_file
from .orienting.orientation import Orientation as Orientation
from .segmenting.run import segment as segment
from .tracing.result import Fibers as Fibers
from .tracing.run import trace as trace
from .volume.model import Volume as Volume

__version__: str
