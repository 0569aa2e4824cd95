import json
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import zarr

import napari_coherence as nc
from napari_coherence.cli import main
from napari_coherence.diffusion.rounds import Advance
from napari_coherence.io.unfinished import WorkFolder
from tests.images import error, streaks
from tests.kills import KILLED, ROOT

pytestmark = [
    pytest.mark.filterwarnings("ignore::napari_coherence.io.AmbiguousFileWarning"),
    pytest.mark.usefixtures("long_runs"),
]
SETTINGS = {"memory": "16MiB", "time": 6}

# Kills itself at the given call of a function, wherever its other threads are.
DOOMED = """
import json, pkgutil, psutil, sys
import napari_coherence as nc, napari_coherence.diffusion.run

nc.diffusion.run._WORTH_RESUMING = 0
source, target, settings, owner, name, calls = sys.argv[1:]
owner = pkgutil.resolve_name(owner)
original, left = getattr(owner, name), iter(range(int(calls) - 1))

def doomed(*arguments, **keywords):
    if next(left, None) is None:
        psutil.Process().kill()
    return original(*arguments, **keywords)

setattr(owner, name, doomed)
nc.diffuse_file(source, target, **json.loads(settings))
"""

FILES = "napari_coherence.execution.chunk_files:ChunkFiles"


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.fixture
def blocks(monkeypatch):
    """A list that gains an entry for every block that is advanced."""
    advanced, advance = [], Advance.__call__
    monkeypatch.setattr(Advance, "__call__", lambda *a: advanced.append(1) or advance(*a))
    return advanced


@pytest.fixture(scope="module")
def undisturbed():
    """The files and the number of blocks of a run on `scan`, by its settings."""
    return {}


def interrupt(source, target, at, **settings):
    def stop(fraction):
        if fraction > at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        nc.diffuse_file(source, target, progress=stop, **SETTINGS | settings)


@pytest.mark.parametrize(
    ("owner", "name", "calls", "share_redone", "settings"),
    [
        (FILES, "_encoded", 18, 0.7, {}),  # halfway through, within a block
        (FILES, "_encoded", 70, 0.7, {"snr": 4}),
        ("napari_coherence.io.zarr_output:ZarrOutput", "publish", 1, 0, {}),
        ("napari_coherence.io.unfinished:WorkFolder", "discard", 2, 0, {}),
    ],
)
def test_a_killed_run_resumes_to_the_same_bytes(
    owner, name, calls, share_redone, settings, scan, tmp_path, blocks, undisturbed
):
    source, settings = scan[0], SETTINGS | settings
    if (key := json.dumps(settings)) not in undisturbed:
        nc.diffuse_file(source, tmp_path / "out.zarr", **settings)
        undisturbed[key] = contents(tmp_path / "out.zarr"), len(blocks)
    expected, all_blocks = undisturbed[key]
    (tmp_path / "again").mkdir()
    target = tmp_path / "again" / "out.zarr"

    arguments = source, target, json.dumps(settings), owner, name, str(calls)
    killed = subprocess.run([sys.executable, "-W", "ignore", "-c", DOOMED, *arguments])
    assert killed.returncode == KILLED
    assert not target.exists() or contents(target) == expected

    blocks.clear()
    nc.diffuse_file(source, target, **settings)
    assert contents(target) == expected
    assert len(blocks) <= share_redone * all_blocks
    assert list(target.parent.iterdir()) == [target]


def test_a_run_killed_at_random_moments_gives_the_same_bytes(scan, tmp_path):
    nc.diffuse_file(scan[0], tmp_path / "whole.zarr", **SETTINGS)
    arguments = scan[0], tmp_path / "out.zarr", json.dumps(SETTINGS)
    printed = subprocess.check_output([sys.executable, "-m", "tests.kills", *arguments], cwd=ROOT)
    kills, status = map(int, printed.split())
    assert kills >= 5 and status == 0
    assert contents(tmp_path / "out.zarr") == contents(tmp_path / "whole.zarr")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.zarr", "out.zarr", "whole.zarr"]


def test_a_power_cut_loses_no_block_that_the_journal_lists(scan, tmp_path, monkeypatch):
    """After each sync of a journal, all that was never synced is lost."""
    safe, disks = set(), []

    def fsync(handle):
        safe.add(os.fstat(handle).st_ino)
        for journal in tmp_path.glob("out.zarr.unfinished/frames/*/*/journal"):
            is_halfway = len(journal.read_text().splitlines()) == 4
            if is_halfway and journal.stat().st_ino == os.fstat(handle).st_ino:
                disks.append(tmp_path / f"disk-{len(disks)}")
                work, drafts = (
                    tmp_path / "out.zarr.unfinished",
                    shutil.ignore_patterns("*.partial*"),
                )
                shutil.copytree(work, disks[-1], ignore=drafts, copy_function=survive)

    def survive(source, copy):
        with suppress(FileNotFoundError):
            is_safe = Path(source).stat().st_ino in safe
            Path(copy).write_bytes(Path(source).read_bytes() if is_safe else b"")

    monkeypatch.setattr(os, "fsync", fsync)
    nc.diffuse_file(scan[0], tmp_path / "out.zarr", **SETTINGS)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    assert len(disks) >= 3
    for disk in disks:
        disk.rename(f"{disk}.zarr.unfinished")
        nc.diffuse_file(scan[0], f"{disk}.zarr", **SETTINGS)
        assert contents(Path(f"{disk}.zarr")) == contents(tmp_path / "out.zarr")


def test_a_journal_cut_within_a_line_is_read_up_to_it(scan, tmp_path):
    interrupt(scan[0], tmp_path / "out.zarr", 0.2)
    (journal,) = tmp_path.rglob("journal")
    journal.write_bytes(journal.read_bytes()[:-4])
    result = nc.diffuse_file(scan[0], tmp_path / "out.zarr", **SETTINGS)
    assert error(result.data, nc.diffuse(scan[1], time=6)) < 1e-4


def test_a_larger_budget_keeps_the_finished_blocks(scan, tmp_path, blocks):
    nc.diffuse_file(scan[0], tmp_path / "whole.zarr", **SETTINGS)
    all_blocks = len(blocks)
    interrupt(scan[0], tmp_path / "out.zarr", 0.7)
    result = nc.diffuse_file(scan[0], tmp_path / "out.zarr", time=6)
    assert len(blocks) == 2 * all_blocks
    assert error(result.data, nc.diffuse(scan[1], time=6)) < 1e-4


@pytest.mark.parametrize("changed", ["recipe", "spacing", "input", "mask"])
def test_leftovers_of_another_run_are_refused_and_kept(changed, scan, tmp_path):
    source, target = scan[0], tmp_path / "out.zarr"
    interrupt(source, target, 0.5)
    leftovers = contents(tmp_path / "out.zarr.unfinished")
    other = {
        "recipe": {"sigma": 2},
        "spacing": {"spacing": (2, 1, 1)},
        "mask": {"mask": scan[1] > 0},
    }
    settings = SETTINGS | other.get(changed, {})
    if changed == "input":
        zarr.open(source, mode="r+")[3, 77, 123] += 1
    with pytest.raises(FileExistsError, match=f"another {changed.replace('mask', 'input')}"):
        nc.diffuse_file(source, target, **settings)
    assert contents(tmp_path / "out.zarr.unfinished") == leftovers

    afresh = nc.diffuse_file(source, target, overwrite=True, **settings)
    assert error(afresh.data, nc.diffuse_file(source, tmp_path / "b.zarr", **settings).data) == 0


def test_two_runs_do_not_share_a_folder(scan, tmp_path):
    with (
        WorkFolder(tmp_path / "out.zarr").claimed({}, overwrite=False),
        pytest.raises(FileExistsError, match="another run is at work"),
    ):
        nc.diffuse_file(scan[0], tmp_path / "out.zarr", overwrite=True)


def test_leftovers_of_an_edited_model_are_refused(scan, tmp_path):
    def below(limit):
        return lambda mu: 1.0 * (mu < limit)

    target = tmp_path / "out.zarr"
    interrupt(scan[0], target, 0.3, model=below(1e5))
    with pytest.raises(FileExistsError, match="another model"):
        nc.diffuse_file(scan[0], target, model=below(2e5), **SETTINGS)
    result = nc.diffuse_file(scan[0], target, model=below(1e5), **SETTINGS)
    assert result.metadata["recipe"]["model"] == "function:<lambda>"


def test_an_earlier_output_with_the_same_header_is_not_taken_for_the_new_one(tmp_path):
    def stop(fraction):
        if fraction > 0.9:
            raise KeyboardInterrupt

    first, second, target = streaks((30, 30)), streaks((30, 30), 1), tmp_path / "out.tif"
    nc.orientation_file(first, target)
    with pytest.raises(KeyboardInterrupt):
        nc.orientation_file(second, target, overwrite=True, progress=stop)
    with pytest.raises(FileExistsError, match=r"out\.tif exists"):
        nc.orientation_file(second, target)
    result = nc.orientation_file(second, target, overwrite=True)
    assert error(result.data, nc.orientation(second).coherence) == 0


@pytest.mark.parametrize("flag", ["--overwrite", "--skip-existing", "--quiet"])
def test_a_kill_while_clearing_up_redoes_nothing_and_leaves_nothing(
    flag, tmp_path, monkeypatch, blocks
):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", streaks((30, 30)))
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "rmtree", lambda *_, **__: None)
        patch.setattr(Path, "unlink", lambda *_, **__: None)
        nc.diffuse_file("in.npy", "out.zarr")
    assert len(list(tmp_path.iterdir())) == 4  # also the work folder and the staging folder
    blocks.clear()
    assert main(["filter", "in.npy", "out.zarr", flag]) == 0
    assert not blocks
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.npy", "out.zarr"]


def test_an_empty_work_folder_goes_even_if_the_output_is_refused(tmp_path):
    (tmp_path / "out.tif").write_text("finished")
    (tmp_path / "out.tif.unfinished").mkdir()
    (tmp_path / "out.tif.unfinished" / "lock").touch()
    with pytest.raises(FileExistsError):
        nc.diffuse_file(np.eye(5), tmp_path / "out.tif")
    assert list(tmp_path.iterdir()) == [tmp_path / "out.tif"]


def test_a_users_file_in_the_work_folder_survives(scan, tmp_path):
    (tmp_path / "out.zarr.unfinished").mkdir()
    (tmp_path / "out.zarr.unfinished" / "notes.txt").write_text("mine")
    nc.diffuse_file(scan[0], tmp_path / "out.zarr", time=1)
    assert contents(tmp_path / "out.zarr.unfinished") == {"notes.txt": b"mine"}
