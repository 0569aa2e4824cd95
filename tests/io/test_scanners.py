"""Scanco's ISQ, and raw volumes with or without a header beside them."""

import re
import struct

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from napari_coherence.io import AmbiguousFileWarning, formats, read
from tests.io.helpers import noise, notes_of
from tests.io.test_hdf5 import VGI

STACK = noise((4, 6, 8))
SIGNED = STACK.astype("<i2") * 200 - 3000
PCR = """[Versions]
Version-PCR=2
[ROI]
ROI_SizeX=16
[VolumeData]
Volume_SizeX=8
Volume_SizeY=6
Volume_SizeZ=4
VoxelSizeRec=0.0125
Format=5
VOL_File=D:\\Scans\\Prüfteil\\part.vol
"""
XTEKCT = """[XTekCT]
Name=part
OutputFolderName=part_01
VoxelsX=8
VoxelsY=6
VoxelsZ=4
VoxelSizeX=0.01
VoxelSizeY=0.02
VoxelSizeZ=0.04
OffsetX=0
DetectorPixelSizeX=0.2
OutputUnits=/m
Units=mm
[Xrays]
XraykV=160
"""


def save_isq(path, more=b"", kind=3, scaling=4096, increment=36):
    first, blocks = bytearray(b"CTDATA-HEADER_V1".ljust(512, b"\0")), -(-len(more) // 512)
    struct.pack_into("<i", first, 16, kind)
    struct.pack_into("<9i", first, 44, 8, 6, 4, 84, 123, 146, 36, increment, 75000)
    struct.pack_into("<i", first, 88, scaling)
    struct.pack_into("<i", first, 508, blocks)
    path.write_bytes(first + more.ljust(512 * blocks, b"\0") + SIGNED.tobytes())
    return path


def save_pcr(path, text=PCR, dtype="<u2", volume="part.vol"):
    path.write_bytes(text.replace("\n", "\r\n").encode("latin-1"))
    (file := path.parent / volume).parent.mkdir(exist_ok=True)
    STACK.astype(dtype).tofile(file)
    return path, file


def save_xtekct(path, text=XTEKCT, dtype="<f4", volume="part.vol"):
    return save_pcr(path, text, dtype, volume)


@pytest.mark.parametrize("name", ["a.isq", "C0001.ISQ", "C0001.ISQ;1"])
@pytest.mark.parametrize("more", [b"", b"\1" * 3072], ids=len)
def test_an_isq_gives_linear_attenuation(tmp_path, name, more):
    volume = read(save_isq(tmp_path / name, more))
    assert (volume.spacing, volume.unit) == ((36.5, 20.5, 10.5), "micrometer")
    assert volume.data.dtype == "float32"
    assert_array_equal(volume.data, SIGNED / 4096)


def test_what_an_isq_leaves_open_is_noted(tmp_path):
    path = save_isq(tmp_path / "a.isq", bytes(520) + b"Calibration     ")
    assert re.search("1/cm.*4096.*density.*not applied", notes_of(path))
    assert "increment is 72 µm" in notes_of(save_isq(path, increment=72))
    with pytest.warns(AmbiguousFileWarning, match="stored integers"):
        assert_array_equal(read(save_isq(path, scaling=0)).data, SIGNED)


def test_what_is_no_whole_isq_is_refused(tmp_path):
    radiograph = save_isq(path := tmp_path / "a.isq", kind=9).read_bytes()
    whole = save_isq(path).read_bytes()
    for content, words in (
        (radiograph, "data type is 9"),
        (whole[1:], "no Scanco ISQ"),
        (whole[:100], "truncated"),
        (whole[:-1], "truncated"),
        (whole[:508] + b"\xff" * 4 + whole[512:], "-1 further blocks"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=words):
            read(path)


@pytest.mark.parametrize(("form", "dtype"), [(1, "u1"), (5, "<u2"), (10, "<f4")])
@pytest.mark.parametrize("names", [("part.pcr", "part.vol"), ("RENAMED.PCR", "RENAMED.VOL")])
def test_a_pcr_describes_its_volume(tmp_path, form, dtype, names):
    text = PCR.replace("Format=5", f"Format={form}")
    files = save_pcr(tmp_path / names[0], text, dtype, names[1])
    for path in files:
        volume = read(path)
        assert (volume.spacing, volume.unit) == ((0.0125,) * 3, "millimeter")
        assert (volume.data.dtype, volume._details.members) == (dtype, files)
        assert_array_equal(volume.data, STACK)


def test_a_pcr_may_name_its_volume_and_have_decimal_commas(tmp_path):
    path, _ = save_pcr(tmp_path / "other.pcr", PCR.replace("0.0125", "0,0125") + "Min=-1\nMax=2")
    with pytest.warns(AmbiguousFileWarning, match=r"Min and Max \(-1 and 2\) are not applied"):
        volume = read(path)
    assert volume.spacing == (0.0125,) * 3
    assert_array_equal(volume.data, STACK)


@pytest.mark.parametrize("volume", ["part.vol", "part_01/part.vol", "part.raw"])
def test_an_xtekct_describes_the_volume_beside_or_below_it(tmp_path, volume):
    files = save_xtekct(tmp_path / "part.xtekct", volume=volume)
    for path in files:
        found = read(path)
        assert (found.spacing, found.unit) == ((0.04, 0.02, 0.01), "millimeter")
        assert (found.data.dtype, found._details.members) == ("float32", files)
        assert_array_equal(found.data, STACK)


def test_a_renamed_xtekct_still_names_the_volume_below_it(tmp_path):
    for path in save_xtekct(tmp_path / "renamed.xtekct", volume="part_01/part.vol"):
        assert_array_equal(read(path).data, STACK)


def test_another_reconstructions_folder_does_not_take_the_header(tmp_path):
    _, file = save_xtekct(tmp_path / "part.xtekct", volume="part_02/part.vol")
    assert not formats.holds_image(file)
    with pytest.raises(ValueError, match="it has no header"):
        read(file)


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_nikons_integers_are_told_by_the_size_with_a_note(tmp_path, dtype):
    (tmp_path / "part.xtekct").write_text(XTEKCT.replace("VoxelsX=8", "VoxelsX=2000"))
    text = XTEKCT.replace("OffsetX=0", "OffsetX=2.5").replace("Units=mm", "Units=um")
    for path in save_xtekct(tmp_path / "part.xtekVolume", text, dtype, "part.raw"):
        volume = read(path, warn=False)
        assert re.search(f"{dtype} is taken.*Offset.* not applied", " ".join(volume.notes))
        assert (volume.data.dtype, volume.unit) == (dtype, "micrometer")
        assert_array_equal(volume.data, STACK)


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("a.pcr", "Format=5", "Format=7", "unknown Format '7'.*shape="),
        ("a.pcr", "Format=5", "Format=10", "part.vol is truncated"),
        ("a.pcr", "SizeZ=4", "SizeZ=3", "does not fit part.vol"),
        ("a.pcr", "Volume_SizeY=6", "", "Volume_SizeY is ''"),
        ("a.pcr", "0.0125", "fine", "VoxelSizeRec is 'fine'"),
        ("a.pcr", "part.vol", "lost.vol", "a.vol is missing"),
        ("a.xtekct", "VoxelsZ=4", "VoxelsZ=5", "truncated, or is another volume"),
        ("a.xtekct", "Name=part\n", "", "missing. Projections are not read"),
    ],
)
def test_a_header_that_does_not_fit_is_refused(tmp_path, name, old, new, words):
    text = PCR if name == "a.pcr" else XTEKCT
    path, _ = save_pcr(tmp_path / name, text.replace(old, new))
    assert formats.holds_image(path)
    with pytest.raises(ValueError, match=words):
        read(path)


def test_fullprofs_pcr_is_left_to_others(tmp_path):
    (path := tmp_path / "a.pcr").write_text("COMM quartz\n! Current global Chi2 = 2.1\n")
    assert not formats.holds_image(path)
    with pytest.raises(ValueError, match="neither GE's"):
        read(path)


def test_a_header_of_the_same_name_does_not_swap_in_another_volume(tmp_path):
    (tmp_path / "part.vgi").write_text(VGI, encoding="utf-8")
    (tmp_path / "part.vol").write_bytes(b"xx" + (STACK + 1).astype("<f4").tobytes())
    STACK.tofile(path := tmp_path / "part.raw")
    with pytest.raises(ValueError, match=r"part\.vgi beside it describes another file"):
        read(path)
    (tmp_path / "part.xtekVolume").write_text(XTEKCT)
    assert_array_equal(read(path, warn=False).data, STACK)
    assert_allclose(read(tmp_path / "part.vol").data, STACK + 1)


def test_bytes_may_follow_the_voxels_at_a_given_offset(tmp_path):
    (path := tmp_path / "a.bin").write_bytes(b"header\n" + STACK.astype("<u2").tobytes() + b"\n")
    layout = {"shape": STACK.shape, "dtype": "<u2", "spacing": 1}
    with pytest.warns(AmbiguousFileWarning, match="end at byte 391 of 392"):
        assert_array_equal(read(path, offset=7, **layout).data, STACK)
    with pytest.raises(ValueError, match=r"give its length.*offset=8 only if nothing follows"):
        read(path, **layout)
    for shape in (3, 6, 8), (4, 5, 8), (4, 6, 7):
        with pytest.raises(ValueError, match="Check shape and dtype"):
            read(path, offset=7, **layout | {"shape": shape})
    with pytest.raises(ValueError, match=r"so that the file's own header is read$"):
        read(path.rename(tmp_path / "a.am"), **layout)


def test_one_file_in_two_byte_orders_gives_two_arrays(tmp_path):
    STACK.astype("<u2").tofile(path := tmp_path / "a.raw")
    little, big = (read(path, shape=STACK.shape, dtype=f"{o}u2", spacing=1).data for o in "<>")
    assert_array_equal(big - little, STACK * 255)
