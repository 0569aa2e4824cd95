"""Cross-sections of traced fibres, and the names of pictures."""

import tracemalloc

import numpy as np
import pytest
from napari.layers import Image

from napari_coherence import layers
from napari_coherence.layers.draw.lines import SOLID
from napari_coherence.layers.draw.sections import section_layer
from napari_coherence.layers.names import shortened

Z, Y, X = np.indices((14, 24, 40))
ROD = 1.0 * (np.hypot(np.hypot(2 * Z - 14, Y - 8), np.maximum(abs(X - 20) - 10, 0)) < 4)


def test_the_sections_of_a_series_lie_on_its_rods():
    source = Image(np.stack([ROD, ROD[:, ::-1]]), scale=(1, 2, 1, 1))
    sections = section_layer(layers.fiber_layer(source)).data
    whole = np.asarray(sections)
    assert np.sum((whole[..., 3] > 0) != source.data) < 0.05 * source.data.sum()
    for key in np.s_[1, 7], np.s_[0, :, 8], np.s_[:, 6:8, ::3, -20], np.s_[0, 3:3]:
        np.testing.assert_array_equal(sections[key], whole[key])


def test_a_huge_volume_costs_one_slice():
    lines = layers.fiber_layer(Image(ROD, scale=(2, 1, 1)))
    lines.metadata[SOLID]["shape"] = 4000, 500, 8000
    tracemalloc.start()
    sections = section_layer(lines)
    is_drawn = sections.data[7][8, 10, 3] > 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (is_drawn, tuple(sections.scale), peak < 2**27) == (True, (2, 1, 2), True)


@pytest.mark.parametrize(
    ("name", "other", "short"),
    [
        ("scan fibers", "scan", "scan fibers"),
        ("liver_vessels_lightsheet", "liver_vessels_lightsheet denoise", "liver_vessels"),
        ("liver_vessels_lightsheet denoise", "liver_vessels_lightsheet", "liver…denoise"),
        ("mouse_tendon_day_12_left", "mouse_tendon_day_14_left", "mouse…12"),
        ("experiment000000123", "experiment000000124", "experimen…0123"),
    ],
)
def test_short_names_tell_images_apart(name, other, short):
    assert shortened(name, [name, other]) == short
