from .analysis.arrays import orientation as orientation
from .analysis.arrays import structure_tensor as structure_tensor
from .analysis.files import orientation_file as orientation_file
from .analysis.measure import measure as measure
from .analysis.orientation import Orientation as Orientation
from .analysis.tracing.result import Fibers as Fibers
from .analysis.tracing.run import trace as trace
from .diffusion.arrays import diffuse as diffuse
from .diffusion.arrays import scale_space as scale_space
from .diffusion.arrays import settle as settle
from .diffusion.curvature import curvature_flow as curvature_flow
from .diffusion.files import diffuse_file as diffuse_file
from .diffusion.linear import diffuse_linear as diffuse_linear
from .diffusion.recipe import Recipe as Recipe
from .diffusion.shrinkage import haar_shrink as haar_shrink
from .io import read as read
from .io import write as write
from .volume.model import Volume as Volume

__version__: str
