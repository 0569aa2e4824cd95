import csv
import json
import pickle
import subprocess
import sys

import imageio.v3 as iio
import numpy as np
import pandas as pd
import pytest
from napari.layers import Image

import napari_coherence as nc
from napari_coherence import layers, report
from napari_coherence.measuring.histogram import TILTS
from napari_coherence.measuring.result import Measurement, as_measurement
from napari_coherence.report.figures import pole_density
from tests.layers.phantoms import bundle


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    names = ["=1+1", " @SUM(A1)", 'a, "b"\nc', "繊維"]
    report.save_csv(pd.DataFrame({"layer": names, "azimuth": -1.5}), tmp_path / "a b.csv")
    with (tmp_path / "a b.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert [row[0] for row in rows] == ["layer", "'=1+1", "' @SUM(A1)", *names[2:]]
    assert {row[1] for row in rows[1:]} == {"-1.5"}


def test_the_rose_points_along_the_stripes():
    angle = np.radians(30)
    figure = report.rose_plot(nc.measure(bundle((96, 96), (np.sin(angle), np.cos(angle)))))
    tallest = max(figure.axes[0].patches, key=lambda bar: bar.get_height())
    assert np.degrees(tallest.get_x() + tallest.get_width() / 2) % 180 == pytest.approx(30)


def test_the_pole_figure_peaks_at_the_fibres():
    measured = nc.measure(bundle((48, 48, 48), (-1, -1, 1)))
    tilts, azimuths = np.meshgrid(np.radians(np.arange(91)), np.radians(np.arange(360)))
    peak = pole_density(as_measurement(measured), tilts, azimuths).argmax()
    assert np.degrees([tilts.flat[peak], azimuths.flat[peak]]) == pytest.approx([54.7, 135], abs=3)


def test_random_directions_have_density_one():
    uniform = Measurement(pd.DataFrame(), np.repeat(np.sin(TILTS)[:, None], 72, axis=1))
    density = pole_density(uniform, np.radians([0, 20, 60, 90]), np.radians([0, 7, 99, 200]))
    np.testing.assert_allclose(density, 1, atol=0.05)


@pytest.mark.filterwarnings("ignore:.*told from noise")
@pytest.mark.parametrize("draw", [report.rose_plot, report.pole_figure])
def test_figures_save_even_without_structure(draw, tmp_path):
    report.save_figure(draw(nc.measure(np.zeros((8, 8, 8)))), tmp_path / "figure.png")
    assert iio.imread(tmp_path / "figure.png").shape[:2] == (930, 1080)
    assert len(list(tmp_path.iterdir())) == 1


def test_refusals(tmp_path):
    flat = nc.measure(bundle((16, 16), (1, 1)))
    with pytest.raises(ValueError, match="needs a 3-D image"):
        report.pole_figure(flat)
    with pytest.raises(ValueError, match=r"\.png, \.svg, \.pdf"):
        report.save_figure(report.rose_plot(flat), tmp_path / "figure.docx")
    with pytest.raises(FileNotFoundError, match="no folder"):
        report.save_csv(flat, tmp_path / "absent" / "table.csv")


def test_a_table_is_plotted_and_saved_without_napari(tmp_path):
    code = """if True:
        import sys, numpy
        sys.modules.update(napari=None, qtpy=None)
        import napari_coherence as nc
        from napari_coherence import report
        z, y, x = numpy.indices((16, 16, 32))
        table = nc.measure(numpy.cos(z) * numpy.cos(y), blocks=(None, None, 8))
        report.save_csv(table, "table.csv")
        report.save_vtk(table, "table.vtk")
        assert "matplotlib" not in sys.modules
        report.save_csv(report.histogram_table(table), "histogram.csv")
        for draw in report.rose_plot, report.pole_figure, report.depth_profile:
            report.save_figure(draw(table), draw.__name__ + ".svg")"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert len(list(tmp_path.iterdir())) == 9  # with the records of the three tables
    shares = pd.read_csv(tmp_path / "histogram.csv").query("`from` == -2.5").share
    assert shares.item() > 0.95


def test_a_table_keeps_the_histogram_that_its_layer_has():
    image = bundle((16, 24, 24), (1, 2, 3))
    expected = report.histogram_table(layers.measure_layer(Image(image), blocks=12))
    table = nc.measure(image, blocks=12)
    stored = table.copy()
    stored.attrs = json.loads(json.dumps(table.attrs))  # as Parquet keeps them
    pickled = pickle.dumps(table)
    assert b"napari_coherence" not in pickled
    for each in table, table[::-1].assign(name="scan"), stored, pickle.loads(pickled):
        pd.testing.assert_frame_equal(report.histogram_table(each), expected)


def test_other_rows_do_not_borrow_a_histogram(tmp_path):
    first, second = (nc.measure(bundle((32, 32), way), blocks=16) for way in ((0, 1), (1, 1)))
    both = pd.concat([first, second])
    report.save_csv(both, tmp_path / "both.csv")
    saved = pd.read_csv(tmp_path / "both.csv")
    assert set(saved.frame) == {"image"}
    for table in first[:2], both, both[len(first) :], saved, first[["azimuth"]]:
        with pytest.raises(ValueError, match="no histogram of its directions"):
            report.rose_plot(table)
    with pytest.raises(TypeError, match="what measure or measure_layer returned, not ndarray"):
        report.rose_plot(np.eye(3))
