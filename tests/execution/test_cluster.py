import os

import dask
import dask.array as da
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

import napari_coherence as nc
from benchmarks.rods import rods
from napari_coherence.cli import main
from napari_coherence.execution.chunk_files import ChunkFiles
from tests.images import error, streaks
from tests.io.helpers import contents

pytestmark = [
    pytest.mark.filterwarnings("ignore::napari_coherence.io.AmbiguousFileWarning"),
    pytest.mark.usefixtures("long_runs"),
]
SETTINGS = {"memory": "16MiB", "time": 6}
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


@pytest.fixture(scope="module")
def cluster():
    nc.diffuse(np.eye(9))  # so that the workers find the kernels compiled
    with LocalCluster(n_workers=2, **LOOPBACK) as cluster:
        yield cluster


def tasks_done(client):
    return list(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_two_workers_give_the_local_result(cluster, scan, tmp_path):
    local = np.asarray(nc.diffuse_file(scan[0], tmp_path / "local.zarr", **SETTINGS).data)
    with Client(cluster) as client:
        result = nc.diffuse_file(scan[0], tmp_path / "out.zarr", **SETTINGS)
        assert min(tasks_done(client)) > 3
        assert error(result.data, local) == 0
        assert error(nc.diffuse(da.from_array(scan[1], 64), time=6), local) < 1e-4


def test_workers_measure_and_trace_as_one_process_does(cluster):
    image = rods(shape=(150, 150)).image
    local = nc.measure(image, blocks=80), nc.trace(image).table
    with Client(cluster):
        lazy = da.from_array(image, 64)
        pd.testing.assert_frame_equal(nc.measure(lazy, blocks=80), local[0])
        pd.testing.assert_frame_equal(nc.trace(lazy).table, local[1])


def test_a_users_model_and_a_mask_reach_the_workers(cluster, tmp_path):
    u, mask = streaks((40, 50)), streaks((40, 50), 1) > -1
    settings = {"model": lambda mu: 1 / (1 + 9 * mu), "mask": mask, "snr": 9}
    with Client(cluster):
        result = np.asarray(nc.diffuse_file(u, tmp_path / "out.zarr", **settings).data)
    assert error(result, nc.diffuse(u, **settings)) < 1e-4


def test_a_relative_target_is_not_relative_to_the_workers(cluster, tmp_path, monkeypatch):
    u = streaks((40, 50))
    monkeypatch.chdir(tmp_path)
    with Client(cluster):
        assert error(nc.diffuse_file(u, "out.zarr").data, nc.diffuse(u)) < 1e-4


def test_the_command_takes_a_scheduler(cluster, scan, tmp_path):
    with Client(cluster, set_as_default=False) as client:
        before = sum(tasks_done(client))
        arguments = [scan[0], tmp_path / "out.tif", "--scheduler", cluster.scheduler_address]
        assert not main(["filter", *map(str, arguments)])
        assert sum(tasks_done(client)) > before
    assert error(nc.read(tmp_path / "out.tif").data, nc.diffuse(scan[1])) < 1e-4


def test_a_run_that_loses_a_worker_gives_the_same_bytes(cluster, scan, tmp_path, monkeypatch):
    nc.diffuse_file(scan[0], tmp_path / "local.zarr", **SETTINGS)
    monkeypatch.delattr(ChunkFiles, "write")  # so only the workers can write
    with Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(fraction):
            if fraction > 0.4 and victims:
                psutil.Process(victims.pop()).kill()

        nc.diffuse_file(scan[0], tmp_path / "out.zarr", progress=kill_one, **SETTINGS)
    assert not victims
    assert contents(tmp_path / "out.zarr") == contents(tmp_path / "local.zarr")


def test_workers_do_not_finish_with_an_input_that_has_lost_a_chunk(cluster, scan, tmp_path):
    def purge(fraction):
        if fraction >= 0.05:
            (scan[0] / "c/0/2/3").unlink(missing_ok=True)

    with Client(cluster), pytest.raises(ValueError, match="has changed"):
        nc.diffuse_file(scan[0], tmp_path / "out.zarr", progress=purge, **SETTINGS)
    assert not (tmp_path / "out.zarr").exists()


def test_the_budget_follows_the_workers_limit_and_their_death_names_it(tmp_path):
    """In one block, this image would take 750 MiB."""
    image, client_pid = (
        da.random.default_rng(0).random((4800, 4800), "float32", chunks=1200),
        os.getpid(),
    )

    def fatal(eigenvalues):
        if os.getpid() != client_pid:
            psutil.Process().kill()
        return np.ones_like(eigenvalues)

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, memory_limit="700MiB", **LOOPBACK) as small,
        Client(small),
    ):
        result = nc.diffuse_file(image, tmp_path / "out.zarr", time=0.5, rho=1)
        assert float(result.data[:300].mean()) == pytest.approx(0.5, abs=0.01)
        with pytest.raises(MemoryError, match=r"lower memory= \(--memory"):
            nc.diffuse_file(np.eye(9), tmp_path / "b.zarr", model=fatal)
