"""NIfTI, NRRD and MetaImage, against ITK's reading of the same files."""

import gzip

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
from numpy.testing import assert_allclose, assert_array_equal

import napari_coherence as nc
from napari_coherence.io import AmbiguousFileWarning, Volume, read, write
from tests.io.helpers import TILT, assert_as_in_itk, itk_corners, noise, notes_of, scan

STACK = noise((4, 6, 8), "float32")
SKEW = np.array([[0.8, 0, 0], [0.6, 1, 0], [0, 0, 1]])


def nrrd_file(path, *lines, body=STACK, encoding="raw"):
    start = ["NRRD0005", "type: float", "dimension: 3", "sizes: 8 6 4", "endian: little"]
    header = "\n".join([*start, f"encoding: {encoding}", *lines, "", ""])
    path.write_bytes(header.encode() + bytes(body))
    return path


def two_places(path, sform_code=4, qform_code=1):
    image = nibabel.Nifti1Image(STACK.T, None)
    moved = np.diag([1.0, 2, 3, 1])
    image.set_sform(moved, sform_code)
    moved[:3, 3] = 50
    image.set_qform(moved, qform_code)
    nibabel.save(image, path)
    return path


@pytest.mark.parametrize("codes", [(4, 1), (0, 0), (0, 1), (2, 0)])
def test_both_forms_and_their_codes_are_kept(tmp_path, codes):
    before, after = two_places(tmp_path / "a.nii", *codes), tmp_path / "b.nii"
    assert ("sform and qform differ" in notes_of(before)) == all(codes)
    nc.diffuse_file(read(before, warn=False), after, time=1)
    assert_allclose(*(itk_corners(SimpleITK.ReadImage(path)) for path in (after, before)))
    old, new = (nibabel.load(path).header for path in (before, after))
    assert (new["sform_code"], new["qform_code"]) == codes
    assert_array_equal([new.get_sform(), new.get_qform()], [old.get_sform(), old.get_qform()])


def test_a_plane_keeps_its_place_in_space(tmp_path):
    affine = np.array([[0, 0, 3, 10], [1, 0, 0, 20], [0, 1, 0, 30], [0, 0, 0, 1.0]])
    nibabel.save(nibabel.Nifti1Image(STACK[0].T, affine), tmp_path / "a.nii")
    write(read(tmp_path / "a.nii", warn=False), tmp_path / "b.nii")
    assert_array_equal(nibabel.load(tmp_path / "b.nii").affine, affine)


def test_a_skewed_grid_gets_no_qform(tmp_path):
    volume = scan(orientation=SKEW)
    write(volume, tmp_path / "a.nii")
    header = nibabel.load(tmp_path / "a.nii").header
    assert header["qform_code"] == 0
    corner = (header.get_sform() @ [3, 2, 1, 1])[2::-1] * [1, -1, -1]
    assert_allclose(corner, (volume.affine @ [1, 2, 3, 1])[:3], atol=1e-5)


def test_direction_maps_are_not_declared_as_vectors_in_x_y_z(tmp_path):
    for name in "a.nii", "a.nrrd":
        maps = nc.orientation_file(scan(), tmp_path / name, maps=["direction"])
        assert maps.channels == ("direction_z", "direction_y", "direction_x")
    header = nibabel.load(tmp_path / "a.nii").header
    assert header.get_intent()[0] == "none"
    assert header["descrip"] == b"direction_z, direction_y, direction_x"
    data, header = nrrd.read(str(tmp_path / "a.nrrd"), index_order="C")
    assert header["kinds"] == ["domain"] * 3 + ["list"]
    assert_array_equal(data, maps.data)
    in_itk = SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(tmp_path / "a.nii"))
    assert_array_equal(np.squeeze(in_itk), maps.data)


@pytest.mark.parametrize("unit", ["nm", "µm", "mm", "m"])
def test_nrrd_and_nifti_have_one_size_in_itk(tmp_path, unit):
    volume = Volume(STACK, spacing=(2, 0.5, 0.5), unit=unit)
    millimetres = {"nm": 1e-6, "µm": 1e-3, "mm": 1, "m": 1e3}[unit]
    for name in "a.nii", "a.nrrd":
        write(volume, tmp_path / name)
        spacing = SimpleITK.ReadImage(tmp_path / name).GetSpacing()
        assert_allclose(spacing, np.multiply((0.5, 0.5, 2), millimetres), rtol=1e-6)


@pytest.mark.parametrize(
    "lines",
    [
        ["spacings: 100 100 0.5", 'units: "nm" "nm" "um"'],
        ["spacings: 100 100 0.5", 'units: "nm" "nm" "µm"'],
        [
            "space dimension: 3",
            "space directions: (100,0,0) (0,100,0) (0,0,0.5)",
            'space units: "nm" "nm" "micron"',
        ],
    ],
)
def test_each_axis_of_an_nrrd_has_its_own_unit(tmp_path, lines):
    volume = read(nrrd_file(tmp_path / "a.nrrd", *lines))
    assert (volume.spacing, volume.unit) == ((500, 100, 100), "nanometer")


def test_units_that_are_missing_or_no_lengths_are_named(tmp_path):
    path = nrrd_file(tmp_path / "a.nrrd", "spacings: 2 2 5", 'units: "um" "" "degree"')
    volume = read(path, warn=False)
    assert (volume.spacing, volume.assumed) == ((2, 2, 2), "z")
    assert "'degree' is not a known length" in notes_of(path)
    assert "no unit for y, so µm is taken" in notes_of(path)


@pytest.mark.parametrize(
    "lines",
    [
        ["spacings: 1 2 -3"],
        ["spacings: 1 2 3", "axis mins: 10 20 30", "centers: node node node"],
        ["spacings: 1 2 3", "axis mins: 10 20 30", "centerings: cell cell cell"],
    ],
)
def test_nrrd_axes_lie_as_in_itk(tmp_path, lines):
    path = nrrd_file(tmp_path / "a.nrrd", *lines)
    assert_as_in_itk(read(path), SimpleITK.ReadImage(path))


def test_the_limits_of_nrrd_axes_give_the_sides(tmp_path):
    lines = "axis mins: 10 20 30", "axis maxs: 18 32 39", "centers: cell cell node"
    volume = read(nrrd_file(tmp_path / "a.nrrd", *lines))
    assert (volume.spacing, volume.origin) == ((3, 2, 1), (30, 21, 10.5))


@pytest.mark.parametrize("encoding", ["raw", "gzip"])
@pytest.mark.parametrize(
    ("files", "count"),
    [
        ("s%02d.raw 0 3 1", 4),
        ("LIST\ns00.raw\ns01.raw\ns02.raw\ns03.raw", 4),
        ("s%02d.raw 1 0 -1 3", 2),
        ("s%02d.raw 0 23 1 1", 24),
    ],
)
def test_an_nrrd_in_several_files(tmp_path, files, count, encoding):
    for number, part in enumerate(STACK.reshape(count, -1)):
        content = gzip.compress(bytes(part)) if encoding == "gzip" else bytes(part)
        (tmp_path / f"s{number:02}.raw").write_bytes(content)
    path = tmp_path / "a.nhdr"
    nrrd_file(path, "spacings: 1 2 3", f"data file: {files}", body=b"", encoding=encoding)
    path.write_text(path.read_text().removesuffix("\n"))
    assert_as_in_itk(read(path), SimpleITK.ReadImage(path))
    (tmp_path / "s01.raw").unlink()
    with pytest.raises(ValueError, match=r"data file 's01\.raw' is missing"):
        read(path)


@pytest.mark.parametrize("suffix", [".mha", ".mhd"])
@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize(
    ("shape", "dtype"), [((4, 5, 6), "int16"), ((4, 5, 6, 2), "float64"), ((5, 6), "uint8")]
)
def test_metaimage_lies_as_in_itk(tmp_path, suffix, compress, shape, dtype):
    image = SimpleITK.GetImageFromArray(noise(shape, dtype), isVector=len(shape) == 4)
    n = image.GetDimension()
    image.SetSpacing((0.5, 0.75, 2)[:n])
    image.SetOrigin((1, -2, 3)[:n])
    image.SetDirection(TILT.ravel() if n == 3 else (0.6, -0.8, 0.8, 0.6))
    SimpleITK.WriteImage(image, tmp_path / f"a{suffix}", compress)
    volume = read(tmp_path / f"a{suffix}")
    assert volume.unit == "millimeter"
    assert_as_in_itk(volume, image)
    if suffix == ".mhd" and not compress:
        assert_as_in_itk(read(tmp_path / "a.raw"), image)


def test_the_fourth_axis_of_a_metaimage_is_time(tmp_path):
    data = noise((2, 4, 5, 6))
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(data, isVector=False), tmp_path / "a.mha")
    with pytest.warns(AmbiguousFileWarning, match="taken as time"):
        volume = read(tmp_path / "a.mha")
    assert volume.axes == "tzyx"
    assert_array_equal(volume.data, data)


@pytest.mark.parametrize("files", ["s%d.raw 0 3 1", "LIST\ns0.raw\ns1.raw\ns2.raw\ns3.raw"])
def test_a_metaimage_of_big_endian_slices_with_headers(tmp_path, files):
    for z, plane in enumerate(STACK):
        (tmp_path / f"s{z}.raw").write_bytes(b"header" + plane.astype(">i2").tobytes())
    lines = ["NDims = 3", "DimSize = 8 6 4", "ElementType = MET_SHORT", "ElementSpacing = 1 2 3"]
    lines += ["ElementByteOrderMSB = True", "HeaderSize = -1", f"ElementDataFile = {files}", ""]
    path = tmp_path / "a.mhd"
    path.write_text("\n".join(lines))
    assert_as_in_itk(read(path), SimpleITK.ReadImage(path))
    path.write_text("\n".join(["ElementToIntensityFunctionOffset = -1024", *lines]))
    assert_array_equal(read(path).data, STACK - 1024)


def metaimage(folder, *lines):
    STACK.astype("<u2").tofile(folder / "a.raw")
    end = ["DimSize = 8 6 4", "ElementType = MET_USHORT", "ElementDataFile = a.raw", ""]
    (folder / "a.mhd").write_text("\n".join(["NDims = 3", *lines, *end]))
    return folder / "a.mhd"


@pytest.mark.parametrize(
    "lines",
    [
        ["ImagePosition = 10 20 30"],
        ["Origin = 1 2 3", "ImagePosition = 10 20 30"],
        ["Origin = 1 2 3", "Offset = 10 20 30"],
        ["Offset = 1 2 3", "Position = 10 20 30"],
        ["Offset: 10 20 30", "Comment = from C:\\scans", "ElementSpacing: 4 5 6"],
        ["Offset := 10 20 30"],
        ["Offset = 10 20 30 0", "ElementSpacing = 4 5 6 1"],
        ["Rotation = 0 1 0 -1 0 0 0 0 1 # a quarter turn"],
        ["ElementByteOrderMSB = True", "BinaryDataByteOrderMSB = False"],
        ["BinaryDataByteOrderMSB = True", "ElementByteOrderMSB = False"],
    ],
)
def test_rare_fields_of_a_metaimage_count_as_in_itk(tmp_path, lines):
    path = metaimage(tmp_path, "ElementSpacing = 1 2 3", *lines)
    assert_as_in_itk(read(path), SimpleITK.ReadImage(path))


def test_a_metaimage_without_a_voxel_size_keeps_its_position(tmp_path):
    path = metaimage(tmp_path, "Offset = 10 20 30", "TransformMatrix = -1 0 0 0 -1 0 0 0 1")
    with pytest.warns(AmbiguousFileWarning, match="no voxel size"):
        volume = read(path)
    assert not volume.calibrated
    assert read(path, spacing=0.5).origin == (30, 20, 10)
    assert_as_in_itk(volume, SimpleITK.ReadImage(path))
    write(volume, tmp_path / "b.nrrd")
    assert_as_in_itk(volume, SimpleITK.ReadImage(tmp_path / "b.nrrd"))
    assert read(metaimage(tmp_path, "Offset = 0 0 0"), warn=False).origin is None


def test_what_a_metaimage_header_cannot_give_is_named(tmp_path):
    assert "without ElementOrigin" in notes_of(metaimage(tmp_path, "ElementOrigin = 1 2 3"))
    with pytest.raises(ValueError, match="'1,5 2 3' where numbers"):
        read(metaimage(tmp_path, "ElementSpacing = 1,5 2 3"))
    for line in "Offset = 1 2", "TransformMatrix = 1 0 0 0 0 1 0 0 0 0 1 0 0 0 0 1":
        with pytest.raises(ValueError, match="not for 3 axes"):
            read(metaimage(tmp_path, line))


@pytest.mark.parametrize(
    ("name", "dtype"), [("signed char", "i1"), ("unsigned short int", ">u2"), ("longlong", "<i8")]
)
def test_the_types_and_byte_orders_of_nrrd(tmp_path, name, dtype):
    def save(encoding, body, *lines):
        start = ["NRRD0005", f"type: {name}", "dimension: 3", "sizes: 8 6 4", "spacings: 1 2 3"]
        header = "\n".join([*start, f"encoding: {encoding}", *lines, "", ""])
        (tmp_path / "a.nrrd").write_bytes(header.encode() + body)
        return tmp_path / "a.nrrd"

    stored, endian = STACK.astype(dtype), {">": ["endian: big"], "<": ["endian: little"]}
    path = save("raw", stored.tobytes(), *endian.get(dtype[0], ()))
    assert read(path).data.dtype == stored.dtype.newbyteorder("=")
    assert_as_in_itk(read(path), SimpleITK.ReadImage(path))
    assert_array_equal(read(save("text", " ".join(map(str, stored.flat)).encode())).data, STACK)
    if stored.itemsize > 1:
        with pytest.raises(ValueError, match="neither little nor big"):
            read(save("raw", stored.tobytes()))
