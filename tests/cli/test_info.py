import numpy as np
import pytest
import tifffile


def test_info_describes_a_result(command, fibers):
    command("filter in.tif out.tif --time 1.25")
    out = command("info out.tif").out
    for words in "12 × 28 × 30 (z, y, x)", "float32", "2 × 1 × 1 µm", "5, 6, 7 µm", '"time": 1.25':
        assert words in out


def test_info_lists_series_and_says_what_is_assumed(command):
    with tifffile.TiffWriter("two.ome.tif") as file:
        for name in "left", "right":
            file.write(np.zeros((5, 6, 7), "uint8"), metadata={"Name": name, "axes": "ZYX"})
    assert "series 1    right" in command("info two.ome.tif").out
    out = command("info two.ome.tif --series 1").out
    assert "(z, y, x assumed)" in out and "--spacing" in out


@pytest.mark.parametrize("name", ["", "filter", "orient", "measure", "info", "compile", "demo"])
def test_help(command, name):
    assert command(f"{name} --help").out.startswith(f"usage: napari-coherence {name}")
