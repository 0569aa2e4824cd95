import io
from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from napari_coherence import orientation
from napari_coherence.io import Volume, read, write
from tests.cli.conftest import SPACING


def test_orient_saves_the_fibres_direction_in_the_inputs_place(command, fibers):
    command("orient in.tif out.ome.zarr")
    maps = read("out.ome.zarr")
    assert maps.channels == ("direction_z", "direction_y", "direction_x", "coherence")
    assert (maps.spacing, maps.origin) == (SPACING, (5, 6, 7))
    cosines = np.abs(np.tensordot([0, 0.5**0.5, 0.5**0.5], maps.data[:3].compute(), 1))
    assert np.degrees(np.arccos(np.median(cosines))) < 2


def test_orient_takes_its_scales_and_maps(command, fibers):
    command("orient --maps linearity planarity in.tif out.nii --sigma 0.5 --rho 2")
    expected = orientation(fibers, sigma=0.5, rho=2, spacing=SPACING)
    assert_allclose(read("out.nii").data, [expected.linearity, expected.planarity], atol=1e-4)


def test_measure_prints_a_table(command, fibers):
    (row,) = pd.read_csv(io.StringIO(command("measure in.tif").out)).itertuples()
    assert row.voxels == fibers.size
    assert (row.azimuth, row.elevation) == pytest.approx((45, 0), abs=2)


def test_measure_takes_a_lone_slice_for_a_picture(command, fibers):
    write(Volume(fibers[:1], spacing=SPACING), "slice.zarr")
    np.save("labels.npy", np.full(fibers.shape[1:], 7))
    table = command("measure slice.zarr --labels labels.npy").out
    (row,) = pd.read_csv(io.StringIO(table)).itertuples()
    assert (row.label, row.azimuth) == pytest.approx((7, 45), abs=2)


def test_measure_saves_a_row_a_label_and_figures(command, fibers):
    np.save("labels.npy", np.indices(fibers.shape)[2] // 10 * 3)
    command("measure in.tif out.csv --labels labels.npy --rose rose.png --pole pole.svg")
    table = pd.read_csv("out.csv")
    assert (list(table.label), list(table.voxels)) == ([3, 6], [fibers.size // 3] * 2)
    with Image.open("rose.png") as rose:
        assert np.ptp(np.asarray(rose)) > 0
    assert "<svg" in Path("pole.svg").read_text()


def test_measure_joins_files_and_time_points_and_keeps_names_as_text(command, fibers):
    write(Volume(np.stack([fibers, fibers[..., ::-1]]), "tzyx", SPACING), "=film.tif")
    command("measure =film.tif absent.tif in.tif out.csv", status=1)
    table = pd.read_csv("out.csv")
    assert list(table.file) == ["'=film.tif", "'=film.tif", "in.tif"]
    assert list(table.t[:2]) == [0, 1]
    assert_allclose(table.azimuth, [45, -45, 45], atol=2)


def test_measure_saves_blocks_as_vtk_and_as_a_profile(command, fibers):
    command("measure in.tif grid.vtk --blocks 4 all all --profile depth.svg")
    mesh = meshio.read("grid.vtk")
    assert len(mesh.cells_dict["hexahedron"]) == 3
    assert mesh.points.min(axis=0).tolist() == [6.5, 5.5, 4]
    assert_allclose(mesh.cell_data["azimuth"][0], 45, atol=2)
    assert "depth along z" in Path("depth.svg").read_text()


def test_measure_takes_material_and_families(command, fibers):
    np.save("material.npy", fibers > 60)
    table = command("measure in.tif --material material.npy --families 1 --rho 3").out
    (row,) = pd.read_csv(io.StringIO(table)).itertuples()
    assert (row.family, row.rho, row.volume_fraction) == pytest.approx((1, 3, np.mean(fibers > 60)))


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("--blocks 0", 2, "above 0"),
        ("--families many", 2, "from 1 to 8"),
        ("--material brite", 2, "bright"),
        ("grid.vtk", 1, "needs --blocks"),
        ("--profile depth.png", 1, "needs --blocks"),
        ("in.tif grid.vtk --blocks 8", 1, "a single input"),
    ],
)
def test_measure_refuses(command, fibers, words, status, message):
    assert message in command(f"measure in.tif {words}", status=status).err


def test_trace_prints_and_saves_fibres_in_the_world(command):
    z, y, _ = np.indices((24, 24, 40))
    write(Volume(1.0 * (np.hypot(z - 10, y - 12) < 2.5), spacing=2, origin=(5, 6, 7)), "rod.nrrd")
    (row,) = pd.read_csv(io.StringIO(command("trace rod.nrrd").out)).itertuples()
    assert (row.length, row.diameter, row.direction_x) == pytest.approx((80, 10, 1), rel=0.08)
    assert "1 fibre" in command("trace rod.nrrd rod.vtk --histograms rod.svg").out
    # meshio reads no poly-lines, so these are the file's own points.
    points = np.frombuffer(Path("rod.vtk").read_bytes().split(b" double\n", 1)[1], ">f8", 9)
    assert_allclose(points.reshape(3, 3)[:, 1:], [[30, 25]] * 3, atol=0.3)
    assert "Diameter" in Path("rod.svg").read_text()
    assert "exists" in command("trace rod.nrrd rod.vtk", status=1).err
    assert "need a background" in command("trace rod.nrrd --material all", status=1).err
