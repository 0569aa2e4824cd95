import threading
from types import SimpleNamespace

from napari_coherence.compiling import background, jobs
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
        assert not widget.forecast.text()
        jit._awaited.clear()
        qtbot.waitUntil(lambda: widget.status.text() == "25%")
    finally:
        end.set()
    qtbot.waitUntil(lambda: widget.status.text().startswith("Done"))


def test_no_time_is_promised_until_the_kernels_are_compiled(dock, fibres, qtbot, monkeypatch):
    stored = {}
    monkeypatch.setattr(jobs.cache, "write", stored.__setitem__)
    monkeypatch.setattr(jobs.cache, "find", lambda name: [name in stored])
    monkeypatch.setattr(jit, "used", set())
    monkeypatch.setitem(JOBS, "denoise", lambda progress: None)
    monkeypatch.setattr(background, "_child", SimpleNamespace(stdin=None, returncode=None))
    widget = dock("Diffusion")
    assert "being compiled" in widget.forecast.text()
    jobs.do("denoise", print)
    qtbot.waitUntil(lambda: "Takes about" in widget.forecast.text())
    widget.preset.setCurrentText("fibers")
    assert "being compiled" in widget.forecast.text()


def test_the_time_left_does_not_climb_while_a_run_stands_still(dock, monkeypatch):
    widget = dock("Diffusion")
    for seconds, fraction in (0, 0.0), (2, 0.1), (60, 0.1):
        monkeypatch.setattr(type(widget.runner), "seconds", seconds)
        widget.runner.progressed.emit(fraction)
    assert widget.status.text() == "10%, about 18 s left"
