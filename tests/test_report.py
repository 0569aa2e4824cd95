import csv

import imageio.v3 as iio
import numpy as np
import pandas as pd
import pytest

from benchmarks.budgets import series_of
from napari_coherence import report
from napari_coherence.core.progress import Progress
from napari_coherence.measuring.histogram import TILTS
from napari_coherence.measuring.result import Measurement
from napari_coherence.measuring.run import Settings, measure_series
from napari_coherence.report.figures import pole_density
from tests.layers.phantoms import bundle


def measured_image(image):
    return measure_series(series_of(image), Settings(), Progress())


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    names = ["=1+1", " @SUM(A1)", 'a, "b"\nc', "繊維"]
    report.save_csv(pd.DataFrame({"layer": names, "azimuth": -1.5}), tmp_path / "a b.csv")
    with (tmp_path / "a b.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert [row[0] for row in rows] == ["layer", "'=1+1", "' @SUM(A1)", *names[2:]]
    assert {row[1] for row in rows[1:]} == {"-1.5"}


def test_the_rose_points_along_the_stripes():
    angle = np.radians(30)
    figure = report.rose_plot(measured_image(bundle((96, 96), (np.sin(angle), np.cos(angle)))))
    tallest = max(figure.axes[0].patches, key=lambda bar: bar.get_height())
    assert np.degrees(tallest.get_x() + tallest.get_width() / 2) % 180 == pytest.approx(30)


def test_the_pole_figure_peaks_at_the_fibres():
    measured = measured_image(bundle((48, 48, 48), (-1, -1, 1)))
    tilts, azimuths = np.meshgrid(np.radians(np.arange(91)), np.radians(np.arange(360)))
    peak = pole_density(measured, tilts, azimuths).argmax()
    assert np.degrees([tilts.flat[peak], azimuths.flat[peak]]) == pytest.approx([54.7, 135], abs=3)


def test_random_directions_have_density_one():
    uniform = Measurement(pd.DataFrame(), np.repeat(np.sin(TILTS)[:, None], 72, axis=1))
    density = pole_density(uniform, np.radians([0, 20, 60, 90]), np.radians([0, 7, 99, 200]))
    np.testing.assert_allclose(density, 1, atol=0.05)


@pytest.mark.parametrize("draw", [report.rose_plot, report.pole_figure])
def test_figures_save_even_without_structure(draw, tmp_path):
    report.save_figure(draw(measured_image(np.zeros((8, 8, 8)))), tmp_path / "figure.png")
    assert iio.imread(tmp_path / "figure.png").shape[:2] == (930, 1080)
    assert len(list(tmp_path.iterdir())) == 1


def test_refusals(tmp_path):
    flat = measured_image(bundle((16, 16), (1, 1)))
    with pytest.raises(ValueError, match="needs a 3-D image"):
        report.pole_figure(flat)
    with pytest.raises(ValueError, match=r"\.png, \.svg, \.pdf"):
        report.save_figure(report.rose_plot(flat), tmp_path / "figure.docx")
    with pytest.raises(FileNotFoundError, match="no folder"):
        report.save_csv(flat.table, tmp_path / "absent" / "table.csv")
