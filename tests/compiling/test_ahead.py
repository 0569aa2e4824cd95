import os
import re
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import napari_coherence as nc
from napari_coherence.compiling import background, jobs
from napari_coherence.core import cache

ROOT = Path(__file__).parents[2]
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_after_compile_nothing_is_left_to_compile():
    """In the suite's own cache, which holds most kernels by now."""
    code = """if True:
        from napari_coherence.cli import main
        from napari_coherence.core import jit
        assert main(["compile"]) == 0
        print(*jit.used)"""
    *said, used = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert said[0].endswith(str(cache.writable_folder()))
    assert "NUMBA_CACHE_DIR" in "".join(said)
    assert jobs.is_complete()

    # Other tests fill that cache too, so the names that were asked for are compared.
    command = sys.executable, "-m", "tests.compiling.everything"
    needed = subprocess.check_output(command, text=True, cwd=ROOT).split()
    assert len(needed) > 30
    assert set(needed) - set(used.split()) == set()

    reached = {name.rsplit(".", 2)[0] for name in used.split()}
    for path in Path(nc.__file__).parent.rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        for name in re.findall(r"^@kernel\ndef (\w+)", source, re.MULTILINE):
            is_within_others = path.stem == "tracking"  # which the cache holds as parts of those
            assert f"{path.stem}.{name}" in reached or is_within_others


@pytest.fixture
def started(empty_cache, monkeypatch):
    """The jobs that a child was started with."""
    firsts = []
    monkeypatch.delenv(background.SWITCH)
    monkeypatch.setattr(background, "_child", None)
    monkeypatch.setattr(background, "_start", firsts.append)
    return firsts


def test_an_empty_cache_starts_a_child(started):
    background.compile_ahead("fibers")
    assert started == ["fibers"]


@pytest.mark.parametrize(
    "obstacle",
    [
        lambda patch: jobs.mark_complete(),
        lambda patch: patch.setenv(background.SWITCH, "0"),
        lambda patch: patch.setattr(sys, "frozen", True, raising=False),
        lambda patch: patch.setattr(sys, "executable", "/opt/Fiji/fiji"),
        lambda patch: patch.setattr(sys, "executable", None),
        lambda patch: patch.setattr(cache, "_candidates", lambda: iter([])),
    ],
    ids=["complete", "switched off", "frozen", "embedded", "no executable", "no folder"],
)
def test_no_child_starts_in_vain(obstacle, started, monkeypatch):
    obstacle(monkeypatch)
    background.compile_ahead("fibers")
    assert started == []


def test_the_child_gives_way_to_the_latest_wish(empty_cache):
    code = """if True:
        import time
        from napari_coherence.compiling import child, jobs
        done = []
        def job(name, progress):
            print(name, flush=True)
            while name == "c" and "b" not in done:
                progress(0), time.sleep(0.01)
            done.append(name)
        jobs.JOBS = {name: lambda progress, name=name: job(name, progress) for name in "abc"}
        child.main("c")"""
    with subprocess.Popen([sys.executable, "-c", code], **PIPES) as child:
        assert child.stdout.readline() == "c\n"
        print("from a file\nb", file=child.stdin, flush=True)
        assert child.stdout.read().split() == ["b", "c", "a"]
        assert child.wait() == 0
    assert jobs.is_complete()


def test_one_child_compiles_and_ends_with_a_parent_that_is_killed(empty_cache):
    code = """if True:
        from napari_coherence.compiling import background
        background.compile_ahead("segment"), background.compile_ahead("segment")
        print(background._child.pid, flush=True), input()"""
    environment = os.environ | {background.SWITCH: "1"}
    with subprocess.Popen([sys.executable, "-c", code], env=environment, **PIPES) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        assert psutil.Process(child.ppid()).children() == [child]
        wait_until(lambda: any(empty_cache.glob("gaussian.*.nbc")))
        parent.kill()

    def has_ended():
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(has_ended)
    assert not any(empty_cache.glob("tracking.*"))
