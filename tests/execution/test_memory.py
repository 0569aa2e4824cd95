"""Peaks at small sizes, the limits that the budget follows, and what a slice costs."""

import os
import pickle
from functools import partial

import dask
import dask.array as da
import numba
import numpy as np
import psutil
import pytest

import napari_coherence as nc
from benchmarks.budgets import diffuse_within
from napari_coherence import _machine
from napari_coherence.core.threads import thread_count
from napari_coherence.diffusion.forecast import first_round
from napari_coherence.diffusion.rounds import Advance
from napari_coherence.execution.budget import budget
from napari_coherence.execution.checkpoint import CheckpointedArray, fit
from napari_coherence.execution.cropping import Cropper
from napari_coherence.execution.scan import Scan
from napari_coherence.io.job import open_series
from tests.images import error, streaks
from tests.peaks import peak_of

pytestmark = pytest.mark.filterwarnings("ignore::napari_coherence.io.AmbiguousFileWarning")
MIB, GIB = 2**20, 2**30


def generated(shape, chunks):
    """Noise that takes no memory until it is computed."""
    return da.random.default_rng(0).random(shape, np.float32, chunks=chunks)


@pytest.fixture(scope="module", autouse=True)
def _imported_and_compiled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    nc.diffuse_file(nc.Volume(np.eye(9), spacing=1), folder / "out.zarr")
    nc.diffuse(da.eye(9)).compute()


@pytest.mark.parametrize(("side", "time"), [(1500, 8), (3000, 4)])
def test_a_lazy_result_holds_neither_the_volume_nor_its_rounds(side, time, tmp_path):
    image = generated((side, side), 500)  # 9 and 34 MiB
    with dask.config.set({"temporary-directory": str(tmp_path), "num_workers": 2}):
        result = diffuse_within(8 * MIB, image, nc.Recipe(time=time, rho=2, threshold=1e-6))
        assert peak_of(result.mean().compute) < 2 * 8 * MIB  # Dask's own chunks come on top
    assert not list(tmp_path.iterdir())


def test_a_lazy_result_is_planned_without_making_its_tasks():
    image = generated((1500, 1500), 500)

    def plan(time):
        return diffuse_within(2 * MIB, image, nc.Recipe(time=time, rho=1, threshold=1e-6))

    more_tasks = len(plan(80).dask) - len(plan(2).dask)
    assert more_tasks > 10_000
    more_bytes = peak_of(partial(plan, 80)) - peak_of(partial(plan, 2))
    assert more_bytes < 100 * more_tasks  # a task that is made takes over 1,000


def test_the_budget_holds_for_many_channels(tmp_path):
    volume = nc.Volume(generated((40, 250, 400), (1, 250, 200)), "cyx", (1, 1))  # 15 MiB
    settings = {"memory": "16MiB", "time": 0.5, "rho": 1}
    assert peak_of(lambda: nc.diffuse_file(volume, tmp_path / "out.zarr", **settings)) < 16 * MIB


def test_a_time_point_leaves_next_to_nothing_behind(tmp_path):
    def peak(frames):
        film = nc.Volume(generated((frames, 300, 300), (1, -1, -1)), "tyx", (1, 1))
        settings = {"memory": "8MiB", "time": 0.5, "rho": 1}
        # A process pays some costs once, as when it loads a kernel. A leak shows in each run.
        paths = [tmp_path / f"{frames}-{run}.zarr" for run in range(2)]
        return min(peak_of(partial(nc.diffuse_file, film, path, **settings)) for path in paths)

    assert (peak(24) - peak(4)) / 20 < 0.1 * MIB  # a frame has 0.34


@pytest.mark.parametrize("gains", [None, (1.2, 1, 0.9)])
def test_a_short_run_stores_no_round_and_stays_within_the_budget(gains, tmp_path, monkeypatch):
    image, mask = streaks((600, 700)), streaks((600, 700), 1) > -2
    recipe = nc.Recipe(band_gains=gains)
    monkeypatch.delattr(CheckpointedArray, "compute")
    run = partial(nc.diffuse_file, image, tmp_path / "out.zarr", recipe, mask=mask, memory="24MiB")
    assert peak_of(run) < 24 * MIB
    assert error(nc.read(tmp_path / "out.zarr").data, nc.diffuse(image, recipe, mask=mask)) < 1e-4


def test_a_terabyte_is_planned_in_little_memory(tmp_path):
    def plan():
        source = da.zeros((10_000,) * 3, dtype="uint16", chunks=500)
        frame = open_series(source, tmp_path / "out.zarr", memory="4GiB").first
        tiling, _ = fit(frame, first_round(frame, nc.Recipe())[0])
        assert 10**12 < tiling.total < 1.6 * 10**12

    assert peak_of(plan) < 30 * MIB


def test_a_box_of_very_many_chunks_has_a_small_graph():
    values = streaks((1, 24, 50, 60))
    cropper = Cropper(Scan(da.from_array(values, 2)[:, ::-1], (1, 1, 1)))  # 9000 chunks
    for box in (
        np.s_[2:5, 1:9, 0:7],
        np.s_[2:5, 1:9, 30:60],
        np.s_[2:5, 40:45, 3:9],
        np.s_[20:24, 40:45, 3:9],
    ):
        part = cropper.crop(box).values
        assert np.array_equal(part, values[:, ::-1][:, *box])
        assert len(part.dask) < 2000


def test_a_slice_computes_only_its_surroundings(monkeypatch):
    image, voxels, advance = streaks((600, 500)), [], Advance.__call__
    whole, lazy = nc.diffuse(image, rho=2), nc.diffuse(da.from_array(image, 100), rho=2)
    monkeypatch.setattr(
        Advance, "__call__", lambda task, at: voxels.append(at.scan.size) or advance(task, at)
    )
    assert error(lazy[300], whole[300], whole) < 1e-4
    assert len(voxels) == 3 and max(voxels) < 0.25 * image.size
    for index in np.s_[..., -1], np.s_[40:2:-7, 5:90], np.s_[[3, 1], 9], np.s_[None, 7, :9]:
        assert error(lazy[index], whole[index], whole) < 1e-4


def test_a_lazy_result_is_an_ordinary_dask_array():
    image = streaks((2, 200, 30))
    whole = nc.diffuse(image, rho=1, channel_axis=0)
    lazy = nc.diffuse(da.from_array(image, 50), rho=1, channel_axis=0)
    for same in lazy, lazy.copy(), lazy.persist(), pickle.loads(pickle.dumps(lazy)), lazy + 0:
        assert error(same[1, 100], whole[1, 100], whole) < 1e-4
    lazy[:, 100] = 7
    assert (lazy[1, 100].compute() == 7).all()


@pytest.fixture
def limits(tmp_path, monkeypatch):
    """Set up a process's control groups on a machine of 64 GiB and 32 cores."""
    total = psutil.virtual_memory()._replace(total=64 * GIB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: total)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 32)
    monkeypatch.setattr(_machine, "ROOT", tmp_path)
    for name in [name for name in os.environ if name.startswith(("SLURM", "NUMBA_NUM"))]:
        monkeypatch.delenv(name)

    def set_up(groups, files):
        named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        for name, text in (named | {"proc/self/cgroup": groups}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return set_up


@pytest.mark.parametrize(
    ("groups", "files", "memory", "cores"),
    [
        ("0::/", {"memory.max": "max", "cpu.max": "max 100000"}, 16 * GIB, 32),
        ("0::/", {"memory.max": 4 * GIB, "cpu.max": "250000 100000"}, GIB, 3),
        ("0::/job/step", {"job/memory.max": 8 * GIB, "job/step/memory.max": "max"}, 2 * GIB, 32),
        (
            "4:memory:/job\n3:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": 2 * GIB,
                "cpu,cpuacct/job/cpu.cfs_quota_us": 400000,
                "cpu,cpuacct/job/cpu.cfs_period_us": 100000,
            },
            GIB // 2,
            4,
        ),
    ],
)
def test_the_defaults_follow_a_containers_quota(groups, files, memory, cores, limits):
    limits(groups, files)
    assert (budget(None, False), thread_count()) == (memory, cores)


@pytest.mark.parametrize("memory", [{"SLURM_MEM_PER_NODE": "4096"}, {"SLURM_MEM_PER_CPU": "1024"}])
def test_the_defaults_follow_slurms_quota(memory, limits, monkeypatch):
    for name, value in (memory | {"SLURM_CPUS_PER_TASK": "4"}).items():
        monkeypatch.setenv(name, value)
    assert (budget(None, False), thread_count()) == (GIB, 4)
    assert budget(2 * GIB, False) == 2 * GIB < budget(99 * GIB, False) < 3 * GIB
