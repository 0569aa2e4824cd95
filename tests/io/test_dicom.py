import imagecodecs
import numpy as np
import pydicom
import pytest
import SimpleITK
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid
from pydicom.encaps import encapsulate
from pydicom.filewriter import correct_ambiguous_vr
from pydicom.uid import CTImageStorage, RLELossless

from napari_coherence.io import AmbiguousFileWarning, SeveralSeriesError, read
from tests.io.helpers import assert_as_in_itk, noise, notes_of

STACK = noise((4, 30, 40))


def item(**tags):
    dataset = pydicom.Dataset()
    dataset.update(tags)
    return dataset


def save(path, pixels, compress=False, **tags):
    dataset = item(SOPClassUID=CTImageStorage, Modality="CT", **tags)
    dataset.set_pixel_data(pixels, "MONOCHROME2", 16)
    if compress:
        dataset.compress(RLELossless)
    dataset.save_as(path, enforce_file_format=True)


def save_series(folder, positions, number=1, cosines=(1, 0, 0, 0, 1, 0), **tags):
    for i, position in enumerate(positions):
        save(
            folder / f"S{number}I{9 - i}",
            STACK[i],
            SeriesInstanceUID=f"1.2.{number}",
            SeriesNumber=number,
            InstanceNumber=i,
            ImagePositionPatient=list(position),
            ImageOrientationPatient=list(cosines),
            PixelSpacing=[0.5, 0.25],
            SliceThickness=9,
            RescaleSlope=i + 1,
            RescaleIntercept=-1024,
            **tags,
        )


@pytest.mark.parametrize("compress", [False, True])
def test_slices_are_ordered_by_position_and_rescaled_one_by_one(tmp_path, compress):
    save_series(tmp_path, [(1, 2, z) for z in (9, 7, 5, 3)], compress=compress)
    volume = read(tmp_path)
    assert (volume.spacing, volume.origin) == ((2, 0.5, 0.25), (3, 2, 1))
    assert_array_equal(volume.data, (STACK * np.arange(1, 5)[:, None, None] - 1024)[::-1])


def test_a_sagittal_series_lies_where_its_tags_say(tmp_path):
    save_series(tmp_path, [(-x, 0, 50) for x in (0, 3, 6)], cosines=(0, 1, 0, 0, 0, -1))
    assert_allclose(read(tmp_path).affine @ [2, 10, 4, 1], [45, 1, -6, 1])


def test_a_tilted_gantry_is_reported_and_kept(tmp_path):
    save_series(tmp_path, [(0, z, 2 * z) for z in range(4)])
    with pytest.warns(AmbiguousFileWarning, match="tilted by 26.6°"):
        volume = read(tmp_path)
    assert_allclose(volume.affine @ [3, 0, 0, 1], [6, 3, 0, 1])


def test_uneven_slices_are_reported(tmp_path):
    save_series(tmp_path, [(0, 0, z) for z in (0, 1, 2, 6)])
    with pytest.warns(AmbiguousFileWarning, match="unevenly spaced, 1 to 4 mm.*--spacing"):
        assert read(tmp_path).spacing[0] == 2


def test_repeated_positions_are_time_points_or_an_error(tmp_path):
    save_series(tmp_path, [(0, 0, z) for z in (0, 1, 0, 1)])
    with pytest.warns(AmbiguousFileWarning, match="time points"):
        volume = read(tmp_path)
    assert_array_equal(volume.data[1, 0], STACK[2] * 3.0 - 1024)
    (tmp_path / "S1I9").unlink()
    with pytest.raises(ValueError, match="share a position"):
        read(tmp_path)


def test_one_of_several_series_must_be_chosen(tmp_path):
    save_series(tmp_path, [(0, 0, 0), (0, 0, 1)], number=2, SeriesDescription="bone")
    save_series(tmp_path, [(0, 0, 0), (0, 0, 4), (0, 0, 8)], number=10, SeriesDescription="soft")
    with pytest.raises(SeveralSeriesError, match="0 'CT 2 bone', 1 'CT 10 soft'"):
        read(tmp_path)
    assert read(tmp_path, series=1).sizes["z"] == 3


def test_an_enhanced_file_of_many_frames(tmp_path):
    shared = item(
        PixelMeasuresSequence=[item(PixelSpacing=[0.5, 0.25])],
        PlaneOrientationSequence=[item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])],
        PixelValueTransformationSequence=[item(RescaleSlope=2, RescaleIntercept=1)],
    )
    frames = [
        item(PlanePositionSequence=[item(ImagePositionPatient=[0, 0, -3 * z])]) for z in range(4)
    ]
    save(
        tmp_path / "a.dcm",
        STACK,
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=frames,
    )
    volume = read(tmp_path / "a.dcm")
    assert volume.spacing == (3, 0.5, 0.25)
    assert_array_equal(volume.data, 2 * STACK[::-1] + 1)


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("kept", [140, 400, -100])
@pytest.mark.filterwarnings("ignore:End of file")
def test_a_truncated_slice_is_named(tmp_path, kept, compress):
    save_series(tmp_path, [(0, 0, z) for z in range(4)], compress=compress)
    (tmp_path / "S1I8").write_bytes((tmp_path / "S1I8").read_bytes()[:kept])
    with pytest.raises(ValueError, match="S1I8 is truncated"):
        read(tmp_path)


PLACE = {
    "SeriesInstanceUID": "1.2.3",
    "PixelSpacing": [0.5, 0.25],
    "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
    "ImagePositionPatient": [1, 2, 3],
}


def rewrite(path, syntax=None, drop=(), **tags):
    dataset = pydicom.dcmread(path)
    dataset.update(tags)
    for name in drop:
        del dataset[name]
    correct_ambiguous_vr(dataset, True)
    dataset.file_meta.MediaStorageSOPClassUID = dataset.SOPClassUID
    dataset.file_meta.TransferSyntaxUID = syntax or dataset.file_meta.TransferSyntaxUID
    dataset.save_as(path, enforce_file_format=True)
    return path


def plain_series(folder, **tags):
    folder.mkdir(parents=True, exist_ok=True)
    for z, plane in enumerate(STACK):
        save(folder / f"I{z}", plane, **PLACE | {"ImagePositionPatient": [1, 2, 2 * z]} | tags)
    return [str(folder / f"I{z}") for z in range(len(STACK))]


def test_frames_under_one_position_are_slices(tmp_path):
    save(path := tmp_path / "a.dcm", STACK, SpacingBetweenSlices=0.4, **PLACE)
    assert_as_in_itk(read(path), SimpleITK.ReadImage(path))
    rewrite(path, drop=["SpacingBetweenSlices"], SliceThickness=0.7)
    assert "taken as slices" in notes_of(path)
    assert_allclose(read(path, warn=False).spacing, (0.7, 0.5, 0.25))
    volume = read(rewrite(path, FrameIncrementPointer=0x00181063, FrameTime=40))
    assert (volume.sizes["t"], volume.sizes["z"], volume.time_step) == (4, 1, 0.04)


@pytest.mark.parametrize("step", [3, -3])
def test_a_dose_grid_has_its_own_offsets_and_scaling(tmp_path, step):
    save(path := tmp_path / "a.dcm", STACK, **PLACE)
    grid = {"GridFrameOffsetVector": [0, step, 2 * step, 3 * step], "DoseGridScaling": 0.5}
    rewrite(path, SOPClassUID=uid.RTDoseStorage, FrameIncrementPointer=0x3004000C, **grid)
    volume = read(path)
    assert_array_equal(volume.data, STACK / 2)
    assert_allclose(volume.affine @ [3, 0, 0, 1], [3 + 3 * step, 2, 1, 1])
    if step > 0:  # ITK leaves the scaling out
        assert_as_in_itk(volume.with_data(volume.data * 2), SimpleITK.ReadImage(path))


def test_a_negative_slice_spacing_flips_z(tmp_path):
    where = {name: PLACE[name] for name in ("ImagePositionPatient", "ImageOrientationPatient")}
    save(path := tmp_path / "a.dcm", STACK, SpacingBetweenSlices=-4.4, PixelSpacing=[2, 2])
    kind = uid.NuclearMedicineImageStorage
    rewrite(path, SOPClassUID=kind, Modality="NM", DetectorInformationSequence=[item(**where)])
    assert_allclose(read(path).affine @ [1, 0, 0, 1], [3 - 4.4, 2, 1, 1])
    assert_as_in_itk(read(path), SimpleITK.ReadImage(path))


@pytest.mark.parametrize(
    ("tags", "words"),
    [
        ({"ImageType": ["ORIGINAL", "PRIMARY", "M", "MOSAIC"]}, "mosaic of slices"),
        ({"PhotometricInterpretation": "MONOCHROME1"}, "MONOCHROME1"),
        ({"PixelPaddingValue": 7, "RescaleIntercept": -1024}, "Voxels of -1017 are padding"),
        ({"ModalityLUTSequence": [item(ModalityLUTType="HU")]}, "look-up table"),
        ({"PixelPaddingValue": 2000}, ""),
    ],
)
def test_what_is_not_applied_is_named(tmp_path, tags, words):
    save(path := tmp_path / "a.dcm", STACK[0], SliceThickness=1, **PLACE)
    said = notes_of(rewrite(path, **tags))
    assert words in said if words else not said


def test_a_palette_gives_its_colours(tmp_path):
    table = np.random.default_rng(0).integers(0, 2**16, (3, 256), "uint16")
    tags = {"PhotometricInterpretation": "PALETTE COLOR"}
    for colour, values in zip(("Red", "Green", "Blue"), table, strict=True):
        tags[f"{colour}PaletteColorLookupTableDescriptor"] = [256, 0, 16]
        tags[f"{colour}PaletteColorLookupTableData"] = values.tobytes()
    save(path := tmp_path / "a.dcm", STACK[0], SliceThickness=1, **PLACE)
    volume = read(rewrite(path, **tags))
    assert volume.rgb
    assert_array_equal(volume.data[:, 0], table[:, STACK[0]])


def test_one_file_of_a_series_says_so(tmp_path):
    assert "open the folder" in notes_of(plain_series(tmp_path)[2])


def test_a_series_in_subfolders_beside_its_localizer(tmp_path):
    folder = tmp_path / "study/series"
    expected = SimpleITK.ReadImage(plain_series(folder))
    assert_as_in_itk(read(tmp_path), expected)
    save(folder / "scout", STACK[0], ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"], **PLACE)
    with pytest.warns(AmbiguousFileWarning, match="localizer"):
        assert_as_in_itk(read(tmp_path), expected)
    assert read(tmp_path, series="CT localizer 1×30×40", warn=False).sizes["z"] == 1


@pytest.mark.parametrize("implicit", [False, True])
def test_files_without_a_preamble(tmp_path, implicit):
    files = plain_series(tmp_path)
    for path in files:
        dataset = pydicom.dcmread(path)
        dataset.preamble = None
        del dataset.file_meta
        dataset.save_as(path, implicit_vr=implicit, little_endian=True)
    assert_as_in_itk(read(tmp_path), SimpleITK.ReadImage(files))


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (uid.DeflatedExplicitVRLittleEndian, None),
        (
            uid.JPEGLosslessSV1,
            lambda a: imagecodecs.jpeg8_encode(a, lossless=True, bitspersample=16),
        ),
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode),
    ],
)
@pytest.mark.parametrize("signed", [False, True])
def test_lossless_compression(tmp_path, syntax, encode, signed):
    values = STACK.astype("int16") * 20 - 1000 * signed
    files = plain_series(tmp_path)
    for path, plane in zip(files, values.view("uint16"), strict=True):
        pixels = encapsulate([encode(plane)]) if encode else plane.tobytes()
        rewrite(path, syntax, PixelData=pixels, PixelRepresentation=int(signed))
    assert_array_equal(read(tmp_path).data, values)
    assert_as_in_itk(read(tmp_path), SimpleITK.ReadImage(files))


@pytest.mark.parametrize(("name", "bits"), [("FloatPixelData", 32), ("DoubleFloatPixelData", 64)])
def test_floats(tmp_path, name, bits):
    values = (STACK / 7).astype(f"float{bits}")
    save(path := tmp_path / "a.dcm", STACK, SpacingBetweenSlices=1, **PLACE)
    drop = "PixelData", "BitsStored", "HighBit", "PixelRepresentation"
    tags = {name: values.tobytes(), "BitsAllocated": bits, "SOPClassUID": uid.ParametricMapStorage}
    assert_array_equal(read(rewrite(path, drop=drop, **tags)).data, values)
