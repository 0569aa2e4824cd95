"""`measure` against rods whose tensor is known, and against noise."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import napari_coherence as nc
from benchmarks.measuring import COARSE, change_when_coarse
from benchmarks.rods import KINDS, rods
from napari_coherence.execution import Piece, Scan
from napari_coherence.measuring.columns import matrices
from tests.layers.phantoms import bundle, degrees_between, noisy, positions

DIRECTION = ["direction_z", "direction_y", "direction_x"]
RODS = rods("planar", shape=(48, 64, 64))


def error(drawn, truth=None, **settings):
    truth = drawn.tensor if truth is None else truth
    return np.abs(matrices(nc.measure(drawn.image, **settings))[0] - truth).max()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("radius", "fill"), [(1.5, 0.03), (3, 0.2), (6, 0.1)])
def test_the_tensor_of_rods(kind, radius, fill):
    """It is weighted by volume. A draw of ten thick rods can be twice as far off as most are."""
    draws = [rods(kind, radius, fill, seed) for seed in range(3)]
    assert np.mean([error(each, each.by_volume) for each in draws]) < 0.025


def test_a_faint_family_counts_by_its_volume():
    assert error(rods("crossing", faint=0.6)) < 0.04


@pytest.mark.parametrize("kind", KINDS)
def test_coarse_voxels_favour_no_axis(kind):
    assert error(rods(kind, 3, spacing=(4, 1, 1)), spacing=(4, 1, 1)) < 0.04


@pytest.mark.parametrize("file", COARSE)
def test_real_volumes_keep_their_tensor_in_coarse_voxels(file, public_data):
    image = np.asarray(nc.read(public_data / "volumes" / file, warn=False).data, "f4")
    assert change_when_coarse(image[:128, :128, :128], COARSE[file][1], axis=2) < 0.05


@pytest.mark.parametrize(("kind", "factor"), [("plates", 4), ("rods", 2)])
def test_generated_volumes_keep_their_tensor_in_coarse_voxels(kind, factor):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(64,) * 3), (7, 4, 4))
    plates = noisy(ndimage.gaussian_filter(1.0 * (field > 0.7 * field.std()), 0.7), 0.1)
    assert change_when_coarse(plates if kind == "plates" else RODS.image, factor, axis=2) < 0.05


def test_dark_fibres_give_what_bright_ones_do():
    bright, dark = nc.measure(RODS.image), nc.measure(7 - RODS.image)
    assert (bright.polarity[0], dark.polarity[0]) == (1, -1)
    pd.testing.assert_frame_equal(*(t.drop(columns="polarity") for t in (bright, dark)), atol=1e-3)


def test_shading_does_not_matter():
    shaded = RODS._replace(image=RODS.image + np.linspace(0, 2, 64, dtype="f4"))
    assert error(shaded) < 0.025


@pytest.mark.parametrize("radius", [2, 5])
def test_the_volume_fraction_and_the_scales(radius):
    drawn = rods(radius=radius, shape=(64, 64, 64))
    row = nc.measure(drawn.image).iloc[0]
    assert row.volume_fraction == pytest.approx(drawn.fraction, rel=0.12)
    assert 0.2 * radius < row.sigma < row.rho < radius


def test_scales_that_are_given_are_used_and_a_biasing_one_is_warned_of():
    row = nc.measure(RODS.image, sigma=2, rho=3).iloc[0]
    assert (row.sigma, row.rho) == (2, 3)
    for function in nc.measure, nc.orientation:
        with pytest.warns(UserWarning, match="towards the coarse axis.*at least 2.4"):
            function(RODS.image[::4], sigma=1, spacing=(4, 1, 1))


def test_orientation_takes_the_scales_that_measure_reports():
    row = nc.measure(RODS.image).iloc[0]
    given = nc.orientation(RODS.image, sigma=row.sigma, rho=row.rho)
    automatic = nc.orientation(RODS.image, sigma="auto", rho="auto")
    np.testing.assert_array_equal(automatic.eigenvalues, given.eigenvalues)


def test_the_kind_of_material_picks_its_fibres():
    z, y, x = np.indices((40, 48, 48))
    bright = np.exp(-((z - 10) ** 2 + (y - 24) ** 2) / 8)
    image = noisy(bright - 0.8 * np.exp(-((z - 30) ** 2 + (x - 24) ** 2) / 8), 0.02)
    for material, axis in ("bright", 2), ("dark", 1), (bright > 0.5, 2):
        row = nc.measure(image, material=material).iloc[0]
        assert degrees_between(row[DIRECTION], np.eye(3)[axis]) < 1
        assert row.alignment > 0.95
    assert row.volume_fraction == pytest.approx(np.mean(bright > 0.5))
    assert nc.measure(image, material="all").alignment[0] < 0.5


@pytest.mark.parametrize("spacing", [(1, 1, 1), (5, 1, 1), (1, 1, 4)])
@pytest.mark.parametrize("draw", ["normal", "poisson", "exponential"])
def test_white_noise_says_so(draw, spacing):
    image = getattr(np.random.default_rng(0), draw)(0.3, size=(24, 48, 48))
    with pytest.warns(UserWarning, match="cannot be told from noise"):
        row = nc.measure(image, spacing=spacing).iloc[0]
    assert (row.is_noise, row.alignment) == (1, 0)
    assert row[DIRECTION].isna().all()


def test_correlated_noise_is_doubted():
    image = ndimage.gaussian_filter1d(noisy(np.zeros((48, 48, 48)), 1), 1.5, axis=0)
    with pytest.warns(UserWarning, match="correlated noise"):
        nc.measure(image)


def test_the_border_of_an_even_texture_is_not_material():
    row = nc.measure(bundle((64, 64), (1, 1))).iloc[0]
    assert row.polarity == 0
    assert row.azimuth == pytest.approx(45, abs=0.5)


@pytest.mark.parametrize("gain", [1, 30])
def test_an_empty_region_says_so_beside_a_full_one(gain):
    labels = np.broadcast_to(np.repeat([1, 0, 2], [64, 16, 48]), (48, 64, 128))
    image = np.concatenate([gain * RODS.image, noisy(np.zeros(RODS.image.shape), 0.1)], axis=2)
    with pytest.warns(UserWarning, match="label 2 cannot be told from noise"):
        assert nc.measure(image, labels).is_noise.tolist() == [0, 1]


def test_a_region_depends_on_its_surroundings_alone():
    noise = ndimage.gaussian_filter1d(noisy(np.zeros((72,) * 3), 1), 1.5, axis=0)
    z, y, _ = np.indices(noise.shape)
    image, labels = noise + 0.6 * np.exp(-((z - 36) ** 2 + (y - 36) ** 2) / 12), 0 * z
    labels[22:49, 22:49, 22:49] = 1
    image, labels = (np.pad(each, [(0, 0), (0, 0), (20, 20)]) for each in (image, labels))
    alone = nc.measure(image, labels)
    assert degrees_between(alone.loc[0, DIRECTION], (0, 0, 1)) < 3
    canvas, others = (np.pad(each, [(0, 0), (0, 0), (7, 150)]) for each in (image, labels))
    canvas[..., 190:], others[..., 200:] = 900 * bundle((72, 72, 79), (1, 0, 0)), 2
    pd.testing.assert_frame_equal(nc.measure(canvas, others)[:1], alone, atol=2e-3, rtol=2e-3)


def test_neighbouring_regions_give_what_each_gives_alone():
    labels = np.indices(RODS.image.shape)[2] // 22 + 1
    together = nc.measure(RODS.image, labels)
    alone = pd.concat([nc.measure(RODS.image, labels * (labels == k)) for k in (1, 2, 3)])
    np.testing.assert_allclose(together, alone, atol=1e-4)


def test_lazy_input_is_read_in_parts_and_gives_the_same(monkeypatch):
    drawn, sizes = rods(shape=(24, 200, 200)), []
    whole = nc.measure(drawn.image, blocks=70, families=2)
    monkeypatch.setattr(Scan, "voxels_at_once", lambda *_: drawn.image.size // 2)
    block = Piece.block
    monkeypatch.setattr(
        Piece, "block", lambda p, **k: (sizes.append(p.scan.size), block(p, **k))[1]
    )
    lazy = nc.measure(da.from_array(drawn.image, 50), blocks=70, families=2)
    assert 0 < max(sizes) <= drawn.image.size // 2
    np.testing.assert_allclose(lazy, whole, atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("stretch", [1, 2])
def test_the_fabric_of_ellipsoids_is_that_of_their_surface(stretch):
    offsets = (positions((96, 48, 48), 1) % (48, 24, 24) - (23.5, 11.5, 11.5)) / (stretch, 1, 1)
    row = nc.measure(noisy(np.clip(7.5 - np.linalg.norm(offsets, axis=-1), 0, 1), 0.05)).iloc[0]
    tilt = np.linspace(0, np.pi, 1000)
    along, across = np.cos(tilt), stretch * np.sin(tilt)
    areas = np.sin(tilt) * np.hypot(along, across)
    zz = np.average(along**2 / (along**2 + across**2), weights=areas)
    assert [row.fabric_zz, row.fabric_yy] == pytest.approx([zz, (1 - zz) / 2], abs=0.015)
    assert row.degree_of_anisotropy == pytest.approx(1 - 2 * zz / (1 - zz), abs=0.04)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"material": "bone"}, "material must be .*'bright'"),
        ({"material": np.zeros((16, 16))}, "material is empty"),
        ({"material": np.ones((4, 4))}, r"material must have the image's shape \(16, 16\)"),
        ({"sigma": "large"}, "sigma must be .*'auto'"),
        ({"blocks": 0}, "blocks must be a whole number of voxels above 0"),
        ({"blocks": 2.5}, "blocks must be"),
        ({"blocks": (4, 4, 4)}, "one for each of 2 axes"),
        ({"families": 0}, "families must be a whole number from 1 to 8"),
        ({"families": True}, "families must be"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nc.measure(bundle((16, 16), (1, 1)), **options)


@pytest.mark.parametrize(("matrix", "sign"), [(6, 1), (50, 1), (2, -1)])
def test_a_specimens_outline_does_not_outweigh_its_fibres(matrix, sign):
    drawn = rods("aligned", noise=0, shape=(48, 96, 96))
    specimen = np.broadcast_to(np.hypot(*np.indices((96, 96)) - 48) < 42, drawn.image.shape)
    image = noisy(ndimage.gaussian_filter(specimen * (matrix + sign * drawn.image), 0.5), 0.1)
    with pytest.warns(UserWarning, match="strong edge.*give a mask"):
        table = nc.measure(image)
    assert table.polarity[0] == sign
    np.testing.assert_allclose(matrices(table)[0], drawn.tensor, atol=0.04)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_solid_is_measured_by_its_outline(noise):
    disc = np.hypot(*np.indices((96, 96)) - 48) < 42
    image = noisy(ndimage.gaussian_filter(np.stack([disc * 1.0] * 48), 0.7), noise)
    assert nc.measure(image).tensor_zz[0] > 0.98
