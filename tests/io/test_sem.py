"""TIFFs of scanning electron microscopes: the maker's pixel size, and the information bar."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import napari_coherence as nc
from napari_coherence.io import AmbiguousFileWarning, read, write
from tests.io.helpers import SUFFIXES, noise, notes_of

SCANNED = noise((44, 64), "uint8")


def fei(path, picture=SCANNED, bar=6, side=5e-8, tag=34682, **options):
    lines = ["[Scan]", f"PixelWidth={side}", f"PixelHeight={side and 2 * side}", ""]
    lines += ["[Image]", "ResolutionX=64", "ResolutionY=44", ""]
    data = np.pad(picture, [(0, bar), (0, 0)], constant_values=255)
    tags = [(tag, "s", 0, "\r\n".join(lines), True)]
    options = {"resolution": (64, 64), "metadata": None} | options
    tifffile.imwrite(path, data, extratags=tags, **options)
    return path


def zeiss(path, data, *lines):
    """Its pixels would be 8 nm wide in a picture of 1024 columns."""
    text = "\r\n".join(["0", "0", "0", "8.000000e-009", "5.000000e+004", *lines, ""])
    tags = [(34118, "s", 0, text.encode("latin-1"), True)]
    tifffile.imwrite(path, data, resolution=(1, 1), metadata=None, extratags=tags)
    return path


def with_framed_bar(width, line=0, paper=255):
    """The bar covers rows 90 to 98 of 100, and leaves a column at each side."""
    data = noise((100, width), "uint8")
    data[90:99, 1:-1] = line
    data[91:98, 2:-2] = paper
    data[94:96, 20:200:3] = line
    return data


def test_a_real_fei_picture(public_data):
    path = public_data / "formats/sem_fei_helios.tif"
    with pytest.warns(AmbiguousFileWarning, match="last 29 rows .* information bar"):
        volume = read(path)
    assert (volume.spacing, volume.unit) == ((3.3724, 3.3724), "micrometer")
    assert_array_equal(volume.data, tifffile.imread(path)[:442])


@pytest.mark.parametrize("options", [{}, {"tag": 34680}, {"compression": "lzw"}])
def test_fei_gives_the_pixel_size_and_the_scanned_rows(tmp_path, options):
    with pytest.warns(AmbiguousFileWarning, match="last 6 rows"):
        volume = read(fei(tmp_path / "a.tif", **options))
    assert (volume.spacing, volume.unit) == ((0.1, 0.05), "micrometer")
    assert_array_equal(volume.data, SCANNED)
    assert_array_equal(read(fei(tmp_path / "b.tif", bar=0, **options)).data, SCANNED)


@pytest.mark.parametrize("side", ["", 0, -1, float("nan")])
def test_without_a_size_from_fei_its_screen_resolution_is_not_believed(tmp_path, side):
    volume = read(fei(tmp_path / "a.tif", side=side), warn=False)
    assert (volume.calibrated, volume.data.shape) == (False, SCANNED.shape)


def test_an_edited_picture_does_not_get_the_microscopes_size(tmp_path):
    half = fei(tmp_path / "a.tif", SCANNED[::2, ::2], bar=3)
    stored = "DP_IMAGE_STORE", "Store resolution = 1024 * 768"
    for path in half, zeiss(tmp_path / "b.tif", with_framed_bar(512), *stored):
        volume = read(path, warn=False)
        assert not volume.calibrated
        assert "cropped or resized" in volume.notes[0]
        assert_array_equal(volume.data, tifffile.imread(path))
    options = {"imagej": True, "resolution": (4, 4), "metadata": {"unit": "nm"}}
    assert read(fei(tmp_path / "c.tif", bar=0, **options)).spacing == (0.25, 0.25)


@pytest.mark.parametrize(("width", "side"), [(512, 0.016), (1024, 0.008), (2048, 0.004)])
@pytest.mark.parametrize("colours", [(0, 255), (255, 0)])
def test_zeiss_gives_the_size_for_1024_columns_and_frames_its_bar(tmp_path, width, side, colours):
    data = with_framed_bar(width, *colours)
    lines = "AP_PIXEL_SIZE", "Pixel Size = 8.000 nm"
    with pytest.warns(AmbiguousFileWarning, match="rows are the microscope's information bar"):
        volume = read(zeiss(tmp_path / "a.tif", data, *lines))
    assert (volume.spacing, volume.unit) == ((side, side), "micrometer")
    assert_array_equal(volume.data, data[: 89 if width > 1024 else 90])


@pytest.mark.parametrize(
    ("text", "side"), [("16.01 nm", 0.016), ("1.5 µm", 1.5), ("800 pm", 8e-4), ("?", 0.016)]
)
def test_the_size_that_zeiss_names_wins_where_it_is_another(tmp_path, text, side):
    lines = "AP_IMAGE_PIXEL_SIZE", f"Image Pixel Size = {text}"
    path = zeiss(tmp_path / "a.tif", with_framed_bar(512), *lines)
    assert read(path, warn=False).spacing == (side, side)


def test_a_black_background_is_no_bar(tmp_path):
    data = np.zeros((100, 512), "uint8")
    data[88:93, 100:300] = 255
    with pytest.warns(AmbiguousFileWarning, match="No information bar was found"):
        assert_array_equal(read(zeiss(tmp_path / "a.tif", data)).data, data)


def test_a_folder_of_sem_slices(tmp_path):
    for z in range(3):
        fei(tmp_path / f"{z}.tif", SCANNED + z)
    volume = read(tmp_path, warn=False)
    assert (volume.spacing[1:], volume.assumed) == ((0.1, 0.05), "z")
    assert_array_equal(volume.data, [SCANNED + z for z in range(3)])
    assert "size of the first" not in notes_of(tmp_path)
    fei(tmp_path / "3.tif", side=1e-7)
    assert "3.tif are 0.1 µm wide, and those of 0.tif 0.05 µm" in notes_of(tmp_path)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_output_is_not_cut_again(tmp_path, suffix):
    write(read(fei(tmp_path / "a.tif"), warn=False), tmp_path / f"b{suffix}")
    back = read(tmp_path / f"b{suffix}")
    assert (back.spacing, back.unit) == ((0.1, 0.05), "micrometer")
    assert_array_equal(back.data, SCANNED)


def test_the_bar_does_not_reach_a_filtered_picture(tmp_path):
    with pytest.warns(AmbiguousFileWarning, match="information bar"):
        result = nc.diffuse_file(fei(tmp_path / "a.tif"), tmp_path / "b.tif", time=1)
    assert_allclose(result.data, nc.diffuse(SCANNED, time=1, spacing=(0.1, 0.05)), atol=1e-3)


def test_a_coarse_resolution_of_any_other_maker_is_doubted(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", SCANNED, resolution=(64, 64))
    with pytest.warns(AmbiguousFileWarning, match="64 pixels an inch are taken .* spacing="):
        assert_allclose(read(path).spacing, 396.875)
    assert read(path, spacing=2).notes == ()
