"""`napari-coherence thickness`."""

from argparse import Namespace
from pathlib import Path

from ..core import Progress, ProgressCallback
from ..estimate.material import kind_of
from ..io import Volume
from ..io.job import write_job
from ..io.protection import protect
from ..io.unfinished import WorkFolder
from ..io.writing import check_target
from ..morphometry.distribution import Distribution
from ..morphometry.run import MASK, SPARE_STORES, finest_side, thickness_job, title_of
from ..recording.record import RECORD
from ..report.files import FIGURE_SUFFIXES
from ..segmenting.files import identity_of, series_of
from . import batch, results


def run(options: Namespace) -> int:
    is_mask = options.material is None
    kind = MASK if is_mask else kind_of(options.material)
    material = batch.open_material(options.material)
    if options.histogram:
        _check_histogram(options)

    def job(
        volume: Volume,
        target: Path,
        *,
        mask: Volume | str | None,
        memory: int | None,
        overwrite: bool,
        ome_version: str,
        progress: ProgressCallback,
    ) -> str:
        series = series_of(volume, target, mask, material, memory, options.blur)
        work, report = thickness_job(series, kind, options.pores), Progress(progress)
        if not WorkFolder(target).path.exists():  # refuse before the image is read
            check_target(work.like, target, overwrite=overwrite, ome_version=ome_version)

        identity = {"material": kind, "map": [title_of(options.pores, None), finest_side(volume)]}
        if not is_mask:
            identity |= identity_of(series, options.material, report.part(0, 0.1))
        rest, title = report.part(0.1, 0.97), title_of(options.pores, volume.unit)
        result = write_job(
            work, target, identity, rest, overwrite, SPARE_STORES, ome_version=ome_version
        )
        found = Distribution.of(result.data, report.part(0.97, 1))
        report(1)
        if options.histogram:
            from ..report.thickness import save_histogram  # Matplotlib is slow to load

            save_histogram(found, title.capitalize(), result.metadata[RECORD], options.histogram)
        return f"{title}: mean {found.mean:.4g}, standard deviation {found.deviation:.4g}"

    return batch.convert(options, job, [options.material])


def _check_histogram(options: Namespace) -> None:
    path, suffixes = options.histogram, (*FIGURE_SUFFIXES, ".csv")
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"--histogram must end in {', '.join(suffixes)}, not {path}")
    if len(options.inputs) > 1:
        raise ValueError("a histogram shows one image; give --histogram with a single input")
    protect([*options.inputs, options.mask, options.material], [path])
    results.check_places([path], [], options.overwrite)
