"""A cut or corrupted file gives its data or a clear error, in little memory."""

import gzip
import logging
import re
import tracemalloc
import zlib

import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
import tifffile

from napari_coherence.cli import main
from napari_coherence.io import read, write
from tests.io import test_amira, test_bdv, test_dicom, test_hdf5, test_scanners, test_sem
from tests.io.helpers import TILT, noise, scan

STACK = noise((4, 6, 8))
TRIALS = 60
NUMBERS = [b"0", b"-1", b"1e99", b"nan", b"99999999999", b"65536", b"", b"x"]


def ours(path):
    write(scan(STACK.shape, orientation=TILT), path)


def by_itk(path, compress=False):
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(STACK), path, compress)


def vgi(path):
    path.write_text(test_hdf5.VGI)
    path.with_name("part.vol").write_bytes(b"xx" + STACK.astype("<f4").tobytes())


def nrrd_pattern(path):
    for z, plane in enumerate(STACK):
        plane.tofile(path.with_name(f"s{z:02}.raw"))
    start = "NRRD0004\ntype: uint16\ndimension: 3\nsizes: 8 6 4\nendian: little\nencoding: raw\n"
    path.write_text(start + "axis mins: 1 2 3\nspacings: 1 1 2\ndata file: s%02d.raw 0 3 1\n")


WRITERS = {
    **dict.fromkeys(["a.mrc", "a.nii", "a.nii.gz", "a.nrrd", "a.tif", "a.ome.tif"], ours),
    "a.zarr/zarr.json": lambda path: ours(path.parent),
    "b.zarr/0/zarr.json": lambda path: ours(path.parents[1]),
    "b.map.gz": lambda path: mrcfile.write(path, STACK),
    "b.nii": lambda path: nibabel.save(nibabel.Nifti2Image(STACK, np.eye(4)), path),
    "b.nrrd": lambda path: nrrd.write(str(path), STACK),
    "b.tif": lambda path: tifffile.imwrite(path, STACK, imagej=True, compression="zlib"),
    "c.tif": lambda path: tifffile.imwrite(path, STACK, photometric="minisblack", tile=(16, 16)),
    "fei.tif": test_sem.fei,
    "zeiss.tif": lambda path: test_sem.zeiss(path, test_sem.with_framed_bar(256)),
    "a.nhdr": nrrd_pattern,
    "a.mha": by_itk,
    "b.mha": lambda path: by_itk(path, True),
    "a.mhd": by_itk,
    "a.vgi": vgi,
    "a.xml": test_bdv.pair,
    "a.pcr": test_scanners.save_pcr,
    "a.xtekct": test_scanners.save_xtekct,
    "a.isq": test_scanners.save_isq,
    "a.am": test_amira.save,
    "b.am": lambda path: test_amira.save(path, code="HxZip", order=">"),
    "c.am": lambda path: test_amira.save(path, code="HxByteRLE", kind="byte"),
    "a.npy": lambda path: np.save(path, STACK),
    "a.dcm": lambda path: test_dicom.save(path, STACK, SliceThickness=1, **test_dicom.PLACE),
}


def damaged(content, rng):
    """Cut short, or with a few bytes, a 32-bit word or a written number changed."""
    content, kind = bytearray(content), rng.integers(4)
    start = int(min(len(content), 1200) * rng.random() ** 2)
    numbers = list(re.finditer(rb"(?<=[ =(,\"])-?\d[\d.]*", content))
    if kind == 0:
        return content[: rng.integers(len(content))], True
    if kind == 1 and numbers:
        found = numbers[rng.integers(len(numbers))]
        content[found.start() : found.end()] = NUMBERS[rng.integers(len(NUMBERS))]
    elif kind == 2:
        word = [b"\xff\xff\xff\x7f", b"\xff\xff\xff\xff", bytes(4), b"\0\0\1\0"][rng.integers(4)]
        content[start & ~3 : (start & ~3) + 4] = word
    else:
        content[start : start + 2] = rng.bytes(2)
    return content, False


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.filterwarnings("ignore")
def test_damage_gives_the_data_or_a_clear_error(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    opened, whole = tmp_path / name.partition("/")[0], path.read_bytes()
    original = read(opened, warn=False).data.compute()
    rng, refused = np.random.default_rng(zlib.crc32(name.encode())), 0
    tracemalloc.start()
    try:
        for trial in range(TRIALS):
            is_inside = name.endswith(".gz") and trial % 2
            content, is_cut = damaged(gzip.decompress(whole) if is_inside else whole, rng)
            path.write_bytes(gzip.compress(content) if is_inside else content)
            tracemalloc.reset_peak()
            try:
                data = read(opened, warn=False).data
                if ".zarr" in name:  # which may truly be of any size, with no chunk stored
                    data = data[:4, :6, :8]
                data = data.compute(scheduler="synchronous")
                assert not is_cut or np.array_equal(data, original), trial
            except ValueError as error:
                assert re.match(f"cannot read {re.escape(str(opened))}.*: .* .* ", str(error)), (
                    trial
                )
                refused += 1
            assert tracemalloc.get_traced_memory()[1] < 2**26, trial
    finally:
        tracemalloc.stop()
    assert refused > TRIALS // 10


@pytest.mark.parametrize("is_muted", [False, True])
@pytest.mark.parametrize("layout", ["strips", "tiles", "mosaic"])
def test_a_short_strip_or_tile_is_not_filled_with_zeros(
    tmp_path, layout, is_muted, monkeypatch, capsys
):
    monkeypatch.setattr(logging.getLogger("tifffile"), "disabled", is_muted)
    monkeypatch.setattr("napari_coherence.io.formats.tiff._is_mosaic", lambda _: layout == "mosaic")
    path, tile = tmp_path / "short.tif", None if layout == "strips" else (16, 16)
    tifffile.imwrite(path, noise((16, 16)), tile=tile, compression="zlib")
    with tifffile.TiffFile(path) as tiff:
        (start,) = tiff.pages.first.dataoffsets
    with path.open("r+b") as file:
        file.seek(start)
        file.write(zlib.compress(b"\1\2" * 100))
    with pytest.raises(ValueError, match=r"short\.tif: it is damaged"):
        read(path).data.compute()
    assert main(["filter", str(path), str(tmp_path / "out.tif")])
    assert "it is damaged" in capsys.readouterr().err


def test_tifffiles_log_still_serves_other_readers(tmp_path, caplog):
    tifffile.imwrite(path := tmp_path / "ours.tif", STACK[0])
    read(path).data.compute()
    tifffile.logger().error("%s padded", "strip")
    assert [(entry.message, entry.pathname) for entry in caplog.records] == [
        ("strip padded", __file__)
    ]


@pytest.mark.filterwarnings("ignore")
def test_a_cut_within_a_pages_tags_is_refused(tmp_path):
    tifffile.imwrite(path := tmp_path / "cut.tif", STACK, photometric="minisblack", metadata=None)
    with tifffile.TiffFile(path) as tiff:
        start, length = tiff.pages[2].offset, 6 + 12 * len(tiff.pages[2].tags)
    whole = path.read_bytes()
    for end in range(start, start + length):
        path.write_bytes(whole[:end])
        with pytest.raises(ValueError, match=r"truncated|damaged"):
            read(path)
