import gc
import os
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest
from hypothesis.internal.conjecture import providers

PUBLIC_DATA = Path(__file__).parents[2] / "shared" / "data"

# Hypothesis also draws the numbers that it finds in our source, so any edit would change the seeds.
assert hasattr(providers, "_get_local_constants")
providers._get_local_constants = lambda: providers._local_constants

# napari then outlines shapes in Python, and does not compile its own kernels for 20 s a process.
sys.modules["napari.layers.shapes._accelerated_triangulate_numba"] = None
# Importing napari, building Dask graphs and compiling make millions of objects that are no garbage.
gc.set_threshold(50_000)
# Or each process that opens a widget would start another, which compiles every kernel.
os.environ["NAPARI_COHERENCE_COMPILE_AHEAD"] = "0"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _without_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _without_skip((yield))


def _without_skip(report):
    """In CI with the public data at hand, nothing has a reason to be skipped."""
    is_strict = os.environ.get("CI", "").lower() == "true" and PUBLIC_DATA.is_dir()
    if is_strict and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"a skip is a failure under CI=true. {report.longrepr[2]}"
    return report


@pytest.fixture(autouse=True, scope="module")
def _quick_collections():
    """Spare each collection all that earlier modules left. napari starts one per removed layer."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def results_folder(tmp_path, monkeypatch):
    """Where the results of lazy layers go, in place of the user's data folder."""
    monkeypatch.setattr("platformdirs.user_data_path", lambda *_, **__: tmp_path / "results")
    return tmp_path / "results"


@pytest.fixture(autouse=True)
def synced(monkeypatch):
    """The inodes that were synced, in their order. The disk is not waited for."""
    inodes = []
    monkeypatch.setattr(os, "fsync", lambda handle: inodes.append(os.fstat(handle).st_ino))
    return inodes


@pytest.fixture(autouse=True)
def _no_word_of_compiling(monkeypatch):
    """What a command prints must not depend on which test is the first to need a kernel."""
    monkeypatch.setattr("napari_coherence.core.jit.on_compiling", nullcontext)


@pytest.fixture
def long_runs(monkeypatch):
    """Every run stores its rounds, as a long one does."""
    monkeypatch.setattr("napari_coherence.diffusion.run._WORTH_RESUMING", 0)


@pytest.fixture(scope="session")
def public_data():
    """The folder of other people's files, which is not part of the project."""
    if not PUBLIC_DATA.is_dir():
        pytest.skip("the public test data (../shared/data) is not beside this checkout")
    return PUBLIC_DATA


@pytest.fixture
def surveys(monkeypatch):
    """The passes that sample an image for its material: "structure", and then "rules"."""
    from napari_coherence.estimate import survey

    passes = []
    for word, name in ("structure", "find_structures"), ("rules", "find_rules"):
        find = getattr(survey, name)
        monkeypatch.setattr(survey, name, lambda *a, w=word, f=find: passes.append(w) or f(*a))
    return passes
