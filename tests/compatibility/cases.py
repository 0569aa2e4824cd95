"""What a release stores and offers. Only public names are used, so any release can run it.

With a release installed, `python -m tests.compatibility.cases FOLDER` writes its fixtures.
napari is imported only where it is needed, so that the stored cases can be tested without it.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import pkgutil
import re
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import napari_coherence as nc
from napari_coherence import cli, report
from tests.io.helpers import SUFFIXES, TILT, described

RELEASES = Path(__file__).parent / "releases"
SPACING = (2, 1, 1)
RECIPES = {
    "default": {},
    **{name: {"recipe": name} for name in ("fibers", "sheets", "edges", "denoise")},
    "lbr": {"model": "itk-cced", "scheme": "lbr", "time": 2, "update_every": 1},
    "explicit": {"model": "eed", "scheme": "explicit", "time": 1.3, "rho": (0, 1, 2)},
    "snr": {"model": "perona-malik", "snr": 9, "strength": 1.5},
    "bands": {"band_gains": (0.8, 1, 1.1), "band_feedback": (0, 0.1, 0.2, 0.5), "time": 3},
    "photons": {"model": "hybrid", "noise_slope": 0.01, "noise_reference": 90, "time": 3},
    "places": {"model": "eed", "noise_range": (4, 12), "time": 3},
    "known-noise": {"recipe": "denoise", "noise": 8},
}
# Each run's function, input and settings, and the progress at which it is interrupted.
RUNS = {
    "blocks": (nc.diffuse_file, "plane", {"time": 4, "rho": 2, "memory": "330kB"}, 0.6),
    "sheets": (nc.diffuse_file, "volume", {"recipe": "sheets", "spacing": SPACING}, 0.5),
    "snr": (nc.diffuse_file, "volume", {"snr": 9}, 0.4),
    "series": (nc.diffuse_file, "series", {"mask": "mask"}, 0.6),
    "slice": (nc.diffuse_file, "slice", {"spacing": SPACING}, 0.5),
    "writing": (nc.diffuse_file, "volume", {"time": 2}, 0.9),
    "maps": (nc.orientation_file, "plane", {"rho": 2, "memory": "330kB"}, 0.3),
    "slice-maps": (nc.orientation_file, "slice", {"spacing": SPACING}, 0.9),
    **{name: (nc.diffuse_file, "plane", {"recipe": name}, 0.8) for name in ("fibers", "edges")},
    "denoise": (nc.diffuse_file, "plane", {"recipe": "denoise"}, 0.9),
    "automatic-maps": (
        nc.orientation_file,
        "plane",
        {"sigma": "auto", "rho": "auto", "memory": "330kB"},
        0.5,
    ),
    "in-place": (nc.diffuse_file, "series", {"time": 4}, 0.6),
    "maps-in-place": (nc.orientation_file, "series", {"maps": ("energy", "direction")}, 0.6),
}
FIELDS = ["eigenvalues", "direction", "normal", "coherence", "linearity", "planarity"]
COMMANDS = "filter", "orient", "measure", "trace", "info", "demo"


def run(name, inputs, target, **more):
    function, source, settings, _ = RUNS[name]
    if "mask" in settings:
        settings = settings | {"mask": inputs / f"{settings['mask']}.npy"}
    return function(inputs / f"{source}.tif", target, **settings, **more)


def default_results(image):
    found = nc.orientation(image, spacing=SPACING)
    return {
        "diffuse": nc.diffuse(image, spacing=SPACING),
        "structure_tensor": nc.structure_tensor(image, spacing=SPACING),
        **{name: getattr(found, name) for name in FIELDS},
    }


def names():
    from napari_coherence import layers

    return [
        *nc.__all__,
        *(f"layers.{name}" for name in layers.__all__),
        *(f"io.{name}" for name in ("read", "write", "Volume", "check_target")),
        *(f"io.{name}" for name in ("AmbiguousFileWarning", "SeveralSeriesError")),
        *(f"report.{name}" for name in report.__all__),
        *(f"samples.{name}" for name in ("fibers", "membranes", "ridges", "Sample")),
        "analysis.measure.Measurement",
        "layers.reading.Reading",
        "cli.main",
    ]


def resolve(name):
    module, _, attribute = f"napari_coherence.{name}".rpartition(".")
    return getattr(pkgutil.resolve_name(module), attribute)


def parameters(function):
    """Name, kind and default of each parameter."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        cli.main([command, "--help"])
    return sorted(set(re.findall(r"^  (--[a-z-]+)", text.getvalue(), re.MULTILINE)))


def manifest():
    from npe2 import PluginManifest

    offers = PluginManifest.from_distribution("napari-coherence").contributions
    return {
        "commands": [each.id for each in offers.commands],
        "widgets": [each.display_name for each in offers.widgets],
        "samples": [each.key for each in offers.sample_data],
        "read": offers.readers[0].filename_patterns,
        "written": offers.writers[0].filename_extensions,
    }


def tables(ndim):
    """The columns of each kind of table."""
    from napari.layers import Image

    from napari_coherence import layers

    distance = np.linalg.norm(np.indices((24,) * (ndim - 1)) - 12, axis=0)
    rod = np.stack([1.0 * (distance < 3)] * 40, axis=-1)
    layer, series = Image(rod), Image(np.stack([rod] * 2), axis_labels=("t", *"zyx"[-ndim:]))
    measured, fibers = layers.measure_layer(layer), nc.trace(rod)
    found = {
        "blocks": nc.measure(rod, blocks=20),
        "families": nc.measure(rod, families=2),
        "trace": fibers.table,
        "measure_layer": measured.table,
        "measure_layer of a series": layers.measure_layer(series).table,
        "fiber_layer of a series": layers.fiber_layer(series).metadata["fibers"].table,
        "features of fibres": layers.fiber_layer(layer).features,
        "features of vectors": layers.vector_layer(layer).features,
        "features of streamlines": layers.streamline_layer(layer).features,
        "histogram of directions": report.histogram_table(measured),
        "histogram of fibres": report.histogram_table(fibers),
    }
    columns = {name: list(table) for name, table in found.items()}
    with tempfile.TemporaryDirectory() as folder:
        image, table = Path(folder, "rod.tif"), Path(folder, "rod.csv")
        nc.write(nc.Volume(rod, spacing=(1,) * ndim), image)
        for command in "measure", "trace":
            cli.main([command, str(image), str(table), "--quiet", "--overwrite"])
            columns[f"the command {command}"] = table.read_text().splitlines()[0].split(",")
    return columns


def interface():
    signatures, attributes = {}, []
    for name in names():
        found = resolve(name)
        if inspect.isclass(found):
            members = [key for key in vars(found) if key[0] != "_"]
            attributes += [f"{name}.{key}" for key in members]
            methods = [key for key in members if inspect.isroutine(getattr(found, key))]
            signatures |= {
                f"{name}.{key}": parameters(getattr(found, key))
                for key in methods
                if callable(getattr(found, key))
            }
        if inspect.isfunction(found) or dataclasses.is_dataclass(found):
            signatures[name] = parameters(found)
    return {
        "names": names() + attributes,
        "signatures": signatures,
        "flags": {name: flags(name) for name in COMMANDS},
        "manifest": manifest(),
        "columns": {str(n): list(nc.measure(np.ones((4,) * n))) for n in (2, 3)},
        "tables": {str(n): tables(n) for n in (2, 3)},
        "keywords": list(resolve("layers.reading.Reading").__annotations__),
    }


def _inputs(folder):
    from tests.images import streaks

    def grey(shape):
        return (streaks(shape) * 20 + 128).astype(np.uint8)

    folder.mkdir(parents=True)
    place = {"spacing": SPACING, "unit": "µm", "origin": (30, -20, 10), "orientation": TILT}
    volumes = {
        "volume": nc.Volume(grey((8, 12, 14)), metadata={"who": "=1+1 µ"}, **place),
        "plane": nc.Volume(grey((64, 160)), spacing=(1, 1)),
        "slice": nc.Volume(grey((1, 20, 24)), spacing=(1, 1, 1)),
        "series": nc.Volume(
            grey((2, 2, 4, 10, 12)), "tczyx", channels=("actin", "DNA"), time_step=3, **place
        ),
    }
    for name, volume in volumes.items():
        nc.write(volume, folder / f"{name}.tif")
    np.save(folder / "mask.npy", grey((4, 10, 12)) > 110)
    return volumes["volume"].data


def write_fixtures(folder):
    inputs, results, descriptions = folder / "inputs", {}, {}
    image = _inputs(inputs)
    results |= {f"default {name}": value for name, value in default_results(image).items()}
    for name in "recipes", "outputs", "runs":
        (folder / name).mkdir()

    for name, settings in RECIPES.items():
        settled = nc.settle(image, spacing=SPACING, **settings)
        settled.save(folder / "recipes" / f"{name}.json")
        results[f"recipe {name}"] = nc.diffuse(image, settled, spacing=SPACING)
        if "recipe" not in settings:
            nc.Recipe(**settings).save(folder / "recipes" / f"{name}-automatic.json")
            results[f"recipe {name}-automatic"] = nc.diffuse(image, spacing=SPACING, **settings)

    outputs = [(nc.diffuse_file, "volume", f"filtered{suffix}") for suffix in SUFFIXES]
    outputs += [(nc.diffuse_file, "series", f"series{end}") for end in (".zarr", ".tif", ".nii")]
    outputs += [(nc.orientation_file, "volume", "maps.nrrd")]
    for function, source, name in outputs:
        volume = function(inputs / f"{source}.tif", folder / "outputs" / name)
        results[f"output {name}"], descriptions[name] = np.asarray(volume.data), described(volume)

    for name, (*_, limit) in RUNS.items():

        def stop(fraction, limit=limit):
            if fraction > limit:
                raise KeyboardInterrupt

        target = folder / "runs" / f"{name}{'.zarr' if name.endswith('in-place') else '.tif'}"
        with tempfile.TemporaryDirectory() as scratch:
            results[f"run {name}"] = np.asarray(run(name, inputs, Path(scratch, target.name)).data)
        with contextlib.suppress(KeyboardInterrupt):
            run(name, inputs, target, progress=stop)

    np.savez_compressed(folder / "results.npz", **results)
    for name, content in ("descriptions", descriptions), ("interface", interface()):
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write_fixtures(Path(sys.argv[1]))
