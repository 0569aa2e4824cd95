import errno
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import tifffile

from napari_coherence.io import Volume, check_target, pyramid, read, write
from napari_coherence.io.formats import tiff_writing
from tests.io.helpers import SUFFIXES, contents, scan
from tests.kills import KILLED
from tests.peaks import peak_of


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_output_is_replaced_only_on_request(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    write(scan((3, 300, 4)), path)
    with pytest.raises(FileExistsError, match="--overwrite"):
        write(scan(), path)
    write(scan(), path, overwrite=True)
    assert (read(path).data.shape, read(path).levels) == ((5, 6, 7), ())
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_progress_rises_to_one_and_cancelling_changes_nothing(tmp_path, suffix):
    path, volume, seen = tmp_path / f"a{suffix}", scan((70, 300, 20)), []
    write(volume, path, memory=10**6, progress=seen.append)
    assert seen == sorted(seen)
    assert (seen[0], seen[-1], len(set(seen)) > 4) == (0, 1, True)

    def cancel(fraction):
        if fraction > 0.5:
            raise KeyboardInterrupt

    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        write(volume.with_data(volume.data + 1), path, overwrite=True, progress=cancel)
    assert contents(tmp_path) == before


def test_a_killed_write_leaves_no_output_and_the_next_cleans_up(tmp_path):
    code = (
        "import psutil, sys, numpy as np; from napari_coherence.io import Volume, write;"
        "write(Volume(np.ones((200, 300, 9))), sys.argv[1], memory=10**6,"
        " progress=lambda done: done > 0.5 and psutil.Process().kill())"
    )
    path = tmp_path / "a.zarr"
    assert subprocess.call([sys.executable, "-c", code, path]) == KILLED
    (leftover,) = tmp_path.iterdir()
    assert leftover.name.startswith(".")
    write(scan(), path)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_disk_that_takes_no_more_leaves_the_earlier_output(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    path, large = tmp_path / f"a{suffix}", scan((64, 128, 128), "float32")
    write(scan(), path)
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, limits[1]))
    try:
        with pytest.raises(OSError, match=f"disk is full.*a{suffix} was not written") as caught:
            write(large, path, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert contents(tmp_path) == before


def test_of_two_writes_at_once_the_overtaken_one_fails(tmp_path):
    path = tmp_path / "a.zarr"

    def overtake(fraction):
        if fraction and not path.exists():
            write(scan(), path)

    with pytest.raises(OSError, match="another process"):
        write(scan((200, 9, 9)), path, overwrite=True, memory=1000, progress=overtake)
    assert np.array_equal(read(path).data.compute(), scan().data)


@pytest.mark.parametrize("suffix", [".zarr", ".tif", ".nii.gz"])
def test_memory_stays_within_the_budget(tmp_path, suffix):
    budget = 48 * 2**20
    data = da.ones((256, 512, 256), dtype="float32", chunks=64).map_blocks(np.copy)
    write(scan(), tmp_path / f"imports{suffix}")
    peak = peak_of(lambda: write(Volume(data), tmp_path / f"a{suffix}", memory=budget))
    assert peak < budget < data.nbytes / 2


@pytest.mark.parametrize("suffix", [".zarr", ".nrrd"])
def test_each_chunk_of_lazy_data_is_computed_once(tmp_path, suffix):
    calls = []
    data = da.ones((128, 256, 256), dtype="uint8", chunks=64)
    data = data.map_blocks(lambda block: calls.append(1) or block, meta=data._meta)
    write(Volume(data), tmp_path / f"a{suffix}", memory=2**23)
    assert len(calls) == data.npartitions


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_tiff_past_the_classic_size_limit(tmp_path, monkeypatch, dtype):
    monkeypatch.setattr(tiff_writing, "_CLASSIC_BYTES", 100)
    volume = scan(dtype=dtype)
    write(volume, tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert file.is_bigtiff if dtype == "float64" else file.is_imagej and len(file.pages) == 1
    assert np.array_equal(read(tmp_path / "a.tif").data.compute(), volume.data)


@pytest.mark.parametrize("dtype", ["uint8", "int16", "int32", "int64", "uint64", "float32"])
def test_coarser_levels_do_not_overflow(dtype):
    limits = np.finfo(dtype) if dtype == "float32" else np.iinfo(dtype)
    for extreme in limits.min, limits.max:
        coarse = pyramid.shrink(np.full((2, 5), extreme, dtype), (2, 2))
        assert coarse.tolist() == [[pytest.approx(float(extreme), rel=1e-15)] * 2]


@pytest.mark.parametrize(
    ("volume", "name", "error", "words"),
    [
        (scan(), "a.png", ValueError, "must end in"),
        (scan(), "absent/a.tif", FileNotFoundError, "folder .*absent does not exist"),
        (scan(), "thesis.zarr", IsADirectoryError, "not a Zarr"),
        (scan(dtype="float64"), "a.mrc", ValueError, "not float64.*--dtype"),
        (scan(dtype="int64"), "a.ome.tif", ValueError, "cannot hold int64"),
        (scan((2, 3, 4, 5), axes="czyx"), "a.mrc", ValueError, "neither channels nor time"),
        (scan(metadata={"a": {1, 2}}), "a.tif", TypeError, "JSON.*set"),
        (scan(metadata={"a": np.nan}), "a.zarr", ValueError, "JSON"),
        (np.ones((3, 3)), "a.tif", TypeError, "must be a Volume"),
    ],
)
@pytest.mark.parametrize("function", [check_target, write])
def test_refusals_come_before_any_work(tmp_path, function, volume, name, error, words):
    (tmp_path / "thesis.zarr").mkdir()
    (tmp_path / "thesis.zarr/chapter.tex").write_text("years of work")
    before = contents(tmp_path)
    with pytest.raises(error, match=words):
        function(volume, tmp_path / name, overwrite=True)
    assert contents(tmp_path) == before
