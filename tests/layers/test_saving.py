"""Results leave the viewer whole, and a stored run outlives a crash."""

import shutil
from concurrent.futures import wait

import meshio
import numpy as np
import pandas as pd
import pytest
from napari.layers import Image, Vectors

from napari_coherence import layers, read
from napari_coherence.core.progress import Progress
from napari_coherence.execution import journal
from napari_coherence.execution.disk import DiskQueue
from napari_coherence.layers import writers
from napari_coherence.layers.saving import save_image
from tests.layers.phantoms import bundle, degrees_between, noisy

Z, Y, X = np.indices((20, 24, 40))
# A rod along the layer's x, which in the world runs along y, at z = 25 and x = −5.
PLACE = {"scale": (2, 1, 1), "translate": (5, 3, 7), "units": "µm"}
TURN = np.array([[1, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 10], [0, 0, 0, 1]])
ROD = Image(1.0 * (np.hypot(2 * Z - 20, Y - 12) < 4), affine=TURN, **PLACE)


def saved(layer, path):
    writers.write_vectors(str(path), *layer.as_layer_data_tuple()[:2])
    return path


def vtk_points(path):
    """meshio reads no poly-lines, so the points are taken from the file itself."""
    count, rest = path.read_bytes().partition(b"POINTS ")[2].split(b" double\n", 1)
    return np.frombuffer(rest, ">f8", 3 * int(count)).reshape(-1, 3)


def test_vectors_are_saved_in_world_coordinates(tmp_path):
    lines = layers.vector_layer(ROD)
    table = pd.read_csv(saved(lines, tmp_path / "a.csv"))
    assert len(table) == len(np.unique(lines.data[:, 0], axis=0)) > 20
    assert np.hypot(table.z - 25, table.x + 5).max() < 4.5
    assert degrees_between(table.filter(like="direction_"), (0, 1, 0)).max() < 1
    assert set(table.unit) == {"micrometer"}
    x, y, z = vtk_points(saved(lines, tmp_path / "a.vtk")).T
    assert np.hypot(z - 25, x + 5).max() < 4.5
    assert (y.min(), y.max()) == pytest.approx((7, 46))
    with pytest.raises(ValueError, match=r"\.csv or \.vtk"):
        saved(lines, tmp_path / "a.txt")


def test_a_fibre_is_saved_as_one_line_and_its_tube_as_triangles(tmp_path):
    lines = layers.fiber_layer(ROD)
    table = pd.read_csv(saved(lines, tmp_path / "a.csv"))
    assert (len(table), set(table.fiber)) == (len(lines.data) + 1, {0})
    assert np.hypot(table.z - 25, table.x + 5).max() < 0.5
    assert vtk_points(saved(lines, tmp_path / "a.vtk")) == pytest.approx(
        table[["x", "y", "z"]].values
    )
    assert b"CELL_TYPES 1\n" in (tmp_path / "a.vtk").read_bytes()

    tubes = layers.tube_layer(lines)
    writers.write_surface(str(tmp_path / "b.vtk"), *tubes.as_layer_data_tuple()[:2])
    mesh = meshio.read(tmp_path / "b.vtk")
    assert np.array_equal(mesh.cells_dict["triangle"], tubes.faces)
    assert mesh.points[:, ::2].mean(axis=0) == pytest.approx((-5, 25), abs=0.5)


def test_other_peoples_vectors_keep_their_length_time_and_text(tmp_path):
    layer = Vectors([[[1, 1, 2, 3], [0, 1, 0, 2]]], scale=(9, 2, 2, 2), features={"note": ["=A1"]})
    (found,) = pd.read_csv(saved(layer, tmp_path / "a.csv")).to_dict("records")
    place, vector = {"t": 1, "z": 2, "y": 4, "x": 6}, {"vector_z": 2, "vector_y": 0, "vector_x": 4}
    assert found == place | vector | {"note": "'=A1"}
    assert pd.read_csv(saved(Vectors(ndim=3), tmp_path / "empty.csv")).empty
    assert not len(vtk_points(saved(Vectors(ndim=3), tmp_path / "empty.vtk")))


def test_a_stretched_map_can_be_undone(tmp_path):
    angles = Image(np.array([[np.nan, 10, 20.5, 90]] * 2, np.float32))
    save_image(angles, tmp_path / "a.tif", "uint8", True, Progress())
    back = read(tmp_path / "a.tif", warn=False)
    stored, stretch = np.asarray(back.data)[0], back.metadata["stretch"]
    assert (stored.dtype, stored[[0, 1, 3]].tolist()) == (np.uint8, [0, 1, 255])
    assert stored[2] * stretch["slope"] + stretch["intercept"] == pytest.approx(20.5, abs=0.16)


@pytest.mark.parametrize(
    ("make", "same", "other"),
    [
        (layers.diffuse_layer, {"time": 2}, {"time": 1}),
        (layers.angle_layer, {"reference": "x"}, {"reference": "y"}),
    ],
)
def test_a_stored_run_resumes_after_a_crash(make, same, other, tmp_path, monkeypatch):
    source, folder = Image(noisy(bundle((16, 24, 24), (1, 2, 3))), name="scan"), tmp_path / "out"

    later = DiskQueue.later  # done at once, so that nothing changes while the folder is copied
    monkeypatch.setattr(DiskQueue, "later", lambda *a: wait([later(*a)]).done.pop())

    def keep_what_a_crash_would_leave(fraction):
        if fraction >= 0.9:
            shutil.copytree(folder, tmp_path / "left")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        make(source, folder=folder, progress=keep_what_a_crash_would_leave, **same)
    assert not list(folder.iterdir())
    shutil.copytree(tmp_path / "left", folder, dirs_exist_ok=True)
    (home,) = folder.iterdir()
    for layer, settings in (source, other), (Image(source.data[::-1], name="scan"), same):
        assert "resumed" not in make(layer, folder=folder, **settings).metadata

    expected, done, each_box = make(source, **same).data, [], journal.each_box
    monkeypatch.setattr(journal, "each_box", lambda *a: done.extend(a[2]) or each_box(*a))
    result = make(source, folder=folder, **same)
    assert (result.metadata["resumed"], done) == (True, [])
    assert [str(path) for path in home.iterdir()] == [result.metadata["store"]]
    np.testing.assert_allclose(result.data[0], expected, atol=1e-3)
