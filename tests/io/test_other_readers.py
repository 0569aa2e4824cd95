"""What we write is opened by libraries that we do not read with, and the other way round."""

import io

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import yaozarrs
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from napari_coherence.io import Volume, read, write
from tests.io.helpers import TILT, noise, scan

sitk = pytest.importorskip("SimpleITK")
ngff_zarr = pytest.importorskip("ngff_zarr")


def assert_same_place(image, volume):
    for index in (0, 0, 0), (1, 0, 0), (0, 2, 0), (3, 2, 1):
        point = image.TransformIndexToPhysicalPoint(index[::-1])[::-1]
        assert_allclose(point, (volume.affine @ [*index, 1])[:3], atol=1e-4)


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".nrrd"])
@pytest.mark.parametrize("orientation", [None, TILT, TILT * [1, -1, 1]])
def test_itk_finds_our_voxels_in_the_same_place(tmp_path, suffix, orientation):
    volume = scan(orientation=orientation, metadata={"text": "a\nb\\"})
    write(volume, tmp_path / f"a{suffix}")
    image = sitk.ReadImage(tmp_path / f"a{suffix}")
    assert_array_equal(sitk.GetArrayFromImage(image), volume.data)
    assert_same_place(image, volume)


@pytest.mark.parametrize("suffix", [".nii", ".nrrd"])
def test_itk_takes_our_channels_as_vectors(tmp_path, suffix):
    volume = scan((2, 4, 5, 6), "float32", axes="czyx")
    write(volume, tmp_path / f"a{suffix}")
    image = sitk.ReadImage(tmp_path / f"a{suffix}")
    assert_array_equal(np.moveaxis(sitk.GetArrayFromImage(image), -1, 0), volume.data)


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".nrrd", ".nhdr"])
@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("channels", [(), (2,)])
def test_we_find_itks_voxels_in_the_same_place(tmp_path, suffix, compress, channels):
    data = noise((4, 5, 6, *channels), "int16")
    image = sitk.GetImageFromArray(data, isVector=bool(channels))
    image.SetSpacing((0.5, 0.75, 2))
    image.SetOrigin((1, -2, 3))
    image.SetDirection(TILT.ravel())
    sitk.WriteImage(image, tmp_path / f"a{suffix}", compress)
    volume = read(tmp_path / f"a{suffix}")
    assert_array_equal(volume.data, np.moveaxis(data, -1, 0) if channels else data)
    assert volume.unit == "millimeter"
    assert_same_place(image, volume)


def test_dicom_and_nifti_lie_where_itk_puts_them(public_data, tmp_path):
    folder, nifti = (
        public_data / "formats/philips_phantom_ct",
        public_data / "formats/CT_pitch.nii.gz",
    )
    series = sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder))
    for path, image in (folder, sitk.ReadImage(series)), (nifti, sitk.ReadImage(nifti)):
        volume = read(path)
        assert_allclose(volume.data, sitk.GetArrayFromImage(image), rtol=1e-6)
        assert_same_place(image, volume)
        write(volume, tmp_path / "a.nrrd", overwrite=True)
        assert_same_place(sitk.ReadImage(tmp_path / "a.nrrd"), volume)


def test_mrc_is_valid_and_in_angstroms(tmp_path):
    volume = scan(dtype="float32", unit="nm")
    write(volume, tmp_path / "a.mrc")
    assert mrcfile.validate(tmp_path / "a.mrc", print_file=io.StringIO())
    image = sitk.ReadImage(tmp_path / "a.mrc")
    assert_array_equal(sitk.GetArrayFromImage(image), volume.data)
    assert_allclose(image.GetSpacing(), (5, 7.5, 25))
    assert_allclose(image.GetOrigin(), (100, -200, 300))


def test_tiff_has_the_tags_that_fiji_calibrates_from(tmp_path):
    volume = scan((2, 3, 4, 5), axes="czyx", unit="µm")
    write(volume, tmp_path / "a.tif")
    with Image.open(tmp_path / "a.tif") as image:
        lines = image.tag_v2[270].splitlines()
        assert lines[0].startswith("ImageJ=")
        assert {"channels=2", "slices=3", "unit=micron", "spacing=2.5"} <= set(lines)
        assert_allclose([float(image.tag_v2[282]), float(image.tag_v2[283])], [2, 4 / 3])
    pages = sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / "a.tif"))
    assert_array_equal(pages.reshape(3, 2, 4, 5), volume.data.swapaxes(0, 1))


def test_tiff_in_metres_is_calibrated_in_a_unit_that_its_fractions_can_hold(tmp_path):
    write(scan(spacing=(4e-10, 2e-10, 2e-10), unit="m", origin=None), tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.imagej_metadata["unit"] == "nm"
        assert tiff.imagej_metadata["spacing"] == pytest.approx(0.4)
        assert tiff.pages.first.resolution == pytest.approx((5, 5))


def test_a_dtype_unknown_to_imagej_is_calibrated_as_ome(tmp_path):
    write(scan(dtype="float64"), tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (pixels["PhysicalSizeZ"], pixels["PhysicalSizeZUnit"]) == (2.5, "mm")


def test_ome_zarr_is_valid_and_its_levels_lie_on_each_other(tmp_path):
    _, z, y, x = np.indices((2, 6, 600, 521))
    ramp = (4 * z + 2 * y + 3 * x).astype("float32")
    volume = Volume(ramp, "czyx", spacing=(4, 1, 1), unit="µm", origin=(5, 6, 7))
    write(volume, tmp_path / "a.ome.zarr")
    yaozarrs.validate_zarr_store(tmp_path / "a.ome.zarr")
    images = ngff_zarr.from_ngff_zarr(str(tmp_path / "a.ome.zarr"), validate=True).images
    assert [image.data.shape[1:] for image in images] == [
        (6, 600, 521),
        (6, 300, 260),
        (6, 150, 130),
    ]
    for image in images:
        assert image.axes_units["z"] == "micrometer"
        z, y, x = (
            index * image.scale[a] + image.translation[a] - start
            for a, index, start in zip(
                "zyx", np.indices(image.data.shape[1:]), (5, 6, 7), strict=True
            )
        )
        assert_allclose(image.data[1], z + 2 * y + 3 * x, rtol=1e-6)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_we_read_anothers_ome_zarr(tmp_path, version):
    data = noise((4, 6, 8))
    image = ngff_zarr.to_ngff_image(
        data,
        dims=["z", "y", "x"],
        scale={"z": 2, "y": 500, "x": 250},
        translation={"z": 1, "y": 2, "x": 3},
        axes_units={"z": "micrometer", "y": "nanometer", "x": "nanometer"},
    )
    pyramid = ngff_zarr.to_multiscales(image, scale_factors=[])
    ngff_zarr.to_ngff_zarr(str(tmp_path / "a.zarr"), pyramid, version=version)
    volume = read(tmp_path / "a.zarr")
    assert_array_equal(volume.data, data)
    assert volume.unit == "nanometer"
    assert_allclose([volume.spacing, volume.origin], [(2000, 500, 250), (1000, 2, 3)])


def test_a_header_changed_by_another_program_wins_over_our_record(tmp_path):
    write(scan(metadata={"kept": True}), tmp_path / "a.nii")
    image = nibabel.load(tmp_path / "a.nii")
    moved = image.affine.copy()
    moved[2, 3] += 7
    nibabel.save(nibabel.Nifti1Image(image.dataobj, moved, image.header), tmp_path / "moved.nii")
    nibabel.save(image.slicer[:3], tmp_path / "cropped.nii")
    assert read(tmp_path / "moved.nii").origin == (37, -20, 10)
    assert read(tmp_path / "moved.nii").metadata == {"kept": True}
    assert read(tmp_path / "cropped.nii").data.shape == (5, 6, 3)
