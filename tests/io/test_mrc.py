"""MRC and CCP4 as IMOD, ITK and crystallographers' programs write them."""

import struct

import gemmi
import mrcfile
import numpy as np
import pytest
import SimpleITK
from numpy.testing import assert_allclose, assert_array_equal

import napari_coherence as nc
from napari_coherence.io import AmbiguousFileWarning, Volume, read, write
from tests.io.helpers import assert_as_in_itk, noise, notes_of

STACK = noise((6, 10, 12), "float32")
BYTES = (STACK * 2).astype("uint8")


def mrc(path, data=STACK, imod=None, voxel_size=10, **fields):
    with mrcfile.new(path, data, overwrite=True) as file:
        file.voxel_size = voxel_size
        for name, value in fields.items():
            setattr(file.header, name, value)
    if imod is not None:
        with path.open("r+b") as file:
            file.seek(152)
            file.write(b"IMOD" + struct.pack("<i", imod))
    return path


def test_bytes_that_reach_past_127_are_unsigned(tmp_path):
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(BYTES), tmp_path / "a.mrc")
    volume = read(tmp_path / "a.mrc", warn=False)
    assert_as_in_itk(volume, SimpleITK.ReadImage(tmp_path / "a.mrc"))
    assert_array_equal(volume.data, BYTES)


def test_other_bytes_are_signed_with_a_note_if_nothing_says_so(tmp_path):
    signed = BYTES.view("int8")
    assert_array_equal(read(mrc(tmp_path / "a.mrc", signed, nversion=0)).data, signed)
    blank = mrc(tmp_path / "a.mrc", signed, nversion=0, dmin=0, dmax=0)
    assert "whether its bytes are signed" in notes_of(blank)


def test_an_imod_mask_masks(tmp_path):
    inside = np.indices(STACK.shape)[2] > 5
    mask = mrc(tmp_path / "mask.mrc", (inside - 128).astype("int8"), imod=1)
    assert_array_equal(read(mask).data, inside)
    result = nc.diffuse_file(mrc(tmp_path / "a.mrc"), tmp_path / "b.mrc", mask=mask, time=1)
    assert_array_equal(np.asarray(result.data) != STACK, inside)


@pytest.mark.parametrize(
    ("imod", "version", "sign"), [(1, 0, -1), (1 | 4, 0, 1), (1, 20140, 1), (None, 0, 1)]
)
def test_only_an_old_imod_origin_is_negated(tmp_path, imod, version, sign):
    path = mrc(tmp_path / "a.mrc", imod=imod, nversion=version, origin=(100, 200, 300))
    assert read(path).origin == (300 * sign, 200 * sign, 100 * sign)
    write(read(path), tmp_path / "b.mrc")
    with mrcfile.open(tmp_path / "b.mrc") as file:
        assert file.header.origin.item() == (100 * sign, 200 * sign, 300 * sign)
        assert file.header.nversion >= 20140


def test_a_stack_of_images_is_noted_under_any_suffix_and_stays_one(tmp_path):
    with mrcfile.new(tmp_path / "a.rec", STACK) as file:
        file.set_image_stack()
        file.voxel_size = 2
    with pytest.warns(AmbiguousFileWarning, match="stack of 2-D images.*axes="):
        volume = read(tmp_path / "a.rec")
    write(volume, tmp_path / "b.mrc")
    with mrcfile.open(tmp_path / "b.mrc") as file:
        assert file.is_image_stack()
        assert file.voxel_size.item() == (2, 2, 2)


def test_an_unknown_voxel_size_stays_unknown(tmp_path):
    write(read(mrc(tmp_path / "a.mrc", voxel_size=0), warn=False), tmp_path / "b.mrc")
    with mrcfile.open(tmp_path / "b.mrc") as file:
        assert file.voxel_size.item() == (0, 0, 0)
    assert read(tmp_path / "b.mrc", warn=False).assumed == "zyx"


def test_big_endian_colour_and_inverted_files(tmp_path):
    assert_array_equal(read(mrc(tmp_path / "a.mrc", STACK.astype(">i2"))).data, STACK)
    assert "order of axes [1, -2, 3]" in notes_of(mrc(tmp_path / "a.mrc", mapr=-2))
    volume = read(mrc(tmp_path / "a.mrc", BYTES.view("int8"), mode=16, nx=4))
    assert volume.rgb
    assert_array_equal(volume.data[1], BYTES[..., 1::3])


def test_a_filtered_crystal_map_keeps_its_cell_its_space_group_and_its_start(tmp_path):
    cell = {"mx": 40, "my": 30, "mz": 20, "cella": (20, 18, 14), "cellb": (90, 110, 90), "ispg": 4}
    starts = {"nxstart": -4, "nystart": 3, "nzstart": -2, "mapc": 3, "mapr": 1, "maps": 2}
    mrc(tmp_path / "a.map", **cell, **starts)
    nc.diffuse_file(read(tmp_path / "a.map", warn=False), tmp_path / "b.map", time=0)
    before, after = (gemmi.read_ccp4_map(str(tmp_path / name)) for name in ("a.map", "b.map"))
    for each in before, after:
        each.setup(0)
    assert after.grid.spacegroup.number == 4
    assert_allclose(after.grid.unit_cell.parameters, (20, 18, 14, 90, 110, 90))
    assert_allclose(after.grid.array, before.grid.array, atol=1e-3)

    volume = read(tmp_path / "b.map", warn=False)
    first = before.grid.get_position(3, -2, -4)  # the starts of x, y and z
    assert_allclose(volume.origin, first.tolist()[::-1], atol=1e-4)

    # Without the input's header, as from a layer, the angles follow from the orientation.
    plain = Volume(volume.data, spacing=volume.spacing, orientation=volume.orientation)
    write(plain, tmp_path / "c.map")
    assert gemmi.read_ccp4_map(str(tmp_path / "c.map")).grid.unit_cell.beta == pytest.approx(110)


def test_a_corrected_voxel_size_is_written_in_place_of_the_inputs(tmp_path):
    write(read(mrc(tmp_path / "a.mrc"), spacing=(4, 3, 2)), tmp_path / "b.mrc")
    with mrcfile.open(tmp_path / "b.mrc") as file:
        assert file.voxel_size.item() == (2, 3, 4)
