"""`napari-coherence segment`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ..core import Progress, ProgressCallback
from ..io import Volume
from ..io.protection import protect
from ..io.urls import Location
from ..segmenting.files import series_of, write_mask
from ..segmenting.review import review_of
from . import batch, results


def run(options: Namespace) -> int:
    options_for = results.apply_record(options)
    material = batch.open_material(options.material)
    if options.more and material is not None:
        raise ValueError("--more does not apply to grey values or to a mask")
    reports = results.check_report(options)
    protect([*options.inputs, options.mask, options.material], reports)
    results.check_places([], reports, options.overwrite)
    reviews: dict[Location, Any] = {}

    def job(
        volume: Volume,
        target: Path,
        *,
        mask: Volume | str | None,
        memory: int | None,
        overwrite: bool,
        ome_version: str,
        progress: ProgressCallback,
    ) -> None:
        series = series_of(volume, target, mask, material, memory, options_for(volume).blur)
        report = Progress(progress)
        write_mask(series, target, options.material, options.more, report, overwrite, ome_version)

    def review(source: Location, target: Path) -> None:
        volume, made = batch.open_input(source, options), batch.open_regions(target)
        mask = batch.open_regions(options.mask)
        reviews[source] = review_of(volume, made, mask, options.memory, Progress())

    status = batch.convert(options, job, [options.material], review if reports else None)
    results.save_report(reviews, options)
    return status
