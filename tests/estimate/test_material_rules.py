"""Each rule for the structure, the material and the scales, on an image that needs it."""

import numpy as np
import pytest
from scipy import ndimage

import napari_coherence as nc
from benchmarks import phantoms
from benchmarks.budgets import series_of
from benchmarks.rods import rods
from napari_coherence.core import Progress
from napari_coherence.estimate.padding import padding_in
from napari_coherence.estimate.survey import Survey
from napari_coherence.measuring.columns import matrices
from tests.layers.phantoms import bundle, noisy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PLANE, VOLUME = (200, 200), (48, 48, 48)
SEEDS = range(3)


def survey_of(image, **options):
    return Survey(series_of(image, **options).first)


def rule_of(image, kind="auto", sigma="auto", **options):
    return survey_of(image, **options).rules(kind, sigma, "auto", Progress())[0]


def disc(shape, share=0.42):
    return np.linalg.norm(phantoms.positions(shape)[..., -2:], axis=-1) < share * shape[-1]


def fibres(radius, shape, seed, fill=0.1):
    return rods("aligned", radius, fill, seed, shape, noise=0)


def errors(draw, spoil=lambda image, seed: image, **settings):
    """Over some draws, the tensor's mean error, and the volume fraction over the true one."""
    found = []
    for seed in SEEDS:
        table = nc.measure(spoil((drawn := draw(seed)).image, seed), **settings)
        error = np.abs(matrices(table)[0] - drawn.tensor).max()
        found.append((error, table.volume_fraction[0] / drawn.fraction))
    return np.mean(found, axis=0)


# Noise, texture or structure


@pytest.mark.parametrize("shape", [PLANE, VOLUME])
@pytest.mark.parametrize("kind", ["white", "few photons", "uneven"])
def test_noise_is_noise(kind, shape):
    rng = np.random.default_rng(SEEDS[0])
    level = np.linspace(0.1, 1.1, shape[-1]) if kind == "uneven" else 1
    image = rng.poisson(0.1, shape) if kind == "few photons" else level * rng.normal(size=shape)
    assert rule_of(image).structure.is_noise


def test_small_regions_of_noise_do_not_show_structure_by_chance():
    y, x = np.indices(PLANE) // 8
    table = nc.measure(noisy(np.zeros(PLANE), 1, SEEDS[0]), 1 + 25 * y + x)
    assert len(table) == 625
    assert table.is_noise.mean() > 0.995


def test_an_empty_region_does_not_borrow_the_fibres_beside_it():
    x = np.indices(VOLUME)[-1]
    for seed in SEEDS:
        image = noisy(30 * fibres(3, VOLUME, seed).image * (x < 19), 0.1, seed)
        assert nc.measure(image, x > 35).is_noise[0]


def test_a_fine_texture_has_no_polarity_from_its_mirrored_borders():
    stripes = np.cos(phantoms.positions((160, 160)).sum(axis=-1) / 3 + SEEDS[0])
    assert rule_of(stripes).polarity == 0


def test_a_slight_skew_leaves_a_texture_a_texture():
    field = phantoms.blobs((400, 400), SEEDS[0], 1.5)
    field /= field.std()
    assert rule_of(field + 0.05 * field**2).polarity == 0


def test_a_hot_pixel_does_not_decide_the_radius():
    for seed in SEEDS:
        image = noisy(fibres(3, PLANE, seed).image, 0.1, seed)
        plain = rule_of(image).structure.radius
        image[100, 100] = 60
        assert rule_of(image).structure.radius == pytest.approx(plain, rel=0.2)


def test_the_radius_is_that_of_fibres_and_not_of_their_bundles():
    radii = [rule_of(fibres(1.5, PLANE, seed).image).structure.radius for seed in SEEDS]
    assert max(radii) < 2.7


def test_the_radius_of_a_texture_follows_its_width_smoothly():
    widths = np.geomspace(1.5, 3, 7)
    images = (phantoms.blobs((400, 400), SEEDS[0], width) for width in widths)
    ratios = np.array([rule_of(image).structure.radius for image in images]) / widths
    assert np.ptp(ratios) < 0.15 * ratios.mean()
    assert 1.2 < ratios.mean() < 2


def test_a_label_that_is_the_fibre_is_all_material():
    drawn = fibres(3, VOLUME, SEEDS[0])
    assert nc.measure(noisy(drawn.image, 0.1), drawn.image > 0.5).volume_fraction[0] > 0.97


# Steps in the background


@pytest.mark.parametrize("seed", SEEDS)
def test_empty_space_beside_a_texture_is_no_step(seed):
    image = phantoms.texture((32, 48, 96), (1, 2, 3), seed, 1) * (np.arange(96) < 48)
    assert nc.measure(noisy(image, 0.3, seed), material="all").volume_fraction[0] > 0.49


@pytest.mark.parametrize("shape", [(160, 160), VOLUME])
def test_a_plain_solid_keeps_its_outline(shape):
    for seed in SEEDS:
        solid = noisy(ndimage.gaussian_filter(1.0 * disc(shape), 0.7), 0.1, seed)
        assert rule_of(solid).structure.step == 0


def test_the_slope_of_a_step_is_not_taken_for_the_background():
    image = noisy(rods("aligned", 2, 0.1, SEEDS[0], (32, 96, 96), noise=0).image + 5, 0.1)
    within, alone = rule_of(image * disc(image.shape, 0.46)), rule_of(image)
    assert within.structure.step > 0
    assert within.levels.background == pytest.approx(alone.levels.background, rel=0.2)


@pytest.mark.parametrize(
    ("shape", "matrix", "share", "limit"),
    [((256, 256), 50, 0.3, 0.2), ((24, 96, 96), 10, 0.45, 0.035)],
)
def test_a_step_is_left_out_whether_the_specimen_is_small_or_large(shape, matrix, share, limit):
    def in_air(image, seed):
        return noisy(ndimage.gaussian_filter((matrix + image) * disc(shape, share), 0.5), 0.1, seed)

    assert errors(lambda seed: fibres(2, shape, seed), in_air)[0] < limit


def test_the_flank_of_a_step_is_left_out_beside_a_steep_texture():
    texture = bundle((32, 96, 96), (1, 2, 3), period=18)
    image = noisy((texture + 4) * disc(texture.shape, 0.46), 0.1, SEEDS[0])
    assert nc.measure(image, material="all").alignment[0] > 0.75


def test_a_thick_labelled_fibre_is_measured_by_its_outline_and_not_by_its_noise():
    label = disc((32, 96, 96), 0.25)
    image = ndimage.gaussian_filter(1.0 * label, 0.7)
    assert nc.measure(phantoms.with_noise(image, 0.1, "correlated"), label).tensor_zz[0] > 0.98


# The levels of the top-hat


def test_the_zeros_of_the_top_hat_are_not_its_background():
    assert errors(lambda k: fibres(3, VOLUME, k, 0.004), lambda u, k: noisy(u, 0.3, k))[1] < 1.6


def test_the_contrast_of_rare_fibres_is_not_lowered_by_their_flanks():
    image = noisy(fibres(3, (400, 400), SEEDS[0], 0.001).image, 0.2, SEEDS[0])
    common = rule_of(noisy(fibres(3, (400, 400), SEEDS[0]).image, 0.2), sigma=rule_of(image).sigma)
    assert rule_of(image).contrast > 0.9 * common.contrast


def test_a_forced_polarity_has_a_contrast_where_nothing_stands_out():
    for seed in SEEDS:
        stripes = noisy(np.cos(phantoms.positions((60, 60))[..., 0] / 2), 1, seed)
        assert rule_of(stripes, "bright", sigma=(0.6, 0.6)).contrast > 0


def test_peaks_of_correlated_noise_are_not_material():
    def spoil(image, seed):
        return phantoms.with_noise(image, 0.25, "correlated", seed)

    assert errors(lambda k: fibres(3, VOLUME, k, 0.004), spoil)[1] < 1.6


def test_correlated_noise_is_smoothed_until_the_fibres_stand_out():
    for seed in SEEDS:
        image = phantoms.with_noise(fibres(3, VOLUME, seed).image, 0.3, "correlated", seed)
        rule, plain = rule_of(image), rule_of(fibres(3, VOLUME, seed).image)
        assert plain.sigma < rule.sigma < (rule.structure.radius,) * 3
        assert rule.contrast > 6 * rule.roughness


def test_the_background_is_the_lowest_peak_and_not_the_highest():
    for seed in SEEDS:
        image = noisy(np.tanh(2 * np.cos(phantoms.positions(PLANE)[..., 0] / 2) + 1), 0.05, seed)
        assert nc.measure(image, material="bright").volume_fraction[0] == pytest.approx(
            2 / 3, abs=0.05
        )


def test_material_that_barely_clears_the_noise_is_still_found():
    assert (
        errors(
            lambda k: fibres(1.5, VOLUME, k),
            lambda u, k: noisy(u, 1.3, k),
            material="bright",
            sigma=1,
        )[1]
        > 0.55
    )


def test_a_faint_family_weighs_as_much_as_a_bright_one():
    def draw(seed):
        return rods("crossing", 3, 0.2, seed, PLANE, faint=0.5, angle=60)

    assert errors(draw)[0] < 0.055


def test_a_sparse_mask_is_not_smoothed_as_if_its_corners_were_noise():
    mask = fibres(3, (64, 64, 64), SEEDS[0], 0.004).image > 0.5
    assert rule_of(mask).structure.noise == 0


def test_a_hot_voxel_is_no_fibre():
    image = noisy(np.zeros((48, 96)), 0.05, SEEDS[0])
    image[:, :48] += fibres(1.5, (48, 48), SEEDS[0]).image
    image[24, 80] = 4
    assert nc.measure(image, blocks=(None, 64)).is_noise.tolist() == [0, 1]


# Scales and weights


def test_white_noise_raises_sigma_at_once():
    for seed in SEEDS:
        texture = phantoms.texture(PLANE, (1, 2), seed, 2)
        assert rule_of(noisy(texture, 2, seed)).sigma[0] > 1.3 * rule_of(texture).sigma[0]


def test_thin_fibres_in_correlated_noise_get_a_wider_rho():
    def spoil(image, seed):
        return phantoms.with_noise(image, 0.3, "correlated", seed)

    assert errors(lambda k: fibres(1.5, VOLUME, k), spoil)[0] < 0.035


def test_thin_fibres_in_white_noise_keep_their_tensor():
    assert errors(lambda k: fibres(1.5, VOLUME, k), lambda u, k: noisy(u, 0.5, k))[0] < 0.02


def test_sigma_hides_the_steps_of_the_voxels():
    """The gradient's stencil alone smooths by 0.6 voxels."""
    assert rule_of(rods("planar", 1.2, 0.03, SEEDS[0], VOLUME, noise=0).image).sigma[0] > 0.72


def test_thin_fibres_in_coarse_voxels_keep_their_volume():
    def draw(seed):
        return rods("aligned", 1.5, 0.1, seed, (72, 72, 72), spacing=(3, 1, 1))

    assert errors(draw, spacing=(3, 1, 1))[1] < 1.7


def test_maps_of_noise_show_no_direction():
    found = nc.orientation(noisy(np.zeros(PLANE), 1, SEEDS[0]), sigma="auto", rho="auto")
    assert np.mean(found.anisotropy > 0.5) < 0.1


def test_the_flat_part_of_a_given_mask_has_no_say_in_a_textures_direction():
    left = np.indices(PLANE)[1] < 100
    image = noisy(np.cos(np.indices(PLANE)[1]) * left, 0.3, SEEDS[0])
    row = nc.measure(image, material=np.ones(PLANE, bool)).iloc[0]
    assert (row.volume_fraction, row.polarity) == (1, 0)
    assert row.alignment > 0.99


# White noise and padding


@pytest.mark.parametrize("spoil", ["padding", "hot pixels"])
def test_the_filter_and_the_measurements_see_the_same_white_noise(spoil):
    image = noisy(fibres(3, PLANE, SEEDS[0]).image, 0.3, SEEDS[0])
    image[::40, ::40] += 300 if spoil == "hot pixels" else 0
    survey = survey_of(np.pad(image, 100) if spoil == "padding" else image)
    assert survey.white_noise(Progress()).variances[0] ** 0.5 == pytest.approx(0.3, rel=0.08)
    assert survey.rule(Progress()).structure.noise == pytest.approx(0.3, rel=0.08)


def test_padding_is_a_thick_flat_region():
    image = np.random.default_rng(SEEDS[0]).poisson(0.3, (64, 64)).astype(float)
    assert not padding_in(image[None]).any()
    image[:20], image[40:44], image[55:, :30] = 7, 7, np.nan
    np.testing.assert_array_equal(padding_in(image[None]), np.indices(image.shape)[0] < 20)


def test_the_filter_looks_at_the_material_within_padding():
    image = noisy(5 - fibres(3, VOLUME, SEEDS[0]).image, 0.1)
    within, alone = survey_of(np.pad(image, 20)).unpadded_rule(Progress()), rule_of(image)
    assert within.polarity == alone.polarity == -1
    assert within.structure.radius == pytest.approx(alone.structure.radius, rel=0.15)


def test_the_flat_ground_between_specimens_is_not_padding():
    y, x = np.indices(PLANE) // 40
    survey = survey_of(noisy(fibres(3, PLANE, SEEDS[0]).image, 0.1) * ((y % 2 == 0) & (x % 2 == 0)))
    assert survey.unpadded_rule(Progress()) == survey.rule(Progress())
