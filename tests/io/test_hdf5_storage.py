"""HDF5 whose voxels are in other files: missing ones never read as zeros."""

import pickle
import subprocess
import sys

import h5py
import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

from napari_coherence.cli import main
from napari_coherence.io import read
from napari_coherence.io.formats import holds_image
from tests.io.helpers import noise, notes_of

STACK = noise((4, 6, 8)) + 1


def save(path, **nodes):
    with h5py.File(path, "w") as file:
        file.update(nodes)
    return path


def virtual(path, file_name, name="data", rows=..., shape=STACK.shape, **links):
    layout = h5py.VirtualLayout(shape, STACK.dtype)
    layout[:4] = h5py.VirtualSource(file_name, name, STACK.shape)[rows]
    with h5py.File(path, "w") as file:
        file.update(links)
        file.create_virtual_dataset("data", layout)
    return path


def raw(path, name):
    with h5py.File(path, "w") as file:
        parts = [(name, 3, 100), (name, 103, h5py.h5f.UNLIMITED)]
        file.create_dataset("data", STACK.shape, STACK.dtype, external=parts)
    return path


def voxels(path):
    return read(path, series="data", spacing=1).data


WAYS = {
    "link": lambda path: save(path, data=h5py.ExternalLink("part.h5", "data")),
    "virtual": lambda path: virtual(path, "part.h5"),
    "moved": lambda path: virtual(path, str(path.parent / "old" / "part.h5")),
    "own link": lambda path: virtual(path, ".", "/a", a=h5py.ExternalLink("part.h5", "data")),
    "soft link": lambda path: virtual(
        path, ".", "a", a=h5py.SoftLink("/b/data"), b=h5py.ExternalLink("part.h5", "/")
    ),
    "nested": lambda path: virtual(path, virtual(path.with_name("inner.h5"), "part.h5").name),
    "raw": lambda path: raw(path, "part.raw"),
    "nested raw": lambda path: virtual(
        path, raw(path.with_name("inner.h5"), str(path.with_name("part.raw"))).name
    ),
}
HARMS = {
    "deleted": lambda part: part.unlink(),
    "cut": lambda part: part.write_bytes(part.read_bytes()[:-20]),
    "replaced": lambda part: part.write_bytes(b"") if part.suffix == ".raw" else save(part, b=1),
}


def linked(folder, way):
    if "raw" in way:
        (part := folder / "part.raw").write_bytes(b"abc" + STACK.tobytes())
    else:
        part = save(folder / "part.h5", data=STACK)
    return WAYS[way](folder / "a.h5"), part


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("way", WAYS)
def test_a_lost_data_file_is_named_when_opening_and_when_reading(tmp_path, way, harm):
    path, part = linked(tmp_path, way)
    data = pickle.loads(pickle.dumps(voxels(path)))
    assert_array_equal(data, STACK)
    assert not [each for each in psutil.Process().open_files() if str(tmp_path) in each.path]
    HARMS[harm](part)
    with pytest.raises(ValueError, match=f"'{part.name}' has changed or gone"):
        data.compute()
    with pytest.raises(ValueError, match=part.name):
        voxels(path)


def test_no_output_replaces_a_data_file(tmp_path, capsys):
    (part := tmp_path / "part.tif").write_bytes(b"abc" + STACK.tobytes())
    path = raw(tmp_path / "a.h5", part.name)
    assert main(["filter", str(path), str(part), "--overwrite", "--spacing", "1"])
    assert "would replace the input" in capsys.readouterr().err


def test_raw_data_is_also_found_in_the_working_folder(tmp_path, monkeypatch):
    (folder := tmp_path / "here").mkdir()
    (folder / "part.raw").write_bytes(b"abc" + STACK.tobytes())
    with monkeypatch.context() as patch:
        patch.chdir(folder)
        data = voxels(raw(tmp_path / "a.h5", "part.raw"))
    assert_array_equal(data, STACK)


def test_a_source_is_looked_for_only_where_hdf5_finds_it(tmp_path):
    save(tmp_path / "part.h5", data=STACK)
    with h5py.File(path := virtual(tmp_path / "a.h5", "raw/part.h5")) as file:
        assert not file["data"][()].any()
    with pytest.raises(ValueError, match=r"'raw/part\.h5' is missing"):
        voxels(path)


def test_a_source_that_another_program_holds_is_not_read_as_zeros(tmp_path):
    path, part = linked(tmp_path, "virtual")
    script = "import h5py, sys; file = h5py.File(sys.argv[1], 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, part], **pipes) as writer:
        writer.stdout.readline()
        try:
            with pytest.raises(ValueError, match=r"'part\.h5' cannot be opened"):
                voxels(path).compute()
        finally:
            writer.communicate(b"\n")
    assert_array_equal(voxels(path), STACK)


def test_many_sources_are_opened_a_few_at_a_time(tmp_path, monkeypatch):
    planes, counts = noise((50, 2, 5)), []
    layout = h5py.VirtualLayout(planes.shape, planes.dtype)
    for z, plane in enumerate(planes):
        layout[z] = h5py.VirtualSource(save(tmp_path / f"{z}.h5", a=plane).name, "a", plane.shape)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    data, take = voxels(path), h5py.Dataset.__getitem__

    def counted(array, box):
        block = take(array, box)
        counts.append(sum(str(tmp_path) in each.path for each in psutil.Process().open_files()))
        return block

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counted)
    assert_array_equal(data, planes)
    assert 1 < max(counts) < 20
    (tmp_path / "40.h5").unlink()
    with pytest.raises(ValueError, match=r"'40\.h5' has changed or gone"):
        data.compute()


@pytest.mark.parametrize("rows", [..., slice(0, 4)])
def test_a_source_that_was_not_written_to_its_end_is_refused(tmp_path, rows):
    save(tmp_path / "part.h5", data=STACK[:3])
    with pytest.raises(ValueError, match=r"'data' in its data file 'part\.h5' is incomplete"):
        voxels(virtual(tmp_path / "a.h5", "part.h5", rows=rows))


def test_a_part_without_a_source_is_noted(tmp_path):
    save(tmp_path / "part.h5", data=STACK)
    said = notes_of(virtual(tmp_path / "a.h5", "part.h5", shape=(5, 6, 8)))
    assert "20% of the virtual data set /data has no source, and reads as 0" in said


def test_a_circle_of_sources_is_refused(tmp_path):
    with pytest.raises(ValueError, match="its own source"):
        voxels(virtual(tmp_path / "a.h5", "."))


def test_numbered_sources(tmp_path):
    for number in range(2):
        save(tmp_path / f"{number}%.h5", data=STACK[2 * number : 2 * number + 2])
    target = h5py.h5s.create_simple((0, 6, 8), (h5py.h5s.UNLIMITED, 6, 8))
    target.select_hyperslab((0, 0, 0), (h5py.h5s.UNLIMITED, 1, 1), (2, 1, 1), (2, 6, 8))
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_virtual(target, b"%b%%.h5", b"data", h5py.h5s.create_simple((2, 6, 8)))
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        h5py.h5d.create(file.id, b"data", h5py.h5t.NATIVE_UINT16, target, dcpl=settings)
    volume = read(path, spacing=1, warn=False)
    assert_array_equal(volume.data, STACK)
    assert "missing, which is number 2" in volume.notes[0]


@pytest.mark.parametrize(
    ("link", "owner", "attributes"),
    [
        ("entry/data/data", "entry/data", {"signal": "data"}),
        ("entry/data/data", "entry/data", {"NX_class": "NXdata"}),
        ("entry", "/", {"default": "entry"}),
    ],
)
def test_a_signal_that_is_a_broken_link_is_not_replaced(tmp_path, link, owner, attributes):
    nodes = {link: h5py.ExternalLink("gone.h5", "/data"), "sample/matrix": np.eye(3)}
    with h5py.File(path := save(tmp_path / "a.nxs", **nodes), "a") as file:
        file[owner].attrs.update(attributes)
    for series in None, "entry/data/data":
        with pytest.raises(ValueError, match=r"'gone\.h5' is missing"):
            read(path, series=series)
    assert_array_equal(read(path, series="sample/matrix").data, np.eye(3))
    with h5py.File(path, "a") as file:
        del file["sample"]
    assert holds_image(path)


def test_other_broken_links_are_noted(tmp_path):
    links = {"a": h5py.ExternalLink("gone.h5", "/data"), "loop": h5py.SoftLink("/loop")}
    volume = read(save(tmp_path / "a.h5", data=STACK, **links), spacing=1, warn=False)
    assert_array_equal(volume.data, STACK)
    assert "a may be an image too: its data file 'gone.h5' is missing" in volume.notes[0]


def test_a_lost_scaling_factor_is_not_taken_as_one(tmp_path):
    path = save(tmp_path / "a.h5", data=STACK, data_scaling_factor=h5py.ExternalLink("b.h5", "a"))
    with pytest.raises(ValueError, match=r"'b\.h5' is missing"):
        voxels(path)
