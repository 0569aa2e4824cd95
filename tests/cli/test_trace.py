"""`napari-coherence trace` on a network."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import napari_coherence as nc


@pytest.fixture
def cross(command):
    z, y, x = np.indices((20, 48, 64))
    solid = (np.hypot(z - 10, y - 14) < 4) | (np.hypot(z - 10, x - 30) < 2.5)
    nc.write(nc.Volume(1.0 * solid, spacing=2, origin=(5, 6, 7), unit="µm"), "cross.nrrd")
    np.save("halves.npy", 1 + (y > 20))
    return solid


def test_every_output_of_a_network(command, cross):
    outputs = "--summary sum.csv --junctions forks.csv --label-image ids.tif"
    said = command(f"trace cross.nrrd net.csv --branches --labels halves.npy {outputs}").out
    assert "4 segments" in said
    assert sorted(pd.read_csv("net.csv").label) == [1, 1, 1, 2]
    assert pd.read_csv("sum.csv").total_length.tolist() == pytest.approx([224], abs=2)
    (fork,) = pd.read_csv("forks.csv").filter(like="center_").to_numpy()
    assert fork == pytest.approx([25, 34, 67], abs=1)
    ids = nc.read("ids.tif")
    assert (ids.spacing, ids.unit) == ((2, 2, 2), nc.read("cross.nrrd").unit)
    assert np.mean((np.asarray(ids.data) > 0) == cross) > 0.99
    assert "3 segments" in command("trace cross.nrrd net.swc --branches --min-length 40").out
    assert np.loadtxt("net.swc").shape[1] == 7


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--junctions forks.csv", "needs --branches"),
        ("--summary sum.txt", "--summary must end in .csv"),
        ("a.csv --summary a.csv", "name the same file"),
        ("a.csv --label-image ids.png", "cannot write ids.png"),
        ("--labels halves.npy --label-image halves.npy --overwrite", "halves.npy"),
    ],
)
def test_a_mistake_is_found_before_anything_is_written(command, cross, flags, cause):
    assert cause in command(f"trace cross.nrrd {flags}", status=1).err
    assert sorted(path.name for path in Path().iterdir()) == ["cross.nrrd", "halves.npy"]


def test_a_network_beyond_the_budget_is_refused(command):
    np.save("large.npy", np.zeros((128, 128, 128), np.uint8))
    said = command("trace large.npy --branches --memory 2MiB", status=1).err
    assert "the network needs 16.00 MiB of memory, and the budget is 2.00 MiB" in said
