"""The layer of traced fibres lies on its source."""

import numpy as np
import pytest
from napari.layers import Image, Labels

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
