import re
from pathlib import Path

import numpy as np
import pytest

from napari_coherence.io import Volume, write
from tests.io.helpers import contents, link


@pytest.fixture
def files(command, fibers):
    np.save("infinite.npy", np.where(fibers > 90, np.inf, fibers))
    np.save("complex.npy", fibers.astype(complex))
    np.save("empty.npy", fibers[:0])
    np.save("small.npy", fibers[:3])
    np.save("in.npy", fibers)
    np.save("vast.npy", 1e19 * (fibers > 50))
    write(Volume(fibers), "store.zarr")
    write(Volume(fibers), "old.tif")
    Path("cut.tif").write_bytes(Path("in.tif").read_bytes()[:9000])
    link(Path("link.tif"), Path("in.tif"))
    Path("old.csv").write_text("earlier")
    Path("old.tsv").write_text("earlier")
    Path("misspelt.json").write_text('{"sigmma": 1}')
    Path("broken.json").write_text('{"sigma": ')
    Path("huge.json").write_text(" " * 2**21)


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("", 2, "COMMAND"),
        ("smooth in.tif", 2, "invalid choice"),
        ("filter in.tif", 2, "required"),
        ("filter in.tif out.tif --sigmma 1", 2, "did you mean --sigma"),
        ("filter in.tif out.tif --time -1", 2, "--time.*at least 0"),
        ("filter in.tif out.tif --rho nan", 2, "--rho.*finite"),
        ("filter in.tif out.tif --rho 1e9", 2, "--rho.*at most"),
        ("filter in.tif out.tif --model best", 2, "--model.*ced"),
        ("filter in.tif out.tif --preset best", 2, "--preset.*fibers"),
        ("filter in.tif out.tif --spacing 1,0,1", 2, "--spacing.*positive"),
        ("filter in.tif out.tif --unit cubit", 2, "--unit.*nm"),
        ("filter in.tif out.tif --memory lots", 2, "--memory.*2GiB"),
        ("filter in.tif out.tif --memory 2", 2, "--memory.*2GiB"),
        ("filter in.tif out.tif --dtype complex64", 2, "--dtype.*uint8"),
        ("filter in.tif out.tif --spacing 1,2", 1, "spacing .z, y, x. must be 3"),
        ("filter in.tif out.tif --sigma 1,2", 1, "sigma"),
        ("filter in.tif out.tif --time 1e12", 1, "steps"),
        ("filter in.tif out.tif --series 3", 1, "series '3'"),
        ("filter in.tif out.tif --axes xy", 1, "axes must be"),
        ("filter in.tif out.tif --mask small.npy", 1, "mask.*shape"),
        ("filter in.tif out.tif --mask absent.npy", 1, "absent.npy does not exist"),
        ("filter in.tif out.tif --recipe absent.json", 1, "absent.json: No such file"),
        ("filter in.tif out.tif --recipe misspelt.json", 1, "did you mean 'sigma'"),
        ("filter in.tif out.tif --recipe broken.json", 1, "not valid JSON"),
        ("filter in.tif out.tif --recipe huge.json", 1, "too large"),
        ("filter in.tif out.tif --recipe old.tif", 1, "carries no recipe"),
        ("filter in.tif out.tif --recipe broken.json --preset edges", 1, "either"),
        ("filter absent.tif out.tif", 1, "absent.tif does not exist"),
        ("filter cut.tif out.tif", 1, "truncated"),
        ("filter infinite.npy out.tif", 1, "infinit"),
        ("filter complex.npy out.tif", 1, "complex"),
        ("filter empty.npy out.tif", 1, "empty"),
        ("filter in.npy out.png", 1, "must end in"),
        ("filter in.npy absent/out.tif", 1, "folder absent does not exist"),
        ("filter in.npy old.tif", 1, "exists.*--overwrite"),
        ("filter in.npy out.mrc --dtype float64", 1, "not float64"),
        ("filter in.tif out.tif --format nii", 1, "contradicts"),
        ("filter in.tif in.tif --overwrite", 1, "replace the input"),
        ("filter in.tif link.tif --overwrite", 1, "replace the input"),
        ("filter in.tif . --overwrite", 1, "replace the input"),
        ("filter in.tif old.tif --mask old.tif --overwrite", 1, "replace the input"),
        ("filter store.zarr/0 store.zarr --overwrite", 1, "replace the input"),
        ("filter store.zarr store.zarr/more.zarr", 1, "inside the input"),
        ("filter in.tif in.npy out --format tif", 1, "both be written"),
        ("filter in.tif in.npy old.tif --overwrite", 1, "must be a folder"),
        ("orient in.tif out.tif --maps colour", 2, "--maps.*direction"),
        ("orient in.tif in.tif --overwrite", 1, "replace the input"),
        ("segment in.tif old.tif", 1, "exists.*--overwrite"),
        ("segment in.tif in.tif --overwrite", 1, "replace the input"),
        ("segment in.tif old.tif --material old.tif --overwrite", 1, "replace the input"),
        ("segment in.tif out.png", 1, "must end in"),
        ("segment in.tif out.tif --material 5,2", 2, "--material.*low to high"),
        ("segment in.tif out.tif --material 1,2,3", 2, "--material.*LOW,HIGH"),
        ("segment in.tif out.tif --material nan", 2, "--material.*LOW,HIGH"),
        ("segment in.tif out.tif --material small.npy", 1, "material.*shape"),
        ("segment in.tif out.tif --blur -1", 2, "--blur.*at least 0"),
        ("segment in.tif out.tif --blur 1,2", 1, "blur"),
        ("segment in.tif out.tif --mask specimens", 1, "specimens does not exist"),
        ("measure in.tif --blur 900", 1, "wider than the image"),
        ("measure in.tif mesh.vtu", 1, "mesh.vtu.*must end in .csv or .vtk"),
        ("measure in.tif old.tsv", 1, "old.tsv.*must end in .csv or .vtk"),
        ("measure in.tif --spacing 1e9,1,1", 1, "more than 1000-fold.*same unit"),
        ("trace in.tif --spacing 1e4,1,1", 1, "more than 1000-fold"),
        ("filter in.tif out.tif --preset fibers --spacing 1,1e-9,1", 1, "more than 1000-fold"),
        ("filter in.tif out.tif --spacing 1e300,1e-300,1", 1, "give the true spacing"),
        ("measure in.tif --labels vast.npy --quiet", 1, "64-bit integers, and 1e.19 does not"),
        ("measure in.tif old.csv", 1, "exists.*--overwrite"),
        ("measure in.tif absent/a.csv", 1, "does not exist"),
        ("measure in.tif --labels small.npy", 1, "labels.*shape"),
        ("measure in.tif --rose rose.doc", 1, "--rose must end in"),
        ("measure in.tif in.npy --pole pole.png", 1, "single input"),
        ("info cut.tif", 1, "truncated"),
    ],
)
def test_a_mistake_is_one_line_and_changes_nothing(command, files, words, status, cause):
    before = contents(Path()), set(Path().iterdir())
    outcome = command(words, status=status)
    assert re.fullmatch(f"napari-coherence: error: .*{cause}.*\n", outcome.err)
    assert not outcome.out
    assert (contents(Path()), set(Path().iterdir())) == before
