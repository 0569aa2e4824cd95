"""`napari-coherence orient`."""

from argparse import Namespace
from functools import partial

from ..orienting.files import orientation_file
from . import batch


def run(options: Namespace) -> int:
    job = partial(orientation_file, sigma=options.sigma, rho=options.rho, maps=options.maps)
    return batch.convert(options, job)
