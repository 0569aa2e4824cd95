"""Padding, air and the defects of a detector change no number."""

import numpy as np
import pytest
from scipy import ndimage

import napari_coherence as nc
from benchmarks.scans import ball, composite, dice, imaged, radii, sponge, with_rings
from napari_coherence.estimate import overview
from napari_coherence.estimate.doubts import Doubt
from napari_coherence.measuring.columns import matrices

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PLANE, VOLUME = (256, 256), (40, 96, 96)
SOLIDS = {shape: composite(shape, 0.12, 2.2) for shape in (PLANE, VOLUME)}
RNG = np.random.default_rng


def assert_alike(found, expected, tolerance=0.02):
    np.testing.assert_allclose(matrices(found), matrices(expected), atol=tolerance)
    assert found.volume_fraction[0] == pytest.approx(expected.volume_fraction[0], abs=0.01)
    assert found.polarity[0] == expected.polarity[0]


@pytest.mark.parametrize("shape", SOLIDS)
@pytest.mark.parametrize("background", [-4, 0, 1, 30])
def test_the_zeros_outside_a_circle_are_not_measured(shape, background):
    image, circle = background + imaged(SOLIDS[shape]), radii(shape) < 1
    found = nc.measure(image * circle)
    assert (found.voxels[0], found.warning[0]) == (circle.sum(), 0)
    assert_alike(found, nc.measure(image, mask=circle), 1e-3)


@pytest.mark.parametrize("cells", [2**20, 2**13])
@pytest.mark.parametrize("widths", [((2, 0), (0, 0), (0, 0)), ((0, 0), (9, 3), (0, 40))])
def test_blank_slices_and_frames_are_not_measured_however_coarse_the_overview(
    widths, cells, monkeypatch
):
    monkeypatch.setattr(overview, "_CELLS", cells)
    image = np.rint(1000 + 500 * imaged(SOLIDS[VOLUME])).astype("u2")
    found = nc.measure(np.pad(image, widths, constant_values=65535))
    assert found.voxels[0] == image.size
    assert_alike(found, nc.measure(image))


@pytest.mark.parametrize(
    "name", ["thresholded", "photons", "clean", "binary ball", "counted ball", "few photons"]
)
def test_an_empty_background_is_no_padding(name):
    solid, round_one = SOLIDS[VOLUME], ball(VOLUME, (20, 48, 48), 19)
    image = {
        "thresholded": imaged(solid) * solid,
        "photons": RNG(0).poisson(50 * imaged(solid, 0)),
        "clean": imaged(solid, 0),
        "binary ball": round_one > 0.5,
        "counted ball": RNG(0).poisson(50 * imaged(round_one, 0, 1.5)),
        "few photons": RNG(0).poisson(0.3 + solid),
    }[name]
    assert nc.measure(image).voxels[0] == image.size


@pytest.mark.parametrize("shape", SOLIDS)
@pytest.mark.parametrize("extra", [100, 1000, -300])
def test_hot_and_dead_pixels(shape, extra):
    counts = RNG(0).poisson(5 + 20 * imaged(SOLIDS[shape], 0))
    image = counts + extra * (RNG(1).random(shape[-2:]) < 0.002)
    assert_alike(nc.measure(image), nc.measure(counts), 0.01)


@pytest.mark.parametrize("lines", [(96,), (96, 1), (40, 96, 1), (40, 1, 96)])
@pytest.mark.parametrize("level", [0.08, 0.17, 0.4])
def test_offsets_of_rows_and_columns(lines, level):
    image = imaged(composite(VOLUME, 0.06, 2, scatter=2), 0.17)
    assert_alike(nc.measure(image + RNG(0).normal(0, level, lines)), nc.measure(image))


@pytest.mark.parametrize("period", [4, 6, 12])
def test_bars_along_an_axis_are_no_offsets(period):
    bars = np.broadcast_to(np.arange(128) % period < period // 2, (128, 128))
    assert dice(nc.segment(imaged(bars, 0.15, 0), material="bright"), bars) > 0.9


@pytest.mark.parametrize("shape", SOLIDS)
@pytest.mark.parametrize("deviation", [0.1, 0.3])
def test_rings_are_recognised(shape, deviation):
    image = with_rings(imaged(SOLIDS[shape]), deviation)
    with pytest.warns(UserWarning, match="rings"):
        assert nc.measure(image).warning[0] & Doubt.RINGS


@pytest.mark.parametrize("name", ["outline", "lattice", "photons"])
def test_other_patterns_are_no_rings(name):
    y, x = np.indices(PLANE) - 127.5
    image = {
        "outline": imaged((radii(PLANE) < 0.9) + 1.0 * (radii(PLANE) < 0.7)),
        "lattice": imaged(np.cos(y / 2) * np.cos(x / 2)),
        "photons": RNG(0).poisson(1 + 20 * SOLIDS[PLANE]),
    }[name]
    assert not nc.measure(image).warning[0] & Doubt.RINGS


@pytest.mark.parametrize(("matrix", "sign"), [(0.7, 1), (3, 1), (30, 1), (2, -1)])
@pytest.mark.parametrize("shape", SOLIDS)
def test_air_is_warned_of_and_the_remedy_works(shape, matrix, sign):
    specimen = radii(shape) < 0.75
    image = imaged((matrix + sign * SOLIDS[shape]) * specimen)
    with pytest.warns(UserWarning, match="mask='specimen'"):
        assert nc.measure(image).warning[0] & Doubt.AIR
    found = nc.measure(image, mask="specimen")
    assert found.warning[0] == 0
    assert found.voxels[0] == pytest.approx(0.95 * specimen.sum(), rel=0.05)
    assert_alike(found, nc.measure(imaged(sign * SOLIDS[shape]), mask=radii(shape) < 0.72), 0.03)


def test_a_porous_specimen_has_air_in_it_too():
    shape = 48, 160, 160
    bone, specimen = sponge(shape, 0.3, 2), radii(shape) < 0.8
    image = imaged(bone & specimen)
    assert nc.measure(image).warning[0] & Doubt.AIR
    assert nc.measure(image, mask="specimen").volume_fraction[0] == pytest.approx(0.3, abs=0.03)


def test_a_specimen_keeps_its_hollow_and_its_bay_but_not_the_dust_or_the_padding():
    y, x = np.indices(PLANE) - 128
    specimen = (np.hypot(y, x) < 100) & (np.hypot(y, x - 110) > 60)
    dust = np.hypot(y + 20, x - 105) < 3
    image = (1 + imaged(specimen & (np.hypot(y, x + 30) > 35) | dust)) * (radii(PLANE) < 1)
    found = nc.segment(image, material=-9, mask="specimen")
    assert dice(found, specimen) > 0.97
    assert not found[ndimage.binary_dilation(dust)].any()


def test_the_filter_and_the_maps_take_the_specimen_too():
    specimen = radii(PLANE) < 0.7
    image = imaged((2 + SOLIDS[PLANE]) * specimen)
    changed = nc.diffuse(image, mask="specimen") != image
    assert dice(changed, specimen) > 0.97
    assert not nc.orientation(image, mask="specimen").energy[~specimen].any()


def test_no_specimen_says_so():
    with pytest.raises(ValueError, match="found nothing that differs from the air"):
        nc.measure(np.ones(PLANE), mask="specimen")
