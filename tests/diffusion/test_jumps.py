"""Similar images get similar settings."""

import numpy as np
import pytest
import tifffile

import napari_coherence as nc
from benchmarks import phantoms
from benchmarks.jumps import PLANE, SEED, jumps, noisy, steps

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def tubes(radius=1.5):
    return phantoms.tubes(PLANE, SEED, 8, radius)


def textures():
    fields = (phantoms.blobs(PLANE, SEED + 1, width) for width in steps(1, 1.8))
    return [noisy(field / field.std(), 0.3) for field in fields]


@pytest.mark.parametrize(
    "images",
    [
        textures,
        lambda: [noisy(tubes(), 0.2, grain) for grain in np.arange(0.42, 0.75, 0.04)],
        lambda: [noisy(contrast * tubes(), 0.1, 0.7) for contrast in steps(0.2, 0.5)],
    ],
    ids=["thickness", "correlation", "contrast"],
)
def test_fibers_changes_little_from_step_to_step(images):
    found = jumps("fibers", images())
    assert found["threshold"] < 1.4
    assert found["rho"] < 1.19


def test_two_sections_of_one_stack_lose_their_grain_alike(public_data):
    names = (public_data / "truth" / f"em_section_{k}.tif" for k in ("00", "07"))
    first, second = (nc.settle(tifffile.imread(name), "fibers").threshold for name in names)
    assert first == pytest.approx(second, rel=0.1)
    assert min(first, second) > 11  # below that, the membranes fall into hundreds of pieces


@pytest.mark.parametrize(
    "clean",
    [phantoms.foam((128, 128), 3), phantoms.foam((32, 32, 32), 3, 5, 0.5)],
    ids=["with a ceiling", "skewed"],
)
def test_a_dense_foam_is_not_taken_for_correlated_noise(clean):
    assert np.std(nc.diffuse(clean, "fibers") - clean) < 0.25 * clean.std()


@pytest.mark.parametrize("grain", [0.43, 0.45, 0.47])
def test_slightly_blurred_noise_is_removed(grain):
    assert nc.diffuse(noisy(np.zeros((36, 36, 36)), 1, grain), "sheets").std() < 0.12


def test_denoise_passes_between_the_places_of_its_grid():
    foam = phantoms.foam(PLANE, SEED)
    found = jumps("denoise", [noisy(foam, deviation) for deviation in np.arange(0.15, 0.2, 0.005)])
    assert found["sigma"] < 1.3  # a step of the grid is 1.4


def test_denoise_fades_in_from_exactly_nothing():
    clean = phantoms.blobs((96, 96), SEED + 1, 0.5)
    clean /= clean.std()
    changes = []
    for deviation in steps(0.05, 0.4):
        image = noisy(clean, deviation)
        recipe = nc.settle(image, "denoise", noise=deviation)
        assert changes or recipe.time == 0
        changes.append(np.std(nc.diffuse(image, recipe) - image) / deviation)
    assert np.diff(changes).max() < changes[-1] / 4
