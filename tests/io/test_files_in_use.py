"""Windows refuses to rename what another program has open, and macOS needs more than fsync."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import napari_coherence as nc
from napari_coherence import _atomic
from napari_coherence.diffusion.rounds import Advance
from napari_coherence.io import results
from tests.images import error, streaks
from tests.io.helpers import contents, scan

IMAGE = streaks((30, 40))


@pytest.fixture
def refusals(monkeypatch):
    """How many more times a rename to each name is refused."""
    left = {}

    def refusing(rename):
        def attempt(source, target):
            if left.get(name := Path(target).name) and source.name != "old":
                left[name] -= 1
                raise PermissionError(13, "Access is denied")
            return rename(source, target)

        return attempt

    for name in "rename", "replace":
        monkeypatch.setattr(Path, name, refusing(getattr(Path, name)))
    monkeypatch.setattr(_atomic, "_PAUSES", (0,) * 3)
    return left


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_refused_renames_are_tried_again(name, refusals, tmp_path, long_runs):
    nc.write(scan(), tmp_path / name)
    refusals |= {name: 2, "journal": 2, "run.json": 1, "trash": 2, "old": name == "out.zarr"}
    result = nc.diffuse_file(IMAGE, tmp_path / name, overwrite=True)
    assert not any(refusals.values())
    assert error(result.data, nc.diffuse(IMAGE)) < 1e-6
    assert list(tmp_path.iterdir()) == [tmp_path / name]


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_a_run_that_cannot_rename_keeps_both_results(name, refusals, tmp_path, monkeypatch):
    nc.write(scan(), tmp_path / name)
    earlier, expected, refusals[name] = contents(tmp_path / name), nc.diffuse(IMAGE), 99
    with pytest.raises(PermissionError, match="Close any program that has it open"):
        nc.diffuse_file(IMAGE, tmp_path / name, overwrite=True)
    assert contents(tmp_path / name) == earlier

    refusals.clear()
    monkeypatch.delattr(Advance, "__call__")  # so nothing can be computed again
    monkeypatch.delattr("napari_coherence.diffusion.run.run_plan")
    assert error(nc.diffuse_file(IMAGE, tmp_path / name, overwrite=True).data, expected) < 1e-6
    assert list(tmp_path.iterdir()) == [tmp_path / name]


def test_the_error_says_where_a_written_file_is_kept(refusals, tmp_path):
    refusals["out.tif"] = 99
    with pytest.raises(PermissionError) as refusal:
        nc.write(scan(), tmp_path / "out.tif")
    Path(refusal.value.strerror.partition("is kept as ")[2]).rename(tmp_path / "rescued.tif")
    assert np.array_equal(nc.read(tmp_path / "rescued.tif").data, scan().data)


def test_a_layers_result_that_cannot_be_renamed_is_resumed(refusals, tmp_path):
    def run(path):
        return nc.diffuse_file(IMAGE, path)

    refusals["a.ome.zarr"] = 99
    with pytest.raises(PermissionError):
        results.in_store(tmp_path, "a", run)
    refusals.clear()
    assert results.in_store(tmp_path, "a", run)[1]


def test_a_finished_run_does_not_fail_over_its_work_folder(refusals, tmp_path):
    refusals["trash"] = 99
    assert error(nc.diffuse_file(IMAGE, tmp_path / "out.tif").data, nc.diffuse(IMAGE)) < 1e-6
    refusals.clear()
    nc.diffuse_file(IMAGE, tmp_path / "out.tif")
    assert list(tmp_path.iterdir()) == [tmp_path / "out.tif"]


def test_on_macos_the_drive_is_flushed_before_the_rename(tmp_path, monkeypatch):
    calls = []

    def fcntl(handle, command):
        calls.append((command, (tmp_path / "a.txt").exists()))

    monkeypatch.setattr(_atomic, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setitem(sys.modules, "fcntl", SimpleNamespace(fcntl=fcntl, F_FULLFSYNC=51))
    _atomic.write_text(tmp_path / "a.txt", "kept")
    assert calls[0] == (51, False)
