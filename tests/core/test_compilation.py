import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest

import napari_coherence as nc
from napari_coherence.core import gaussian, jit
from tests.images import SCHEMES, streaks


def run(code, folder=None, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        cwd=folder,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_importing_and_filtering_load_neither_napari_nor_qt_nor_dask():
    code = """if True:
        import sys, numpy, napari_coherence
        napari_coherence.diffuse(numpy.eye(9))
        print([name for name in ("napari", "qtpy", "dask", "zarr") if name in sys.modules])"""
    assert run(code) == "[]"


def test_a_later_process_takes_kernels_from_the_cache():
    nc.diffuse(np.eye(9))
    code = """if True:
        import numpy, napari_coherence
        from napari_coherence.core.steering import _steer
        napari_coherence.diffuse(numpy.eye(9))
        print(len(_steer.stats.cache_hits), len(_steer.stats.cache_misses))"""
    assert run(code) == "1 0"


def test_two_threads_at_once_under_the_workqueue_layer():
    code = """if True:
        import numpy as np, napari_coherence as nc
        from concurrent.futures import ThreadPoolExecutor
        u = np.random.default_rng(0).normal(size=(70, 70, 70))
        results = list(ThreadPoolExecutor(2).map(nc.diffuse, [u] * 4))
        print(all(np.array_equal(result, nc.diffuse(u)) for result in results))"""
    assert run(code, NUMBA_THREADING_LAYER="workqueue") == "True"


@pytest.mark.parametrize(("scheme", "model"), [*((s, "ced") for s in SCHEMES), ("lbr", "itk-ced")])
def test_the_number_of_threads_changes_no_bit(scheme, model, monkeypatch):
    u, recipe = streaks((90, 70, 64)), nc.Recipe(model=model, scheme=scheme, time=2)
    with ThreadPoolExecutor(2) as pool:
        expected, again = pool.map(lambda _: nc.diffuse(u, recipe), range(2))
    assert np.array_equal(expected, again)
    for threads in 1, 5:
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        assert np.array_equal(nc.diffuse(u, recipe), expected)


def test_an_install_with_nowhere_to_cache(tmp_path):
    """Root may write anywhere, so files stand in the way of every folder that Numba would make."""
    package = tmp_path / "napari_coherence"
    shutil.copytree(Path(nc.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [*package.glob("**/"), tmp_path]:
        (folder / "__pycache__").touch()
    blocked = str(tmp_path / "__pycache__" / "home")
    code = """if True:
        import numpy, napari_coherence as nc
        tensor = nc.structure_tensor(numpy.indices((30, 30))[0], rho=1)
        print(nc.__file__, tensor[0, 15, 15].round(3))"""
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    output = run(code, tmp_path, NUMBA_OPT="0", **folders)  # unoptimised code compiles sooner
    assert output == f"{package / '__init__.py'} 1.0"
    assert not list(tmp_path.rglob("*.nbc"))


@pytest.mark.parametrize("loss", ["compiler.CompileResult._rebuild", "serialize.dumps"])
def test_a_numba_with_another_cache_costs_only_the_cache(loss, monkeypatch):
    monkeypatch.delattr(f"numba.core.{loss}")
    compiled = jit.kernel(_least)
    monkeypatch.undo()
    assert compiled(3.0, 1.0, 2.0) == 1
    assert not [name for name in jit.used if "_least" in name]


def _least(a, b, c):
    """Our meaning of `min` on lanes must leave its other forms alone."""
    return min(a, b, c)


def test_a_kernel_computes_on_float32_vectors_alone():
    nc.structure_tensor(np.eye(9))
    fresh = numba.jit(**gaussian._across_rows.targetoptions)(gaussian._across_rows.py_func)
    fresh.compile(signature := gaussian._across_rows.signatures[0])
    operands = re.findall(r"= f(?:add|mul) (?:\w+ )?(<.*?>|\w+)", fresh.inspect_llvm(signature))
    assert set(operands) == {f"<{gaussian._SPAN} x float>"}


def test_the_kernels_for_the_other_width_of_registers_give_the_same_bits(tmp_path):
    np.save(tmp_path / "u.npy", u := streaks((21, 30, 45)))
    code = """if True:
        import numpy, napari_coherence as nc
        from napari_coherence.core import eigen, gaussian, simd
        for module in eigen, gaussian:
            module.HAS_WIDE_REGISTERS = wide = not simd.HAS_WIDE_REGISTERS
        gaussian._SPAN, eigen.AT_ONCE = (32, 64) if wide else (8, 32)
        numpy.save("found.npy", nc.orientation(numpy.load("u.npy"), sigma=1, rho=2).direction)"""
    run(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path))
    expected = nc.orientation(u, sigma=1, rho=2).direction
    assert np.array_equal(np.load(tmp_path / "found.npy"), expected)
