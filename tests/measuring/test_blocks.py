"""Rows for blocks and for families."""

import meshio
import numpy as np
import pytest
from napari.layers import Image

import napari_coherence as nc
from benchmarks.measuring import family_errors
from benchmarks.rods import rods
from napari_coherence import layers, report
from napari_coherence.measuring.columns import matrices
from tests.layers.phantoms import bundle, degrees_between, noisy

SHAPE = (40, 40, 44)
PLIES = noisy(
    np.where(np.arange(40)[:, None, None] < 20, bundle(SHAPE, (0, 0, 1)), bundle(SHAPE, (0, 1, 0))),
    0.05,
)


def test_a_depth_profile_of_two_plies():
    found = layers.measure_layer(Image(PLIES, scale=[2] * 3, units="um"), blocks=(10, None, None))
    assert found.table.block_z.tolist() == [0, 1, 2, 3]
    assert found.table.tensor_xx[[0, 3]].tolist() == pytest.approx([1, 0], abs=0.03)
    upper, lower = report.depth_profile(found).axes
    assert lower.get_xlabel() == "depth along z (µm)"
    np.testing.assert_allclose(
        upper.lines[0].get_xydata().T, [[10, 30, 50, 70], found.table.tensor_xx]
    )
    np.testing.assert_allclose(lower.lines[0].get_ydata(), found.table.volume_fraction)


def test_blocks_tile_each_region_and_add_up_to_it():
    labels = np.broadcast_to(np.repeat([5, 9], [20, 24]), SHAPE)
    whole, table = nc.measure(PLIES, labels), nc.measure(PLIES, labels, blocks=16)
    assert len(table) == 3 * 3 * (2 + 2)
    assert table.iloc[-1][["label", "block_x", "voxels", "center_x"]].tolist() == [9, 2, 768, 37.5]
    material = (table.voxels * table.volume_fraction).groupby(table.label).sum()
    np.testing.assert_allclose(material, whole.voxels * whole.volume_fraction)


def test_an_empty_block_reports_no_alignment():
    z, y, _ = np.indices((32, 64, 32))
    table = nc.measure(noisy(np.exp(-((z - 16) ** 2 + (y - 16) ** 2) / 8), 0.1), blocks=32)
    assert table.is_noise.tolist() == [0, 1]
    assert table.alignment.tolist() == pytest.approx([1, 0], abs=0.03)


@pytest.mark.parametrize("frame", ["image", "world"])
def test_the_grid_as_vtk_lies_in_the_world(frame, tmp_path):
    layer = Image(PLIES, scale=(2, 2, -2), rotate=30, translate=(5, 6, 7))
    table = layers.measure_layer(layer, blocks=(10, None, 30), frame=frame).table
    report.save_vtk(table, tmp_path / "grid.vtk")
    mesh = meshio.read(tmp_path / "grid.vtk")
    first = mesh.points[mesh.cells_dict["hexahedron"][0]][:, ::-1]
    np.testing.assert_allclose(first[0], layer.data_to_world([-0.5] * 3), atol=1e-5)
    np.testing.assert_allclose(first[6], layer.data_to_world([9.5, 39.5, 29.5]), atol=1e-5)
    np.testing.assert_allclose(first.mean(axis=0), table.filter(like="center_").iloc[0])
    along = np.subtract(layer.data_to_world((0, 0, 1)), layer.data_to_world((0, 0, 0)))[::-1] / 2
    assert degrees_between(mesh.cell_data["direction"][0][0], along) < 2
    np.testing.assert_allclose(
        mesh.cell_data["tensor"][0][0], np.outer(along, along).ravel(), atol=0.04
    )
    np.testing.assert_allclose(mesh.cell_data["alignment"][0].ravel(), table.alignment)


def test_a_2d_grid_as_vtk(tmp_path):
    report.save_vtk(nc.measure(bundle((40, 50), (1, 1)), blocks=25), tmp_path / "grid.vtk")
    mesh = meshio.read(tmp_path / "grid.vtk")
    assert mesh.points[mesh.cells_dict["quad"][-1], :2].tolist() == [
        [24.5, 24.5], [49.5, 24.5], [49.5, 39.5], [24.5, 39.5],
    ]  # fmt: skip


def test_only_blocks_make_a_grid(tmp_path):
    with pytest.raises(ValueError, match="the table has no blocks"):
        report.save_vtk(nc.measure(PLIES[0]), tmp_path / "grid.vtk")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("angle", "share"), [(40, 0.5), (60, 0.3), (90, 0.5)])
def test_two_families_are_told_apart(angle, share):
    drawn = rods("crossing", angle=angle, share=share)
    degrees, shares = family_errors(drawn)
    assert degrees < 3
    assert shares < 0.05
    assert nc.measure(drawn.image, families="auto").family.tolist() == [1, 2]


def test_families_in_2d():
    degrees, shares = family_errors(rods("crossing", shape=(256, 256), angle=50, fraction=0.2))
    assert degrees < 3
    assert shares < 0.05


def test_families_at_right_angles_are_not_one_direction():
    drawn = rods("crossing", shape=(64, 64, 64))
    table = nc.measure(drawn.image)
    smaller, larger = np.sort(drawn.shares)
    assert np.linalg.eigvalsh(matrices(table))[0, 1] == pytest.approx(smaller, abs=0.04)
    assert table.alignment[0] == pytest.approx((3 * larger - 1) / 2, abs=0.04)


@pytest.mark.parametrize("kind", ["aligned", "random"])
def test_one_population_is_one_family(kind):
    drawn = rods(kind)
    (row,) = nc.measure(drawn.image, families="auto").itertuples()
    spread = np.degrees(np.arccos(np.sqrt(np.linalg.eigvalsh(drawn.tensor)[-1])))
    assert (row.share, row.spread) == pytest.approx((1, spread), abs=2)
    assert row.share == 1


def test_noise_has_no_family():
    with pytest.warns(UserWarning, match="noise"):
        table = nc.measure(noisy(np.zeros(SHAPE)), families=2)
    assert table[["family", "share", "alignment"]].to_numpy().tolist() == [[0, 0, 0]]
