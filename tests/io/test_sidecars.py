"""Where the data files that a header names are looked for."""

from pathlib import PureWindowsPath

import pytest
from numpy.testing import assert_array_equal

from napari_coherence.io import read, sidecars
from tests.io.test_tiff import ome_set

SHARES = [r"\\lab\ct\a.raw", "//lab/ct/a.raw", r"\\?\UNC\lab\ct\a.raw", r"\\lab\c:\a.raw"]


def on_windows(header, *files):
    """A header among `files` that exist in name only, and the paths that are then asked for."""
    asked = []

    class Pretended(PureWindowsPath):
        def is_file(self):
            asked.append(str(self))
            return str(self) in files

    return Pretended(header), asked


@pytest.mark.parametrize("name", SHARES)
def test_a_network_share_is_not_contacted(name):
    header, asked = on_windows(r"C:\scans\a.mhd", r"C:\scans\a.raw")
    assert str(sidecars.data_file(header, name)) == r"C:\scans\a.raw"
    assert asked == [r"C:\scans\a.raw"]
    header, asked = on_windows(r"C:\scans\a.mhd")
    with pytest.raises(ValueError, match="network share, which is not contacted"):
        sidecars.data_file(header, name)
    assert asked == [r"C:\scans\a.raw"]


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        (r"C:\scans", r"D:\raw\a.raw"),
        (r"C:\scans", r"\\?\D:\raw\a.raw"),
        (r"\\lab\ct\scans", r"\\LAB\ct\raw\a.raw"),
    ],
)
def test_a_local_folder_or_the_headers_own_share_comes_before_a_namesake(folder, name):
    header, _ = on_windows(rf"{folder}\a.mhd", rf"{folder}\a.raw", name)
    assert str(sidecars.data_file(header, name)) == name


def test_folders_with_backslashes_are_followed_and_no_file_stands_in_for_several(tmp_path):
    for folder in ".", "t0", "t1":
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / "a.raw").touch()
    found = sidecars.data_files(tmp_path / "a.mhd", "LIST", [r"t0\a.raw", r"t1\a.raw"])
    assert found == [tmp_path / "t0/a.raw", tmp_path / "t1/a.raw"]
    with pytest.raises(ValueError, match=r"'t2/a\.raw' or 't3/a\.raw' is missing"):
        sidecars.data_files(tmp_path / "a.mhd", "LIST", ["t2/a.raw", "t3/a.raw"])


@pytest.mark.parametrize("companion", [False, True])
def test_the_files_of_an_ome_tiff_are_not_looked_for_on_a_share(tmp_path, monkeypatch, companion):
    """A folder plays the share, so that no system would contact a server."""
    master = ome_set(tmp_path, "s", companion)
    master.write_bytes(master.read_bytes().replace(b'FileName="s_c1', b'FileName="x/c1'))
    for file in list(tmp_path.glob("s_c1*")):
        file.rename(file.with_name(file.name.removeprefix("s_")))
    monkeypatch.setattr(sidecars, "is_on_another_share", lambda _, name: name.startswith("x/"))
    volume = read(master)
    assert_array_equal(volume.data[..., 0, 0], [[0, 1, 2], [10, 11, 12]])
    assert {file.parent for file in volume._details.members} == {tmp_path}
