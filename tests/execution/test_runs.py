import errno
import shutil

import dask.array as da
import numpy as np
import pytest
import zarr

import napari_coherence as nc
from napari_coherence.execution.chunk_files import ChunkFiles
from napari_coherence.io import AmbiguousFileWarning
from napari_coherence.io.formats import omezarr_writing
from napari_coherence.io.job import open_series
from tests.images import SCHEMES, error, streaks
from tests.io.helpers import link
from tests.peaks import peak_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::napari_coherence.io.AmbiguousFileWarning"),
    pytest.mark.usefixtures("long_runs"),
]
SMALL = {"memory": "16MiB", "time": 4}


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("scheme", SCHEMES)
def test_stores_give_the_result_in_memory(scheme, scan, tmp_path):
    path, values = scan
    memory = "33MiB" if scheme == "lbr" else "16MiB"  # its long links need a deep halo
    result = nc.diffuse_file(path, tmp_path / "out.zarr", scheme=scheme, memory=memory, time=2.7)
    assert error(result.data, nc.diffuse(values, scheme=scheme, time=2.7), values) < 1e-4
    again = nc.diffuse(values, nc.Recipe.from_dict(result.metadata["recipe"]))
    assert error(result.data, again, values) < 1e-4
    assert names(tmp_path) == ["in.zarr", "out.zarr"]


def test_a_large_output_is_sharded_and_zarr_reads_the_same_pyramid(tmp_path, monkeypatch):
    volume, settings = (
        nc.Volume(streaks((2, 530, 700)), "cyx", (1, 1)),
        {"memory": "24MiB", "time": 1},
    )
    monkeypatch.setitem(omezarr_writing._CHUNKS, "yx", (32, 32))
    plain = nc.diffuse_file(volume, tmp_path / "plain.zarr", **settings)
    monkeypatch.setitem(omezarr_writing._SHARDS, "yx", (128, 256))
    monkeypatch.setattr(omezarr_writing, "_MOST_UNSHARDED", 10**5)
    nc.diffuse_file(volume, tmp_path / "direct.zarr", **settings)
    nc.write(plain, tmp_path / "copied.zarr")
    for name in "direct.zarr", "copied.zarr":
        assert len(list((tmp_path / name).glob("0/c/*/*/*"))) == 2 * 5 * 3
        for level, expected in enumerate([plain.data, *plain.levels]):
            assert error(zarr.open_array(tmp_path / name / str(level))[:], expected) < 1e-4
    assert level == 2


def test_time_points_channels_mask_and_geometry(tmp_path):
    values = np.array([[streaks((8, 20, 24), 2 * t + c) for c in range(2)] for t in range(3)])
    mask = streaks((8, 20, 24), 9) > -1
    volume = nc.Volume(
        values, "tczyx", (2, 1, 1), "nm", origin=(1, 2, 3), metadata={"note": "=1+1"}
    )
    result = nc.diffuse_file(volume, tmp_path / "out.zarr", mask=mask, snr=9)
    expected = [nc.diffuse(u, spacing=(2, 1, 1), channel_axis=0, mask=mask, snr=9) for u in values]
    assert error(result.data, expected) < 1e-4
    assert (result.axes, result.spacing, result.origin) == ("tczyx", (2, 1, 1), (1, 2, 3))
    assert result.metadata["note"] == "=1+1"
    assert len({recipe["time"] for recipe in result.metadata["recipes"]}) == 3


def test_a_stack_of_wide_slices_is_not_read_again_for_every_block(tmp_path):
    values, reads = streaks((6, 400, 400)), []

    def counted(plane):
        reads.append(1)
        return plane

    lazy = da.from_array(values, (1, -1, -1)).map_blocks(counted, meta=values[:0, :0, :0])
    result = nc.diffuse_file(lazy, tmp_path / "out.zarr", memory="8MiB", time=2)
    assert len(reads) == 2 * len(values)  # once for the range, once for the copy
    assert error(result.data, nc.diffuse(values, time=2)) < 1e-4


@pytest.mark.parametrize("dtype", ["uint8", "int64"])
def test_integer_output_is_rounded_and_clipped(dtype, tmp_path):
    values = np.array([[-1e30, -0.6, 1.4], [1.6, np.nan, 1e30]])
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    ordinary = nc.diffuse_file(values.clip(-9, 9), tmp_path / "a.zarr", time=0, dtype=dtype)
    assert np.asarray(ordinary.data).tolist() == [[max(low, -9), max(low, -1), 1], [2, 0, 9]]
    extreme = np.asarray(nc.diffuse_file(values, tmp_path / "b.zarr", time=0, dtype=dtype).data)
    assert (extreme[0, 0], extreme[1, 2]) == (low, high)


def test_orientation_maps(scan, tmp_path):
    path, values = scan
    maps = ["linearity", "direction"]
    result = nc.orientation_file(path, tmp_path / "out.zarr", maps=maps, rho=2, memory="24MiB")
    expected = nc.orientation(values, rho=2)
    assert result.channels == ("linearity", "direction_z", "direction_y", "direction_x")
    assert error(result.data, [expected.linearity, *expected.direction]) < 1e-6


def test_the_orientation_of_a_lone_slice_lies_in_it(tmp_path):
    plane = streaks((30, 40))
    result = nc.orientation_file(plane[None], tmp_path / "out.zarr", maps="direction")
    assert (result.axes, result.channels) == ("czyx", ("direction_y", "direction_x"))
    assert np.array_equal(result.data[:, 0].compute(), nc.orientation(plane).direction)


@pytest.mark.parametrize("front", [(), (1,), (1, 1), (2,), (2, 1)])
def test_a_mask_serves_all_time_points_or_one_each(front, tmp_path):
    values = streaks((2, 5, 12, 14))
    mask = np.random.default_rng(0).random((*front, 5, 12, 14)) > 0.3
    result = nc.diffuse_file(nc.Volume(values, "tzyx"), tmp_path / "out.zarr", mask=mask, time=1)
    each = np.broadcast_to(mask.reshape(-1, 5, 12, 14), values.shape)
    expected = [nc.diffuse(u, mask=walls, time=1) for u, walls in zip(values, each, strict=True)]
    assert error(result.data, expected) < 1e-6


@pytest.mark.parametrize(
    "mask", [np.ones((3, 5, 6, 7)), np.ones((6, 7)), nc.Volume(np.ones((2, 5, 6, 7)), "czyx")]
)
def test_a_mask_that_fits_neither_way_is_refused(mask, tmp_path):
    film = nc.Volume(np.ones((2, 5, 6, 7)), "tzyx")
    with pytest.raises(ValueError, match=r"mask .* \(5, 6, 7\), once or for each of its 2 time"):
        nc.diffuse_file(film, tmp_path / "out.zarr", mask=mask)


def test_a_memory_map_is_not_copied_into_memory(tmp_path):
    mapped = np.memmap(tmp_path / "raw", np.uint16, "w+", shape=(400, 400, 400))
    frames = []
    peak = peak_of(lambda: frames.append(open_series(mapped, tmp_path / "out.zarr").first))
    assert frames[0].shape == mapped.shape
    assert peak < mapped.nbytes / 10


def test_no_time_changes_no_bit(tmp_path):
    values = np.random.default_rng(0).normal(size=(9, 11))
    assert np.array_equal(
        nc.diffuse_file(values, tmp_path / "out.zarr", time=0).data.compute(), values
    )


def test_a_warning_about_the_input_points_at_the_callers_line(scan, tmp_path):
    with pytest.warns(AmbiguousFileWarning) as caught:
        nc.diffuse_file(scan[0], tmp_path / "out.zarr", time=0)
    assert {w.filename for w in caught if w.category is AmbiguousFileWarning} == {__file__}


def test_too_small_a_budget_names_one_that_works_for_every_round(tmp_path):
    values = (streaks((40, 40, 70)) * 20 + 128).astype(np.uint8)  # lighter than the states after it
    with pytest.raises(ValueError, match=r"too little.*at least \d+ MiB") as refusal:
        nc.diffuse_file(values, tmp_path / "out.zarr", memory="100kB", time=4)
    assert not names(tmp_path)
    enough = str(refusal.value).split("at least ")[1].split(",")[0]
    result = nc.diffuse_file(values, tmp_path / "out.zarr", memory=enough, time=4)
    assert error(result.data, nc.diffuse(values, time=4)) < 1e-4


def test_neither_the_input_nor_an_output_is_replaced(scan, tmp_path):
    path, values = scan
    link(tmp_path / "link.zarr", path)
    for target in path, tmp_path / "link.zarr", path / "inner.zarr":
        with pytest.raises(ValueError, match="input"):
            nc.diffuse_file(path, target, overwrite=True)
    (tmp_path / "out.tif").write_text("precious")
    with pytest.raises(FileExistsError):
        nc.diffuse_file(path, tmp_path / "out.tif")
    assert (tmp_path / "out.tif").read_text() == "precious"
    assert np.array_equal(zarr.open(path, mode="r"), values)


def test_the_free_disk_is_checked_first(scan, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(OSError, match=r"not enough free disk space.*needs [\d.]+ MiB"):
        nc.diffuse_file(scan[0], tmp_path / "out.zarr")
    assert names(tmp_path) == ["in.zarr"]


def test_a_disk_that_fills_up_leaves_the_earlier_output(scan, tmp_path, monkeypatch):
    target = tmp_path / "out.tif"
    target.write_text("precious")
    store, calls = ChunkFiles.write, iter(range(5))

    def store_until_full(*arguments):
        if next(calls, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        return store(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(ChunkFiles, "write", store_until_full)
        with pytest.raises(OSError, match=r"disk .* is full"):
            nc.diffuse_file(scan[0], target, overwrite=True, **SMALL)
    assert target.read_text() == "precious"
    result = nc.diffuse_file(scan[0], target, overwrite=True, **SMALL)
    assert error(result.data, nc.diffuse(scan[1], time=4)) < 1e-4


def test_a_store_that_is_not_there_gives_an_error_and_not_zeros(scan, tmp_path):
    def remove_stores(fraction):
        for store in list(tmp_path.rglob("array")):
            shutil.rmtree(store)

    with pytest.raises(FileNotFoundError, match="must see it at the same path"):
        nc.diffuse_file(scan[0], tmp_path / "out.zarr", progress=remove_stores, **SMALL)
    assert not (tmp_path / "out.zarr").exists()
    repeated = nc.diffuse_file(scan[0], tmp_path / "out.zarr", **SMALL)
    assert error(repeated.data, nc.diffuse(scan[1], time=4)) < 1e-4


def test_a_truncated_chunk_is_named_and_nothing_is_left(scan, tmp_path):
    chunk = scan[0] / "c" / "0" / "1" / "1"
    chunk.write_bytes(chunk.read_bytes()[:100])
    with pytest.raises(ValueError, match=r"in\.zarr"):
        nc.diffuse_file(scan[0], tmp_path / "out.zarr")
    assert names(tmp_path) == ["in.zarr"]
