import bz2
import gzip
import subprocess
import sys
import warnings

import imagecodecs
import imageio.v3 as imageio
import mrcfile
import nibabel
import nrrd
import numcodecs
import numpy as np
import psutil
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from napari_coherence.io import AmbiguousFileWarning, SeveralSeriesError, read, write
from napari_coherence.io.formats import tiff
from tests.io.helpers import PUBLIC, SUFFIXES, noise, scan

STACK = noise((6, 40, 50))


@pytest.mark.parametrize("name", PUBLIC)
def test_public_files_read_as_documented(public_data, name):
    axes, shape, spacing, unit, words = PUBLIC[name]
    with warnings.catch_warnings(record=True, action="always") as caught:
        volume = read(public_data / name)
    said = " ".join(str(w.message) for w in caught if w.category is AmbiguousFileWarning)
    assert (volume.axes, volume.data.compute().shape, volume.unit) == (axes, shape, unit)
    assert_allclose(volume.spacing, spacing, rtol=5e-4)
    assert words in said if words else not said


def test_a_map_stored_in_another_axis_order_is_turned_to_zyx(public_data):
    path = public_data / "formats/EMD-3001.map"
    volume = read(path, warn=False)
    assert_array_equal(volume.data, mrcfile.read(path).transpose(2, 0, 1))  # stored y, x, z
    c, _, a = np.transpose(volume.orientation)
    assert np.degrees(np.arccos(a @ c)) == pytest.approx(94.326, abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">"},
        {"bigtiff": True},
        {"metadata": None},
        {"compression": "lzw", "predictor": True},
        {"compression": "zstd", "tile": (16, 16)},
        {"compression": "zlib", "imagej": True, "metadata": {"axes": "ZYX"}},
        {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}},
        {"compression": "zlib", "ome": True, "metadata": {"axes": "ZYX"}},
        {"volumetric": True, "tile": (2, 16, 16)},
    ],
    ids=str,
)
def test_kinds_of_tiff(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.TIF", STACK, **options)
    volume = read(tmp_path / "a.TIF", spacing=1)
    assert volume.axes == "zyx"
    assert_array_equal(volume.data, STACK)
    assert_array_equal(volume.data[4, 3:30:2, 7], STACK[4, 3:30:2, 7])
    assert not [f for f in psutil.Process().open_files() if str(tmp_path) in f.path]


def test_a_large_tiled_page_is_read_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(tiff, "CHUNK_BYTES", 1000)
    picture = noise((2, 2100, 70), "uint8")
    tifffile.imwrite(tmp_path / "a.tif", picture, tile=(64, 64), compression="zlib")
    data = read(tmp_path / "a.tif", spacing=1).data
    assert data.numblocks == (2, 2, 1)
    assert_array_equal(data, picture)


def test_ome_tiff_gives_its_calibration_channels_and_pyramid(tmp_path):
    data = noise((2, 3, 2, 32, 32))
    metadata = {
        "axes": "TZCYX",
        "PhysicalSizeX": 0.25,
        "PhysicalSizeY": 0.5,
        "PhysicalSizeZ": 2000,
        "PhysicalSizeZUnit": "nm",
        "TimeIncrement": 2,
        "TimeIncrementUnit": "min",
        "Channel": {"Name": ["actin", "42"]},
    }
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(data, metadata=metadata, subifds=1, compression="zlib")
        file.write(data[..., ::2, ::2], subfiletype=1, compression="zlib")
    volume = read(tmp_path / "a.ome.tif")
    assert (volume.axes, volume.channels, volume.time_step) == ("tczyx", ("actin", "42"), 120)
    assert_allclose(volume.spacing, (2, 0.5, 0.25))
    assert_array_equal(volume.levels[0], data.swapaxes(1, 2)[..., ::2, ::2])


def test_slices_appended_one_by_one_are_a_stack(tmp_path):
    for plane in STACK:
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True)
    assert_array_equal(read(tmp_path / "a.tif", spacing=1).data, STACK)


def test_three_slices_that_tifffile_took_for_colours_can_be_put_right(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[:3], photometric="rgb", planarconfig="separate")
    with pytest.warns(AmbiguousFileWarning, match="as colours.*axes="):
        assert read(tmp_path / "a.tif").axes == "cyx"
    volume = read(tmp_path / "a.tif", axes="zyx", spacing=1)
    assert (volume.axes, volume.rgb) == ("zyx", False)


def test_one_of_several_series_must_be_chosen(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(STACK, metadata={"axes": "ZYX", "Name": "left", "PhysicalSizeX": 2})
        file.write(STACK + 1, metadata={"axes": "ZYX", "Name": "right", "PhysicalSizeX": 3})
    with pytest.raises(SeveralSeriesError, match=r"series=.*--series.*0 'left', 1 'right'"):
        read(tmp_path / "a.ome.tif")
    for series in 1, "1", "right":
        volume = read(tmp_path / "a.ome.tif", series=series, warn=False)
        assert_array_equal(volume.data, STACK + 1)
        assert volume.spacing[-1] == 3
    with pytest.raises(ValueError, match="series 2 does not name"):
        read(tmp_path / "a.ome.tif", series=2)


def test_a_plate_lists_its_images(tmp_path):
    plate = zarr.create_group(tmp_path / "p.zarr", attributes={"ome": {"plate": {}}})
    for well in "A/2", "A/10":
        plate.create_group(well)
        write(scan(metadata={"well": well}), tmp_path / "image.zarr")
        (tmp_path / "image.zarr").rename(tmp_path / "p.zarr" / well / "0")
    with pytest.raises(SeveralSeriesError, match="plate holds 2") as caught:
        read(tmp_path / "p.zarr")
    assert caught.value.names == ("A/2/0", "A/10/0")
    assert read(tmp_path / "p.zarr", series="A/10/0").metadata == {"well": "A/10"}
    assert read(tmp_path / "p.zarr/A/2/0").metadata == {"well": "A/2"}


@pytest.mark.parametrize("version", [2, 3])
def test_plain_zarr(tmp_path, version):
    zarr.create_array(tmp_path / "a", data=STACK, chunks=(2, 16, 16), zarr_format=version)
    with pytest.warns(AmbiguousFileWarning, match="no voxel size.*--spacing"):
        volume = read(tmp_path / "a")
    assert volume.data.chunksize == (2, 16, 16)
    assert_array_equal(volume.data, STACK)


@pytest.mark.parametrize("form", [STACK, np.asfortranarray(STACK), STACK.astype(">f8"), STACK > 50])
def test_npy(tmp_path, form):
    np.save(tmp_path / "a.npy", form)
    assert_array_equal(read(tmp_path / "a.npy", spacing=1).data, form)


def test_unnamed_axes_are_guessed_aloud_and_can_be_named(tmp_path):
    data = noise((5, 6, 7, 2))
    np.save(tmp_path / "a.npy", data)
    with pytest.warns(AmbiguousFileWarning, match="taken as czyx"):
        read(tmp_path / "a.npy", spacing=1)
    volume = read(tmp_path / "a.npy", axes="zyxc", spacing=(3, 2, 1), unit="nm")
    assert_array_equal(volume.data, np.moveaxis(data, -1, 0))
    assert (volume.spacing, volume.unit, volume.notes) == ((3, 2, 1), "nanometer", ())
    with pytest.raises(ValueError, match="axes must be"):
        read(tmp_path / "a.npy", axes="zyx")


def test_pictures(tmp_path):
    deep = noise((5, 6, 3)) * 500
    (tmp_path / "deep.png").write_bytes(imagecodecs.png_encode(deep))
    volume = read(tmp_path / "deep.png")
    assert (volume.axes, volume.rgb) == ("cyx", True)
    assert_array_equal(volume.data, np.moveaxis(deep, -1, 0))
    imageio.imwrite(tmp_path / "grey.jpg", np.full((16, 24), 77, "uint8"))
    assert_array_equal(read(tmp_path / "grey.jpg").data, np.full((16, 24), 77))


@pytest.mark.parametrize("suffix", [".tif", ".png"])
def test_a_folder_of_slices_is_read_in_natural_order(tmp_path, suffix):
    for number, plane in enumerate(STACK, 7):
        imageio.imwrite(tmp_path / f"slice {number}{suffix}", plane)
    (tmp_path / f"._slice 7{suffix}").write_bytes(b"a Mac's resource fork")
    (tmp_path / "scan.log").write_text("settings")
    assert_array_equal(read(tmp_path, spacing=1).data, STACK)

    imageio.imwrite(tmp_path / f"preview{suffix}", STACK[0, :9])
    (tmp_path / f"slice 9{suffix}").unlink()
    notes = " ".join(read(tmp_path, warn=False).notes)
    assert f"left out: preview{suffix}" in notes
    assert f"jumps from slice 8{suffix} to slice 10{suffix}" in notes

    imageio.imwrite(tmp_path / f"slice 9{suffix}", STACK[0, :9])
    with pytest.raises(ValueError, match="slices differ: slice 9"):
        read(tmp_path)


def test_two_stacks_in_one_folder_are_not_mixed(tmp_path):
    for number in range(2):
        tifffile.imwrite(tmp_path / f"raw{number}.tif", STACK[number])
        tifffile.imwrite(tmp_path / f"mask{number}.tif", STACK[5 - number])
    with pytest.raises(SeveralSeriesError, match=r"mask#\.tif"):
        read(tmp_path)
    assert_array_equal(read(tmp_path, series="raw#.tif", spacing=1).data, STACK[:2])


def test_nifti_rescaling_time_and_byte_order(tmp_path):
    stored = noise((4, 5, 6, 2), "int16")
    header = nibabel.Nifti1Header(endianness=">")
    image = nibabel.Nifti1Image(stored, np.diag([2, 3, 4, 1]), header, dtype="int16")
    image.header.set_slope_inter(0.5, -10)
    image.header.set_xyzt_units("micron", "msec")
    image.header["pixdim"][4] = 250
    nibabel.save(image, tmp_path / "a.nii")
    volume = read(tmp_path / "a.nii")
    assert (volume.axes, volume.spacing, volume.time_step) == ("tzyx", (4, 3, 2), 0.25)
    assert_array_equal(volume.data, stored.T * 0.5 - 10)


@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
def test_nrrd_encodings_and_a_ras_world(tmp_path, encoding):
    header = {
        "encoding": encoding,
        "space": "right-anterior-superior",
        "space directions": np.diag([1.0, 2, 3]),
        "space origin": [4, 5, 6],
    }
    nrrd.write(str(tmp_path / "a.nrrd"), STACK, header, index_order="C")
    volume = read(tmp_path / "a.nrrd")
    assert_array_equal(volume.data, STACK)
    assert_array_equal(volume.affine[:3], [[3, 0, 0, 6], [0, -2, 0, -5], [0, 0, -1, -4]])


def test_imod_bytes_are_unsigned_and_maps_may_be_gzipped(tmp_path):
    mrcfile.write(tmp_path / "a.mrc", np.full((2, 3, 4), -56, "int8"), voxel_size=2)
    content = bytearray((tmp_path / "a.mrc").read_bytes())
    content[152:156] = b"IMOD"
    (tmp_path / "a.map.gz").write_bytes(gzip.compress(content))
    assert read(tmp_path / "a.mrc").data.max() == -56
    assert read(tmp_path / "a.map.gz").data.max() == 200


def test_a_long_gzip_stream_of_several_members_is_read_in_any_order(tmp_path):
    data = np.arange(40 * 2**18, dtype="uint32").reshape(40, 512, 512) // 999
    content = nibabel.Nifti1Image(data.T, np.eye(4)).to_bytes()
    members = [gzip.compress(content[i : i + 10**7], 1) for i in range(0, len(content), 10**7)]
    (tmp_path / "a.nii.gz").write_bytes(b"".join(members))
    lazy = read(tmp_path / "a.nii.gz").data
    assert lazy.npartitions > 1
    for plane in 39, 0, 20, 17:
        assert_array_equal(lazy[plane], data[plane])


def _writers():
    yield from ((s, lambda path: write(scan(STACK.shape), path)) for s in SUFFIXES[1:])
    yield ".npy", lambda path: np.save(path, STACK)
    yield ".png", lambda path: imageio.imwrite(path, STACK[0])
    yield ".jpg", lambda path: imageio.imwrite(path, STACK[0].astype("uint8"))
    yield ".shaped.tif", lambda path: tifffile.imwrite(path, STACK)
    yield ".zip.tif", lambda path: tifffile.imwrite(path, STACK, compression="zlib", metadata=None)
    yield ".fiji.tif", lambda path: tifffile.imwrite(path, STACK, imagej=True, truncate=True)
    yield ".gz.nrrd", lambda path: nrrd.write(str(path), STACK)


@pytest.mark.parametrize(("suffix", "save"), list(_writers()), ids=lambda value: str(value)[:12])
@pytest.mark.parametrize("kept", [0, 0.002, 0.02, 0.3, 0.5, 0.9])
def test_a_truncated_file_is_refused_when_it_is_opened(tmp_path, suffix, save, kept):
    path = tmp_path / f"a{suffix}"
    save(path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(
        ValueError, match=f"cannot read .*a{suffix}: .*" + "truncated" * (kept > 0.2)
    ):
        read(path)


@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2"])
def test_a_header_that_claims_terabytes_is_refused(tmp_path, encoding):
    header = (
        f"NRRD0004\ntype: uint8\ndimension: 3\nsizes: 65536 65536 65536\nencoding: {encoding}\n\n"
    )
    pack = {"raw": bytes, "gzip": gzip.compress, "bzip2": bz2.compress}[encoding]
    (tmp_path / "a.nrrd").write_bytes(header.encode() + pack(b""))
    with pytest.raises(ValueError, match=r"claims 281,474|Size of the data"):
        read(tmp_path / "a.nrrd")


@pytest.mark.parametrize("options", [{}, {"tile": (16, 16)}, {"compression": "zlib"}])
def test_a_tiff_whose_tags_claim_a_huge_page_is_refused(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", STACK[0], metadata=None, **options)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        for tag in "ImageWidth", "ImageLength":
            file.pages.first.tags[tag].overwrite(10**6)
    with pytest.raises(ValueError, match="header claims"):
        read(tmp_path / "a.tif")


def test_an_imagej_header_that_claims_billions_of_planes_is_refused(tmp_path):
    text = "ImageJ=1.54\nimages=6\nchannels=99999999999\n"
    tifffile.imwrite(tmp_path / "a.tif", STACK, description=text, metadata=None, compression="zlib")
    with pytest.raises(ValueError, match="header claims"):
        read(tmp_path / "a.tif")


def test_a_damaged_zarr_chunk_names_its_store(tmp_path):
    write(scan(STACK.shape), tmp_path / "a.zarr")
    chunk = tmp_path / "a.zarr/0/c/0/0/0"
    chunk.write_bytes(chunk.read_bytes()[:-500])
    with pytest.raises(ValueError, match=r"cannot read .*a\.zarr.*c/0/0/0 is truncated"):
        read(tmp_path / "a.zarr").data.compute()


@pytest.mark.parametrize("kept", [3, 40, -1])
def test_a_truncated_chunk_of_zarr_2_is_not_decoded(tmp_path, kept):
    path, values = tmp_path / "a.zarr", np.random.default_rng(0).integers(0, 255, (9, 30), np.uint8)
    zarr.create_array(path, data=values, zarr_format=2, compressors=numcodecs.Blosc())
    np.testing.assert_array_equal(read(path).data, values)
    (path / "0.0").write_bytes((path / "0.0").read_bytes()[:kept])
    with pytest.raises(ValueError, match="is truncated"):
        read(path).data.compute()


@pytest.mark.parametrize("name", ["a.mrc", "a.zarr"])
def test_a_file_replaced_after_opening_is_not_misread(tmp_path, name):
    write(scan(), tmp_path / name)
    before = read(tmp_path / name).data
    assert before.name == read(tmp_path / name).data.name
    write(scan((9, 9, 9)), tmp_path / name, overwrite=True)
    with pytest.raises(ValueError, match="changed since it was opened"):
        before.compute()


def test_what_is_no_image_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        read(tmp_path / "absent.tif")
    with pytest.raises(ValueError, match="holds no TIFF"):
        read(tmp_path)
    (tmp_path / "a.txt").write_text("words")
    with pytest.raises(ValueError, match="format is unknown"):
        read(tmp_path / "a.txt")
    for array, words in (
        (STACK.astype(complex), "complex"),
        (STACK.astype(object), "object"),
        (STACK[:0], "empty"),
        (STACK[0, 0], "2 to 5 axes"),
    ):
        np.save(tmp_path / "a.npy", array)
        with pytest.raises(ValueError, match=words):
            read(tmp_path / "a.npy")


def test_format_libraries_are_imported_only_when_used():
    code = (
        "import sys, napari_coherence.io;"
        "print(*{'tifffile', 'nibabel', 'pydicom', 'mrcfile', 'nrrd', 'napari'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", code]).strip()
