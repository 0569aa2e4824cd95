import dask.array as da
import numpy as np
import pytest
from napari.components import ViewerModel
from napari.layers import Image, Labels, Points

import napari_coherence as nc
from napari_coherence import layers
from napari_coherence.layers import store
from napari_coherence.layers.draw.legend import LEGEND
from napari_coherence.layers.placement import Placement
from tests.morphometry.test_columns import scanned

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IMAGE = scanned((16, 40, 44))
PLACE = {"scale": (0.4, 0.2, 0.2), "translate": (1, 2, 3), "units": "um"}
SPACING = PLACE["scale"]


@pytest.mark.parametrize("pores", [False, True])
def test_an_image_gives_the_thickness_of_its_material_in_its_place(pores):
    scan = Image(IMAGE, name="scan", **PLACE)
    made = layers.thickness_layer(scan, pores=pores, more=0.3)
    mask = layers.material_layer(scan, more=0.3).data != pores
    np.testing.assert_array_equal(made.data, nc.thickness(mask, spacing=SPACING))
    word = "pore size" if pores else "thickness"
    assert (made.name, made.metadata[LEGEND]["title"]) == (f"scan {word}", f"{word} (µm)")
    assert Placement.of(made).is_like(Placement.of(scan))
    assert made.contrast_limits[1] == pytest.approx(np.nanquantile(made.data, 0.99), rel=0.02)
    assert (made.colormap.map([0.0])[0, 3], store.is_map(made)) == (0, True)


def test_all_labels_count_as_one_at_each_time_point():
    masks = np.stack([IMAGE > 0.5, IMAGE > 0.2])
    labels = masks * (1 + np.indices(masks.shape)[-1] // 10)
    made = layers.thickness_layer(Labels(labels, scale=(1, *SPACING)))
    np.testing.assert_array_equal(made.data, [nc.thickness(m, spacing=SPACING) for m in masks])


@pytest.mark.parametrize("kind", [Image, Labels])
def test_a_lazy_layer_is_shown_from_a_folder(kind, tmp_path):
    data = IMAGE if kind is Image else (IMAGE > 0.5).astype(np.uint8)
    made = layers.thickness_layer(kind(da.from_array(data, 16), **PLACE), folder=tmp_path)
    assert store.path_of(made).is_relative_to(tmp_path)
    np.testing.assert_array_equal(made.data[0], layers.thickness_layer(kind(data, **PLACE)).data)


def test_there_are_no_pores_outside_the_mask():
    inside = np.indices(IMAGE.shape)[2] < 30
    made = layers.thickness_layer(Labels(IMAGE > 0.5), pores=True, mask=inside)
    np.testing.assert_array_equal(made.data > 0, inside & (IMAGE <= 0.5))


def test_refusals():
    with pytest.raises(ValueError, match="is the material itself"):
        layers.thickness_layer(Labels(IMAGE > 0.5), material="dark")
    with pytest.raises(TypeError, match="an Image or a Labels layer, not Points"):
        layers.thickness_layer(Points())


def test_measure_layer_has_the_morphometry_of_measure():
    found = layers.measure_layer(Image(IMAGE, **PLACE), morphometry=True).table
    expected = nc.measure(IMAGE, spacing=SPACING, morphometry=True)
    np.testing.assert_allclose(found[list(expected)], expected)


def test_in_3d_view_a_shaded_surface_in_its_colours_takes_its_place():
    z, y, x = np.indices((20, 24, 40))
    rods = np.stack([np.hypot(z - 10, y - 12) < radius for radius in (3, 0, 6)])
    viewer = ViewerModel(ndisplay=3)
    made = layers.thickness_layer(Labels(rods, scale=(1, 2, 2, 2)))
    layers.show(viewer, made)
    (skin,) = (layer for layer in viewer.layers if layer.visible)
    assert (skin.colorbar.visible, Placement.of(skin).is_like(Placement.of(made))) == (True, True)
    t, z, y, x = skin.vertices.T
    assert set(t) == {0, 2}
    for time, radius in (0, 3), (2, 6):
        side = (t == time) & (x > 0) & (x < 39)
        assert np.hypot(z - 10, y - 12)[side].mean() == pytest.approx(radius, abs=0.5)
        np.testing.assert_allclose(skin.vertex_values[side], np.nanmean(made.data[time]), rtol=0.1)


def test_a_map_is_shown_over_the_labels_that_it_was_made_from():
    viewer = ViewerModel()
    labels = viewer.add_labels((np.indices((30, 30))[0] % 10 < 4).astype(np.uint8))
    layers.show(viewer, layers.thickness_layer(labels), labels)
    assert [layer.visible for layer in viewer.layers] == [True, True]
