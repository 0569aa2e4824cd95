"""Going through many inputs, so that one bad input does not lose the others."""

import os
import traceback
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..estimate.material import mask_of
from ..io import Volume, formats, read
from ..io.layout import with_notes
from ..io.protection import protect
from ..io.unfinished import WorkFolder
from ..io.urls import Location, Url, locate
from . import console
from .meter import Meter

_CONNECT_SECONDS = 10


def convert(
    options: Namespace,
    job: Callable[..., object],
    guides: Sequence[Location | None] = (),
    review: Callable[[Location, Path], None] | None = None,
) -> int:
    """Make each input's output with a function like `diffuse_file`, and give the exit status.

    Text that it returns is printed. `guides` are further files that it reads. `review` gets
    each input and its output, also one that was kept.
    """
    if options.overwrite and options.skip_existing:
        raise ValueError("give either --overwrite or --skip-existing")
    folder, targets = _targets(options)
    protect([*options.inputs, options.mask, *guides], targets)
    shared = {name: vars(options)[name] for name in ("memory", "overwrite", "ome_version")}
    shared["mask"] = open_regions(options.mask)

    def one(number: int, source: Location) -> None:
        target = targets[number]
        # A run that was killed while it cleared up is repeated, which only finishes that.
        if options.skip_existing and target.exists() and not WorkFolder(target).has_written():
            outcome = f"kept {target}"
        else:
            volume = open_input(source, options)
            volume = with_notes(volume, *formats.lost_geometry(volume, target))
            if folder:
                folder.mkdir(parents=True, exist_ok=True)
            with meter_for(number, volume, options) as meter:
                said = job(volume, target, progress=meter, **shared)
            outcome = f"wrote {target} in {meter.elapsed}"
            outcome += f"\n{said}" if said and isinstance(said, str) else ""
        if not options.quiet:
            print(outcome, flush=True)
        if review is not None:
            review(source, target)

    with cluster(options.scheduler):
        return each(options.inputs, one)


def each(inputs: Sequence[Location], work: Callable[[int, Location], None]) -> int:
    """Do `work` on every input, report those that fail, and give the exit status."""
    failed = 0
    for number, path in enumerate(inputs):
        try:
            with console.warnings_about(path if len(inputs) > 1 else None):
                work(number, path)
        except Exception as error:
            if not isinstance(error, console.MISTAKES):
                traceback.print_exc()
            console.complain(error, path)
            failed += 1
    if failed and len(inputs) > 1:
        console.say(f"{failed} of {len(inputs)} inputs failed")
    return int(failed > 0)


def open_input(path: Location, options: Namespace) -> Volume:
    names = "series", "axes", "spacing", "unit", "shape", "offset"
    choices = {name: getattr(options, name) for name in names}
    return read(path, dtype=options.raw_dtype, warn=False, **choices)


def open_regions(given: Any) -> Any:
    """A mask or a label image, which need not have a voxel size. What is no file stays as it is."""
    return read(given, warn=False) if isinstance(given, Path | Url) else given


def open_material(given: Any) -> Any:
    """The value of --material as `TimeSeries` takes it."""
    return open_regions(mask_of(given))


def meter_for(number: int, volume: Volume, options: Namespace) -> Meter:
    name, count = options.inputs[number].name, len(options.inputs)
    label = f"[{number + 1}/{count}] {name}" if count > 1 else name
    return Meter(label, [f"{name}: {note}" for note in volume.notes], options.quiet)


def _targets(options: Namespace) -> tuple[Path | None, list[Path]]:
    """The output folder, if OUT is one, and each input's output."""
    if isinstance(output := locate(options.output), Url):
        raise ValueError(f"the output must be on this computer, not {output}")
    named_as_image = bool(formats.match(output)[0]) or formats.is_zarr(output)
    if len(options.inputs) > 1 and (named_as_image or output.is_file()):
        raise ValueError(f"with several inputs, the last path must be a folder, not {output}")
    is_folder = output.is_dir() or options.output.endswith(("/", os.sep)) or options.format
    if len(options.inputs) == 1 and (named_as_image or not is_folder):
        if options.format and not output.name.lower().endswith(options.format):
            raise ValueError(f"--format {options.format} contradicts the name {output}")
        return None, [output]

    sources: dict[str, Location] = {}
    targets = []
    for source in options.inputs:
        is_file = isinstance(source, Path) and not source.is_dir()
        own = formats.match(source, formats.WRITTEN)[1] if is_file else ""
        suffix = f".{options.format}" if options.format else own or ".ome.zarr"
        is_dots = isinstance(source, Path) and source.name in ("", "..")
        name = formats.stem(Path(source).resolve() if is_dots else source) + suffix
        if name.casefold() in sources:  # many file systems ignore case
            raise ValueError(
                f"{sources[name.casefold()]} and {source} would both be written to {output / name}"
            )
        sources[name.casefold()] = source
        targets.append(output / name)
    return output, targets


@contextmanager
def cluster(address: str | None) -> Iterator[None]:
    """Make the Dask cluster at `address`, if there is one, the active one."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs: pip install 'napari-coherence[cluster]'") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"cannot reach the scheduler {address}: {error}") from None
    with client:
        if not client.nthreads():
            console.say(f"waiting for a worker to join {address}")
            client.wait_for_workers(1)
        yield
