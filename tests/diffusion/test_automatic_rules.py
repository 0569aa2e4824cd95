"""Each rule for the automatic scales, thresholds and times, on an input that needs the rule."""

import numpy as np
import pytest
from scipy import ndimage

import napari_coherence as nc
from benchmarks import cases, phantoms

SEED = 0
PLANE, VOLUME = (128, 128), (32, 32, 32)


def noisy(clean, deviation, kind="white"):
    return phantoms.with_noise(clean, deviation, kind, SEED + 50)


def noise(shape, kind="white"):
    return noisy(np.zeros(shape), 1, kind)


def tubes(shape=PLANE, radius=1.5, count=6):
    return phantoms.tubes(shape, SEED + 1, count, radius)


def weave(frequency, shape=PLANE):
    """Two crossing waves with a range of 1."""
    places = phantoms.positions(shape)[..., -2:] * frequency
    return (np.cos(places @ [1, 0.6]) + np.cos(places @ [-0.6, 1])) / 4


def error_left(clean, deviation, kind="white"):
    return np.std(nc.diffuse(noisy(clean, deviation, kind), "fibers") - clean)


# The scales


def test_rho_averages_over_the_width_of_a_thick_fibre():
    image = noisy(phantoms.tubes(PLANE, 1, 4, radius=4), 0.03)
    assert nc.settle(image, sigma="auto", rho="auto").rho > 4


def test_noise_alone_gets_a_rho_that_shows_no_direction_in_it():
    settled = nc.settle(noise(PLANE), sigma="auto", rho="auto")
    assert settled.rho > 4 * settled.sigma


@pytest.mark.parametrize(
    ("model", "sigma", "least"), [("ced", 6, 2), ("fiber", 6, 2), ("fiber", 2.4, 2.9)]
)
def test_rho_stays_well_above_a_given_sigma(model, sigma, least):
    settled = nc.settle(noisy(tubes(), 0.1), model=model, sigma=sigma, rho="auto")
    assert settled.rho >= least * sigma


def test_fibers_has_a_smaller_sigma_than_other_models_but_not_below_a_voxel():
    thick = noisy(tubes(radius=4, count=4), 0.1)
    assert nc.settle(thick, "fibers").sigma < 0.9 * nc.settle(thick, sigma="auto").sigma
    assert nc.settle(noisy(weave(0.9), 0.03), "fibers").sigma >= 1


def test_fibers_reaches_over_a_gap_and_grows_with_the_structure_within_limits():
    fine, medium, coarse = (nc.settle(noisy(weave(k), 0.03), "fibers") for k in (0.9, 0.3, 0.12))
    assert 5 <= fine.rho < medium.rho <= coarse.rho <= 8
    assert coarse.time <= 36


# The threshold


@pytest.mark.parametrize(
    ("clean", "most"),
    [(phantoms.foam(PLANE, SEED + 1, 5, 0.5), 0.4), (weave(0.5), 0.04)],
    ids=["foam", "weave"],
)
def test_dense_structure_without_noise_is_kept(clean, most):
    assert error_left(clean, 0) < most * clean.std()


@pytest.mark.parametrize(
    ("clean", "deviation", "kind", "share"),
    [
        pytest.param(weave(0.5), 0.15, "white", 2 / 3, id="white on a weave"),
        pytest.param(weave(0.12), 0.05, "correlated", 1 / 2, id="correlated on a coarse weave"),
        pytest.param(tubes(radius=4, count=4), 0.3, "white", 1 / 5, id="white on thick tubes"),
    ],
)
def test_noise_is_removed_from_structure(clean, deviation, kind, share):
    assert error_left(clean, deviation, kind) < share * deviation


def test_fine_texture_does_not_raise_the_threshold_far_above_that_of_its_white_noise():
    texture = phantoms.blobs(PLANE, SEED + 1)
    image, alone = (noisy(share * texture / np.ptp(texture), 0.15) for share in (1, 0))
    assert nc.settle(image, "fibers").threshold < 1.4 * nc.settle(alone, "fibers").threshold


@pytest.mark.parametrize(
    ("shape", "deviation"), [(PLANE, 0.02), ((40, 40, 40), 0.1)], ids=["faint", "strong"]
)
def test_correlated_noise_is_removed_from_the_background(shape, deviation):
    clean = tubes(shape)
    result = nc.diffuse(noisy(clean, deviation, "correlated"), "fibers")
    assert result[ndimage.maximum_filter(clean, 5) < 0.01].std() < deviation / 4


def test_most_of_a_noisy_foam_is_kept_in_a_volume():
    clean = phantoms.foam(VOLUME, 1)
    assert error_left(clean, 0.15) ** 2 < clean.var() / 2


def test_a_faint_spot_is_kept_among_bright_tubes_without_noise():
    distance = np.linalg.norm(phantoms.positions((41, 41, 41)), axis=-1)
    around = tubes(distance.shape, 1.2) * (1 - np.exp(-((distance / 9) ** 8)))
    spot = 0.04 * np.exp(-0.5 * (distance / 1.5) ** 2)
    assert nc.diffuse(around + spot, "fibers")[20, 20, 20] > spot.max() / 2


def test_a_low_coverage_raises_the_threshold():
    image = noisy(tubes(), 0.1)
    assert (
        nc.settle(image, "fibers", coverage=0.05).threshold > nc.settle(image, "fibers").threshold
    )


def test_a_flat_image_has_a_threshold_of_zero():
    assert nc.settle(np.ones(PLANE), "fibers").threshold == 0
    assert nc.settle(np.ones(PLANE), model="hybrid").threshold == 0


def test_noise_in_a_plane_is_removed():
    assert cases.noise_left("fibers", 2, "white", SEED) < 0.05
    assert cases.noise_left("fibers", 2, "correlated", SEED) < 0.125


@pytest.mark.parametrize(
    ("kind", "spacing", "most"),
    [("white", None, 0.05), ("correlated", None, 0.1), ("white", (4, 1, 1), 0.09)],
)
def test_noise_in_a_volume_is_removed(kind, spacing, most):
    assert nc.diffuse(noise(VOLUME, kind), "sheets", spacing=spacing).std() < most


# The time


def test_holes_take_less_time_than_gaps_but_in_a_plane_they_are_the_same():
    volume, plane = noise(VOLUME), noisy(weave(0.25), 0.03)
    assert nc.settle(volume, "sheets").time < nc.settle(volume, "fibers").time
    assert nc.settle(plane, "sheets").time == nc.settle(plane, "fibers").time


def test_only_correlated_noise_with_little_else_takes_a_longer_time():
    white, correlated = (
        nc.settle(noise(VOLUME, k), "sheets").time for k in ("white", "correlated")
    )
    assert white < correlated
    assert nc.settle(noisy(tubes(VOLUME, 1.2), 0.02, "correlated"), "sheets").time == white
    assert nc.settle(noise(PLANE, "correlated"), "sheets").time <= 36


def denoising_time(image):
    return nc.settle(image, model="hybrid", time=None).time


def test_denoising_takes_longer_for_correlated_noise_and_less_long_for_fine_structure():
    white = denoising_time(noise(PLANE))
    assert denoising_time(noise(VOLUME)) == pytest.approx(white, rel=0.05)
    assert denoising_time(noise(PLANE, "correlated")) > 1.2 * white
    assert denoising_time(noisy(phantoms.foam(PLANE, SEED + 1, 5, 0.5), 0.2)) < 0.8 * white


def test_the_denoising_time_stays_of_a_useful_size_where_the_noise_is_very_faint():
    usual = denoising_time(noise(VOLUME))
    assert usual / 10 < denoising_time(noisy(weave(0.5, VOLUME), 1e-4)) < usual


def test_thick_structure_takes_a_longer_time():
    thin, thick = (nc.settle(noisy(weave(k, VOLUME), 0.03), "sheets").time for k in (0.9, 0.4))
    assert thin < thick
