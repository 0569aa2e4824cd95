import os
import runpy
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest

from napari_coherence.cli import main
from napari_coherence.cli.meter import Meter
from napari_coherence.compiling import jobs
from napari_coherence.core import cache, jit
from napari_coherence.core.jit import on_compiling

pytestmark = pytest.mark.usefixtures("empty_cache")


def twice(x):
    return 2 * x


def compilations():
    """How often a new kernel has to be compiled, as in a new process."""
    compiled = jit.kernel(twice)
    assert compiled(4) == 8
    return len(compiled.stats.cache_misses)


def refuse(monkeypatch, method, folder):
    """Root may write anywhere, so a read-only folder is acted out."""
    original = getattr(Path, method)

    def guarded(path, *arguments):
        if path.is_relative_to(folder):
            raise PermissionError(path)
        return original(path, *arguments)

    monkeypatch.setattr(Path, method, guarded)
    cache.writable_folder.cache_clear()


@pytest.mark.parametrize("all_are_read_only", [False, True])
def test_a_read_only_cache_is_used(all_are_read_only, empty_cache, tmp_path, monkeypatch):
    assert compilations() == 1
    refuse(monkeypatch, "touch", tmp_path if all_are_read_only else empty_cache)
    assert cache.writable_folder() != empty_cache
    assert compilations() == 0


def test_a_named_folder_that_is_writable_is_the_only_one(tmp_path, monkeypatch):
    """Or `compile` would leave out of it whatever is beside the package."""
    with monkeypatch.context() as patch:
        patch.setattr(cache, "writable_folder", lambda: tmp_path / "home")
        assert [compilations(), compilations()] == [1, 0]
    assert compilations() == 1


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b[:200] + bytes(9) + b[209:]])
def test_a_damaged_file_is_replaced(damage, empty_cache):
    compilations()
    (file,) = empty_cache.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]


def test_other_sources_and_processors_have_files_of_their_own(monkeypatch):
    monkeypatch.setattr(cache, "_setting", cache._setting.__wrapped__)
    names = {cache.name_for("kernel")}
    changes = (cache, "_SOURCES"), (numba.config, "CPU_NAME"), (numba.config, "CPU_FEATURES")
    for owner, name in *changes, (numba, "__version__"):
        monkeypatch.setattr(owner, name, "other")
        names.add(cache.name_for("kernel"))
    assert len(names) == 5


def test_a_change_in_a_kernel_outside_the_core_is_noticed(tmp_path):
    for factor in 2, 3:
        (tmp_path / "own.py").write_text(f"def times(x): return {factor} * x")
        assert jit.kernel(runpy.run_path(str(tmp_path / "own.py"))["times"])(1) == factor


def test_closures_are_told_apart():
    def times(factor):
        return jit.kernel(lambda x: factor * x)

    assert [times(2)(1), times(3)(1)] == [2, 3]


def test_processes_at_once_compile_each_signature_once(empty_cache):
    code = """if True:
        from napari_coherence.core import jit
        compiled = jit.kernel(lambda x: 2 * x)
        print(flush=True), input()
        assert [compiled(x) for x in (2**60 + 1, 0.25, 1j)] == [2**61 + 2, 0.5, 2j]
        print(len(compiled.stats.cache_misses))"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    workers = [subprocess.Popen([sys.executable, "-c", code], **pipes) for _ in range(2)]
    for worker in workers:
        worker.stdout.readline()
    for worker in workers:
        worker.stdin.write(b"\n")
    assert sum(int(worker.communicate()[0]) for worker in workers) == 3
    assert len(list(empty_cache.glob("*.nbc"))) == 3


def test_waiting_for_another_counts_as_compiling(empty_cache):
    compilations()
    (file,) = empty_cache.iterdir()
    aside = file.rename(file.with_name("aside"))
    with ThreadPoolExecutor(1) as pool, cache.turn(file.name):
        waiting = pool.submit(compilations)
        while not (jit.is_compiling() or waiting.done()):
            time.sleep(0.01)
        assert jit.is_compiling()
        time.sleep(0.1)
        aside.rename(file)
    assert (waiting.result(), jit.is_compiling()) == (0, False)


def test_a_suspended_process_is_not_waited_for_for_ever(empty_cache, monkeypatch):
    compilations()
    (file,) = empty_cache.iterdir()
    file.unlink()
    monkeypatch.setattr(cache, "_PATIENCE_SECONDS", 0.1)
    with cache.turn(file.name):
        assert compilations() == 1


def test_a_failed_compilation_ends_the_wait(empty_cache):
    with pytest.raises(numba.TypingError):
        jit.kernel(twice)(None)
    assert (jit.is_compiling(), list(empty_cache.iterdir())) == (False, [])


@pytest.mark.parametrize(
    ("method", "message"), [("touch", "name one in NUMBA_CACHE_DIR"), ("replace", "cannot store")]
)
def test_compile_fails_where_nothing_can_be_stored(method, message, tmp_path, monkeypatch, capsys):
    refuse(monkeypatch, method, tmp_path)
    monkeypatch.setattr(jobs, "JOBS", {"small": lambda _: compilations()})
    assert main(["compile"]) == 1
    assert message in capsys.readouterr().err
    assert not jobs.is_complete()
    assert not [name for _, _, names in os.walk(tmp_path) for name in names]


@pytest.mark.parametrize(("quiet", "lines"), [(False, 1), (True, 0)])
def test_a_log_says_once_that_it_is_compiling(quiet, lines, monkeypatch, capsys):
    monkeypatch.setattr(jit, "on_compiling", on_compiling)
    for expected in lines, 0:  # the second time they are in the cache
        with Meter("scan.tif", quiet=quiet):
            assert [jit.kernel(twice)(x) for x in (1, 0.25)] == [2, 0.5]
        assert capsys.readouterr().err.count("scan.tif compiling") == expected
