"""The evidence that grain is noise, how gradually it counts, and the choice to remove it anyway."""

import warnings

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_coherence as nc
from benchmarks import cases, phantoms
from benchmarks.grain import membrane_scores
from napari_coherence.estimate.noise import fitting
from napari_coherence.estimate.noise.cells import cells_of
from napari_coherence.estimate.noise.model import Noise

SHAPE = 200, 200
RAMP = np.linspace(0, 1, SHAPE[1]) * np.ones(SHAPE)
TUBES = phantoms.tubes(SHAPE, 3, 6, 2.5)


def grain(blur=0, seed=0, shape=SHAPE):
    field = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), blur, mode="wrap"
    )
    return field / field.std()


def noise_in(image):
    found = fitting.from_image(cells_of([image], (image.min(), image.max())))
    return fitting.within_histogram(found, image.ravel())


def deviation_in(image):
    return np.sqrt(noise_in(image).variance)


def gain(noisy, clean, **settings):
    with warnings.catch_warnings(action="ignore"):
        result = nc.diffuse(noisy, "denoise", **settings)
    return phantoms.psnr(result, clean) - phantoms.psnr(noisy, clean)


@pytest.mark.parametrize(("factor", "order"), [(2, 0), (3, 3)], ids=["nearest", "cubic"])
def test_a_quiet_region_shows_the_noise_of_an_enlarged_image(factor, order):
    clean = phantoms.tubes((128, 128), 3, 4, 2.5)
    pair = clean + 0.2 * grain(shape=clean.shape), clean
    noisy, clean = (ndimage.zoom(x, factor, None, order, "reflect", grid_mode=True) for x in pair)
    assert gain(noisy, clean) > 8


def test_whole_grey_values_are_no_white_floor():
    noise = 2 * grain(1.5)
    assert deviation_in(np.rint(60 * TUBES + noise)) == pytest.approx(2, rel=0.25)


def test_the_noise_of_a_quiet_region_may_lie_above_a_gaussian_spectrum():
    noise = 0.7 * grain(0.6) + 0.7 * grain(1.5, 1)
    assert deviation_in(15 * TUBES + noise) == pytest.approx(noise.std(), rel=0.15)


def test_a_shaded_quiet_region_does_not_raise_the_noise_without_bound():
    assert deviation_in(300 * TUBES + 60 * grain(15, 1) + grain(0.7)) < 1.6


@pytest.mark.parametrize("blur", [0.5, 0.8])
@pytest.mark.parametrize("name", ["tubes", "fine foam", "grains"])
def test_blurred_dense_structure_is_not_noise(name, blur):
    clean = ndimage.gaussian_filter(cases.DENSE[name](SHAPE, 4), blur)
    assert deviation_in(clean) < 0.1 * clean.std()


def test_edges_on_a_shaded_image_are_too_peaked_for_noise():
    clean = ndimage.gaussian_filter(phantoms.foam(SHAPE, 4, 5, 0.5), 0.6) + RAMP
    with pytest.warns(UserWarning, match="fine texture"):
        assert np.allclose(nc.diffuse(clean, "denoise"), clean, atol=1e-5)


def test_the_tails_of_noiseless_tubes_are_no_quiet_region():
    assert deviation_in(phantoms.tubes(SHAPE, 21, 25, 1) + 2 * RAMP) < 0.005


@pytest.mark.parametrize(
    "images",
    [
        lambda: (grain(0.7) + k * grain(8, 1) for k in np.linspace(0, 0.7, 22)),
        lambda: (grain(k) + 3 * grain(8, 1) for k in np.linspace(0.9, 1.35, 19)),
        lambda: (
            grain(0.7) + k * grain(0, 2) + 3 * grain(8, 1) for k in np.geomspace(0.1, 0.5, 19)
        ),
    ],
    ids=["contrast", "blur", "white floor"],
)
def test_grain_passes_gradually_between_noise_and_texture(images):
    found = [deviation_in(image) for image in images()]
    assert np.ptp(found) > 0.6
    assert np.abs(np.diff(found)).max() < 0.3


@pytest.mark.parametrize("section", ["00", "07"])
def test_the_quarters_of_an_em_section_have_like_noise(public_data, section):
    image = tifffile.imread(phantoms.PUBLIC_DATA / "truth" / f"em_section_{section}.tif") * 1.0
    quarters = [part for half in np.split(image, 2) for part in np.split(half, 2, axis=1)]
    assert noise_in(image).correlation(0) > 0.4
    assert [*map(deviation_in, quarters)] == pytest.approx([deviation_in(image)] * 4, rel=0.2)


def test_few_photons_may_leave_the_dark_end_of_the_histogram_sharp():
    rate = 0.3 + 20 * (RAMP > 0.8)
    image = np.random.default_rng(0).poisson(rate) + 0.02 * grain()
    noise = Noise(rate.mean(), 0.3 / rate.mean(), reference=0.3, slope=1 / 0.3, trust=0.5)
    assert fitting.within_histogram(noise, image.ravel()).variance == noise.variance


def test_a_model_passes_to_another_in_its_variance_at_each_brightness_and_frequency():
    white = Noise(1)
    other = fitting.from_noise(cells_of([np.sqrt(1 + 9 * RAMP) * grain(0.7)], brightness=[RAMP]))
    mixed = white.towards(other, 0.25)
    ends = [x.variance * x.relative_variance(RAMP[0]) for x in (white, other, mixed)]
    assert ends[2] == pytest.approx(0.75 * ends[0] + 0.25 * ends[1])
    covariances = [x.variance * x.correlation(0) for x in (other, mixed)]
    assert covariances[1] == pytest.approx(0.25 * covariances[0])


@pytest.mark.parametrize("frames", [1, 16])
def test_a_spectrum_may_have_a_white_axis_of_time(frames):
    volume = fitting.from_noise(cells_of([grain(0.7, 0, (24, 24, 24))]))
    series = Noise(1, spectrum=np.broadcast_to(volume.spectrum, (frames, 16, 16, 16)))
    drawn = series.draw((8, 16, 16, 16), np.random.default_rng(0))
    for axis in range(4):
        expected = volume.correlation(axis - 1) if axis else 0
        along = np.moveaxis(drawn, axis, 0)
        assert series.correlation(axis) == pytest.approx(expected)
        assert np.mean(along[1:] * along[:-1]) == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("axis", [0, 2])
def test_noise_alone_may_be_the_same_along_an_axis(axis):
    noise = np.stack([grain(shape=(40, 40))] * 40, axis)
    assert np.sqrt(fitting.from_noise(cells_of([noise])).variance) == pytest.approx(1, rel=0.1)


# The finest grain


@pytest.mark.parametrize(
    "image", [grain(1), phantoms.foam(SHAPE, 4, 5, 0.5)], ids=["field", "foam"]
)
def test_the_finest_grain_is_removed_on_request_and_coarser_structure_stays(image):
    with pytest.warns(UserWarning, match='set the noise to "grain"'):
        assert np.allclose(nc.diffuse(image, "denoise"), image, atol=1e-5)
    with warnings.catch_warnings(action="ignore"):
        removed = image - nc.diffuse(image, "denoise", noise="grain")
    assert 0.1 < removed.std() / image.std() < 0.35
    coarse = [ndimage.gaussian_filter(x, 2).std() for x in (removed, image)]
    assert coarse[0] < 0.15 * coarse[1]


def test_edges_do_not_raise_the_finest_grain():
    clean = 300 * ndimage.gaussian_filter(1.0 * (grain(9, 1) > 0), 1)
    uneven = grain(1.3) * np.exp(grain(6, 3))
    assert np.sqrt(fitting.from_grain(cells_of([clean + uneven])).variance) < 1.2


def test_noise_too_faint_to_see_is_not_the_finest_grain():
    cells = cells_of([300 * RAMP + 3 * grain(2, 1) + 0.3 * grain()])
    assert fitting.from_image(cells).doubt == ""
    assert np.sqrt(fitting.from_grain(cells).variance) > 2


@pytest.mark.parametrize(
    "image",
    [2 * grain(1.6, 1) + 15 * TUBES + grain(), TUBES + 0.003 * grain(0.7)],
    ids=["white under texture", "faint and correlated"],
)
def test_the_finest_grain_is_the_noise_where_that_is_plain(image):
    cells = cells_of([image])
    assert fitting.from_grain(cells).variance == fitting.from_image(cells).variance


@pytest.mark.usefixtures("public_data")
@pytest.mark.parametrize("section", ["00", "07"])
def test_the_membranes_of_em_sections_come_out_whole(section):
    *_, denoised, closed = membrane_scores(section)
    assert denoised > 0.72
    assert closed > 0.82
