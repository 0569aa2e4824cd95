"""BigDataViewer's pair of XML and HDF5."""

import pickle

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from napari_coherence.io import SeveralSeriesError, read
from napari_coherence.io.formats import bdv
from tests.io.helpers import TILT, noise, notes_of

VIEWS = noise((3, 4, 4, 6, 8)) * 500  # time, setup, z, y, x
SIDES = np.array([0.5, 0.5, 2])
IN_MICROMETERS, IN_PIXELS = np.diag([*SIDES, 1]), np.diag([1, 1, 4, 1])


def pair(path, views=VIEWS[:1, :1], transforms=lambda time, setup: [IN_PIXELS], size="0.5 0.5 2"):
    """Write the XML `path` and its HDF5 file. Setups count through two channels, and then tiles."""
    with h5py.File(path.with_suffix(".h5"), "w") as file:
        for s in range(views.shape[1]):
            file[f"s{s:02}/resolutions"] = [[1.0, 1, 1], [4, 2, 1]]
            file[f"s{s:02}/subdivisions"] = [[8, 6, 4], [2, 3, 4]]
        for t, s in np.ndindex(views.shape[:2]):
            for level, view in enumerate([views[t, s], views[t, s, :, ::2, ::4]]):
                file[f"t{t:05}/s{s:02}/{level}/cells"] = view.astype("int16")
    unit = "px" if size == "1 1 1" else "µm"
    setups = "".join(
        f"<ViewSetup><id>{s}</id><size>8 6 4</size>"
        f"<voxelSize><unit>{unit}</unit><size>{size}</size></voxelSize>"
        f"<attributes><channel>{s % 2}</channel><tile>{s // 2}</tile></attributes></ViewSetup>"
        for s in range(views.shape[1])
    )
    registrations = "".join(
        f'<ViewRegistration timepoint="{t}" setup="{s}">'
        + "".join(
            f'<ViewTransform type="affine"><affine> {" ".join(map(str, matrix[:3].flat))}'
            "</affine></ViewTransform>"
            for matrix in transforms(t, s)
        )
        + "</ViewRegistration>"
        for t, s in np.ndindex(views.shape[:2])
    )
    path.write_text(
        '<?xml version="1.0" encoding="UTF-8"?><SpimData version="0.2">'
        '<BasePath type="relative">.</BasePath><SequenceDescription><ImageLoader format="bdv.hdf5">'
        f'<hdf5 type="relative">{path.stem}.h5</hdf5></ImageLoader><ViewSetups>{setups}'
        '<Attributes name="channel"><Channel><id>0</id><name>actin</name></Channel>'
        "<Channel><id>1</id><name>DNA</name></Channel></Attributes></ViewSetups>"
        f'<Timepoints type="range"><first>0</first><last>{len(views) - 1}</last></Timepoints>'
        f"</SequenceDescription><ViewRegistrations>{registrations}</ViewRegistrations></SpimData>",
        encoding="utf-8",
    )
    return path


def edit(path, old, new):
    path.write_bytes(path.read_bytes().replace(old.encode(), new.encode()))


def moved(shift, turn=None):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = np.eye(3) if turn is None else turn, shift
    return matrix


def test_either_file_gives_channels_times_levels_and_a_series_for_each_tile(tmp_path):
    path = pair(tmp_path / "a.xml", VIEWS, lambda t, s: [moved([6 * (s // 2), 0, 0]), IN_PIXELS])
    assert bdv.holds_image(path)
    with pytest.raises(SeveralSeriesError, match=r"0 'tile 0', 1 'tile 1'$"):
        read(path.with_suffix(".h5"))
    for volume in bdv.read(path, "tile 1"), read(path.with_suffix(".h5"), series=1):
        assert (volume.axes, volume.channels, volume.notes) == ("tczyx", ("actin", "DNA"), ())
        assert (volume.spacing, volume.unit) == ((2, 0.5, 0.5), "micrometer")
        assert volume.origin == (0, 0, 3)
        assert_array_equal(pickle.loads(pickle.dumps(volume.data)), VIEWS[:, 2:], strict=True)
        assert_array_equal(volume.levels[0], VIEWS[:, 2:, :, ::2, ::4], strict=True)
        assert volume.level_transforms == (((0, 0.5, 1.5), (1, 2, 4)),)
        assert set(volume._details.members) == {path, path.with_suffix(".h5")}


def test_a_data_set_can_still_be_named(tmp_path):
    path = pair(tmp_path / "a.xml", VIEWS).with_suffix(".h5")
    volume = read(path, series="t00002/s01/1/cells")
    assert_array_equal(volume.data, VIEWS[2, 1, :, ::2, ::4])
    assert (volume.spacing, volume.origin) == ((2, 1, 2), (0, 0.25, 0.75))


@pytest.mark.parametrize(
    "transforms",
    [
        [moved([10, 20, 30], TILT), IN_MICROMETERS],
        [moved([10, 20, 30], TILT) @ IN_MICROMETERS],
        [moved([20, 40, 60]), moved(0, TILT), IN_PIXELS],
    ],
)
def test_transforms_are_applied_in_the_unit_of_the_voxel_size(tmp_path, transforms):
    volume = bdv.read(pair(tmp_path / "a.xml", transforms=lambda *_: transforms), None)
    expected = TILT @ (SIDES * [7, 5, 3]) + [10, 20, 30]
    assert_allclose((volume.affine @ [3, 5, 7, 1])[2::-1], expected)
    assert not volume.notes


@pytest.mark.parametrize(
    ("size", "transforms", "spacing", "words"),
    [
        ("0.5 0.5 2", [np.eye(4)], (2, 0.5, 0.5), ""),
        ("0.5 0.5 2", [moved([1, 2, 3])], (2, 0.5, 0.5), "is not applied"),
        ("0.5 0.5 2", [np.diag([1, 1, 1.5, 1]), IN_PIXELS], (3, 0.5, 0.5), "to 3, 0.5, 0.5"),
        ("0.5 0.5 2", [moved(0, [[1, 0, 1], [0, 1, 0], [0, 0, 1]]), IN_PIXELS], None, "by 45.0°"),
        ("1 1 1", [IN_PIXELS], (4, 1, 1), "to 4, 1, 1"),
        ("1 1 1", [moved([1, 2, 3])], (1, 1, 1), "gives no voxel size"),
    ],
)
def test_a_transform_that_disagrees_with_the_voxel_size(tmp_path, size, transforms, spacing, words):
    path = pair(tmp_path / "a.xml", transforms=lambda *_: transforms, size=size).with_suffix(".h5")
    assert_allclose(read(path, warn=False).spacing, spacing or (8**0.5, 0.5, 0.5))
    assert words in notes_of(path) if words else not notes_of(path)


def test_channels_that_lie_apart_are_series_and_drift_is_noted(tmp_path):
    path = pair(tmp_path / "a.xml", VIEWS[:, :2], lambda t, s: [moved([t, 2 * s, 0]), IN_PIXELS])
    volume = bdv.read(path, "channel DNA")
    assert_array_equal(volume.data, VIEWS[:, 1])
    assert volume.origin == (0, 1, 0)
    assert "changes with time" in volume.notes[0]


def test_without_xml_its_tables_are_no_images(tmp_path):
    (path := pair(tmp_path / "a.xml", VIEWS[:, :2])).unlink()
    with pytest.raises(SeveralSeriesError, match=r"0 'setup 0', 1 'setup 1'$"):
        read(path.with_suffix(".h5"))
    volume = read(path.with_suffix(".h5"), series=1, warn=False)
    assert_array_equal(volume.data, VIEWS[:, 1])
    assert (len(volume.levels), volume.calibrated) == (1, False)


def test_the_xml_is_the_one_that_names_the_file(tmp_path):
    header, path = pair(tmp_path / "a.xml").rename(tmp_path / "b.xml"), tmp_path / "a.h5"
    edit(header, ">a.h5", r">D:\scans\a.h5")
    pair(tmp_path / "other.xml", size="9 9 36")
    assert read(path).spacing == (2, 0.5, 0.5)
    (tmp_path / "c.xml").write_bytes(header.read_bytes())
    assert "Open one of them: b.xml, c.xml" in notes_of(path)
    (tmp_path / "a.xml").write_bytes(header.read_bytes())
    assert read(path).spacing == (2, 0.5, 0.5)
    header.unlink()
    (tmp_path / "c.xml").unlink()
    edit(tmp_path / "a.xml", "</SpimData>", "")
    assert "a.xml is not used: it is truncated" in notes_of(path)


def test_signed_numbers_stay_signed_where_the_file_says_so(tmp_path):
    with h5py.File(path := pair(tmp_path / "a.xml").with_suffix(".h5"), "a") as file:
        file["s00"].attrs["dataType"] = "int16"
    assert_array_equal(read(path).data, VIEWS[0, 0].astype("int16"), strict=True)


def test_missing_views_are_noted_and_a_lost_partition_is_refused(tmp_path):
    path = pair(tmp_path / "a.xml", VIEWS[:, :1])
    with h5py.File(path.with_suffix(".h5"), "a") as file:
        del file["t00001"], file["t00002/s00/1"]
    volume = bdv.read(path, None)
    assert_array_equal(volume.data, VIEWS[::2, 0])
    assert volume.notes == ("These time points have no voxels, and are left out: 1.",)
    assert not volume.levels
    with h5py.File(path.with_suffix(".h5"), "a") as file:
        file["t00001/s00/0/cells"] = h5py.ExternalLink("a-01-00.h5", "t00001/s00/0/cells")
    with pytest.raises(ValueError, match=r"'a-01-00\.h5' is missing"):
        bdv.read(path, None)


@pytest.mark.parametrize(
    ("old", "new", "is_ours", "words"),
    [
        (">a.h5", ">gone.h5", True, "'gone.h5' is missing"),
        ("0.5 0.5 2", "0.5 nan 2", True, "voxelSize/size is not 3 finite numbers"),
        ('setup="0"', 'setup="x"', True, "a setup has the number 'x'"),
        ("<ViewSetup><id>0", "<ViewSetup><id>7", True, "holds none of its views"),
        ("bdv.hdf5", "bdv.n5", False, "stored as 'bdv.n5'"),
        ("SpimData", "svg", False, "not BigDataViewer's"),
    ],
)
def test_other_xml_is_refused(tmp_path, old, new, is_ours, words):
    edit(path := pair(tmp_path / "a.xml"), old, new)
    assert bdv.holds_image(path) == is_ours
    with pytest.raises(ValueError, match=words):
        bdv.read(path, None)
