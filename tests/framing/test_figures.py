"""The plane of the rose plot and the pole figure, and the profile of shells."""

import ast

import numpy as np
import pytest

import napari_coherence as nc
from benchmarks import phantoms, wound
from napari_coherence import report
from tests.images import angles


def plate(*directions):
    """Slabs of fibres, one for each direction."""
    return nc.measure(np.concatenate([phantoms.texture((32,) * 3, d) for d in directions], axis=1))


def peaks(figure):
    """The angles of the rose's highest bar on each side of 0."""
    heights = np.array([bar.get_height() for bar in figure.axes[0].patches])
    return 5 * heights[54:].argmax() - 90, 5 * heights[:18].argmax()


def test_a_plate_in_z_and_x_is_seen_in_its_plane():
    table = plate((1, 0, 1), (-np.sqrt(3), 0, 1))
    rose, pole = report.rose_plot(table), report.pole_figure(table)
    assert rose.axes[0].get_title() == "Angle in the z–x plane"
    assert peaks(rose) == (-60, 45)
    assert [label.get_text() for label in rose.axes[0].get_xticklabels()][:3] == ["x", "45°", "z"]
    assert pole.axes[0].get_title() == "Pole figure, y at the centre"
    assert pole.axes[0].texts[0].get_position()[1] == pytest.approx(1, abs=0.03)
    assert peaks(report.rose_plot(table, "yx")) == (-5, 0)
    shares = report.histogram_table(table, "zx").groupby("quantity").share.sum()
    assert shares.to_dict() == pytest.approx(
        {"Angle in the z–x plane (°)": 1, "Elevation, unsigned (°)": 1}
    )


def test_an_oblique_plate_gets_a_fitted_plane():
    down, right = np.array([0.6, 0.8, 0]), np.array([0, 0, 1])
    table = plate(down + right, right - np.sqrt(3) * down)
    for plane in "auto", (-4, 3, 0):
        rose = report.rose_plot(table, plane)
        normal = ast.literal_eval(rose.axes[0].get_title().removeprefix("Angle around "))
        assert angles(np.array(normal) / np.linalg.norm(normal), (0.8, -0.6, 0)) < 2.5  # half a bin
        assert peaks(rose) == (-60, 45)


@pytest.mark.parametrize(
    ("direction", "title"),
    [((0, 1, 1), "Azimuth"), ((0.1, 0, 1), "Azimuth"), ((1, 0, 0), "z–x"), ((1, 1, 0.7), "z–y")],
)
def test_parallel_fibres_get_a_plane_with_a_name(direction, title):
    assert title in report.rose_plot(plate(direction)).axes[0].get_title()


def test_planes_that_there_are_not():
    with pytest.raises(ValueError, match="plane must be auto, yx, zx, zy, or its normal"):
        report.rose_plot(plate((0, 0, 1)), (0, 0, 0))
    with pytest.raises(ValueError, match="2-D image has only the plane 'yx'"):
        report.rose_plot(nc.measure(np.sin(np.indices((40, 40))[0])), "zx")


@pytest.mark.filterwarnings("ignore:part of the image is empty")
def test_the_profile_pools_the_rows_of_each_shell():
    image, _, _, around = wound.wall(lambda d: 40 + 4 * d, (30, 30), 16, 72)
    table = nc.measure(image, around=around, shells=4)
    pooled = nc.measure(image, around=around, shells=4, blocks=36)
    for each in table, pooled:
        upper, _ = report.shell_profile(each).axes
        assert [line.get_label() for line in upper.lines] == ["helix", "transverse"]
        expected = np.c_[table.shell_from + 2, table.helix_angle][4:7]
        np.testing.assert_allclose(upper.lines[0].get_xydata()[4:7], expected, atol=1)
    with pytest.raises(ValueError, match="no shells"):
        report.shell_profile(nc.measure(image, around=around))
    with pytest.raises(ValueError, match="not of a series"):
        report.time_plot(table)
