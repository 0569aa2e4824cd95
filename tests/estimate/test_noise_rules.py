"""Each rule of the noise estimators, on an input whose noise is known and that needs the rule."""

import numpy as np
import pytest
from scipy import ndimage

import napari_coherence as nc
from benchmarks import cases, phantoms
from napari_coherence.estimate.noise import fitting
from napari_coherence.estimate.noise.cells import cells_of, order_of
from napari_coherence.estimate.noise.model import Noise
from napari_coherence.estimate.noise.places import gains_for, with_places

SEED = 0
SHAPE = 160, 160
RAMP = np.linspace(0, 1, SHAPE[1]) * np.ones(SHAPE)
RIGHT = RAMP > 0.5
TUBES = phantoms.tubes(SHAPE, SEED + 1, 8, 1.5)
FIBRES = phantoms.texture(SHAPE, (3, -1), SEED + 1, 2) / 6
FOAM = phantoms.foam(SHAPE, SEED + 1, 5, 0.5)


def grain(blur=0, seed=0, shape=SHAPE):
    """Gaussian noise of deviation 1. With another seed it serves as a texture."""
    white = np.random.default_rng([SEED, seed]).normal(size=shape)
    field = ndimage.gaussian_filter(white, blur, mode="wrap")
    return field / field.std()


def counts(rate):
    return np.random.default_rng(SEED).poisson(rate).astype(float)


def on_a_white_floor():
    return 0.95 * grain(0.8) + 0.31 * grain(0, 9)


def correlation(noise, axis=-1):
    return np.mean(noise * np.roll(noise, 1, axis)) / noise.var()


def deviation(found):
    return np.sqrt(found.variance)


def cells(image):
    return cells_of([image], (image.min(), image.max()))


def noise_in(image):
    return fitting.from_image(cells(image))


def settled(image, **settings):
    recipe = nc.Recipe(model="hybrid", time=1, threshold=1, noise_slope="auto", noise_range="auto")
    return nc.settle(image, recipe, **settings)


# Small, flat and clipped images


@pytest.mark.parametrize("shape", [(9, 9), (2, 2)], ids=["few cells", "few coefficients"])
def test_too_little_of_an_image_gives_a_doubt_and_no_noise(shape):
    patches = [grain(0, seed, shape) for seed in range(3 if shape[0] > 2 else 50)]
    found = fitting.from_image(cells_of(patches))
    assert (found.variance, found.doubt) == (0, fitting.TOO_SMALL)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [SHAPE, (1, 1)])
def test_a_flat_image_has_no_noise_and_no_doubt(shape):
    found = noise_in(np.ones(shape))
    assert (found.variance, found.doubt) == (0, "")
    assert settled(np.ones(SHAPE)).noise_range == (0, 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(60, 60), (20, 20, 20)])
def test_flat_layers_have_no_noise(shape):
    assert noise_in(np.indices(shape)[0] // 9 * 1.0).variance < 1e-20


def test_a_small_image_with_one_brightness_shows_its_noise():
    found = [noise_in(grain(0, seed, (13, 13))) for seed in range(9)]
    assert np.median([deviation(each) for each in found]) == pytest.approx(1, rel=0.2)


def test_a_saturated_part_does_not_lower_the_noise():
    patches = [grain(), grain(0, 1), np.minimum(10 + grain(0, 2), 10)]
    found = fitting.from_image(cells_of(patches, (-np.inf, 10)))
    assert deviation(found) == pytest.approx(1, rel=0.06)
    assert found.slope == 0


@pytest.mark.parametrize("rate", [0.1 + 0.8 * RAMP, 0.3 + 4 * RAMP**3], ids=["all", "most"])
def test_zeros_are_data_where_photons_are_few(rate):
    assert noise_in(counts(rate)).variance == pytest.approx(rate.mean(), rel=0.12)


def test_real_noise_with_many_zeros_is_found(public_data):
    ((noisy, reference),) = cases.real_noise("mitochondria")
    noise = noisy - np.polyval(np.polyfit(reference.ravel(), noisy.ravel(), 1), reference)
    found = noise_in(noisy)
    assert deviation(found) == pytest.approx(noise.std(), rel=0.2)
    assert found.correlation(-1) == pytest.approx(correlation(noise), abs=0.06)


def test_other_grey_units_do_not_reorder_ties():
    steps = np.random.default_rng(SEED).integers(0, 4, (500, 49))
    assert np.array_equal(order_of((0.1 * steps + 0.7).mean(axis=1)), order_of(steps.mean(axis=1)))


@pytest.mark.parametrize("others", [[], [1.0] * 50], ids=["mostly equal", "of two sizes"])
def test_small_values_are_put_in_order(others):
    values = np.array([2e-5, 1e-5, *[0] * 50, *others])
    assert np.all(np.diff(values[order_of(values)]) >= 0)


# Correlated noise, and texture that looks like it


@pytest.mark.parametrize(
    ("clean", "noise"),
    [
        pytest.param(FIBRES, 0.15 * grain(0.7), id="under structure that shows in the means"),
        pytest.param(
            (RAMP > 0.75) * 2 * np.sin(190 * RAMP.T), grain(0.7), id="beside fine stripes"
        ),
        pytest.param(RIGHT * grain(1, 1), 0.3 * on_a_white_floor(), id="on a white floor"),
        pytest.param(FIBRES, 0.05 * grain(0.7), id="under strong fibres"),
    ],
)
def test_correlated_noise_is_found(clean, noise):
    found = noise_in(clean + noise)
    assert deviation(found) == pytest.approx(noise.std(), rel=0.15)
    assert found.correlation(-1) == pytest.approx(correlation(noise), abs=0.08)


def test_correlated_noise_beside_strong_structure_may_be_a_little_uneven():
    clean = (RAMP > 0.7) * 12 * grain(1.5, 1)
    for seed in range(2, 6):
        noise = (0.75 + 0.7 * RAMP) * grain(0.6, seed)
        found = noise_in(clean + noise)
        assert found.correlation(-1) == pytest.approx(correlation(noise), abs=0.08)


def test_correlated_photon_noise_is_found_though_bright_cells_are_busier():
    variance = 1 + 30 * RAMP
    found = noise_in(100 * RAMP + np.sqrt(variance) * grain(0.7))
    assert found.variance == pytest.approx(variance.mean(), rel=0.15)
    assert found.rise == pytest.approx(0.3, rel=0.2)
    assert found.doubt == ""


def test_sharpened_noise_has_a_negative_correlation():
    noise = grain() - 0.6 * ndimage.gaussian_filter(grain(), 1)
    found = noise_in(RIGHT * 4 * grain(1.5, 1) + noise)
    assert found.correlation(-1) == pytest.approx(correlation(noise), abs=0.08)
    assert deviation(found) == pytest.approx(noise.std(), rel=0.06)


def test_grain_gets_a_doubt_unless_structure_stands_out_from_it():
    assert noise_in(10 * RAMP + grain(0.7)).doubt == fitting.GRAIN
    assert noise_in(1.5 * RIGHT * grain(1, 1) + grain(0.7)).doubt == ""


@pytest.mark.parametrize(
    ("texture", "white"),
    [
        pytest.param(grain(1, 1), 0, id="with nothing else to see"),
        pytest.param(grain(1.25, 1) + 3 * grain(8, 2), 0, id="smoother than a filter leaves noise"),
        pytest.param(2 * grain(1.6, 1) + 15 * TUBES, 1, id="smooth and on a white floor"),
        pytest.param(phantoms.foam(SHAPE, SEED + 1), 0.3, id="foam under white noise"),
        pytest.param(0.7 * grain(0.8, 1) + 10 * TUBES, 1, id="fainter than the white noise"),
    ],
)
def test_texture_is_not_taken_for_correlated_noise(texture, white):
    assert noise_in(texture + white * grain(0, 5)).spectrum is None


def test_uneven_grain_on_a_shaded_image_gets_a_doubt_and_is_not_overrated():
    texture = grain(0.7, 1) * np.where(np.sin(20 * RAMP.T) > 0.8, 0.65, 1)
    found = noise_in(texture + RAMP * 5 + 0.02 * grain(0, 5))
    assert found.doubt == fitting.GRAIN
    assert deviation(found) < texture.std()


def test_crossing_fibres_do_not_pull_the_fitted_spectrum_up():
    fibres = cases.DENSE["crossing fibres"]((32, 32, 32), 1)
    image = fibres / fibres.std() + 3 * grain(8, 1, fibres.shape) + 0.02 * grain(0, 0, fibres.shape)
    assert deviation(noise_in(image)) < 1.1 * 0.02


@pytest.mark.parametrize("sign", [1, -1])
def test_grain_that_is_far_stronger_in_the_specimen_is_texture(sign):
    texture = np.sqrt(1 + 12 * RAMP) * (0.9 * grain(0.8) + 0.43 * grain(0, 9))
    assert noise_in(sign * (90 * RAMP + 25 * TUBES + texture)).spectrum is None


def test_white_noise_alone_has_no_spectrum():
    assert fitting.from_noise(cells(grain())).spectrum is None


def test_a_spectrum_may_fall_towards_the_lowest_frequencies_as_in_ct():
    noise = grain(0.6) - ndimage.gaussian_filter(grain(0.6), 1)
    assert deviation(fitting.from_noise(cells(noise))) == pytest.approx(noise.std(), rel=0.06)


def test_one_slice_shows_no_correlation_between_slices():
    found = fitting.from_noise(cells_of([grain(0.7)[None]]))
    assert found.correlation(0) == pytest.approx(0, abs=0.01)
    assert found.correlation(1) == pytest.approx(correlation(grain(0.7), 0), abs=0.04)


@pytest.mark.parametrize("axis", [0, 2])
def test_one_slice_is_measured_as_the_plane_that_it_is(axis):
    plane = (FOAM + 0.2 * grain())[:100, :100]
    found = noise_in(np.expand_dims(plane, axis))
    assert found.variance == pytest.approx(noise_in(plane).variance, rel=0.01)
    assert deviation(found) == pytest.approx(0.2, rel=0.2)


# The level, and its line through the brightnesses


def test_even_noise_has_no_slope():
    assert noise_in(TUBES + 0.1 * grain()).slope == 0


def test_rare_bright_structure_gives_the_slope():
    rates = np.full((26, 32, 32), 100)
    rates[0] = 1000
    assert fitting.from_image(cells_of(list(counts(rates)))).rise == pytest.approx(1, rel=0.25)


def test_a_level_belongs_to_the_brightness_of_the_cells_that_gave_it():
    rate = 100 + 900 * phantoms.tubes(SHAPE, SEED + 1, 4, 2)
    level = fitting.level_of(cells(counts(rate)), Noise(), False)
    assert level.variance == pytest.approx(level.brightness, rel=0.12)


@pytest.mark.parametrize(
    "clean",
    [FOAM, phantoms.membranes(SHAPE, SEED + 1, 2), 1.0 * (grain(1, 1) > 0)],
    ids=["foam", "membranes", "binary"],
)
def test_dense_structure_without_noise_gives_a_doubt_and_no_noise(clean):
    found = fitting.from_image(cells_of([clean]))
    assert deviation(found) < 0.01 * np.ptp(clean)
    assert found.doubt == fitting.TEXTURE


@pytest.mark.parametrize(
    ("clean", "noise"),
    [
        (FOAM, 0.05),
        (FOAM, 0.12),
        (phantoms.grains(SHAPE, SEED + 1, 1.5), 0.05),
        (phantoms.tubes((32,) * 3, SEED + 1, 220, 0.8), 0.015),
    ],
    ids=["foam", "noisier foam", "grains", "tubes"],
)
def test_noise_that_few_brightnesses_show_is_not_overrated(clean, noise):
    found = noise_in(clean + noise * grain(shape=clean.shape))
    assert deviation(found) < 1.1 * noise


def test_unclear_noise_is_no_more_than_the_quietest_brightness_allows():
    clean = phantoms.tubes(SHAPE, SEED + 1, 110, 0.8)
    assert deviation(noise_in(clean + 0.05 * grain())) < 1.5 * 0.05


def test_noise_under_dense_structure_is_found_where_it_shows():
    clean = phantoms.membranes(SHAPE, SEED + 1, 2)
    assert deviation(noise_in(clean + 0.12 * grain())) == pytest.approx(0.12, rel=0.15)


def test_a_line_stays_above_zero():
    brightness = np.linspace(0, 1, 101)
    found = Noise.from_line(0.5, 1, 4, brightness, None)
    variances = found.variance * found.relative_variance(brightness)
    assert variances[30:] == pytest.approx(4 * brightness[30:] - 1)
    assert 0.01 * variances.mean() < variances.min() <= variances[30]


def test_a_line_that_is_mostly_below_zero_is_dropped():
    found = Noise.from_line(1, 1, 4, np.linspace(0, 1, 101), None)
    assert (found.variance, found.slope) == (1, 0)


def test_a_few_dark_cells_do_not_set_the_least_noise():
    brightness = np.r_[0.0, np.full(99, 100)]
    assert Noise.from_line(100, 101, 1, brightness, None).deviations[0] ** 2 == pytest.approx(101)


# The histogram


def capped(noise, values):
    return fitting.within_histogram(noise, values.ravel())


@pytest.mark.parametrize("sign", [1, -1])
def test_a_sharp_end_of_the_histogram_limits_unclear_noise(sign):
    clean = phantoms.tubes((128, 128), 1, 150, 0.6)
    found = capped(Noise(0.2**2, trust=0.5), sign * clean + 0.04 * grain(shape=clean.shape))
    assert deviation(found) == pytest.approx(0.04, rel=0.2)
    assert found.doubt == fitting.TEXTURE


def test_a_recipe_takes_the_noise_that_the_histogram_allows():
    image = phantoms.tubes((128, 128), SEED + 1, 150, 0.6) + 0.015 * grain(shape=(128, 128))
    assert settled(image).noise_range == pytest.approx((0.015, 0.015), rel=0.2)


def test_the_histogram_spares_clear_noise_that_is_not_gaussian():
    noise = np.random.default_rng(SEED).exponential(size=SHAPE)
    assert deviation(capped(noise_in(noise), noise)) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(
    "values",
    [np.maximum(grain(), -1), np.rint(0.96 * grain() + 0.4), grain()[0]],
    ids=["clipped", "few grey values", "few voxels"],
)
def test_the_histogram_spares_noise_that_is_there(values):
    assert capped(Noise(1, trust=0), values).variance == 1


def test_the_dark_end_of_the_histogram_is_held_against_the_noise_in_the_dark():
    rate = np.where(RIGHT, 900, 100)
    noise = Noise(500, least=0.2, reference=100, slope=0.01, trust=0.5)
    assert capped(noise, counts(rate)).variance == 500


def test_the_histogram_of_a_small_image_seldom_limits_noise_by_chance():
    found = [capped(Noise(1, trust=0), values) for values in grain(shape=(600, 4000))]
    assert np.mean([each.variance == 1 for each in found]) > 0.75


# A background, a repeat or a number


def test_a_background_gives_the_level_and_the_image_the_slope():
    rate = 50 + 900 * np.maximum(RAMP - 0.3, 0)
    image = 2 * counts(rate)
    found = fitting.from_background(cells_of([image[:, :45]]), cells(image))
    assert found.deviations[0] == pytest.approx(2 * np.sqrt(50), rel=0.05)
    assert found.rise == pytest.approx(2, rel=0.12)
    assert found.variance == pytest.approx(4 * rate.mean(), rel=0.12)


def test_a_background_serves_an_image_that_has_no_cells():
    found = fitting.from_background(cells(grain()), cells(np.ones(SHAPE)))
    assert deviation(found) == pytest.approx(1, rel=0.05)


def test_noise_alone_may_be_both_correlated_and_photon_noise():
    noise = np.sqrt(1 + 30 * RAMP) * grain(1)
    found = fitting.from_noise(cells_of([noise], brightness=[RAMP]))
    assert found.variance == pytest.approx(noise.var(), rel=0.12)
    assert found.correlation(-1) == pytest.approx(correlation(noise), abs=0.03)


def test_noise_alone_is_believed_even_where_its_spectrum_keeps_falling():
    noise = np.where(RAMP > 0.3, grain(0.8), 0.3 * grain(0, 1))
    found = fitting.from_noise(cells_of([noise], brightness=[RAMP]))
    assert deviation(found) == pytest.approx(noise.std(), rel=0.1)
    assert found.doubt == ""


def test_outliers_count_in_noise_alone():
    noise = grain() + 10 * (grain(0, 1) > 2.33) * np.sign(grain(0, 2))
    assert deviation(fitting.from_noise(cells(noise))) == pytest.approx(noise.std(), rel=0.12)


def test_louder_noise_in_some_cells_is_not_structure():
    assert not fitting.holds_structure(cells(np.where(RIGHT, 4, 1) * grain()), Noise())
    assert fitting.holds_structure(cells(10 * TUBES + grain()), Noise())


@pytest.mark.parametrize("axis", range(3))
def test_a_background_may_be_one_slice_across_any_axis(axis):
    image = grain(shape=(40, 40, 40))
    found = settled(image, background=np.indices(image.shape)[axis] == 5)
    assert found.noise_range == pytest.approx((1, 1), rel=0.12)


def test_a_repeat_keeps_its_gain_where_only_fine_structure_is_in_common():
    fine = grain(0, 1)
    found = settled(fine + grain(), repeat=fine + 0.1 * grain(0, 2))
    assert found.noise_range == pytest.approx((1, 1), rel=0.05)


def test_a_repeat_may_have_holes():
    again = np.where(grain(5, 2) > 1, np.inf, 3 * (FOAM + 0.05 * grain(0, 1)))
    found = settled(FOAM + 0.05 * grain(), repeat=again)
    assert found.noise_range == pytest.approx((0.05, 0.05), rel=0.07)


def test_a_repeat_that_is_too_small_gives_no_noise():
    assert settled(grain()[:8, :8], repeat=grain(0, 1)[:8, :8]).noise_range == (0, 0)


def test_a_huge_given_deviation_does_not_overflow():
    assert 1e6 < settled(grain(), noise=1e200).noise_range[0] < np.inf


def test_rounding_is_not_noise_but_a_little_more_is():
    clean = RAMP + 0.37 * RAMP.T
    assert settled(clean + 1e-7 * grain()).noise_range == (0, 0)
    assert settled(clean + 1e-4 * grain()).noise_range == pytest.approx((1e-4, 1e-4), rel=0.05)


def test_a_hot_pixel_does_not_make_the_noise_look_like_rounding():
    image = grain()
    image[80, 80] = 1e8
    assert settled(image).noise_range == pytest.approx((1, 1), rel=0.05)


# Noise that varies with the place

STEP = np.where(RIGHT, 4, 1)


def by_place(image, noise):
    return with_places(noise, [image], (image.min(), image.max()))


@pytest.mark.parametrize(
    "noise",
    [Noise(), Noise(1, doubt=fitting.TEXTURE), Noise(1, spectrum=np.ones((16, 16)))],
    ids=["none", "doubted", "with a spectrum"],
)
def test_only_white_noise_that_is_clear_may_vary_with_the_place(noise):
    assert by_place(STEP * grain(), noise) is noise


def test_a_few_cells_cannot_show_that_noise_varies_with_the_place():
    noise = Noise(1)
    assert by_place((STEP * grain())[:10, :120], noise) is noise


def test_photon_noise_does_not_vary_with_the_place():
    rate = 20 + 900 * RIGHT
    assert by_place(counts(rate), noise := Noise(rate.mean())) is noise


def test_clipped_places_are_not_quiet_places():
    for seed in range(4):
        clean = np.where(RIGHT, 3 * phantoms.texture(SHAPE, (3, -1), seed, 2) - 3, 1.5)
        assert by_place(np.maximum(clean + grain(), 0), Noise(1)).most == 1


def test_flat_stripes_do_not_lower_the_noise_beside_them():
    image = np.where(np.sin(25 * RAMP.T) > 0, 0, STEP * grain())
    assert by_place(image, Noise(1)).deviations[1] == pytest.approx(4, rel=0.15)


def test_fine_texture_in_some_places_is_not_more_noise():
    assert by_place(RIGHT * (FOAM - FOAM.mean()) + 0.02 * grain(), Noise(0.02**2)).most == 1


def test_photon_noise_may_vary_with_the_place_too():
    rate = 1000 + 900 * np.sin(35 * RAMP.T)
    found = by_place(rate + STEP * np.sqrt(rate) * grain(), Noise(1))
    assert found.variance == pytest.approx(np.mean(STEP**2 * rate), rel=0.15)
    assert found.rise == pytest.approx(1, rel=0.17)


def test_texture_in_the_quiet_places_does_not_raise_the_least_noise():
    image = ~RIGHT * (FOAM - FOAM.mean()) + np.where(RIGHT, 0.4, 0.05) * grain()
    low, high = by_place(image, Noise(1)).deviations
    assert low < 1.3 * 0.05
    assert high == pytest.approx(0.4, rel=0.15)


def test_the_rim_of_a_noisy_place_counts_as_noisy():
    gains = gains_for(STEP[None] * 1.0)[0]
    assert np.all(gains[:, 77:] == 1 / 4)
    assert np.all(gains[:, :60] == 1)
