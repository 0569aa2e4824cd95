"""`segment` against masks that are known."""

import dask.array as da
import numpy as np
import pytest
import zarr
from scipy import ndimage

import napari_coherence as nc
from benchmarks import scans
from benchmarks.scans import composite, dice, imaged, radii, sponge
from benchmarks.segmenting import MASKS, mask_dice
from napari_coherence.execution import Scan

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PLANE, VOLUME = (256, 256), (48, 64, 64)
FIBRES = composite(VOLUME, 0.15, 3)
IMAGE = imaged(FIBRES)


def assert_found(image, truth, least=0.9, **settings):
    found = nc.segment(image, **settings)
    assert found.mean() == pytest.approx(truth.mean(), abs=0.03)
    assert dice(found, truth) > least


@pytest.mark.parametrize("fraction", [0.02, 0.2, 0.4, 0.47, 0.6, 0.8])
@pytest.mark.parametrize(
    ("shape", "radius"), [(VOLUME, 2.5), (VOLUME, 7), (PLANE, 2.5), (PLANE, 10)]
)
def test_any_fraction_and_thickness(shape, radius, fraction):
    truth = composite(shape, fraction, radius, seed=1)
    assert_found(imaged(truth), truth, material="bright" if truth.mean() > 0.5 else "auto")


@pytest.mark.parametrize("fraction", [0.1, 0.45])
def test_the_smaller_phase_is_the_material_if_it_is_dark_too(fraction):
    truth = composite(PLANE, fraction, 4, seed=2)
    assert_found(imaged(~truth), truth)


def test_thick_fibres_without_noise_are_not_taken_for_steps():
    truth = composite((320, 320), 0.4, 10)
    assert_found(imaged(truth, 0), truth)


@pytest.mark.parametrize("fraction", [0.05, 0.4, 0.7])
@pytest.mark.parametrize("shading", ["ramp", "cupping", "light"])
def test_under_shading(shading, fraction):
    truth, x = composite((64, 80, 80), fraction, 6), np.linspace(0, 1, 80)
    clean = {
        "ramp": truth + 2 * x,
        "cupping": (1 + truth) * (1 + 0.25 * radii(truth.shape) ** 2),
        "light": (0.5 + truth) * (0.5 + x),
    }[shading]
    assert_found(imaged(clean, 0.05), truth, material="bright")


def test_a_cortex_beside_thin_struts():
    truth = sponge((64, 64, 96), 0.15, 2)
    truth[..., 30:60] = True
    assert_found(imaged(truth), truth, 0.97)


def test_a_slab_with_nothing_thin():
    truth = np.broadcast_to(np.arange(96) < 40, (48, 96, 96))
    assert_found(imaged(truth), truth, 0.97)


def test_a_mat_whose_fibres_differ_in_brightness():
    assert_found(*scans.fibre_mat(seed=1), 0.95)


@pytest.mark.parametrize("seed", range(2))
def test_fibres_on_a_cytoplasm_are_found_and_not_the_cytoplasm(seed):
    image, cell = scans.cell(30, 0.5, seed)
    found = nc.segment(image)
    assert 0.2 < found[ndimage.binary_erosion(cell, iterations=4)].mean() < 0.4
    assert not found[~cell].any()


def test_faint_fibres_are_not_clutter():
    bright, faint = (composite((64, 80, 80), 0.12, 1.6, k, 60 * k) for k in (0, 1))
    found = nc.segment(imaged(np.maximum(bright, 0.6 * faint)))
    assert found[faint & ~bright].mean() > 0.75


def test_granules_all_over_the_background_are_clutter():
    lines = composite(PLANE, 0.12, 2.5, scatter=2)
    rng = np.random.default_rng(0)
    specks = ndimage.gaussian_filter(rng.uniform(3, 6, PLANE) * (rng.random(PLANE) < 0.025), 1.5)
    assert dice(nc.segment(imaged(np.maximum(lines, specks), 0.05)), lines) > 0.8


@pytest.mark.parametrize("fraction", [0.01, 0.5, 0.9])
@pytest.mark.parametrize("values", [(False, True), (0, 255), (-1000.0, 300.0)])
def test_a_binary_image_is_its_own_mask(values, fraction):
    truth = sponge((40, 40, 40), fraction, 1)
    image = np.where(truth, *values[::-1])
    np.testing.assert_array_equal(nc.segment(image), truth)
    np.testing.assert_array_equal(nc.segment(image, material="dark"), ~truth)


def test_grey_values_are_taken_as_they_are():
    counts = np.rint(100 * IMAGE).astype("i2")
    np.testing.assert_array_equal(nc.segment(counts, material=50), counts >= 50)
    np.testing.assert_array_equal(nc.segment(counts, material=(-5, 5)), abs(counts) <= 5)
    channels = np.stack([counts - 10, counts + 10], -1)
    np.testing.assert_array_equal(nc.segment(channels, material=50, channel_axis=-1), counts >= 50)


@pytest.mark.parametrize("function", [nc.segment, nc.measure, nc.trace])
def test_a_range_that_selects_nothing_says_so(function):
    with pytest.raises(ValueError, match="material is empty"):
        function(IMAGE, material=(7, 9))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"material": (3, 1)}, "from low to high"),
        ({"material": np.nan}, "from low to high"),
        ({"material": (1, 2, 3)}, "is a pair"),
        ({"material": "bone"}, "material must be"),
        ({"blur": "wide"}, "blur must be"),
        ({"blur": (1, 2)}, "blur needs one number for each of 3"),
        ({"blur": -1}, "blur must be"),
        ({"blur": 300}, "wider than the image"),
        ({"mask": "sample"}, "mask"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nc.segment(IMAGE, **settings)


@pytest.mark.parametrize("noise", [0, 1])
def test_no_material_says_so(noise):
    with pytest.warns(UserWarning, match="no material"):
        assert not nc.segment(imaged(np.zeros(VOLUME), noise)).any()


def test_a_single_slice_keeps_its_shape_and_a_mask_holds_all_the_material():
    assert nc.segment(IMAGE[20:21]).shape == (1, 64, 64)
    mask = radii(VOLUME) < 0.8
    found = nc.segment(IMAGE, mask=mask)
    assert found.dtype == bool
    assert not found[~mask].any()
    assert dice(found, FIBRES & mask) > 0.9


def spoilt(name):
    solid = composite((24, 160, 200), 0.15, 2.5)
    rng, image = np.random.default_rng(0), 3 + imaged(solid)
    return {
        "plain": image,
        "majority": imaged(~solid),
        "padded": image * (radii(image.shape) < 1),
        "in air": imaged((3 + solid) * (radii(image.shape) < 0.8)),
        "hot": image + 9 * (rng.random(image.shape[1:]) < 0.003),
        "offsets": image + rng.normal(0, 0.1, 200) + rng.normal(0, 0.1, (24, 160, 1)),
        "blurred": imaged(solid, 0.05, (3, 0.7, 0.7)),
    }[name]


@pytest.mark.parametrize(
    "name", ["plain", "majority", "padded", "in air", "hot", "offsets", "blurred"]
)
def test_chunks_give_the_same_and_measure_counts_it(name, monkeypatch):
    image = spoilt(name)
    settings = {"material": "bright", "mask": "specimen" if name == "in air" else None}
    whole, table = nc.segment(image, **settings), nc.measure(image, **settings)
    assert whole.sum() == round(table.voxels[0] * table.volume_fraction[0]) > 0
    monkeypatch.setattr(Scan, "voxels_at_once", lambda *_: image.size * 2 // 3)
    lazy = nc.segment(da.from_array(image, (9, 50, 70)), **settings)
    assert isinstance(lazy, da.Array)
    assert np.mean(lazy.compute() != whole) < 1e-5
    in_chunks = nc.measure(zarr.array(image, chunks=(9, 50, 70)), **settings)
    np.testing.assert_allclose(in_chunks, table, atol=2e-3, rtol=2e-3)


def test_images_that_people_have_labelled(public_data):
    scores = [mask_dice(name) for name in MASKS]
    assert np.mean(scores) >= 0.7
    assert min(scores) >= 0.6


def test_the_shadows_beside_real_carbon_fibres_do_not_make_the_background_material(public_data):
    image = np.asarray(nc.read(public_data / "volumes" / "fiberform_uct.tif", warn=False).data)
    assert np.mean(image[nc.segment(image)] < 70) < 0.1
