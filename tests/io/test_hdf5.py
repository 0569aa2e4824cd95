"""HDF5, NeXus and Imaris, and voxels without a header."""

import json
import pickle

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from napari_coherence.cli import main
from napari_coherence.io import AmbiguousFileWarning, SeveralSeriesError, read
from napari_coherence.io.formats import imaris as imaris_format
from napari_coherence.layers.files import get_reader
from tests.io.helpers import noise, notes_of

STACK = noise((4, 6, 8))


@pytest.mark.parametrize("options", [{}, {"chunks": (1, 3, 4), "compression": "gzip"}])
def test_a_data_set_is_chosen_by_name_and_read_in_parts(tmp_path, options):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("scan/raw", data=STACK.astype(">u2"), **options)
        file["scan/raw"].attrs["element_size_um"] = 2, 0.5, 0.25
        file["mask"], file["angles"], file["note"] = STACK > 50, np.arange(4), "text"
        file["scan/loop"] = h5py.SoftLink("/scan")
    with pytest.raises(SeveralSeriesError, match=r"holds 2 images.*0 'mask', 1 'scan/raw'"):
        read(path)
    for series in "scan/raw", "/scan/raw", 1:
        volume = read(path, series=series)
        assert (volume.spacing, volume.unit) == ((2, 0.5, 0.25), "micrometer")
        assert_array_equal(pickle.loads(pickle.dumps(volume.data))[1:, 2], STACK[1:, 2])
    with pytest.raises(ValueError, match="series 'angles' does not name"):
        read(path, series="angles")
    h5py.File(path, "a").close()  # which fails if we hold it open


def test_a_huge_data_set_opens_at_once(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (4000,) * 3, "uint16", chunks=(100,) * 3)[7, 8, 9] = 5
    data = read(tmp_path / "a.h5", spacing=1).data
    assert data.chunksize == (100, 100, 100)
    assert data[7, 8, 8:10].compute().tolist() == [0, 5]


def nexus(path, **axes):
    with h5py.File(path.with_name("detector.h5"), "w") as file:
        file["frames"] = STACK
    with h5py.File(path, "w") as file:
        file.attrs["default"] = "entry"
        file["entry/calibration/flat"] = STACK[0]
        file["entry"].attrs["default"] = "volume"
        group = file.create_group("entry/volume")
        group["data"] = file["entry/a_detector"] = h5py.ExternalLink("detector.h5", "frames")
        group.attrs.update({"NX_class": "NXdata", "signal": "data", "axes": list(axes)})
        for name, (places, unit) in axes.items():
            group[name] = places
            group[name].attrs["units"] = unit
    return path


def test_nexus_gives_its_signal_its_axes_and_its_scaling(tmp_path):
    height, edges = (5 - 0.002 * np.arange(4), "mm"), (np.arange(7) * 3.0, "um")
    path = nexus(tmp_path / "a.nxs", height=height, y=edges, x=(np.arange(8) + 10, "µm"))
    with h5py.File(path, "a") as file:
        file["entry/volume"].update({"data_offset": -10, "data_scaling_factor": 0.5})
    with pytest.warns(AmbiguousFileWarning, match="signal entry/volume/data is read"):
        volume = read(path)
    assert_allclose(volume.affine @ [1, 1, 1, 1], [4998, 4.5, 11, 1])
    assert volume.unit == "micrometer"
    assert_array_equal(volume.data, (STACK - 10.0) / 2)


def test_projections_and_uneven_steps_are_noted(tmp_path):
    axes = {"angle": ([0, 1, 2, 3], "degree"), "y": ([0, 1, 2, 3, 4, 9], "mm")}
    said = notes_of(nexus(tmp_path / "a.nxs", **axes, x=(np.arange(8), "mm")))
    assert "may be projections" in said
    assert "steps along y are uneven" in said


def nxdata(path, data=STACK, attributes=(), **fields):
    """Each field is its values and its attributes."""
    with h5py.File(path, "w") as file:
        group = file.create_group("entry/data")
        group.attrs.update({"NX_class": "NXdata", "signal": "data", **dict(attributes)})
        group["data"] = data
        for name, (values, about) in fields.items():
            group[name] = values
            group[name].attrs.update(about)
    return path


@pytest.mark.parametrize("numbers", [(3, 2, 1), ("1", "2", "3")])
def test_scales_that_give_their_axis_by_number(tmp_path, numbers):
    fields = {
        name: (np.arange(n) * side, {"axis": number, "units": "um", "primary": 1})
        for name, n, side, number in zip("uvw", STACK.shape, (4, 2, 1), numbers, strict=True)
    }
    other = np.arange(4) * 9, {"axis": numbers[0], "units": "um"}
    volume = read(nxdata(tmp_path / "a.nxs", other=other, **fields))
    assert (volume.spacing, volume.unit) == ((4, 2, 1), "micrometer")


def test_numbered_scales_that_fit_either_way_are_noted(tmp_path):
    fields = {f"s{n}": (np.arange(5) * n, {"axis": n}) for n in (1, 2, 3)}
    volume = read(nxdata(tmp_path / "a.nxs", noise((5, 5, 5)), **fields), warn=False)
    assert volume.spacing == (3, 2, 1)
    assert "either order" in volume.notes[0]


def test_a_short_list_of_axes_is_placed_by_its_indices(tmp_path):
    about, width = {"axes": "width", "width_indices": 2}, (np.arange(8) * 3, {"units": "mm"})
    volume = read(nxdata(tmp_path / "a.nxs", STACK, about, width=width), warn=False)
    assert (volume.spacing[2], volume.unit, volume.assumed) == (3, "millimeter", "zy")


@pytest.mark.parametrize(
    ("attributes", "name", "about"),
    [
        ({"axes": "omega"}, "omega", {"units": "Degree"}),
        ({}, "rotation_angle", {}),
        ({}, "theta", {}),
    ],
)
def test_projections_are_noted_without_a_full_list_of_axes(tmp_path, attributes, name, about):
    path = nxdata(tmp_path / "a.nxs", STACK, attributes, **{name: (np.arange(4) * 45, about)})
    assert "may be projections" in notes_of(path)
    assert "may be projections" not in notes_of(path, axes="tyx")


@pytest.mark.parametrize(
    ("dtype", "attributes", "expected"),
    [
        ("i2", {"_FillValue": np.int16(-1), "scale_factor": 0.5}, [np.nan, 0, 1, 3.5]),
        ("i2", {"_FillValue": [-1], "missing_value": [2, 7]}, [np.nan, 0, np.nan, np.nan]),
        ("i1", {"_FillValue": np.int8(2), "_Unsigned": "true"}, [255, 0, np.nan, 7]),
        ("f4", {"_FillValue": np.nan, "missing_value": "none"}, [-1, 0, 2, 7]),
    ],
)
def test_voxels_that_are_marked_as_missing_are_nan(tmp_path, dtype, attributes, expected):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=[[-1, 0, 2, 7]], dtype=dtype).attrs.update(attributes)
    assert_array_equal(read(path).data, np.array([expected], "float32"), strict=True)


def test_hdf4_is_named_and_left_to_other_plugins(tmp_path):
    (path := tmp_path / "a.hdf").write_bytes(b"\x0e\x03\x13\x01" + bytes(4000))
    assert get_reader(str(path)) is None
    with pytest.raises(ValueError, match="it is HDF4"):
        read(path)
    path.write_bytes(nxdata(path).read_bytes()[:-100])
    assert get_reader(str(path))
    with pytest.raises(ValueError, match="it is truncated"):
        read(path)


def test_other_programs_conventions(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["ilastik"] = STACK[..., None]
        file["ilastik"].attrs["axistags"] = json.dumps({"axes": [{"key": a} for a in "xyzc"]})
        file["t00000/s00/0/cells"] = (STACK * 500).astype("int16")
        file["netcdf"], file["time"] = STACK, [0, 2, 4, 6]
        file["netcdf"].attrs.update({"scale_factor": 2, "add_offset": -1})
        file["time"].attrs["units"] = "min"
        file["time"].make_scale()
        file["netcdf"].dims[0].attach_scale(file["time"])
    assert_array_equal(read(path, series="ilastik", spacing=1).data[0], STACK.T)
    assert_array_equal(read(path, series="t00000/s00/0/cells", spacing=1).data, STACK * 500)
    volume = read(path, series="netcdf")
    assert (volume.axes, volume.time_step) == ("tyx", 120)
    assert_array_equal(volume.data, 2.0 * STACK - 1)


def test_a_virtual_data_set_whose_file_is_gone_is_not_read_as_zeros(tmp_path):
    layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
    for z, plane in enumerate(STACK):
        with h5py.File(tmp_path / f"{z}.h5", "w") as file:
            file["plane"] = plane
        layout[z] = h5py.VirtualSource(f"{z}.h5", "plane", plane.shape)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("all", layout)
    assert_array_equal(read(path, spacing=1).data, STACK)
    (tmp_path / "2.h5").unlink()
    with pytest.raises(ValueError, match=r"data file '2\.h5' is missing"):
        read(path)


def test_an_unknown_compression_and_a_table_are_not_ours(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["column"] = np.arange(5)
    assert get_reader(str(path)) is None
    with h5py.File(path, "w") as file:
        file.create_dataset("a", (4, 4), "u1", compression=300, allow_unknown_filter=True)
    with pytest.raises(ValueError, match="pip install hdf5plugin"):
        read(path)


def imaris(path, data):
    def describe(group, **texts):
        group.attrs.update({k: np.frombuffer(str(v).encode(), "S1") for k, v in texts.items()})

    with h5py.File(path, "w") as file:
        for level, array in enumerate([data, data[..., ::2, ::2]]):
            for t, c in np.ndindex(data.shape[:2]):
                group = file.create_group(
                    f"DataSet/ResolutionLevel {level}/TimePoint {t}/Channel {c}"
                )
                describe(
                    group,
                    **{f"ImageSize{a}": n for a, n in zip("ZYX", array.shape[2:], strict=True)},
                )
                group.create_dataset("Data", data=np.pad(array[t, c], (0, 3)), chunks=(2, 4, 4))
        about = file.create_group("DataSetInfo")
        ends = {"ExtMin0": 10, "ExtMin1": 20, "ExtMin2": 30, "ExtMax0": 12, "ExtMax1": 23}
        describe(about.create_group("Image"), Unit="um", ExtMax2=38, **ends)
        for c, (name, color) in enumerate([("actin", "1.000 0.000 0.000"), ("DNA", "0 0 1")]):
            describe(about.create_group(f"Channel {c}"), Name=name, Color=color, ColorRange="3 99")
        stamps = {f"TimePoint{t + 1}": f"2020-01-01 10:00:{3 * t:02}.000" for t in range(11)}
        describe(about.create_group("TimeInfo"), **stamps)
    return path


def test_imaris(tmp_path):
    data = noise((11, 2, 4, 6, 8))
    volume = read(path := imaris(tmp_path / "a.ims", data))
    assert (volume.axes, volume.channels, volume.time_step) == ("tczyx", ("actin", "DNA"), 3)
    assert (volume.spacing, volume.origin) == ((2, 0.5, 0.25), (31, 20.25, 10.125))
    assert_array_equal(volume.data, data)
    assert_array_equal(volume.levels[0], data[..., ::2, ::2])
    looks = [(m["colormap"], m["contrast_limits"]) for _, m, _ in get_reader(path)(path)]
    assert looks == [("red", (3, 99)), ("blue", (3, 99))]


def test_each_data_set_of_an_imaris_file_is_a_series(tmp_path):
    first, second = noise((2, 2, 4, 6, 8)), noise((3, 2, 2, 6, 4), seed=1)
    with h5py.File(path := imaris(tmp_path / "a.ims", first), "a") as file:
        for name in "DataSet", "DataSetInfo":
            file[f"{name}1"] = h5py.ExternalLink(imaris(tmp_path / "b.ims", second).name, name)
        file.create_group("DataSetTimes")
    with pytest.raises(SeveralSeriesError, match=r"0 'DataSet', 1 'DataSet1'$"):
        read(path)
    assert_array_equal(imaris_format.read(path, 0).data, first)
    volume = imaris_format.read(path, "DataSet1")
    assert_array_equal(volume.data, second)
    assert volume.spacing == (4, 0.5, 0.5)
    (tmp_path / "b.ims").unlink()
    with pytest.raises(ValueError, match=r"'b\.ims' is missing"):
        read(path)


def test_an_imaris_time_point_that_is_too_small_is_refused(tmp_path):
    with h5py.File(path := imaris(tmp_path / "a.ims", noise((2, 2, 4, 6, 8))), "a") as file:
        group = file["DataSet/ResolutionLevel 0/TimePoint 1/Channel 1"]
        del group["Data"]
        group["Data"] = STACK[:1]
    with pytest.raises(ValueError, match=r"claims the shape \[4, 6, 8\], and holds \(1, 6, 8\)"):
        read(path)


def test_voxels_without_a_header(tmp_path, capsys):
    (path := tmp_path / "a.bin").write_bytes(b"12345" + STACK.astype(">u2").tobytes())
    assert_array_equal(read(path, shape=(4, 6, 8), dtype=">u2", offset=5, spacing=1).data, STACK)
    for options, words in (
        ({}, "Convert it to OME-TIFF.*shape= and dtype="),
        ({"shape": (4, 6, 8)}, "give shape= and dtype="),
        ({"shape": (4, 6, 8), "dtype": "uint16"}, "end at byte 384, but it holds 389.*offset=5"),
        ({"shape": (4, 6, 8), "dtype": "float32"}, "Check shape and dtype$"),
        ({"shape": (4.5, 6), "dtype": "uint8"}, "shape must be"),
        ({"shape": (4, 6), "dtype": "words"}, "dtype must be"),
    ):
        with pytest.raises(ValueError, match=words):
            read(path, **options)
    flags = ["--shape", "4", "6", "8", "--raw-dtype", ">u2", "--offset", "5", "--time", "0"]
    assert main(["filter", str(path), str(tmp_path / "b.tif"), *flags]) == 0
    assert_allclose(read(tmp_path / "b.tif", warn=False).data, STACK, atol=1e-4)
    assert get_reader(str(path.rename(tmp_path / "a.raw"))) is None


VGI = """{volume1}
[representation]
size = 8 6 4
datatype = unsigned integer
bitsperelement = 16
[file1]
SkipHeader = 2
FileFormat = raw
Size = 8 6 4
Name = D:\\Scans\\Prüfteil\\part.vol
Datatype = float
BitsPerElement = 32
{volumeprimitive1}
[geometry]
position = 0 0 0
resolution = 0.01 0.02 0.04
scale = 1 1 1
unit = mm
[volume]
volume = volume1
"""


@pytest.mark.parametrize("name", ["part", "renamed"])
def test_a_vgi_describes_the_file_beside_it(tmp_path, name):
    header, data = tmp_path / f"{name}.vgi", tmp_path / f"{name}.vol"
    header.write_bytes(VGI.replace("\n", "\r\n").encode("latin-1"))
    data.write_bytes(b"xx" + STACK.astype("<f4").tobytes())
    for path in header, data:
        volume = read(path)
        assert (volume.spacing, volume.unit) == ((0.04, 0.02, 0.01), "millimeter")
        assert_array_equal(volume.data, STACK)
    header.write_text(VGI.replace("position = 0", "position = 4"))
    assert "not applied: position" in notes_of(data)
