import threading

from napari_coherence.compiling.jobs import JOBS
from napari_coherence.core import jit
from napari_coherence.widgets import panel
from napari_coherence.widgets.presets import NAMES
from napari_coherence.widgets.runner import COMPILING


def test_each_widget_asks_for_the_kernels_of_its_next_run(dock, monkeypatch):
    wishes = []
    monkeypatch.setattr(panel, "compile_ahead", wishes.append)
    diffusion = dock("Diffusion")
    for name in NAMES:
        diffusion.preset.setCurrentText(name)
    dock("Segment"), dock("Orientation"), dock("Measure").single.setChecked(True)
    assert wishes == [*NAMES, "segment", "orient", "measure", "trace"]
    assert set(wishes) <= set(JOBS)


def test_a_run_says_that_it_is_compiling_for_as_long_as_it_is(dock, fibres, qtbot, monkeypatch):
    widget, end = dock("Diffusion"), threading.Event()
    monkeypatch.setattr(jit, "_awaited", ["a kernel"])
    widget.launch(lambda: lambda progress: (progress(0.25), end.wait(60)), lambda _: "")
    try:
        qtbot.waitUntil(lambda: widget.status.text() == COMPILING)
        jit._awaited.clear()
        qtbot.waitUntil(lambda: widget.status.text() == "25%")
    finally:
        end.set()
    qtbot.waitUntil(lambda: widget.status.text().startswith("Done"))
