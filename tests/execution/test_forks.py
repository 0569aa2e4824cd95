"""A forked process has none of its parent's threads."""

import gc
import multiprocessing

import dask.array as da
import numpy as np
import pytest
from distributed import Client

import napari_coherence as nc
from napari_coherence.execution import graph
from tests.images import error, streaks

pytestmark = [
    pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
]
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
IMAGE = streaks((60, 70))


def forked(function):
    context = multiprocessing.get_context("fork")
    receiving, sending = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sending.send(function()), daemon=True)
    child.start()
    sending.close()
    try:
        assert receiving.poll(120), "the child hangs"
        return receiving.recv()
    finally:
        child.kill()


def lazy_result():
    return np.asarray(nc.diffuse(da.from_array(IMAGE, 32), time=1))


@pytest.mark.parametrize("suffix", [".tif", ".zarr"])
def test_a_child_filters_and_measures_files_after_its_parent_has(suffix, tmp_path):
    def work():
        result = nc.diffuse_file(tmp_path / f"in{suffix}", tmp_path / "out.zarr", overwrite=True)
        return np.asarray(result.data).tolist(), nc.measure(result.data).alignment[0]

    nc.write(nc.Volume(IMAGE, spacing=(1, 1), unit="µm"), tmp_path / f"in{suffix}")
    expected = work()
    assert forked(work) == expected


def test_a_child_does_not_wait_for_blocks_that_its_parent_was_working_on():
    expected = lazy_result()
    with graph._TURN, graph._TURN:
        assert error(forked(lazy_result), expected) == 0


def test_a_child_works_by_itself_and_not_through_its_parents_client():
    with Client(n_workers=1, processes=False, protocol="tcp://", **LOOPBACK):
        expected = lazy_result()
        assert error(forked(lazy_result), expected) == 0


def test_a_child_leaves_its_parents_temporary_files():
    held = [graph._Parked(IMAGE)]
    forked(lambda: held.clear() or gc.collect())
    assert np.array_equal(held[0][...], IMAGE)
