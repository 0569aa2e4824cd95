"""`napari-coherence orient`."""

from argparse import Namespace
from pathlib import Path

from ..io import Volume
from ..jobs import orientation_file
from . import batch
from .meter import Meter


def run(options: Namespace) -> int:
    mask = batch.open_regions(options.mask)

    def job(volume: Volume, target: Path, progress: Meter) -> None:
        orientation_file(
            volume,
            target,
            sigma=options.sigma,
            rho=options.rho,
            maps=options.maps,
            mask=mask,
            memory=options.memory,
            overwrite=options.overwrite,
            progress=progress,
        )

    return batch.convert(options, job)
