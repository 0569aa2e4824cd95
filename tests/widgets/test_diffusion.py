import shlex
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import tifffile
from qtpy.QtCore import Qt
from qtpy.QtGui import QGuiApplication

from benchmarks import phantoms
from napari_coherence import diffuse, io
from napari_coherence.diffusion.presets import PRESETS, as_recipe
from napari_coherence.diffusion.recipe import FIELDS, Recipe
from tests.layers.phantoms import bundle
from tests.layers.test_diffusion import assert_close
from tests.widgets.conftest import choose_file


def test_one_button_filters_a_sample(viewer, dock, run):
    widget = dock("Diffusion")
    assert not run(widget)
    assert "Open an image" in widget.status.text()
    (ridges,) = viewer.open_sample("napari-coherence", "ridges")
    assert "Takes about" in widget.forecast.text()
    (result,) = run(widget)
    assert_close(result.data, diffuse(ridges.data, "denoise"))
    widget.python_button.click()
    assert "diffuse_layer(viewer.layers['ridges'], 'denoise')" in QGuiApplication.clipboard().text()
    assert widget.input.layer.layer is ridges


def test_the_controls_make_the_recipe(fibres, dock, run):
    widget = dock("Diffusion")
    assert widget.preset.currentText() == "Remove noise (denoise)"
    assert widget.preset.count() == len(PRESETS) + 1
    for name, preset in {"default": Recipe(), **PRESETS}.items():
        widget.preset.setCurrentText(name)
        assert (widget.preset.name, widget.recipe()) == (name, preset)
        assert widget.preset.currentData(Qt.ItemDataRole.ToolTipRole) in widget.preset.toolTip()
    editors = widget.form.editors
    assert set(editors) | {"strength"} == set(FIELDS)

    widget.preset.setCurrentText("fibers")
    widget.strength.setValue(0.5)
    editors["model"].setCurrentText("linear")
    editors["scheme"].setCurrentText("aos")
    assert editors["threshold"].isHidden()
    assert editors["damping"].isHidden()
    editors["model"].setCurrentText("eed")
    editors["scheme"].setCurrentText("lsas")
    assert not editors["damping"].isHidden()
    editors["rho"].setText("1, 3, 3")
    assert "0.5, 1.5, 1.5 µm" in editors["rho"].hint.text()
    recipe = as_recipe("fibers", model="eed", scheme="lsas", rho=(1, 3, 3), strength=0.5)
    assert_close(run(widget)[0].data, diffuse(fibres.data, recipe, spacing=(2, 1, 1)))


def test_a_series_has_a_tick_for_smoothing_along_time(viewer, fibres, dock, run, tmp_path):
    widget = dock("Diffusion")
    assert widget.along_time.isHidden()
    data = phantoms.with_noise(phantoms.moving_tubes(10, (48, 56), 0.3, count=5), 0.25)
    viewer.add_image(data, name="film", axis_labels=("t", "y", "x"))
    assert not widget.along_time.isHidden()
    assert widget.form.editors["time_spacing"].isHidden()
    widget.along_time.click()
    widget.preset.setCurrentText("edges")
    assert widget.settings_fold.text() == "Settings"
    (result,) = run(widget)
    assert result.name == "film edges along time"
    assert_close(result.data, diffuse(data, "edges", time_axis=0, time_spacing="auto"))
    assert "with a time spacing of 1." in widget.status.text()
    widget.command_button.click()
    assert "--time-spacing auto" in QGuiApplication.clipboard().text()

    widget.input.layer.choose(fibres)
    assert widget.recipe() == PRESETS["edges"]
    widget.along_time.setChecked(False)
    widget.input.layer.choose(viewer.layers["film"])
    Recipe(time_spacing=2).save(tmp_path / "recipe.json")
    widget.load_recipe(tmp_path / "recipe.json")
    assert widget.recipe() == Recipe(time_spacing=2)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_run_that_changes_nothing_adds_no_layer_and_offers_the_remedy(
    is_lazy, viewer, dock, run, qtbot, results_folder
):
    texture = phantoms.grains((96, 96), scale=1.5)
    source = viewer.add_image(da.from_array(texture) if is_lazy else texture)
    widget = dock("Diffusion")
    assert widget.grain_button.isHidden()
    assert not run(widget)
    assert widget.caution.note.text().startswith("Nothing was changed")
    assert source.visible
    assert not list(results_folder.glob("*.zarr"))

    widget.grain_button.click()
    qtbot.waitUntil(lambda: not widget.runner.busy, timeout=120_000)
    result = viewer.layers[-1].data
    assert_close(result[0] if is_lazy else result, diffuse(texture, "denoise", noise="grain"))
    assert widget.grain_button.isHidden()
    assert widget.recipe().noise == "grain"


def test_mistakes_get_one_message_and_no_layer(fibres, quick_dock, run):
    widget = quick_dock()
    widget.form.editors["time"].setText("<b>-1")
    assert not run(widget)
    assert widget.status.text().startswith("Time must be")
    assert widget.status.textFormat() == Qt.TextFormat.PlainText
    widget.form.editors["time"].setText("2")
    assert widget.status.isHidden()
    widget.form.editors["scheme"].setCurrentText("nonnegative")
    assert not run(widget)
    assert "for 2-D images only" in widget.status.text()
    widget.form.editors["scheme"].setCurrentText("aos")
    fibres.data[3, 4, 5] = np.inf
    assert not run(widget)
    assert "infinit" in widget.status.text()
    fibres.data[3, 4, 5] = 0
    assert run(widget)


def test_axes_and_spacing_can_be_corrected(viewer, fibres, quick_dock, run):
    fibres.data = fibres.data[:3]
    widget = quick_dock()
    assert "1 × 0.5 × 0.5 µm" in widget.input.summary.text()
    widget.input.roles[0].setCurrentText("channels")
    assert "3 channels" in widget.input.summary.text()
    widget.input.spacing.setText("1, 2, 3")
    widget.input.spacing.editingFinished.emit()
    assert "spacing must be 2 positive numbers" in widget.status.text()
    widget.input.spacing.setText("1, 2")
    widget.input.spacing.editingFinished.emit()
    expected = diffuse(fibres.data, channel_axis=0, spacing=(1, 2))
    assert_close(run(widget)[0].data, expected)


def test_joint_channels_within_a_rectangle_and_their_python_call(viewer, fibres, quick_dock, run):
    widget = quick_dock()
    other = viewer.add_image(fibres.data[::-1], name='it\'s\n"2"', scale=fibres.scale, units="um")
    shapes = viewer.add_shapes(ndim=3, name="box", scale=fibres.scale, units="um")
    viewer.layers.selection.active = fibres
    widget.input.channels.item(0).setCheckState(Qt.CheckState.Checked)
    widget.input.mask.setCurrentText("box")
    assert "draw a rectangle" in widget.status.text()
    shapes.add_rectangles([[5, 10, 10], [5, 10, 29], [5, 39, 29], [5, 39, 10]])
    widget.strength.setValue(0.7)
    crop = np.stack([fibres.data, other.data])[:, :, 10:40, 10:30]
    expected = diffuse(crop, strength=0.7, channel_axis=0, spacing=(2, 1, 1))
    assert_close([layer.data for layer in run(widget)], expected)

    widget.python_button.click()
    exec(QGuiApplication.clipboard().text(), {"viewer": viewer})
    assert len(viewer.layers) == 7
    assert_close([layer.data for layer in viewer.layers[-2:]], expected)


def test_a_level_of_a_lazy_layer_goes_to_a_store(viewer, quick_dock, run, tmp_path):
    data = np.random.default_rng(0).random((8, 40, 1100), np.float32)
    viewer.add_image([da.from_array(data), da.from_array(data[::2, ::2, ::2])])
    widget = quick_dock()
    widget.input.level.setCurrentIndex(1)
    (result,) = run(widget)
    assert result.multiscale
    assert_close(result.data[0], diffuse(data[::2, ::2, ::2]))
    (stored,) = (tmp_path / "results").glob("*/*.ome.zarr")
    assert str(stored.parent) in widget.status.text()

    widget.output.to_folder.setChecked(False)
    assert isinstance(run(widget)[0].data, np.ndarray)
    widget.input.layer.setCurrentIndex(1)
    assert widget.status.isHidden()


@pytest.mark.parametrize(("name", "is_stored"), [("scan.tif", False), ("scan.ome.zarr", True)])
def test_a_small_file_stays_in_memory_unless_it_is_a_zarr(
    name, is_stored, viewer, quick_dock, run, tmp_path
):
    data = np.random.default_rng(0).random((8, 20, 20), np.float32)
    io.write(io.Volume(data, spacing=(1, 1, 1), unit="nm"), tmp_path / name)
    viewer.open(tmp_path / name, plugin="napari-coherence")
    (result,) = run(quick_dock())
    assert result.multiscale == (tmp_path / "results").exists() == is_stored
    assert_close(result.data[0] if is_stored else result.data, diffuse(data))


def test_a_source_that_would_shine_through_its_result_is_hidden(fibres, quick_dock, run):
    widget = quick_dock()
    for blending in ("translucent", "additive"):
        fibres.blending = blending
        (result,) = run(widget)
        assert (result.visible, fibres.visible) == (True, blending != "additive")


def test_scale_space_gets_a_slider(viewer, fibres, quick_dock, run):
    widget = quick_dock()
    widget.stages.value = 2
    (result,) = run(widget)
    assert viewer.dims.nsteps[0] == 3
    assert viewer.dims.current_step[0] == 2
    assert_close(result.data[0], fibres.data)


def test_the_report_is_shown_and_a_background_or_a_repeat_lifts_its_doubt(viewer, dock, run):
    clean = phantoms.foam((128, 160), cell=5, wall=0.5) * (np.arange(160) > 24)
    image, again = (phantoms.with_noise(clean, 0.03, seed=seed) for seed in (1, 2))
    viewer.add_image(image[:, 30:], name="dense")
    widget = dock("Diffusion")
    run(widget)
    assert "could not be told from fine texture" in widget.caution.note.text()

    viewer.add_image(again[:, 30:], name="again")
    widget.input.layer.setCurrentText("dense")
    widget.noise.repeat.setCurrentText("again")
    (result,) = run(widget)
    assert result.metadata["report"]["source"] == "repeat"
    deviation = result.metadata["report"]["noise"][0]["deviation"]
    assert deviation == pytest.approx(0.03, rel=0.05)
    assert f"standard deviation {deviation}" in widget.status.text()
    assert "Estimated gain" in widget.status.text()
    assert widget.caution.isHidden()

    viewer.add_image(image, name="with air")
    viewer.add_labels((np.indices(image.shape)[1] < 20).astype(int), name="air")
    widget.input.layer.setCurrentText("with air")
    widget.noise.repeat.setCurrentIndex(0)
    widget.noise.background.setCurrentText("air")
    report = run(widget)[0].metadata["report"]
    assert report["source"] == "background"
    assert report["noise"][0]["deviation"] == pytest.approx(0.03, rel=0.1)


def test_a_recipe_is_saved_and_loaded(fibres, dock, tmp_path, monkeypatch):
    widget, path = dock("Diffusion"), tmp_path / "моя recipe.json"
    widget.preset.setCurrentText("default")
    widget.form.editors["threshold"].setText("1.23456789e-20")
    widget.strength.setValue(1.3)
    choose_file(monkeypatch, path)
    widget.save_button.click()
    saved = Recipe(threshold=1.23456789e-20, strength=1.3)
    assert Recipe.load(path) == saved

    widget.preset.setCurrentText("edges")
    saved.stronger(7.123456789).save(path)
    widget.load_button.click()
    assert widget.recipe() == saved.stronger(7.123456789)
    path.write_text("{")
    widget.load_button.click()
    assert "not valid JSON" in widget.status.text()
    widget.preset.setCurrentText("default")
    assert widget.recipe() == Recipe()


def test_the_files_voxel_size_is_offered_and_the_command_does_the_same(
    viewer, dock, run, qtbot, tmp_path
):
    path = tmp_path / "a $b; c.tif"
    data = np.random.default_rng(0).random((10, 24, 28), np.float32)
    calibration = {"spacing": 1.5, "unit": "um", "axes": "ZYX"}
    tifffile.imwrite(path, data, imagej=True, resolution=(2, 2), metadata=calibration)
    (layer,) = viewer.open(path, plugin="napari")
    widget = dock("Diffusion")
    qtbot.waitUntil(lambda: not widget.input.offer.isHidden(), timeout=30_000)
    widget.input.offer.click()
    assert layer.scale.tolist() == [1.5, 0.5, 0.5]
    assert widget.input.offer.isHidden()

    widget.form.editors["update_every"].setText("1")
    (result,) = run(widget)
    widget.command_button.click()
    _, *words = shlex.split(QGuiApplication.clipboard().text())
    main = "import sys; from napari_coherence.cli import main; sys.exit(main())"
    subprocess.run([sys.executable, "-c", main, *words], check=True)
    assert_close(io.read(words[2]).data, result.data)


@pytest.mark.parametrize("origin", ["generated", "public"])
def test_the_offer_finds_channels_between_z_and_y(origin, request, viewer, dock, qtbot, tmp_path):
    if origin == "public":
        path = request.getfixturevalue("public_data") / "formats" / "xyzc_16bit__spots.tif"
    else:
        path, data = (
            tmp_path / "a.tif",
            np.arange(6 * 2 * 20 * 24, dtype="u2").reshape(6, 2, 20, 24),
        )
        header = {"spacing": 0.4, "unit": "um", "axes": "ZCYX"}
        tifffile.imwrite(path, data, imagej=True, resolution=(1 / 0.0941,) * 2, metadata=header)
    viewer.open(path, plugin="napari")
    widget = dock("Diffusion")
    qtbot.waitUntil(lambda: not widget.input.offer.isHidden(), timeout=30_000)
    widget.input.offer.click()
    assert widget.input.source.axes == "zcyx"
    assert widget.input.source.volume.spacing == pytest.approx((0.4, 0.0941, 0.0941), rel=1e-3)


@pytest.mark.parametrize(
    "name",
    ["generated", "fiberform_uct.tif", "trabecular_bone_slices", "cryoet_microtubule_13pf.tif"],
)
def test_scans_lose_their_grain(name, request, viewer, dock, run, tmp_path):
    if name == "generated":
        path, scan = tmp_path / "slices", phantoms.with_noise(phantoms.grains((12, 40, 40)), 0.1)
        path.mkdir()
        for index, plane in enumerate(scan):
            tifffile.imwrite(path / f"{index}.tif", (20_000 + 9000 * plane).astype("u2"))
    else:
        path = request.getfixturevalue("public_data") / "volumes" / name
    (source,) = viewer.open(path, plugin="napari-coherence")
    (result,) = run(dock("Diffusion"))
    before, after = np.asarray(source.data, float), np.asarray(result.data, float)
    assert after.mean() == pytest.approx(before.mean(), abs=1e-3 * before.std())
    assert np.median(abs(np.diff(after, 2))) < 0.8 * np.median(abs(np.diff(before, 2)))


def test_a_typed_voxel_size_calibrates_the_layer_for_every_later_step(
    viewer, dock, quick_dock, run
):
    image = bundle((24, 72, 72), (1, 0, 1), (3, 1, 1), period=16)
    source, other = viewer.add_image(image, name="stack"), viewer.add_image(image[0])
    labels = viewer.add_labels(np.ones(image.shape, np.uint8), name="all")
    widget = quick_dock()
    widget.input.layer.setCurrentText("stack")
    widget.input.spacing.setText("3, 1, 1 cubits")
    assert not run(widget)
    assert "unit must be one of" in widget.status.text()
    widget.input.spacing.setText("1.5, 0.5, 0.5 um")
    (result,) = run(widget)
    for layer in source, labels, result:
        assert (layer.scale.tolist(), str(layer.units[0])) == ([1.5, 0.5, 0.5], "micrometer")
    assert other.scale.tolist() == [1, 1]

    measure = dock("Measure")
    assert (measure.input.layer.layer, measure.input.spacing.text()) == (result, "1.5, 0.5, 0.5 µm")
    measure.labels.setCurrentText("all")
    run(measure)
    assert measure.survey.table.elevation[0] == pytest.approx(45, abs=1)

    source.translate = (3, 0, 0)
    widget.input.spacing.setText("1500, 500, 500nm")
    widget.input.spacing.editingFinished.emit()
    assert source.data_to_world((1, 1, 1)) == pytest.approx((4500, 500, 500))


def test_labels_and_shapes_on_other_grids_follow_a_typed_voxel_size(viewer, dock):
    place = {"scale": (1, 1, 2), "translate": (3, 3, 3)}
    source = viewer.add_image(np.ones((2, 8, 12, 12)), **place)
    labels = viewer.add_labels(np.ones((2, 6, 6), np.uint8), scale=(2, 2, 4), translate=(5, 3, 3))
    shapes = viewer.add_shapes([[[4, 5], [9, 15]]], name="box")
    widget = dock("Diffusion")
    widget.input.mask.setCurrentText("box")
    shape = widget.input.source.layer_shape
    widget.input.spacing.setText("2, 0.5, 0.5 um")
    widget.input.spacing.editingFinished.emit()
    assert labels.data_to_world((1, 1, 1)) == pytest.approx(source.data_to_world((0, 4, 2, 2))[1:])
    assert shapes.data_to_world((4, 5)) == pytest.approx(source.data_to_world((0, 0, 1, 1))[2:])
    assert widget.input.source.layer_shape == shape
