import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydicom.uid import CTImageStorage, RLELossless

from napari_coherence.io import AmbiguousFileWarning, SeveralSeriesError, read
from tests.io.helpers import noise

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
