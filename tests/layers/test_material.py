import json

import dask.array as da
import numpy as np
import pytest
from napari.components import ViewerModel
from napari.layers import Image, Labels, Shapes

import napari_coherence as nc
from napari_coherence import layers
from napari_coherence.io.unfinished import WorkFolder
from napari_coherence.layers import store
from napari_coherence.layers.placement import Placement
from tests.layers.phantoms import bars

IMAGE, TRUTH = bars()
PLACE = {"scale": (2, 1, 1), "translate": (5, 6, 7), "units": "um"}


def test_it_is_what_segment_finds_and_lies_on_the_image():
    image = Image(IMAGE, name="scan", rotate=20, **PLACE)
    found = layers.material_layer(image)
    assert (type(found), found.name, found.data.dtype) == (Labels, "scan material", np.uint8)
    assert Placement.of(found).is_like(Placement.of(image))
    np.testing.assert_array_equal(found.data, nc.segment(IMAGE, spacing=(2, 1, 1)))
    assert np.mean(found.data == TRUTH) > 0.85


def test_more_gives_more():
    image = Image(IMAGE)
    less, usual, more = (layers.material_layer(image, more=m).data.sum() for m in (-1, 0, 1))
    assert less < usual < more


def test_a_series_with_channels_is_painted_on_all_of_them():
    series = np.array([[IMAGE, IMAGE], [IMAGE[:, ::-1], IMAGE[:, ::-1]]])
    image = Image(series, axis_labels=tuple("tczyx"))
    found = layers.material_layer(image, material=0.5)
    np.testing.assert_array_equal(found.data, series >= 0.5)
    before = layers.measure_layer(image, material=found).table.volume_fraction
    found.data_setitem(np.nonzero(found.data[:1, :1, :6]), 0)
    assert not found.data[0, :, :6].any()
    after = layers.measure_layer(image, material=found).table.volume_fraction
    assert (after / before).tolist() == pytest.approx([0.5, 1], abs=0.01)


def test_colours_a_level_and_a_rectangle():
    grey = np.clip(IMAGE[0] * 200, 0, 255).astype(np.uint8)
    found = layers.material_layer(Image(np.stack([grey] * 3, -1), rgb=True), material=(100, 255))
    np.testing.assert_array_equal(found.data, grey >= 100)

    pyramid = Image([IMAGE, IMAGE[:, ::2, ::2]], multiscale=True)
    coarse = layers.material_layer(pyramid, material=0.5, level=1)
    np.testing.assert_array_equal(coarse.data, IMAGE[:, ::2, ::2] >= 0.5)
    assert coarse.scale.tolist() == [1, 2, 2]

    box = Shapes([[[10, 20], [30, 40]]])
    part = layers.material_layer(Image(IMAGE), material=0.5, mask=box)
    (_, y, x), (_, height, width) = part.translate.astype(int), part.data.shape
    assert (y, x) == (10, 20)
    np.testing.assert_array_equal(part.data, IMAGE[:, y : y + height, x : x + width] >= 0.5)


def test_a_lazy_layer_is_stored(results_folder):
    image = Image(da.from_array(IMAGE, (5, 20, 30)), **PLACE)
    found = layers.material_layer(image)
    assert results_folder in store.path_of(found).parents
    assert (found.editable, found.dtype) == (False, np.uint8)
    kept = layers.material_layer(image, folder=False)
    assert kept.editable
    np.testing.assert_array_equal(found.data, kept.data)
    table = layers.measure_layer(image, material=found).table
    assert table.volume_fraction[0] == pytest.approx(kept.data.mean())


def test_a_large_stored_layer_has_coarser_levels():
    wide = np.tile(IMAGE[0], (1, 9))
    found = layers.material_layer(Image(da.from_array(wide)), material=0.5)
    assert found.level_shapes.tolist() == [[48, 576], [24, 288], [12, 144]]
    np.testing.assert_array_equal(found.data[0], wide >= 0.5)
    share = (wide >= 0.5).reshape(24, 2, 288, 2).mean(axis=(1, 3))
    assert np.abs(np.asarray(found.data[1]) - share).max() <= 0.5


def test_a_stored_run_is_known_by_all_its_settings(monkeypatch):
    identities, claimed = [], WorkFolder.claimed
    monkeypatch.setattr(
        WorkFolder, "claimed", lambda *a: identities.append(json.dumps(a[1])) or claimed(*a)
    )
    image = Image(da.from_array(IMAGE))
    others = [{"material": each} for each in ("dark", 0.4, 0.5, TRUTH, ~TRUTH)]
    others += [{"more": 0.3}, {"blur": (3, 1, 1)}, {"mask": np.indices(IMAGE.shape)[2] > 9}]
    for settings in {}, {}, *others:
        layers.material_layer(image, **settings)
    assert identities[0] == identities[1]
    assert len(set(identities)) == 1 + len(others)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"more": 2}, "more must be"),
        ({"material": "grey"}, "bright"),
        ({"material": (2, 1)}, "low"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        layers.material_layer(Image(IMAGE), **settings)


@pytest.mark.parametrize("suffix", [".tif", ".ome.zarr", ".nii.gz", ".nrrd", ".mrc"])
def test_saved_labels_come_back_as_labels_to_paint_and_to_measure(plugin, tmp_path, suffix):
    viewer, path = ViewerModel(), str(tmp_path / f"mask{suffix}")
    image = viewer.add_image(IMAGE, **PLACE)
    found = layers.material_layer(image)
    assert found.save(path, plugin="napari-coherence") == [path]
    (back,) = viewer.open(path, plugin="napari-coherence")
    assert (type(back), type(back.data), back.editable) == (Labels, np.ndarray, True)
    assert Placement.of(back).is_like(Placement.of(image))
    np.testing.assert_array_equal(back.data, found.data)
    table = layers.measure_layer(image, material=back).table
    assert table.volume_fraction[0] == pytest.approx(found.data.mean())


def test_show_keeps_the_image_in_sight_and_hides_an_earlier_material():
    viewer = ViewerModel(ndisplay=3)
    image = viewer.add_image(IMAGE)
    for more in 0, 0.5:
        layers.show(viewer, layers.material_layer(image, more=more), image)
    assert [layer.visible for layer in viewer.layers] == [True, False, True]
