import io
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import napari_coherence as nc
from napari_coherence._warnings import warn
from napari_coherence.cli import measure
from napari_coherence.layers.files import get_reader
from napari_coherence.segmenting import files
from tests.layers.phantoms import bars

IMAGE = bars()[0] - 0.5
LEFT = np.indices(IMAGE.shape)[2] < 40


@pytest.fixture(autouse=True)
def _scan(command):
    nc.write(nc.Volume(IMAGE, spacing=(2, 1, 1), unit="µm", origin=(5, 6, 7)), "scan.tif")


def voxels(path):
    return np.asarray(nc.read(path, warn=False).data)


def table(outcome):
    return pd.read_csv(io.StringIO(outcome.out))


@pytest.mark.parametrize("name", ["mask.tif", "mask.ome.zarr"])
def test_it_writes_what_segment_finds_with_the_voxel_size(command, name, surveys):
    command(f"segment scan.tif {name} --memory 32MiB")
    assert surveys.count("structure") == 1
    mask = nc.read(name)
    assert (mask.data.dtype, mask.spacing, mask.origin) == (np.uint8, (2, 1, 1), (5, 6, 7))
    np.testing.assert_array_equal(mask.data, nc.segment(IMAGE, spacing=(2, 1, 1)))
    assert [kind for *_, kind in get_reader(name)(name)] == ["labels"]
    measured = table(command(f"measure scan.tif --material {name}"))
    assert measured.volume_fraction[0] == pytest.approx(voxels(name).mean())


@pytest.mark.parametrize(
    ("text", "low", "high"),
    [
        ("0.1", 0.1, np.inf),
        ("-1e-1", -0.1, np.inf),
        ("-0.2,0.3", -0.2, 0.3),
        ("-0.3 -0.1", -0.3, -0.1),
        ("-inf,0", -np.inf, 0),
        ("0 inf", 0, np.inf),
    ],
)
def test_grey_values_as_the_material(command, text, low, high):
    command(f"segment --material {text} scan.tif mask.tif")
    np.testing.assert_array_equal(voxels("mask.tif"), (low <= IMAGE) & (high >= IMAGE))


def test_measure_and_trace_take_grey_values(command):
    measured = table(command("measure scan.tif --material -inf,-0.1"))
    assert measured.volume_fraction[0] == pytest.approx(np.mean(IMAGE <= -0.1))
    np.save("slice.npy", IMAGE[0, :40])
    assert len(table(command("trace slice.npy --material -0.05"))) == 2


@pytest.mark.parametrize(("flag", "name"), [("--material", "7"), ("--mask", "specimen")])
def test_a_file_of_that_name_wins(command, flag, name):
    nc.write(nc.Volume(LEFT.astype(np.uint8)), "left.zarr")
    shutil.move("left.zarr", name)
    command(f"segment scan.tif mask.tif {flag} {name}")
    assert voxels("mask.tif")[LEFT].any()
    assert not voxels("mask.tif")[~LEFT].any()


def test_every_command_finds_the_specimen(command, monkeypatch):
    monkeypatch.setattr("napari_coherence.estimate.specimen.specimen_in", lambda scan: LEFT)
    command("segment scan.tif mask.tif --mask specimen --material 0")
    np.testing.assert_array_equal(voxels("mask.tif"), LEFT & (IMAGE >= 0))
    assert table(command("measure scan.tif --mask specimen")).voxels[0] == LEFT.sum()
    command("filter scan.tif smooth.tif --mask specimen --time 1")
    assert np.array_equal(voxels("smooth.tif")[~LEFT], IMAGE[~LEFT])
    assert not np.array_equal(voxels("smooth.tif"), IMAGE)
    np.save("left.npy", LEFT)
    for mask, name in ("specimen", "a"), ("left.npy", "b"):
        command(f"orient scan.tif {name}.tif --maps energy --mask {mask}")
        command(f"trace scan.tif {name}.csv --mask {mask}")
    np.testing.assert_array_equal(voxels("a.tif"), voxels("b.tif"))
    assert Path("a.csv").read_text() == Path("b.csv").read_text()


@pytest.mark.parametrize(
    ("text", "blur"), [("auto", None), ("none", (0, 0, 0)), ("4 1 1.5", (4, 1, 1.5))]
)
def test_the_blur_reaches_the_scan(command, monkeypatch, text, blur):
    seen = []

    def spy(real, series, *more, **keywords):
        seen.append(series.first.blur)
        return real(series, *more, **keywords)

    for module, name in (files, "segment_job"), (measure, "measure_series"):
        monkeypatch.setattr(module, name, partial(spy, getattr(module, name)))
    command(f"segment scan.tif mask.tif --blur {text}")
    command(f"measure scan.tif --blur {text}")
    assert seen == [blur, blur]


def test_each_input_of_a_batch_gets_its_warning(command):
    for seed, name in enumerate("ab"):
        nc.write(nc.Volume(np.random.default_rng(seed).normal(size=(64, 64))), f"{name}.tif")
    for words in "segment a.tif b.tif scan.tif masks", "measure a.tif b.tif scan.tif":
        lines = [line for line in command(words).err.splitlines() if "from noise" in line]
        assert [line.split(": ")[1:3] for line in lines] == [["warning", f"{n}.tif"] for n in "ab"]
    assert [voxels(f"masks/{name}.tif").any() for name in ("a", "b", "scan")] == [0, 0, 1]


def test_a_remedy_is_given_as_a_flag(command, monkeypatch):
    def advise(*given, real=measure.measure_series):
        for _ in range(2):
            warn("give mask='specimen', material='all' or blur=None")
        return real(*given)

    monkeypatch.setattr(measure, "measure_series", advise)
    said = command("measure scan.tif").err
    assert said.count("warning: give --mask specimen, --material all or --blur none\n") == 1


@pytest.mark.parametrize("material", ["bright", "0.1", "left.npy"])
def test_only_the_same_run_resumes(command, monkeypatch, material):
    def stop(*_, **__):
        raise KeyboardInterrupt

    np.save("left.npy", LEFT)
    np.save("right.npy", ~LEFT)
    words = "segment scan.tif mask.tif --quiet --material"
    with monkeypatch.context() as patch:
        patch.setattr("napari_coherence.io.job.write", stop)
        command(words, material, status=130)
    for other in "dark", "0.2", "right.npy":
        assert "unfinished run with another material" in command(words, other, status=1).err
    assert "another blur" in command(words, material, "--blur", "3,1,1", status=1).err
    command(words, material)
    assert voxels("mask.tif").any()
    assert not Path("mask.tif.unfinished").exists()
