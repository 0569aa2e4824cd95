import threading

import numpy as np
import pytest

from benchmarks.phantoms import moving_tubes, with_noise
from napari_coherence import diffuse
from napari_coherence.core.threads import thread_count
from napari_coherence.diffusion import draft
from napari_coherence.diffusion.series_planner import SeriesPlanner
from napari_coherence.layers.draw.canvas import camera_of, canvas_of
from napari_coherence.layers.preview import show_patch
from tests.layers.phantoms import bundle, noisy


@pytest.fixture
def shown(qtbot):
    """Wait for the preview; return its data, and where that lies in `source`."""

    def wait(widget, source):
        qtbot.wait(50)
        qtbot.waitUntil(lambda: not widget.preview.busy, timeout=120_000)
        layer = widget.preview.layer
        assert layer.visible
        start = np.rint(source.world_to_data(layer.data_to_world([0] * layer.ndim))).astype(int)
        return layer.data, tuple(map(slice, start, start + layer.data.shape[: layer.ndim]))

    return wait


def assert_matches(preview, full):
    data, box = preview
    np.testing.assert_allclose(data, full[box], atol=0.01 * np.ptp(full))


def test_the_preview_runs_along_time_and_keeps_its_choice(viewer, dock, shown, monkeypatch):
    data = with_noise(moving_tubes(10, (48, 56), 0.3, count=5), 0.25)
    source = viewer.add_image(data, axis_labels=("t", "y", "x"))
    widget = dock("Diffusion")
    widget.along_time.click()
    viewer.reset_view()
    widget.preview.switch.setChecked(True)
    full = diffuse(data, "denoise", time_axis=0, time_spacing="auto")
    assert_matches(shown(widget, source), full)
    assert "along time too" in widget.preview.note.text()

    monkeypatch.delattr(SeriesPlanner, "_search")
    viewer.dims.set_current_step(0, 8)
    preview = shown(widget, source)
    assert preview[1][0] == slice(8, 9)
    assert_matches(preview, full)
    widget.preview.modes["Before"].click()
    assert_matches(shown(widget, source), data)
    widget.preview.modes["After"].click()
    widget.along_time.click()
    assert_matches(shown(widget, source), diffuse(data, "denoise", time_axis=0))


def test_the_preview_follows_everything_in_one_layer(viewer, dock, shown, run, qtbot):
    data = noisy(bundle((70, 120, 130), (1, 2, 3)))
    data[:, :, 100:] *= 5  # so that the automatic values of a part would not do
    source = viewer.add_image(data, scale=(2, 1, 1), translate=(0, -30, 7))
    widget = dock("Diffusion")
    qtbot.wait(50)
    viewer.reset_view()  # the dock has narrowed the canvas
    widget.preview.switch.setChecked(True)
    full = diffuse(data, "denoise", spacing=(2, 1, 1))
    assert_matches(shown(widget, source), full)
    layer = widget.preview.layer
    assert layer.data.shape == (1, 120, 130)
    assert viewer.layers.selection.active is source
    assert widget.input.layer.count() == 1

    viewer.dims.set_current_step(0, 9)
    camera_of(viewer).center = source.data_to_world((0, 50, 40))
    camera_of(viewer).zoom = canvas_of(viewer).size[1] / 40
    preview = shown(widget, source)
    assert preview[1][0] == slice(9, 10)
    assert preview[1][2] == slice(20, 61)
    assert_matches(preview, full)

    for strength in (3, 2, 0.5):
        widget.strength.setValue(strength)
    full = diffuse(data, "denoise", strength=0.5, spacing=(2, 1, 1))
    assert_matches(shown(widget, source), full)

    viewer.dims.order = (2, 1, 0)
    viewer.reset_view()
    assert_matches(shown(widget, source), full)
    assert layer.data.shape == (70, 120, 1)

    source.contrast_limits = (0.25, 0.5)
    assert layer.contrast_limits == [0.25, 0.5]
    widget.preview.modes["Before"].click()
    assert_matches(shown(widget, source), data)
    widget.preview.modes["Removed"].click()
    assert_matches(shown(widget, source), data - full)
    assert list(viewer.layers) == [source, layer]

    viewer.dims.ndisplay = 3
    with pytest.raises(AssertionError):
        shown(widget, source)
    assert "2-D view" in widget.preview.note.text()
    widget.preset.setCurrentText("default")
    (result,) = run(widget)
    assert list(viewer.layers) == [source, result]


def test_a_draft_of_the_middle_comes_first(viewer, dock, shown, monkeypatch):
    monkeypatch.setattr(draft, "_SECONDS", 0.002 * draft.SLOWNESS / thread_count())
    data = noisy(bundle((24, 70, 80), (1, 2, 3)))
    source, seen = viewer.add_image(data, scale=(1, 2, 2), translate=(0, -30, 7)), []
    widget = dock("Diffusion")
    widget.preset.setCurrentText("edges")
    viewer.reset_view()

    def look(layer, *arguments):
        show_patch(layer, *arguments)
        start = np.rint(source.world_to_data(layer.data_to_world([0, 0, 0]))).astype(int)
        seen.append((layer.name, layer.data, tuple(map(slice, start, start + layer.data.shape))))

    monkeypatch.setattr("napari_coherence.widgets.preview.show_patch", look)
    for strength in 1, 2:  # first without the volume's automatic values, then with them
        widget.strength.setValue(strength)
        widget.preview.switch.setChecked(True)
        full = diffuse(data, "edges", strength=strength, spacing=(1, 2, 2))
        assert_matches(shown(widget, source), full)
        (first, rough, box), (second, exact, _) = seen[-2:]
        assert (first, second) == ("draft: after", "preview: after")
        assert rough.size < exact.size / 2
        assert np.std(rough - full[box]) < 0.3 * np.std(data[box] - full[box])


def test_a_draft_does_not_wait_for_dropped_work(viewer, dock, monkeypatch, qtbot):
    begun, released = threading.Event(), threading.Event()

    def stuck(*_):
        begun.set()
        released.wait()

    monkeypatch.setattr("napari_coherence.widgets.preview._settle", stuck)
    viewer.add_image(noisy(bundle((40, 50), (1, 2))))
    widget = dock("Diffusion")
    widget.preset.setCurrentText("edges")
    try:
        widget.preview.switch.setChecked(True)
        qtbot.waitUntil(begun.is_set, timeout=120_000)
        first = widget.preview.layer.data
        widget.strength.setValue(3)
        qtbot.waitUntil(lambda: widget.preview.layer.data is not first, timeout=60_000)
        assert widget.preview.layer.data.std() < first.std()
    finally:
        widget.preview.switch.setChecked(False)
        released.set()


@pytest.mark.filterwarnings("ignore:Non-orthogonal slicing")
@pytest.mark.parametrize("placement", [{"scale": (-2, 1, -1)}, {"rotate": (10, 15, 5)}])
def test_it_previews_the_slice_that_napari_shows(viewer, quick_dock, shown, placement):
    numbered = np.broadcast_to(np.arange(21.0)[:, None, None], (21, 30, 30))
    source = viewer.add_image(
        numbered, translate=(40, 5, 9), interpolation2d="nearest", **placement
    )
    widget = quick_dock()
    widget.preview.modes["Before"].setChecked(True)
    widget.preview.switch.setChecked(True)
    data, _ = shown(widget, source)
    assert data.shape == (1, 30, 30)
    over = viewer.screenshot(flash=False)
    widget.preview.layer.visible = False
    assert np.mean(over != viewer.screenshot(flash=False)) < 1e-3  # rounding at the border
    source.visible, widget.preview.layer.visible = False, True
    assert viewer.screenshot(flash=False).mean() == pytest.approx(over.mean(), rel=0.01)


def test_series_colour_and_other_units(viewer, dock, shown):
    movie = noisy(np.stack([bundle((16, 30, 30), along) for along in ((0, 1, 0), (1, 1, 1))]))
    series = viewer.add_image(movie, name="series", units=("s", "um", "um", "um"))
    photo = np.clip(200 * np.moveaxis(movie[1, :3], 0, -1), 0, 255).astype(np.uint8)
    colour = viewer.add_image(photo, name="photo", rgb=True, scale=(1000, 1000), units="nm")
    viewer.reset_view()
    widget = dock("Diffusion")
    widget.preview.switch.setChecked(True)
    assert_matches(shown(widget, colour), diffuse(photo, "denoise", channel_axis=-1))

    widget.input.layer.setCurrentText("series")
    viewer.dims.current_step = (1, 4, 0, 0)
    preview = shown(widget, series)
    assert preview[1] == (slice(1, 2), slice(4, 5), slice(0, 30), slice(0, 30))
    assert_matches(preview, np.stack([diffuse(volume, "denoise") for volume in movie]))


def test_the_preview_goes_with_its_layer_its_source_or_its_dock(
    viewer, fibres, quick_dock, shown, qtbot
):
    widget = quick_dock()
    widget.preview.switch.setChecked(True)
    shown(widget, fibres)
    viewer.layers.remove(widget.preview.layer)
    assert not widget.preview.switch.isChecked()

    widget.preview.switch.setChecked(True)
    shown(widget, fibres)
    viewer.layers.remove(fibres)
    qtbot.waitUntil(lambda: not viewer.layers)

    viewer.add_layer(fibres)
    shown(widget, fibres)
    viewer.window.remove_dock_widget(widget)
    assert list(viewer.layers) == [fibres]
