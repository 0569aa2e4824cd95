"""Whatever happens to the files of a run, it gives the bytes of an unbroken one, or a refusal."""

import shutil
import warnings
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
import zarr

import napari_coherence as nc
from napari_coherence.diffusion.rounds import Advance
from napari_coherence.io.formats import omezarr_writing
from tests.compatibility import cases
from tests.images import error, streaks
from tests.io.helpers import contents

pytestmark = [
    pytest.mark.filterwarnings("ignore::napari_coherence.io.AmbiguousFileWarning"),
    pytest.mark.filterwarnings("ignore:.*missing or damaged"),
    pytest.mark.usefixtures("long_runs"),
]
PLANE = (streaks((96, 280)) * 3000 + 30000).astype(np.uint16)
FILM = nc.Volume(streaks((2, 2, 70, 280)), "tcyx", channels=("a", "b"))
filtered = partial(nc.diffuse_file, sigma=1, rho=1.5, memory="700kB")
# A function of the target, and the target's suffix.
RUNS = {
    "rounds": (partial(filtered, PLANE, time=6), ".tif"),
    "rounds into a Zarr": (partial(filtered, PLANE, time=4), ".zarr"),
    "a search": (partial(filtered, PLANE, snr=6), ".zarr"),
    "bands": (partial(filtered, PLANE, time=2, band_gains=(0.8, 1, 1.1), memory="3MB"), ".zarr"),
    "a film": (partial(filtered, FILM, time=4, memory="1MB", ome_version="0.4"), ".zarr"),
    "maps": (partial(nc.orientation_file, PLANE, sigma="auto", rho=2, memory="1MB"), ".zarr"),
    "stored maps": (partial(nc.orientation_file, PLANE, rho=2, memory="1MB"), ".nrrd"),
}


@pytest.fixture(autouse=True)
def small_shards(monkeypatch):
    monkeypatch.setitem(omezarr_writing._CHUNKS, "yx", (16, 16))
    monkeypatch.setitem(omezarr_writing._SHARDS, "yx", (32, 64))
    monkeypatch.setattr(omezarr_writing, "_MOST_UNSHARDED", 10**4)


@pytest.fixture
def blocks(monkeypatch):
    advanced, advance = [], Advance.__call__
    monkeypatch.setattr(Advance, "__call__", lambda *a: advanced.append(1) or advance(*a))
    return advanced


def once_past(limit, action):
    """A progress function that acts once."""
    pending = [action]
    return lambda fraction: fraction > limit and pending and pending.pop()()


def stop():
    raise KeyboardInterrupt


def interrupt(run, target, at):
    with pytest.raises(KeyboardInterrupt):
        run(target, progress=once_past(at, stop))


def files_of(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file() and path.name != "lock")


def damage(path, rng, ways=("delete", "cut", "flip", "digit", "zeros", "grow")):
    old = bytearray(path.read_bytes())
    way, at = rng.choice(ways), rng.integers(max(len(old), 1))
    digits = np.flatnonzero(np.isin(np.frombuffer(old, "u1"), list(b"12345678")))
    if way == "delete" or not old:
        path.unlink()
        return
    if way == "cut":
        del old[at:]
    elif way == "digit" and len(digits):  # which leaves JSON valid
        old[rng.choice(digits)] += 1
    elif way == "zeros":
        old[at:] = bytes(len(old) - at)
    elif way == "grow":
        old += rng.bytes(9)
    else:
        old[at] ^= 1 << rng.integers(8)
    path.write_bytes(old)


def some_files(folder, rng):
    """A few, of which the small ones are as likely as the many chunks."""
    files = files_of(folder)
    is_chunk = np.array([path.name.isdecimal() for path in files])
    odds = 1 / np.where(is_chunk, is_chunk.sum(), (~is_chunk).sum())
    count = min(rng.choice([1, 1, 2, 4]), len(files))
    return [files[k] for k in rng.choice(len(files), count, replace=False, p=odds / odds.sum())]


@pytest.mark.parametrize("name", RUNS)
def test_damaged_leftovers_give_the_same_bytes_or_a_refusal(name, tmp_path, trials=5):
    (run, suffix), rng = RUNS[name], np.random.default_rng(list(name.encode()))
    run(tmp_path / f"whole{suffix}")
    expected, refusals = contents(tmp_path / f"whole{suffix}"), 0
    for at in 0.4, 0.8, 0.95:
        interrupt(run, tmp_path / f"{at}{suffix}", at)
        left = tmp_path / f"{at}{suffix}.unfinished"
        for trial in range(trials if left.exists() else 0):
            target = tmp_path / f"{at}-{trial}{suffix}"
            work = shutil.copytree(left, target.with_name(f"{target.name}.unfinished"))
            for path in (chosen := some_files(work, rng)):
                damage(path, rng)
            try:
                run(target)
            except FileExistsError as refusal:
                assert "run.json is damaged" in str(refusal) and work / "run.json" in chosen
                refusals += 1
                run(target, overwrite=True)
            assert contents(target) == expected, chosen
            assert not work.exists()
    assert refusals < trials


@pytest.mark.parametrize("name", ["recipe.json", "journal", "summary", "zarr.json"])
def test_a_changed_digit_in_a_small_file_is_noticed(name, tmp_path):
    (run, _), rng = RUNS["a search"], np.random.default_rng(0)
    run(tmp_path / "whole.zarr")
    for trial in range(3):
        interrupt(run, tmp_path / f"{trial}.zarr", 0.5 if name == "summary" else 0.93)
        paths = list((tmp_path / f"{trial}.zarr.unfinished").rglob(name))
        assert paths
        for path in paths:
            damage(path, rng, ["digit"])
        run(tmp_path / f"{trial}.zarr")
        assert contents(tmp_path / f"{trial}.zarr") == contents(tmp_path / "whole.zarr")


@pytest.mark.parametrize("pattern", ["0/round-1-*/array/c/0/0/0", "output-*/store/1/c/0/0"])
def test_only_the_block_of_a_purged_file_is_computed_again(pattern, tmp_path, blocks):
    run, counts = RUNS["rounds into a Zarr"][0], []
    for name in "intact.zarr", "purged.zarr":
        interrupt(run, tmp_path / name, 0.8)
    (chunk,) = (tmp_path / "purged.zarr.unfinished/frames").glob(pattern)
    chunk.unlink()
    for name in "intact.zarr", "purged.zarr":
        blocks.clear()
        with warnings.catch_warnings(record=True, action="always") as said:
            run(tmp_path / name)
        counts.append((len(blocks), sum("1 of the finished" in str(w.message) for w in said)))
    assert np.subtract(counts[1], counts[0]).tolist() == [1, 1]
    assert contents(tmp_path / "purged.zarr") == contents(tmp_path / "intact.zarr")


def test_work_whose_recipe_is_lost_is_not_mixed_with_another_recipe(tmp_path, monkeypatch):
    run = RUNS["rounds into a Zarr"][0]
    interrupt(run, tmp_path / "out.zarr", 0.8)
    next(tmp_path.rglob("recipe.json")).unlink()
    level = "napari_coherence.diffusion.planner._ThresholdUnit.threshold"
    monkeypatch.setattr(level, lambda *_: 1e15)  # as another release might choose
    run(tmp_path / "out.zarr")
    assert run(tmp_path / "whole.zarr").metadata["recipe"]["threshold"] == 1e15
    assert contents(tmp_path / "out.zarr") == contents(tmp_path / "whole.zarr")


@pytest.mark.parametrize("way", ["delete", "cut"])
@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("rounds", "*/frames/0/round-*/array/c/0/*/*"),
        ("maps", "*/frames/output-*/store/0/c/*/*"),
        ("maps", "*/frames/output-*/store/1/c/*/*"),
    ],
)
def test_files_purged_during_a_run_stop_it_and_a_repeat_mends_them(name, pattern, way, tmp_path):
    (run, suffix), rng = RUNS[name], np.random.default_rng(0)

    def purge():
        for path in sorted(tmp_path.glob(pattern)):
            with suppress(FileNotFoundError, PermissionError):  # the run's own disk thread is on it
                damage(path, rng, [way])

    with pytest.raises(OSError, match="removed or damaged during the run; repeat"):
        run(tmp_path / f"out{suffix}", progress=once_past(0.7, purge))
    assert not (tmp_path / f"out{suffix}").exists()
    for stem in "out", "whole":
        run(tmp_path / f"{stem}{suffix}")
    assert contents(tmp_path / f"out{suffix}") == contents(tmp_path / f"whole{suffix}")


def test_a_repeat_works_after_the_work_folder_was_deleted(tmp_path):
    run, work = RUNS["rounds"][0], tmp_path / "out.tif.unfinished"
    with pytest.raises(OSError) as kept:  # as a console keeps its last error
        run(tmp_path / "out.tif", progress=once_past(0.5, partial(shutil.rmtree, work, True)))
    assert "out.tif.unfinished" in str(kept.value)
    assert error(run(tmp_path / "out.tif").data, run(tmp_path / "whole.tif").data) == 0


@pytest.mark.parametrize(
    "left",
    sorted(p for name in ("blocks", "in-place") for p in cases.RELEASES.glob(f"*/runs/{name}.*")),
    ids=lambda path: f"{path.parents[1].name}/{path.name}",
)
def test_an_earlier_releases_run_survives_lost_and_cut_files(left, tmp_path, monkeypatch):
    """Its files have no checksums, so changed bytes cannot be noticed."""
    monkeypatch.undo()
    name, release, rng = left.name.partition(".")[0], left.parents[1], np.random.default_rng(0)
    with np.load(release / "results.npz") as results:
        expected = results[f"run {name}"]
    for trial in range(10):
        work = shutil.copytree(left, tmp_path / str(trial) / left.name)
        for path in some_files(work / "frames", rng):
            damage(path, rng, ["delete", "cut"])
        resumed = cases.run(name, release / "inputs", work.with_suffix(""))
        assert error(resumed.data, expected) < 1e-4


@pytest.mark.parametrize("release", sorted(cases.RELEASES.iterdir()), ids=lambda path: path.name)
def test_an_earlier_releases_run_gets_checksums_when_it_is_resumed(release, tmp_path):
    run = partial(cases.run, "blocks", release / "inputs")
    work = shutil.copytree(release / "runs/blocks.tif.unfinished", tmp_path / "a.tif.unfinished")
    interrupt(run, tmp_path / "a.tif", 0.6)
    chunk = next(work.glob("frames/0/round-2-*/array/c/0/0/0"))
    chunk.write_bytes(chunk.read_bytes()[::-1])
    with pytest.warns(UserWarning, match="1 of the finished"):
        resumed = run(tmp_path / "a.tif")
    with np.load(release / "results.npz") as results:
        assert error(resumed.data, results["run blocks"]) < 1e-4


def rewrite(path):
    zarr.open_array(path, mode="r+")[...] += 500


def purge_one_chunk(path):
    files_of(path / "c")[-1].unlink()


@pytest.mark.parametrize("change", [rewrite, purge_one_chunk, shutil.rmtree])
@pytest.mark.parametrize("opened", [lambda path: path, zarr.open_array], ids=["path", "array"])
def test_a_zarr_that_changes_during_the_run_is_refused(opened, change, tmp_path):
    source, target = tmp_path / "in.zarr", tmp_path / "out.zarr"
    create = partial(zarr.create_array, source, data=PLANE, chunks=(32, 32), overwrite=True)
    create()
    progress = once_past(0.15, partial(change, source))
    with pytest.raises((ValueError, FileNotFoundError), match=r"has changed|in\.zarr"):
        filtered(opened(source), target, time=2, memory="350kB", progress=progress)
    assert not target.exists()
    create()  # nothing of the other input may be left in the work
    for name in "out.zarr", "whole.zarr":
        filtered(source, tmp_path / name, time=2, memory="350kB")
    assert contents(target) == contents(tmp_path / "whole.zarr")
