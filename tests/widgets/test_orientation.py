import numpy as np
import pandas as pd
import pytest
from napari.layers import Image, Vectors

from napari_coherence import orientation
from tests.layers.phantoms import bundle, degrees_between
from tests.widgets.conftest import choose_file


def test_one_button_gives_vectors_and_coherence(viewer, fibres, dock, run):
    widget = dock("Orientation")
    widget.scales.edits["rho"].setText("3")
    coherence, vectors = run(widget)
    expected = orientation(fibres.data, sigma="auto", rho=3, spacing=(2, 1, 1)).anisotropy
    drawn = np.isfinite(coherence.data)
    assert (drawn.mean() > 0.15, coherence.contrast_limits) == (True, [0, 1])
    np.testing.assert_allclose(coherence.data[drawn], expected[drawn], rtol=1e-4)
    assert np.median(degrees_between(vectors.data[:, 1] * vectors.scale, (1, 2, 3))) < 5
    assert viewer.layers.units == fibres.units


def test_every_output(viewer, fibres, dock, run):
    viewer.add_points([[10, 24, 28]], name="seed", scale=fibres.scale, units="um")
    widget = dock("Orientation")
    for box in widget.wanted.values():
        box.setChecked(False)
    assert not run(widget)
    assert "Tick at least one" in widget.status.text()
    for box in widget.wanted.values():
        box.setChecked(True)
    widget.reference.setCurrentText("0, 0, 1")
    widget.seeds.setCurrentText("seed")
    made = run(widget)
    assert [type(layer) for layer in made] == [Image] * 3 + [Vectors] * 2
    assert np.nanmedian(made[1].data) == pytest.approx(np.degrees(np.arccos(3 / 14**0.5)), abs=3)
    assert made[2].rgb
    assert len(made[-1].metadata["streamlines"]) == 1
    viewer.window.resize(800, 500)
    viewer.dims.ndisplay = 3
    assert viewer.screenshot(flash=False)[..., :3].any()


def test_extreme_grey_levels_show_as_ordinary_ones_do(viewer, dock, run):
    image = bundle((12, 24, 24), (1, 2, 3))
    source = viewer.add_image(image, visible=False)
    widget = dock("Orientation")
    widget.measure.setCurrentText("coherence")
    pictures = []
    for data in (
        image,
        image * np.float32(1e-12),
        image * np.float32(1e20),
        image.astype(float) + 1e9,
    ):
        source.data = data
        coherence, *_ = run(widget)
        coherence.colorbar.visible, coherence.visible = False, True
        pictures.append(viewer.screenshot(flash=False).astype(float))
        assert np.abs(pictures[-1] - pictures[0]).mean() < 1


def test_a_blank_image_says_why_there_are_no_lines(viewer, dock, run):
    viewer.add_image(np.ones((20, 20)))
    widget = dock("Orientation")
    assert len(run(widget)) == 1
    assert "nothing to draw" in widget.caution.note.text()


def test_measuring_labels_and_saving_the_results(viewer, dock, run, tmp_path, monkeypatch):
    left = np.arange(96) < 48
    image = np.where(left, bundle((32, 40, 96), (0, 1, 1)), bundle((32, 40, 96), (1, 0, 1)))
    viewer.add_image(image, name="=cmd()")
    labels = np.zeros(image.shape, np.uint8)
    labels[..., :40], labels[..., 56:] = 1, 2
    viewer.add_labels(labels, name="bundles")
    widget = dock("Measure")
    widget.labels.setCurrentText("bundles")
    run(widget)
    model = widget.table.model()
    assert model.rowCount() == 2
    assert float(model.index(0, 1).data().rstrip("°")) == pytest.approx(45, abs=1)
    assert not widget.results.picture.pixmap().isNull()

    choose_file(monkeypatch, tmp_path / "table.csv")
    widget.results.csv_button.click()
    table = pd.read_csv(tmp_path / "table.csv")
    assert table.layer.tolist() == ["'=cmd()"] * 2
    assert table.elevation.tolist() == pytest.approx([0, 45], abs=1)
    choose_file(monkeypatch, tmp_path / "figure.svg")
    widget.results.figure_button.click()
    assert "<svg" in (tmp_path / "figure.svg").read_text()


def test_angles_are_in_the_images_axes_or_in_the_worlds(viewer, dock, run):
    viewer.add_image(bundle((64, 64), (1, 2)), scale=(-1, 1))
    widget = dock("Measure")
    for index, (frame, azimuth) in enumerate([("image", 26.6), ("world", -26.6)]):
        widget.frame.setCurrentIndex(index)
        run(widget)
        model = widget.table.model()
        assert float(model.index(index, 1).data().rstrip("°")) == pytest.approx(azimuth, abs=1)
        assert model.index(index, 4).data() == frame


def test_measure_by_material_block_and_family(viewer, dock, run, monkeypatch, tmp_path):
    viewer.add_image(bundle((24, 32, 32), (0, 1, 1)))
    widget = dock("Measure")
    widget.material.kind.setCurrentText("a mask")
    widget.run()
    assert "needs a Labels layer" in widget.status.text()
    viewer.add_labels(np.indices((24, 32, 32))[2] // 24)
    widget.blocks.setText("8, all, all")
    widget.families.setCurrentText("automatic")
    run(widget)
    columns = widget.survey.table[["block_z", "family", "volume_fraction"]]
    assert columns.to_numpy().tolist() == [[z, 1, 0.25] for z in range(3)]
    assert widget.results.figure_choice.currentText().startswith("Depth profile")
    choose_file(monkeypatch, tmp_path / "grid.vtk")
    widget.results.csv_button.click()
    assert (tmp_path / "grid.vtk").read_bytes().startswith(b"# vtk")


def test_measure_says_when_there_is_only_noise(viewer, dock, run):
    viewer.add_image(np.random.default_rng(0).normal(size=(64, 64)))
    widget = dock("Measure")
    run(widget)
    assert "The image cannot be told from noise" in widget.status.text()


def test_single_fibres_get_a_layer_and_a_table(viewer, dock, run, monkeypatch, tmp_path):
    y, x = np.indices((80, 80))
    viewer.add_image(1.0 * ((abs(y - 40) < 3) | (abs(x - 30) < 3)), scale=(2, 2))
    widget = dock("Measure")
    widget.single.setChecked(True)
    (lines,) = run(widget)
    assert set(lines.features.fiber) == {0, 1}
    assert "Traced 2 fibres" in widget.status.text()
    assert float(widget.table.model().index(0, 2).data()) == pytest.approx(10, abs=0.5)
    widget.table.selectRow(1)
    marked = np.argwhere(widget.results.highlight.data) + widget.results.highlight.translate / 2
    assert marked.mean(axis=0) == pytest.approx(widget.survey.points[1].mean(axis=0), abs=1)
    choose_file(monkeypatch, tmp_path / "histograms.csv")
    widget.results.figure_button.click()
    counts = pd.read_csv(tmp_path / "histograms.csv").groupby("quantity").touches_border.sum()
    assert counts.tolist() == [2] * 4
    choose_file(monkeypatch, tmp_path / "fibres.csv")
    widget.results.csv_button.click()
    assert pd.read_csv(tmp_path / "fibres.csv").length.tolist() == pytest.approx([160] * 2, abs=3)


def test_all_outputs_share_one_survey_and_a_second_run_needs_none(fibres, dock, run, surveys):
    widget = dock("Orientation")
    for box in widget.wanted.values():
        box.setChecked(True)
    made = run(widget)
    assert surveys == ["structure", "rules"]
    assert len(run(widget)) == len(made) >= len(widget.wanted)
    assert surveys == ["structure", "rules"]
