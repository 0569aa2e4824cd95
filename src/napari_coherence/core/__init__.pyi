from .block import Block as Block, Scaling as Scaling
from .evolution import Evolution as Evolution, Round as Round, schedule as schedule
from .grid import cuts as cuts, pairs as pairs, trailing as trailing
from .models import MODELS as MODELS
from .progress import Progress as Progress, ProgressCallback as ProgressCallback
from .schemes import SCHEMES as SCHEMES
from .smoothing import Smoother as Smoother, kernels_for as kernels_for
from .tensor import Scales as Scales
from .threads import ThreadPool as ThreadPool, thread_count as thread_count
