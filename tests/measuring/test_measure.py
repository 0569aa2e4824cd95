import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

from napari_coherence import orientation
from napari_coherence.io import read
from napari_coherence.measuring.run import measure
from tests.layers.phantoms import bundle, degrees_between, noisy, positions, unit

DIRECTION = ["direction_z", "direction_y", "direction_x"]
SPACING = (2, 1, 1)
FIRST, SECOND = unit((1, 2, 3)), unit((-2, -1, 1))


@pytest.fixture(scope="module")
def two_bundles():
    shape = (32, 64, 128)
    left = np.arange(128) < 64
    image = np.where(left, bundle(shape, FIRST, SPACING, 16), bundle(shape, SECOND, SPACING, 16))
    labels = np.zeros(shape, np.uint16)
    labels[..., :52], labels[..., 76:] = 3, 700  # 3ρ from the seam, which is a structure too
    return noisy(image, 0.1), labels


def test_two_labelled_bundles_with_unequal_spacing(two_bundles):
    table = measure(*two_bundles, spacing=SPACING)
    assert table.label.tolist() == [3, 700]
    assert table.voxels.tolist() == [32 * 64 * 52] * 2
    for (_, row), truth in zip(table.iterrows(), (FIRST, SECOND), strict=True):
        assert degrees_between(row[DIRECTION], truth) < 1
        assert row.alignment > 0.97
        assert row.azimuth == pytest.approx(np.degrees(np.arctan2(truth[1], truth[2])), abs=1.5)
        assert row.elevation == pytest.approx(np.degrees(np.arcsin(truth[0])), abs=1)
        assert row.tensor_zy == pytest.approx(truth[0] * truth[1], abs=0.03)
        assert row.tensor_zz + row.tensor_yy + row.tensor_xx == pytest.approx(1)


def test_random_fibres_are_not_aligned():
    rng = np.random.default_rng(0)
    image = np.zeros((96, 96, 96), np.float32)
    for _ in range(900):
        points = rng.uniform(0, 96, 3) + np.arange(-14, 14, 0.25)[:, None] * unit(
            rng.normal(size=3)
        )
        np.add.at(image, tuple(np.rint(points).astype(int).T % 96), 1)
    assert measure(ndimage.gaussian_filter(image, 1.2), rho=2).alignment[0] < 0.06


def test_directions_on_both_sides_of_the_sign_flip_do_not_cancel():
    shape = (96, 192)
    image = np.where(np.arange(192) < 96, bundle(shape, (1, 0.1)), bundle(shape, (1, -0.1)))
    row = measure(image).iloc[0]
    assert abs(row.azimuth) > 89
    assert row.alignment > 0.95
    assert "direction_z" not in row


def test_noisy_background_weighs_nothing():
    image = np.zeros((64, 96, 96), np.float32)
    across = positions(image.shape, (1, 1, 1)) - (32, 48, 48)
    image += np.exp(-np.sum(np.cross(across, FIRST) ** 2, axis=-1) / 12)
    row = measure(noisy(image, 0.1)).iloc[0]
    assert degrees_between(row[DIRECTION], FIRST) < 1
    assert row.alignment > 0.9


def test_noise_with_a_direction_of_its_own_does_not_outvote_a_fibre():
    noise = ndimage.gaussian_filter1d(noisy(np.zeros((40, 96, 96)), 1), 1.5, axis=0)
    z, y, _ = np.indices(noise.shape)
    image = np.exp(-((z - 20) ** 2 + (y - 48) ** 2) / 12) + noise
    for labels in (None, np.ones(image.shape, int)):
        assert degrees_between(measure(image, labels).loc[0, DIRECTION], (0, 0, 1)) < 2


def test_a_faint_region_is_not_taken_for_a_bright_ones_noise(two_bundles):
    image, labels = two_bundles
    image = (image - image.mean()) * np.where(np.arange(128) < 64, 1, 1e-2)
    labels = labels * (abs(np.arange(128) - 64) > 24)
    assert degrees_between(measure(image, labels, spacing=SPACING).loc[1, DIRECTION], SECOND) < 1


def test_a_microtubule_is_measured_through_the_noise_of_its_tomogram(public_data):
    image = read(public_data / "volumes" / "cryoet_microtubule_13pf.tif").data
    row = measure(image).iloc[0]
    assert [row.azimuth, row.elevation] == pytest.approx([-73, 0], abs=4)


def test_a_hollow_tube_is_measured_through_noise_with_a_missing_wedge():
    shape, axis = (40, 96, 64), unit((0, -np.sin(np.radians(73)), np.cos(np.radians(73))))
    places = np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) / 2
    wall = np.exp(-0.5 * ((np.linalg.norm(np.cross(places, axis), axis=-1) - 10) / 2) ** 2)
    kz, _, kx = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")
    is_recorded = abs(kz) <= np.tan(np.radians(60)) * abs(kx)
    row = measure(np.fft.ifftn(np.fft.fftn(noisy(-wall, 1)) * is_recorded).real).iloc[0]
    assert [row.azimuth, row.elevation] == pytest.approx([-73, 0], abs=4)


def test_maps_are_plain_means_over_each_label(two_bundles):
    image, labels = two_bundles
    table, maps = measure(image, labels, sigma=1.5, rho=4), orientation(image)
    for name in ("coherence", "anisotropy", "linearity", "planarity", "energy"):
        expected = ndimage.mean(getattr(maps, name), labels, [3, 700])
        np.testing.assert_allclose(table[name], expected, rtol=1e-4)


def test_lazy_input_gives_the_same_table(two_bundles):
    image, labels = two_bundles
    lazy = measure(da.from_array(image, (20, 40, 50)), da.from_array(labels, 32), spacing=SPACING)
    np.testing.assert_allclose(lazy, measure(image, labels, spacing=SPACING), rtol=1e-3, atol=1e-5)


def test_the_normal_of_sheets():
    image = np.cos(positions((48, 48, 48), (1, 1, 1)) @ FIRST / 2)
    assert degrees_between(measure(image, eigenvector="normal").loc[0, DIRECTION], FIRST) < 1


@pytest.mark.parametrize(("factor", "offset"), [(1e-12, 0), (1e20, 0), (1, 1e9), (-1, 0)])
def test_grey_levels_do_not_matter(factor, offset):
    image = bundle((24, 32, 32), FIRST)
    changed = image.astype(float) * factor + offset if offset else image * np.float32(factor)
    columns = [*DIRECTION, "alignment", "linearity"]
    table = measure(changed)
    np.testing.assert_allclose(table[columns], measure(image)[columns], atol=1e-3)
    assert np.isfinite(table.to_numpy(float)).all()


def test_walls_are_not_counted():
    image = bundle((24, 32, 32), FIRST)
    image[:4] = np.nan
    mask = np.ones(image.shape, bool)
    mask[-2:] = False
    row = measure(image, mask=mask).iloc[0]
    assert row.voxels == 18 * 32 * 32
    assert np.isfinite(row).all()


def test_a_flat_image_has_no_direction():
    row = measure(np.ones((8, 8, 8))).iloc[0]
    assert row.alignment == 0
    assert row[DIRECTION].isna().all()


def test_empty_labels_give_an_empty_table():
    table = measure(bundle((16, 16), (1, 1)), np.zeros((16, 16), int))
    assert table.empty
    assert "alignment" in table


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": np.ones((4, 4), int)}, r"labels must have the image's shape \(16, 16\)"),
        ({"labels": np.full((16, 16), 0.5)}, "whole numbers, not 0.5"),
        ({"eigenvector": "middle"}, "eigenvector must be one of normal, direction"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        measure(bundle((16, 16), (1, 1)), **options)
