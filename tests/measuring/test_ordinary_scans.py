"""Scans on which a plain threshold or a single scale gives a wrong number."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy import ndimage

import napari_coherence as nc
from benchmarks import scans
from benchmarks.rods import rods
from benchmarks.scans import composite, imaged, rod, sponge
from benchmarks.segmenting import AXONS, axon_error
from napari_coherence import report
from napari_coherence.estimate.doubts import Doubt
from napari_coherence.measuring.columns import matrices

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def row_of(image, labels=None, **settings):
    return nc.measure(image, labels, **settings).iloc[0]


def test_a_composite_has_no_jump_as_it_fills_up():
    solids = [composite((48, 64, 64), fraction, 2.1) for fraction in (0.3, 0.36, 0.42, 0.48)]
    table = pd.concat([nc.measure(imaged(solid, 0.12)) for solid in solids])
    np.testing.assert_allclose(table.volume_fraction, np.mean(solids, (1, 2, 3)), atol=0.03)
    assert np.abs(np.diff(table.alignment)).max() < 0.05


def test_elements_as_labels_have_the_fractions_of_the_same_blocks(public_data):
    scan = tifffile.imread(public_data / "volumes" / "glass_fibres_uct.tif")[:96, :96, :96]
    labels = 1 + np.ravel_multi_index(np.indices(scan.shape) // 16, (6, 6, 6))
    errors = nc.measure(scan, labels).volume_fraction - nc.measure(scan, blocks=16).volume_fraction
    assert errors.abs().max() < 0.1
    assert abs(errors.mean()) < 0.015


@pytest.mark.parametrize("radius", [6, 10, 16, 22])
def test_a_large_vessel_counts_by_its_volume(radius):
    thin, thick = scans.vessel_among_capillaries(radius)
    share = thick.sum() / np.maximum(thin, thick).sum()
    row = row_of(imaged(np.maximum(thin, thick)))
    assert row.tensor_yy == pytest.approx(share, abs=0.06)
    assert row.warning == 0


@pytest.mark.parametrize("angle", [0, 45, 90])
@pytest.mark.parametrize(
    ("half_axes", "grown"), [((30, 62), 0), ((30, 62), -8), ((30, 62), 5), ((14, 62), 0)]
)
def test_stress_fibres_and_not_the_outline_give_a_cell_its_direction(angle, half_axes, grown):
    image, cell = scans.cell(angle, 0.25, half_axes=half_axes)
    depths = ndimage.distance_transform_edt(cell) - ndimage.distance_transform_edt(~cell)
    row = row_of(image, depths > -grown)
    assert abs((row.azimuth - angle + 90) % 180 - 90) < 5
    assert row.alignment > 0.85


def test_a_cell_without_fibres_says_that_its_shape_was_measured():
    row = row_of(*scans.cell(0, 0))
    assert int(row.warning) & Doubt.OUTLINE


@pytest.mark.parametrize("brightness", [1, 2, 5, 10])
def test_cell_bodies_do_not_hide_axons(brightness):
    axons, cells = scans.axons_and_cells(seed=3)
    image = imaged(np.maximum(axons, brightness * cells))
    row = row_of(image)
    assert (row.azimuth, row.elevation) == pytest.approx((30, 0), abs=1)
    assert (row.alignment > 0.9, row.warning) == (True, 0)
    assert np.sum(nc.trace(image).table.length > 30) == 20


def test_real_axons_do_not_lean_towards_z(public_data):
    assert np.mean([axon_error(name) for name in AXONS]) < 0.14


@pytest.mark.parametrize("radius", [1.5, 3])
def test_blur_is_estimated_or_given(radius):
    drawn = rods("random", radius, 0.05, 5, noise=0)
    image = imaged(drawn.image, 0.03, (3, 0, 0))
    found, given, none = (
        nc.measure(image, spacing=(0.5,) * 3, blur=blur) for blur in ("auto", (3.6, 0.8, 0.8), None)
    )
    assert found.blur_z[0] == pytest.approx(2.355 * 3 * 0.5, rel=0.2)
    assert given.filter(like="blur_").iloc[0].tolist() == pytest.approx([3.6, 0.8, 0.8])
    assert found.blur_y[0] == found.blur_x[0] == none.blur_z[0] == 0
    errors = [np.abs(matrices(each)[0] - drawn.tensor).max() for each in (found, given, none)]
    assert max(errors[:2]) < min(0.05, errors[2] + 0.01)


@pytest.mark.parametrize("length", [np.inf, 40])
@pytest.mark.parametrize("scatter", [0, 0.1, 0.3])
def test_rods_that_run_along_z_are_not_taken_for_blur(scatter, length):
    rng, shape = np.random.default_rng(1), (48, 64, 64)
    directions = np.column_stack([np.ones(20), rng.normal(0, scatter, (20, 2))])
    solid = np.max([rod(shape, rng.uniform(0, shape), d, 2, length) for d in directions], axis=0)
    row = row_of(imaged(solid))
    assert row.blur_z == 0
    assert row.tensor_zz == pytest.approx(np.mean(1 / np.sum(directions**2, axis=1)), abs=0.05)


def test_a_few_thick_oblique_rods_are_not_taken_for_blur():
    for seed in range(50_012, 50_018):
        assert row_of(rods("crossing", 6, 0.03, seed).image).blur_z < 2


@pytest.mark.parametrize("radius", [2, 4, 7])
def test_rods_are_linear_and_plates_planar(radius):
    _, y, x = np.indices((32, 96, 96)) % 32 - 16
    rods_, plates = row_of(imaged(np.hypot(y, x) < radius)), row_of(imaged(abs(x) < radius))
    assert rods_.linearity > 0.7 > 0.3 > rods_.planarity
    assert plates.planarity > 0.9 > 0.1 > plates.linearity


def test_a_range_selects_voids_and_gives_their_direction():
    fibres = composite((48, 80, 80), 0.2, 2, azimuth=0, scatter=0.1)
    voids = composite(fibres.shape, 0.05, 5, seed=1, azimuth=90, scatter=0.1)
    row = row_of(imaged(np.where(voids, 0, 1 + fibres), 0.08), material=(-np.inf, 0.5))
    assert row.volume_fraction == pytest.approx(voids.mean(), abs=0.01)
    assert (row.polarity, row.tensor_yy > 0.85) == (-1, True)


@pytest.mark.parametrize("grain", [1.5, 2.5])
def test_binary_bone_is_as_anisotropic_in_any_direction(grain):
    """0.68 in theory. The smoothing that hides the voxels lowers it for the finest bone."""
    turns = (1, 0, 0), (0, 0, 1), (1, 1, 0), (1, 1, 1)
    table = pd.concat(nc.measure(sponge((80,) * 3, 0.25, grain, 0, along)) for along in turns)
    assert np.ptp(table.degree_of_anisotropy) < 0.05
    assert np.ptp(table.alignment) < 0.06
    assert table.degree_of_anisotropy.mean() == pytest.approx(0.68, abs=0.09)


@pytest.mark.parametrize("width", [3, 6])
def test_the_rose_of_isotropic_binary_lines_is_flat(width):
    rng, angles = np.random.default_rng(0), np.radians(np.arange(180) + 0.5)
    tiles = [
        rod((64, 64), rng.uniform(31.5, 32.5, 2), (np.sin(a), np.cos(a)), width / 2, 54) > 0.5
        for a in angles
    ]
    image = np.block([tiles[k : k + 15] for k in range(0, 180, 15)])
    shares = report.histogram_table(nc.measure(image)).share
    assert (shares / shares.mean()).between(0.8, 1.2).all()


# The check on ourselves


def test_slices_that_are_too_thick_say_so():
    planes = np.stack([composite((128, 128), 0.09, 2.5, seed) for seed in range(10)])
    image = imaged(planes, blur=(0, 0.7, 0.7))
    assert row_of(image, spacing=(4, 1, 1)).warning == 0
    with pytest.warns(UserWarning, match="slices one by one"):
        assert int(row_of(image, spacing=(20, 1, 1)).warning) & Doubt.COARSE
    assert row_of(image[0]).volume_fraction == pytest.approx(planes[0].mean(), abs=0.01)


def test_a_weave_whose_gaps_were_measured_names_the_remedy():
    image = scans.weave()
    with pytest.warns(UserWarning, match="other directions.*material='all'"):
        assert len(nc.measure(image, families="auto")) == 1
    table = nc.measure(image, families="auto", material="all")
    assert sorted(table.azimuth.abs().round(-1)) == [0, 90]


@pytest.mark.parametrize("fraction", [0.48, 0.6, 0.8])
def test_a_polarity_that_could_be_either_says_so(fraction):
    image = imaged(composite((200, 200), fraction, 4))
    assert row_of(image).warning == Doubt.POLARITY
    assert row_of(image, material="bright").warning == 0


def test_a_threshold_that_matters_says_so():
    bright, faint = (composite((256, 256), 0.1, 3, seed) for seed in (0, 1))
    assert row_of(imaged(np.maximum(bright, 0.3 * faint), 0.02)).warning == Doubt.THRESHOLD
    assert row_of(imaged(np.maximum(bright, 0.7 * faint), 0.02)).warning == 0


def test_a_scale_that_matters_says_so():
    """Lines along x that zigzag tightly."""
    y, x = np.indices((256, 256))
    image = imaged(abs(y % 32 - 12 - 1.2 * abs(x % 8 - 4)) < 2.3, 0.02, 0.5)
    assert row_of(image).warning == Doubt.SCALE
    assert row_of(image, sigma=2, rho=6).warning == 0
    assert row_of(image, sigma=2, rho=6).alignment > 0.9


def test_dark_material_that_is_the_matrix_names_the_remedy_for_voids():
    with pytest.warns(UserWarning, match="For voids alone, give their range"):
        row = row_of(imaged(composite((200, 200), 0.2, 3)), material="dark")
    assert row.volume_fraction == pytest.approx(0.8, abs=0.02)


def test_phases_that_the_blur_has_mixed_are_not_reported_silently():
    solid = composite((48, 64, 64), 0.5, 1.5)
    assert row_of(imaged(solid, 0.1, 1.6)).warning > 0


def test_the_words_follow_the_numbers_through_joins_and_copies():
    good, noise = imaged(composite((128, 128), 0.1, 3)), imaged(np.zeros((128, 128)))
    labels = np.repeat([[1, 0, 2]] * 128, [128, 40, 88], axis=1)
    table, clean = nc.measure(np.hstack([good, noise]), labels), nc.measure(good)
    assert table.warning.tolist() == [0, Doubt.NOISE]
    assert clean.attrs["warnings"] == {}
    assert list(table.attrs["warnings"]) == [1]
    assert "cannot be told from noise" in table.attrs["warnings"][1]
    assert pd.concat([table, clean]).attrs["frame"] == "image"
    assert pickle.loads(pickle.dumps(table.copy())).attrs["warnings"] == dict(
        table.attrs["warnings"]
    )
    assert json.loads(json.dumps(table.attrs))["warnings"] == {"1": table.attrs["warnings"][1]}
