"""One block task over a whole volume, into an array, a Dask graph or a checkpointed store.

Dask and Zarr are imported only when they are used, which keeps a first small result quick.
"""

from .checkpoint import CheckpointedArray
from .executor import Output, execute
from .scan import Piece, Scan
from .series import Job, TimeSeries
from .sink import Sink
from .stats import with_stats
from .tiling import Halo, grow, overlap, shape_of, size_of, tile, whole, within
from .workers import Task, load, map_boxes, map_tiles
