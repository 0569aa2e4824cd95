"""Directions around an axis, against fibres whose helix angles are known."""

from functools import cache

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import napari_coherence as nc
from benchmarks import wound
from napari_coherence.core import Progress
from napari_coherence.estimate.doubts import Doubt
from napari_coherence.execution import TimeSeries
from napari_coherence.framing.given import Framing

pytestmark = pytest.mark.filterwarnings("ignore:part of the image is empty")

SPACINGS = [(1, 1, 1), (2, 1, 1)]
THICKNESS = 24


def through_the_wall(distances):
    return -60 - 120 * distances / THICKNESS


@cache
def heart(radii, spacing=(1, 1, 1)):
    return wound.wall(through_the_wall, radii, THICKNESS, 128, spacing=spacing)


@cache
def tube(angle, spacing=(1, 1, 1), **more):
    return wound.wall(angle, (30, 30), 14, 72, spacing=spacing, **more)


@pytest.mark.parametrize("spacing", SPACINGS)
@pytest.mark.parametrize("angle", [-80, -45, -10, 10, 30, 60, 80])
def test_helices_of_both_hands_around_an_oblique_axis(angle, spacing):
    image, _, _, around = tube(angle, spacing)
    row = nc.measure(image, spacing=spacing, around=around).iloc[0]
    assert row.helix_angle == pytest.approx(angle, abs=2)
    assert row.transverse_angle == pytest.approx(0, abs=2)
    assert row.radius == pytest.approx(23, abs=1.5)


def test_far_from_the_axis_the_tensor_is_that_of_the_image_in_other_names():
    row = nc.measure(tube(30).image, around=[(0, 36, -1e5), (1, 36, -1e5)]).iloc[0]
    names = {"axial": "zz", "axial_hoop": "zy", "axial_radial": "zx", "hoop": "yy"}
    for local, plain in (names | {"hoop_radial": "yx", "radial": "xx"}).items():
        assert row[f"tensor_{local}"] == pytest.approx(row[f"tensor_{plain}"], abs=1e-3)


def test_a_right_handed_screw_is_positive():
    """x = r cos t, y = r sin t, z = p t, as in any textbook."""
    z, y, x = np.indices((48, 64, 64))
    turn, radius = np.arctan2(y - 32, x - 32), np.hypot(y - 32, x - 32)
    thread = np.exp(-((radius - 20) ** 2) / 8) * np.cos(3 * (z / 10 - turn)) ** 16
    for around in [(0, 32, 32), (9, 32, 32)], [(9, 32, 32), (0, 32, 32)]:
        angle = nc.measure(thread, around=around).helix_angle[0]
        assert angle == pytest.approx(np.degrees(np.arctan(10 / 20)), abs=1)


def test_the_transverse_angle_is_positive_outwards_along_the_hoop():
    image, _, _, around = tube(20, transverse=15)
    angles = ["helix_angle", "transverse_angle"]
    assert nc.measure(image, around=around)[angles].iloc[0].tolist() == pytest.approx(
        [20, 15], abs=2
    )
    assert nc.measure(image, around=around[::-1]).transverse_angle[0] == pytest.approx(-15, abs=2)


@pytest.mark.parametrize("pitch", [-60, 0, 25])
def test_spirals_around_a_centre_in_2d(pitch):
    y, x = np.indices((160, 200)) - np.reshape([70.3, 90.6], (2, 1, 1))
    radius, turn = np.hypot(y, x), np.arctan2(y, x)
    arms = round(30 * np.sin(np.radians(pitch)))
    image = np.sin(30 * np.cos(np.radians(pitch)) * np.log(radius) - arms * turn)
    table = nc.measure(image, around=(70.3, 90.6), mask=radius > 30)
    assert table.transverse_angle[0] == pytest.approx(pitch, abs=1)
    assert not {"helix_angle", "tensor_axial"} & set(table)
    as_slice = nc.measure(image[None], around=(0, 70.3, 90.6), mask=radius > 30)
    assert as_slice.transverse_angle[0] == pytest.approx(table.transverse_angle[0])


@pytest.mark.parametrize("spacing", SPACINGS)
def test_the_profile_of_a_round_wall(spacing):
    image, _, _, around = heart((52, 52), spacing)
    table = nc.measure(image, spacing=spacing, around=around, shells=4).query("7 <= shell < 13")
    assert table.shell_from.tolist() == [28, 32, 36, 40, 44, 48]
    assert np.abs(table.helix_angle - through_the_wall(table.radius - 52)).max() < 3


@pytest.mark.parametrize("spacing", SPACINGS)
def test_the_profile_of_an_elliptical_wall_needs_its_surface(spacing):
    image, _, mask, around = heart((56, 42), spacing)
    table = nc.measure(image, spacing=spacing, around=around, surface=mask, mask=mask, shells=4)
    table = table.query("shell >= -6")
    assert table.shell_to.tolist() == [-20, -16, -12, -8, -4, 0]
    assert np.abs(table.helix_angle - through_the_wall(table.distance)).max() < 3
    as_round = nc.measure(image, spacing=spacing, around=around, mask=mask)
    assert table.tensor_radial.mean() < as_round.tensor_radial[0] / 2


def test_a_wall_whose_outer_side_leaves_the_image_has_no_angles_there():
    image, _, mask, around = tube(30)
    distances, normals = wound.Tube(72, (30, 30), wound.OBLIQUE).place(
        points := wound.centres(mask.shape, (1, 1, 1))[mask]
    )
    feet = points - distances[:, None] * normals
    beyond = np.maximum(-feet, feet - 71).max(axis=1)
    series = TimeSeries(nc.Volume(image))
    frame = Framing(series, around, mask).at(series.first, Progress()).frame
    angles = frame.angles("surface", points[:, ::-1].T, normals[:, ::-1].T)
    assert np.isnan(angles[beyond > 6]).mean() > 0.8
    assert np.isnan(angles[beyond < 0]).mean() < 0.005
    assert np.nanquantile(angles, 0.1) > 82


def test_shells_are_in_the_unit_of_the_spacing_and_share_out_all_voxels():
    image, _, _, around = tube(30)
    whole = nc.measure(image, around=around, spacing=(0.5,) * 3)
    table = nc.measure(image, around=around, spacing=(0.5,) * 3, shells=2.5, blocks=(36, None, 72))
    assert table.voxels.sum() == image.size
    assert table.radius.between(table.shell_from, table.shell_to).all()
    assert set(table.block_z) == {0, 1}
    material = table.voxels * table.volume_fraction
    assert material.sum() == pytest.approx(whole.volume_fraction[0] * image.size)
    assert material[table.shell_from.between(7, 13)].sum() > 0.95 * material.sum()
    assert table.helix_angle[table.shell == 0].isna().all()


def test_the_thickness_is_given_for_each_shell():
    y, x = np.indices((140, 140)) - 69.5
    radius = np.hypot(y, x)
    rings = (abs(radius - 30) < 2) | (abs(radius - 50) < 4)
    table = nc.measure(1.0 * rings, around=(69.5, 69.5), shells=20, morphometry=True)
    assert table.thickness[[1, 2]].tolist() == pytest.approx([4, 8], abs=0.8)


def test_crossing_plies_are_doubted_and_told_apart_as_families():
    plies = [wound.wall(a, (r, r), 8, 80, seed=r) for a, r in ((45, 36), (-45, 24))]
    image, around = plies[0].image + plies[1].image, plies[0].around
    with pytest.warns(UserWarning, match="no one direction around the axis"):
        assert nc.measure(image, around=around).warning[0] & Doubt.CROSSED
    table = nc.measure(image, around=around, families="auto").sort_values("helix_angle")
    assert table.helix_angle.tolist() == pytest.approx([-45, 45], abs=2)
    assert table.radius.tolist() == pytest.approx([20, 32], abs=1.5)
    assert not (table.warning & int(Doubt.CROSSED)).any()


@pytest.mark.parametrize("style", wound.STYLES)
def test_a_bright_wall_is_doubted_until_it_is_masked(style):
    image, _, mask, around = wound.wall(30, (30, 30), 10, 72, style=style)
    with pytest.warns(UserWarning, match="a wall and not the fibres in it"):
        assert nc.measure(image + 3 * mask, around=around).warning[0] & Doubt.WALL
    for table in (
        nc.measure(image + 3 * mask, around=around, mask=mask),
        nc.measure(image, around=around),
    ):
        assert table.helix_angle[0] == pytest.approx(30, abs=2)
        assert not table.warning[0] & Doubt.WALL


def test_holes_in_a_mask_are_no_outer_side():
    z, y, x = np.indices((48, 96, 96))
    radius = np.hypot(y - 48, x - 48)
    mask = (wall := (radius > 10) & (radius < 36)).copy()
    for k, at in enumerate(np.linspace(14, 30, 16)):
        offsets = z - 3 * k, y - 48 - at * np.sin(2.4 * k), x - 48 - at * np.cos(2.4 * k)
        mask &= np.linalg.norm(offsets, axis=0) > 2.2
    series, depths = TimeSeries(nc.Volume(radius)), []
    for each in wall, mask:
        frame = Framing(series, [(0, 48, 48), (1, 48, 48)], each).at(series.first, Progress()).frame
        depths.append(frame.depths(np.argwhere(wall).T, True))
    assert np.abs(depths[1] - depths[0]).max() < 0.5
    # Near the outer side, also in the last slices, which lie beyond the last facets.
    assert np.abs(depths[0] - (radius[wall] - 36))[radius[wall] > 24].max() < 1


def test_radial_fibres_have_no_helix_angle():
    z, y, x = np.indices((32, 96, 96)) - 47.5
    spokes = (np.cos(8 * np.arctan2(y, x)) * np.cos(z / 4)) ** 8
    table = nc.measure(spokes, around=[(0, 47.5, 47.5), (1, 47.5, 47.5)], mask=np.hypot(y, x) > 20)
    assert abs(table.transverse_angle[0]) > 87
    assert np.isnan(table.helix_angle[0])


def test_an_image_without_voxels_has_one_empty_shell():
    table = nc.measure(np.full((20, 20), np.nan), surface=np.eye(20), shells=4)
    assert table[["shell", "voxels"]].to_numpy().tolist() == [[0, 0]]


def test_voxels_on_the_axis_have_no_angle():
    z, y, x = np.indices((24, 33, 33))
    rod = np.exp(-((y - 16) ** 2 + (x - 16) ** 2) / 18)
    table = nc.measure(rod, around=[(0, 16, 16), (5, 16, 16)], shells=0.5, mask=z >= 0)
    assert table.voxels[0] == 24
    assert table[["helix_angle", "transverse_angle"]].iloc[0].isna().all()
    assert abs(table.helix_angle.dropna()).min() > 89


def test_lazy_input_in_small_blocks_gives_the_same_table(monkeypatch):
    image, _, mask, around = heart((56, 42))
    settings = {"around": around, "shells": 6, "families": 1}
    expected = nc.measure(image, surface=mask, **settings)
    monkeypatch.setattr("napari_coherence.execution.series.MODEST_MEMORY", 2**26)
    monkeypatch.setattr("napari_coherence.framing.facets._BOX", 2**18)
    lazy = nc.measure(da.from_array(image, 50), surface=da.from_array(mask, 37), **settings)
    pd.testing.assert_frame_equal(lazy, expected, atol=0.02, rtol=1e-3)


@pytest.mark.parametrize("angle", [-50, 25])
def test_traced_fibres_have_their_own_angles(angle):
    image, spacing, mask, around = tube(angle, (2, 1, 1))
    table = nc.trace(image, spacing=spacing, around=around, surface=mask, min_length=15).table
    assert len(table) > 10
    assert table.helix_angle.median() == pytest.approx(angle, abs=2)
    assert table.surface_angle.median() < 5
    assert (table.distance - (table.radius - 30)).abs().quantile(0.9) < 0.7


def test_no_fibres_still_give_the_columns():
    noise = np.random.default_rng(0).normal(size=(40, 40))
    with pytest.warns(UserWarning, match="noise|no fib"):
        table = nc.trace(da.from_array(noise), around=(3, 3), surface=noise > 1).table
    assert table.empty
    assert {"transverse_angle", "radius", "surface_angle", "distance"} <= set(table)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"around": [(1, 2, 3), (1, 2, 3)]}, "two points of around are the same"),
        ({"around": (4, 4)}, r"two points \(z, y, x\) on the axis for a 3-D image"),
        ({"around": [(1, 2, np.nan), (1, 2, 3)]}, "two points"),
        ({"around": "z"}, "two points"),
        ({"around": [(0, 0, 1e30), (1, 0, 1e30)]}, "million voxels away"),
        ({"shells": 2}, "give around or surface"),
        ({"around": [(0, 0, 0), (1, 0, 0)], "shells": 0}, "shells must be a finite number above 0"),
        ({"around": [(0, 0, 0), (1, 0, 0)], "shells": 0.01}, "at least half a voxel"),
        ({"around": [(0, 0, 0), (1, 0, 0)], "side": "inside"}, "give surface too"),
        ({"surface": np.zeros((8, 8, 8))}, "no border within the image"),
        ({"surface": np.ones((8, 8, 8))}, "no border within the image"),
        ({"surface": np.ones((4, 8, 8))}, "surface must have the image's shape"),
        ({"surface": np.random.default_rng(0).random((8, 8, 8))}, "threshold it first"),
        ({"surface": "outline"}, "surface must be a mask, labels or 'specimen'"),
        (
            {"surface": np.indices((8, 8, 8))[0] > 3, "around": [(0, 4, 4), (1, 4, 4)]},
            "no part of the surface runs along the axis",
        ),
    ],
)
def test_bad_frames_are_refused_with_their_cause(settings, words):
    with pytest.raises(ValueError, match=words):
        nc.measure(np.ones((8, 8, 8)), **settings)
