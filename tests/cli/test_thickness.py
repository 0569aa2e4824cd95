import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import napari_coherence as nc
from napari_coherence.layers.files import get_reader
from napari_coherence.morphometry import phases
from tests.morphometry.test_columns import scanned

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IMAGE, SPACING = scanned((16, 40, 44)), (0.4, 0.2, 0.2)


@pytest.fixture(autouse=True)
def _scan(command):
    nc.write(nc.Volume(IMAGE, spacing=SPACING, unit="µm", origin=(5, 6, 7)), "scan.tif")


@pytest.mark.parametrize("name", ["out.tif", "out.ome.zarr"])
def test_the_thickness_of_a_saved_mask(command, name):
    command("segment scan.tif mask.tif")
    said = command(f"thickness mask.tif {name} --histogram bars.csv").out
    found, expected = (
        nc.read(name),
        nc.thickness(nc.segment(IMAGE, spacing=SPACING), spacing=SPACING),
    )
    np.testing.assert_allclose(found.data, expected, rtol=1e-6)
    assert (found.unit, found.origin) == ("micrometer", (5, 6, 7))
    assert [kind for *_, kind in get_reader(name)(name)] == ["image"]
    assert f"thickness (µm): mean {np.nanmean(expected):.4g}," in said
    bars = pd.read_csv("bars.csv")
    assert (bars.quantity[0], bars.voxels.sum()) == ("Thickness (µm)", np.sum(expected > 0))


def test_the_pores_of_an_image(command):
    command("thickness scan.tif out.tif --material bright --pores --histogram pores.png")
    pores = ~nc.segment(IMAGE, spacing=SPACING, material="bright")
    expected = nc.thickness(pores, spacing=SPACING)
    np.testing.assert_allclose(nc.read("out.tif").data, expected, rtol=1e-6)
    assert Path("pores.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "segment it first (--material auto)"),
        ("--material 0.5 --histogram a.txt", "--histogram must end in"),
    ],
)
def test_a_refusal_writes_no_output(command, flags, words):
    assert words in command(f"thickness scan.tif out.tif {flags}", status=1).err
    assert not Path("out.tif").exists()


def test_pores_that_are_too_large_for_the_memory_are_refused(command):
    nc.write(nc.Volume(np.pad(np.ones((4, 4), np.uint8), 300)), "dot.tif")
    said = command("thickness dot.tif out.tif --pores --memory 16MiB", status=1).err
    assert "the pores are up to" in said
    command("thickness dot.tif small.tif --memory 16MiB")


def test_only_the_same_run_resumes_an_interrupted_one(command, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    words = "thickness scan.tif out.tif --material 0.5"
    with monkeypatch.context() as patch:
        patch.setattr(phases, "paint", interrupt)
        command(words, status=130)
    for other in "--pores", "--spacing 4,2,2":
        assert "holds an unfinished run" in command(f"{words} {other}", status=1).err
    expected = nc.thickness(IMAGE >= 0.5, spacing=SPACING)
    monkeypatch.setattr(phases, "find_balls", interrupt)
    command(words)
    np.testing.assert_allclose(nc.read("out.tif").data, expected, rtol=1e-6)


def test_measure_takes_morphometry(command):
    found = pd.read_csv(io.StringIO(command("measure scan.tif --morphometry --blocks 22").out))
    expected = nc.measure(IMAGE, spacing=SPACING, morphometry=True, blocks=22)
    for name in "thickness", "separation", "surface_density", "connectivity_density":
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-4)
