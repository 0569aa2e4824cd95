"""The layer of traced fibres lies on its source."""

import numpy as np
import pytest
from napari.layers import Image, Labels, Shapes

from napari_coherence import layers
from napari_coherence.layers.fibers import fiber_layer


def bar(row):
    """A fibre along x, 40 long and 5 thick."""
    y, x = np.indices((48, 64))
    return 1.0 * ((abs(y - row) < 3) & (abs(x - 31.5) < 20))


def test_the_lines_lie_on_a_moved_layer():
    layer = Image(bar(20), scale=(2, 2), translate=(5, 7), rotate=90, units=("µm", "µm"))
    lines = fiber_layer(layer, frame="world")
    table = lines.metadata["fibers"].table
    assert table.length.tolist() == pytest.approx([80], abs=2)
    assert abs(table.direction_y[0]) == pytest.approx(1, abs=1e-3)
    assert np.allclose(lines.data[:, 0, 0], 20, atol=0.1)
    assert np.allclose(lines.data_to_world((20, 30)), layer.data_to_world((20, 30)))
    assert lines.units == layer.units
    assert set(lines.features.fiber) == {0}


def test_each_time_point_has_its_own_fibres():
    lines = fiber_layer(Image(np.stack([bar(10), bar(30)])), axes="tyx")
    assert lines.metadata["fibers"].table.t.tolist() == [0, 1]
    assert np.array_equal(lines.data[:, 0, 0], lines.features.fiber)
    assert np.allclose(lines.data[:, 0, 1], 10 + 20 * lines.data[:, 0, 0], atol=0.1)


def test_a_labels_layer_gives_the_material_of_a_single_slice():
    lines = fiber_layer(Image(bar(10)[None]), material=Labels(3 * bar(30)[None].astype(int)))
    assert np.allclose(lines.data[:, 0, :2], [0, 30], atol=0.1)
    assert "direction_z" not in lines.metadata["fibers"].table


def test_a_blank_layer_gives_an_empty_one():
    with pytest.warns(UserWarning, match="no fibres"):
        lines = fiber_layer(Image(np.zeros((20, 30, 30))))
    assert lines.data.shape == (0, 2, 3)


def cross(row):
    y, x = np.indices((48, 64))
    return 1.0 * ((abs(y - row) < 2 + x / 20) | (abs(x - 30) < 3))


def test_a_network_has_its_junctions_and_labels_at_each_time_point(tmp_path):
    layer = Image(np.stack([cross(15), cross(30)], axis=-1), scale=(2, 2, 1), translate=(5, 7, 0))
    lines = fiber_layer(layer, axes="yxt", branches=True)
    fibers, points = lines.metadata["fibers"], layers.junction_layer(lines)
    assert points.data == pytest.approx(np.array([[15, 30, 0], [30, 30, 1]]), abs=0.5)
    assert points.features[["t", "degree"]].values.tolist() == [[0, 4], [1, 4]]
    world = [points.data_to_world(each)[:2] for each in points.data]
    assert fibers.junctions[["center_y", "center_x"]].to_numpy() == pytest.approx(np.array(world))
    assert fibers.summary.pieces == 2
    labels = layers.fiber_label_layer(layer, fibers, axes="yxt")
    assert np.mean((labels.data > 0) == layer.data) > 0.97
    assert set(np.unique(labels.data[..., 1])) == {0, 5, 6, 7, 8}
    with pytest.raises(ValueError, match="holds one time point"):
        fibers.save(tmp_path / "series.swc")
    with pytest.raises(ValueError, match="those of an image of shape"):
        layers.fiber_label_layer(Image(bar(10)), fibers)
    with pytest.raises(ValueError, match="branches=True"):
        layers.junction_layer(fiber_layer(Image(bar(10))))


def test_shapes_name_the_regions_of_fibres():
    shapes = Shapes([[[25, 0], [40, 63]], [[0, 0], [20, 63]]])
    lines = fiber_layer(Image(bar(10) + bar(30)), labels=shapes)
    table = lines.metadata["fibers"].table.sort_values("center_y")
    assert table.label.tolist() == [2, 1]


def test_tubes_taper():
    z, y, x = np.indices((30, 30, 60))
    lines = fiber_layer(Image(np.hypot(z - 15, y - 15) < 3 + x / 8), branches=True)
    vertices = layers.tube_layer(lines).vertices
    vertices = vertices[abs(vertices[:, 2] - 30) < 24]
    assert np.hypot(*(vertices[:, :2].T - 15)) == pytest.approx(3 + vertices[:, 2] / 8, abs=0.5)
