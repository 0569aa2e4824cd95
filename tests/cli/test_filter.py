import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from napari_coherence import Recipe, diffuse
from napari_coherence.cli import arguments, meter
from napari_coherence.diffusion.presets import PRESETS
from napari_coherence.diffusion.recipe import FIELDS
from napari_coherence.io import Volume, read, write
from tests.cli.conftest import SPACING
from tests.io.helpers import PUBLIC, SUFFIXES, TILT, contents, described, scan

CLOSE = 1e-2  # 1e-4 of the fibres' range


def voxels(path):
    return read(path, warn=False).data.compute()


def test_the_command_gives_the_functions_result_and_its_recipe_repeats_it(command, fibers):
    outcome = command("filter in.tif out.tif --time 3 --update-every 1 --rho 1 2 2")
    expected = diffuse(fibers, time=3, update_every=1, rho=(1, 2, 2), spacing=SPACING)
    assert_allclose(tifffile.imread("out.tif"), expected, atol=CLOSE)
    assert np.abs(expected - fibers).mean() > 1
    assert outcome.out.startswith("wrote out.tif")
    assert "100%" in outcome.err and "left" in outcome.err

    assert command("filter in.tif again.tif --recipe out.tif --quiet")[1:] == ("", "")
    assert_allclose(voxels("again.tif"), voxels("out.tif"), atol=CLOSE)
    assert sorted(path.name for path in Path().iterdir()) == ["again.tif", "in.tif", "out.tif"]


def test_denoise_reports_and_takes_its_guides_from_files(command):
    clean = np.sin(np.indices((90, 100))[1] / 3) * (np.arange(90)[:, None] > 40)
    image, again = clean + np.random.default_rng(0).normal(0, 0.2, (2, 90, 100))
    for name, data in {"in": image, "again": again, "air": np.indices((90, 100))[0] < 35}.items():
        write(Volume(data.astype("float32"), spacing=(1, 1), unit="µm"), f"{name}.tif")
    flags = {
        "image": "",
        "given": "--noise 0.2",
        "repeat": "--repeat again.tif",
        "background": "--background air.tif",
    }
    for source, flag in flags.items():
        outcome = command(f"filter in.tif {source}.tif --preset denoise {flag}")
        report = read(f"{source}.tif").metadata["report"]
        assert report["source"] == source
        assert report["noise"][0]["deviation"] == pytest.approx(0.2, rel=0.06)
        assert f"standard deviation {report['noise'][0]['deviation']}" in outcome.out
        assert np.std(voxels(f"{source}.tif") - clean) < 0.07
    assert re.search(r"noise +standard deviation 0\.(19|2)", command("info in.tif --noise").out)


def filtered_in_place(command, path):
    """What the command prints, once its output has the geometry and the mean of `path`."""
    outcome = command("filter --time 0.5 --rho 1", path, "out/")
    (output,) = Path("out").iterdir()
    before, after = read(path, warn=False), read(output, warn=False)
    assert described(after) == described(before) | {"metadata": after.metadata}
    assert after.metadata["recipe"]["time"] == 0.5
    source, result = before.data.compute(), after.data.compute()
    assert result.shape == source.shape
    assert abs(result.mean(dtype=float) - source.mean(dtype=float)) <= 1e-4 * np.ptp(source * 1.0)
    return outcome.err


@pytest.mark.parametrize("name", PUBLIC)
def test_public_files_come_back_with_their_geometry(command, public_data, name):
    printed, words = filtered_in_place(command, public_data / name), PUBLIC[name][-1]
    assert words in printed if words else "warning" not in printed


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_generated_files_come_back_with_their_geometry(command, suffix):
    write(scan(orientation=TILT), f"scan{suffix}")
    printed = filtered_in_place(command, f"scan{suffix}")
    assert printed.count("warning") == printed.count("rotation or flip for this plugin only")


def test_a_missing_z_spacing_is_pointed_out_and_can_be_given(command, fibers):
    metadata = {"axes": "ZYX", "unit": "um"}
    tifffile.imwrite("flat.tif", fibers, imagej=True, resolution=(4, 4), metadata=metadata)
    warning = command("filter flat.tif a.tif --quiet").err
    assert "x = 0.25 µm but no z spacing" in warning and "--spacing" in warning
    assert not command("filter --spacing 0.5 0.25 0.25 flat.tif b.nrrd --quiet").err
    assert (read("b.nrrd").spacing, read("b.nrrd").unit) == ((0.5, 0.25, 0.25), "micrometer")
    assert_allclose(voxels("b.nrrd"), diffuse(fibers, spacing=SPACING), atol=CLOSE)


def test_every_field_of_a_recipe_has_a_flag():
    for name, value in Recipe(sigma=(1, 2), snr="auto", channel_weights="noise").to_dict().items():
        if name in FIELDS:
            text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
            options = arguments.parse(["filter", "a", "b", f"--{name.replace('_', '-')}", text])
            assert json.dumps(getattr(options, name)) == json.dumps(value)


def test_flags_override_a_preset(command, fibers):
    command("filter in.tif out.tif --preset edges --time 1")
    recipe = read("out.tif").metadata["recipe"]
    assert (recipe["model"], recipe["time"]) == (PRESETS["edges"].model, 1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_recipe_files_as_editors_save_them(command, fibers, encoding):
    Path("r.json").write_text(Recipe(time=1.5).to_json(), encoding=encoding, newline="\r\n")
    command("filter in.tif out.tif --recipe r.json")
    assert read("out.tif").metadata["recipe"]["time"] == 1.5


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        ("uint8", 1, 155),
        ("int8", 1, -128),
        (">u2", 655, 35),
        (">i4", 42949672, -(2**31)),
        ("int64", 2**57, -(2**63)),
        ("uint64", 2**57, 0),
        ("float16", 1, 0),
        (">f4", 1e-12, 0),
        ("float32", 1e20, 0),
        ("float64", 1, 1e9),
    ],
)
def test_any_dtype_and_range_gives_the_clean_result(command, fibers, dtype, scale, offset):
    np.save("odd.npy", np.asfortranarray((fibers.astype(float) * scale + offset).astype(dtype)))
    command("filter odd.npy out.nrrd --time 2 --spacing 2e-9,1e-9,1e-9 --unit m")
    result = (voxels("out.nrrd").astype(float) - offset) / scale
    assert_allclose(result, diffuse(fibers, time=2, spacing=SPACING), atol=CLOSE)


@pytest.mark.parametrize("case", ["bool", "constant", "thin", "flat", "picture", "nan"])
def test_awkward_volumes_give_finite_results(command, fibers, case):
    holed = np.where(np.indices(fibers.shape)[1] < 5, np.nan, fibers)
    data = {
        "bool": fibers > 50,
        "constant": np.full_like(fibers, 7),
        "thin": fibers[:, :2],
        "flat": fibers[:1],
        "picture": fibers[0],
        "nan": holed,
    }[case]
    np.save("odd.npy", data)
    command("filter odd.npy out.tif --time 2 --rho 40 --spacing", "20,1,1" if data.ndim > 2 else 1)
    assert_array_equal(np.isfinite(voxels("out.tif")), np.isfinite(data))


def test_dtype_rounds_and_clips(command, fibers):
    write(Volume((4 * fibers - 70).astype("int16"), spacing=1), "wide.tif")
    for name, dtype in ("float", "float32"), ("byte", "uint8"), ("same", "same"):
        command(f"filter wide.tif {name}.tif --time 1 --dtype {dtype}")
    exact = voxels("float.tif")
    assert exact.min() < 0 and exact.max() > 255
    assert_array_equal(voxels("byte.tif"), exact.round().clip(0, 255).astype("uint8"), strict=True)
    assert voxels("same.tif").dtype == "int16"


def test_voxels_outside_the_mask_keep_their_values(command, fibers):
    mask = np.indices(fibers.shape)[2] > 10
    np.save("mask.npy", mask)
    command("filter in.tif out.tif --mask mask.npy")
    assert_array_equal(voxels("out.tif")[~mask], fibers[~mask])
    assert_allclose(voxels("out.tif"), diffuse(fibers, spacing=SPACING, mask=mask), atol=CLOSE)


def test_series_and_axes_are_chosen_by_flags(command, fibers):
    with tifffile.TiffWriter("two.ome.tif") as file:
        for name in "left", "right":
            file.write(fibers[: len(name)], photometric="minisblack", metadata={"Name": name})
    assert "--series" in command("filter two.ome.tif out.tif", status=1).err
    command("filter two.ome.tif out.tif --series right --axes tyx --time 1")
    assert read("out.tif").sizes == {"t": 5, "y": 28, "x": 30}


def test_paths_with_spaces_dashes_and_other_scripts(command, fibers):
    Path("in.tif").rename("-纤维 [1] 100%.tif")
    Path("итог {a}").mkdir()
    command("filter --time 1 --", "-纤维 [1] 100%.tif", "итог {a}/ü #1.ome.zarr")
    assert voxels("итог {a}/ü #1.ome.zarr").shape == fibers.shape


def test_one_bad_input_does_not_lose_the_others(command, fibers):
    Path("cut.tif").write_bytes(Path("in.tif").read_bytes()[:9000])
    np.save("last.npy", fibers)
    outcome = command("filter in.tif cut.tif absent.tif last.npy done --time 1", status=1)
    assert sorted(path.name for path in Path("done").iterdir()) == ["in.tif", "last.ome.zarr"]
    assert "cut.tif: it is truncated" in outcome.err and "2 of 4 inputs failed" in outcome.err

    before = contents(Path("done"))
    assert "kept" in command("filter in.tif last.npy done --time 2 --skip-existing").out
    assert contents(Path("done")) == before
    command("filter in.tif last.npy done --time 1 --format nii.gz")
    assert_array_equal(voxels("done/in.nii.gz"), voxels("done/in.tif"))


def test_an_interrupted_run_says_how_to_resume_and_does(command, fibers, monkeypatch):
    def interrupt(self, fraction):
        if fraction > 0.6:
            raise KeyboardInterrupt

    command("filter in.tif whole.tif")
    with monkeypatch.context() as patch:
        patch.setattr(meter.Meter, "__call__", interrupt)
        assert "same command again" in command("filter in.tif out.tif", status=130).err
    assert not Path("out.tif").exists()
    command("filter in.tif out.tif")
    assert Path("out.tif").read_bytes() == Path("whole.tif").read_bytes()


def test_a_scheduler_does_the_work(command, fibers):
    distributed = pytest.importorskip("distributed")
    command("filter in.tif local.tif --time 2")
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **settings) as cluster:
        command(
            "filter in.tif far.tif --time 2 --memory 1GiB --scheduler", cluster.scheduler_address
        )
        assert cluster.workers[0].state.executed_count > 0
    assert_allclose(voxels("far.tif"), voxels("local.tif"), atol=CLOSE)


def test_filtering_needs_neither_napari_nor_qt(fibers, tmp_path):
    code = (
        "import runpy, sys; sys.modules.update(napari=None, qtpy=None, magicgui=None);"
        "runpy.run_module('napari_coherence', run_name='__main__')"
    )
    words = [sys.executable, "-c", code, "filter", "in.tif", "out.tif", "--time", "1"]
    subprocess.run(words, cwd=tmp_path, check=True, capture_output=True)
    assert voxels(tmp_path / "out.tif").shape == fibers.shape
