"""TIFF and folders of slices, as Fiji, Micro-Manager, Bio-Formats and scanners write them."""

import itertools
import json
import struct

import numpy as np
import ome_types
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from napari_coherence import diffuse_file
from napari_coherence.io import AmbiguousFileWarning, SeveralSeriesError, Volume, read, write
from tests.io.helpers import link, noise, notes_of, scan

STACK = noise((6, 10, 12))
HOUNSFIELD = (STACK.astype("int16") - 60) * 16


def fiji(path, data=STACK, resolution=(2, 2), **metadata):
    metadata = {"axes": "ZYX", "unit": "mm", "spacing": 2} | metadata
    metadata = {key: value for key, value in metadata.items() if value is not None}
    tifffile.imwrite(path, data, imagej=True, resolution=resolution, metadata=metadata)
    return path


def ome(path, data=STACK, **metadata):
    tifffile.imwrite(path, data, ome=True, metadata={"axes": "ZYX"} | metadata)
    return path


@pytest.mark.parametrize(
    ("stored", "line", "expected"),
    [
        ((HOUNSFIELD + 32768.0).astype("uint16"), (-32768.0, 1.0), HOUNSFIELD),
        (HOUNSFIELD, (-32768.0, 1.0), HOUNSFIELD),  # saved again by a program that knows signs
        (STACK.astype("uint8"), (-3, 0.5), STACK * 0.5 - 3),
    ],
)
def test_imagejs_calibration_is_applied(tmp_path, stored, line, expected):
    values = {"cf": 0, "c0": line[0], "c1": line[1]}
    assert_array_equal(read(fiji(tmp_path / "a.tif", stored, **values)).data, expected)
    (tmp_path / "slices").mkdir()
    for z, plane in enumerate(stored):
        fiji(tmp_path / f"slices/{z}.tif", plane, axes="YX", **values)
    assert_array_equal(read(tmp_path / "slices").data, expected)


def test_a_signed_ct_keeps_its_type_and_each_slice_has_its_own_line(tmp_path):
    assert read(fiji(tmp_path / "a.tif", cf=0, c0=-32768.0, c1=1.0)).data.dtype == "int16"
    (tmp_path / "a.tif").unlink()
    for z in range(2):
        fiji(tmp_path / f"{z}.tif", STACK[z], axes="YX", cf=0, c0=0.0, c1=z + 1.0)
    assert_array_equal(read(tmp_path).data, [STACK[0], 2 * STACK[1]])


def test_what_is_not_applied_is_named(tmp_path):
    path = tmp_path / "a.tif"
    assert "calibration function 1" in notes_of(fiji(path, cf=1, c0=0, c1=1, c2=2))
    assert "sign of the file's z spacing" in notes_of(fiji(path, spacing=-2))
    palette = np.random.default_rng(0).integers(0, 2**16, (3, 256), "uint16")
    for options, words in (
        ({"photometric": "miniswhite"}, "low values as white"),
        ({"colormap": palette}, "palette"),
        ({"extratags": [(274, "H", 1, 3, False)]}, "turned or mirrored"),
    ):
        tifffile.imwrite(path, STACK.astype("uint8"), **options)
        assert words in notes_of(path)
        assert_array_equal(read(path, warn=False).data, STACK)


@pytest.mark.parametrize(("axes", "marked"), [("CYX", "channels"), ("TYX", "time points")])
@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_slices_marked_as_something_else_are_noted_and_keep_their_depth(
    tmp_path, kind, axes, marked
):
    if kind == "imagej":
        path = fiji(tmp_path / "a.tif", axes=axes, spacing=0.7)
    else:
        sides = {"PhysicalSizeZ": 0.7, "PhysicalSizeY": 0.5, "PhysicalSizeX": 0.5}
        path = ome(tmp_path / "a.tif", axes=axes, **sides)
    with pytest.warns(AmbiguousFileWarning, match=f"as {marked}, not as z.*axes="):
        assert read(path).axes == axes.lower()
    assert read(path, axes="zyx").spacing == (0.7, 0.5, 0.5)


def test_very_many_channels_are_noted_and_a_few_are_not(tmp_path):
    assert not notes_of(fiji(tmp_path / "a.tif", STACK[:3], axes="CYX", spacing=None))
    many = fiji(tmp_path / "a.tif", noise((20, 5, 6)), axes="CYX", spacing=None)
    assert "as channels, not as z" in notes_of(many)


@pytest.mark.parametrize(("unit", "pixel", "depth"), [("um", 0.25, 1), ("mm", 0.01, 0.01)])
def test_imagej_leaves_out_a_spacing_of_one_which_is_taken_where_it_can_be(
    tmp_path, unit, pixel, depth
):
    path = fiji(tmp_path / "a.tif", resolution=(1 / pixel,) * 2, unit=unit, spacing=None)
    with pytest.warns(AmbiguousFileWarning, match=f"no z spacing, so {depth} "):
        assert read(path).spacing == (depth, pixel, pixel)


def micro_manager(path, sizes, positions, lost=0):
    """Each plane holds 1000 × position + 100 × t + 10 × c + z."""
    names = "Frames", "Channels", "Slices", "Positions"
    summary = dict(zip(names, (*sizes, positions), strict=True))
    summary = json.dumps(summary | {"MicroManagerVersion": "2", "TimeFirst": False}).encode()
    content = bytearray(40) + summary.ljust(len(summary) + len(summary) % 2)
    order = list(itertools.product(range(positions), *map(range, sizes)))
    link, index, side = 4, [], 16
    for p, t, c, z in order[: len(order) - lost]:
        start, size = len(content), 2 * side * side
        struct.pack_into("<I", content, link, start)
        index += [c, z, t, p, start]
        pixels = start + 162  # the format fixes 13 tags before them
        tags = {256: side, 257: side, 258: 16, 259: 1, 262: 1, 273: pixels, 277: 1, 278: side}
        entries = [(code, 4, 1, value) for code, value in (tags | {279: size}).items()]
        entries += [(282, 5, 1, pixels + size), (283, 5, 1, pixels + size), (296, 4, 1, 1)]
        entries.append((51123, 2, 10, pixels + size + 8))
        content += struct.pack("<H", 13) + b"".join(struct.pack("<HHII", *e) for e in entries)
        link = len(content)
        content += bytes(4) + np.full(side * side, 1000 * p + 100 * t + 10 * c + z, "<u2").tobytes()
        content += struct.pack("<II", 1, 1) + b'{"a": 10}\0'
    content[:4] = b"II*\0"
    marks = 54773648, len(content), 483765892, 0, 99384722, 0, 2355492, len(summary)
    struct.pack_into("<8I", content, 8, *marks)
    path.write_bytes(content + struct.pack(f"<II{len(index)}I", 3453623, len(index) // 5, *index))
    return path


@pytest.mark.parametrize(
    ("sizes", "axes"), [((3, 1, 1), "tyx"), ((1, 1, 5), "zyx"), ((3, 2, 5), "tczyx")]
)
def test_each_stage_position_is_a_series(tmp_path, sizes, axes):
    path = micro_manager(tmp_path / "a_MMStack.ome.tif", sizes, 2)
    t, c, z = np.indices(sizes)
    for opened in path, tmp_path:
        with pytest.raises(SeveralSeriesError, match="0 'position 0', 1 'position 1'"):
            read(opened)
        volume = read(opened, series="position 1", warn=False)
        assert volume.axes == axes
        assert_array_equal(volume.data[..., 3, 4], np.squeeze(1000 + 100 * t + 10 * c + z))


def test_an_aborted_position_does_not_take_the_others_with_it(tmp_path):
    path = micro_manager(tmp_path / "a_MMStack.ome.tif", (1, 1, 5), 2, lost=2)
    path.with_name("a_MMStack_1.ome.tif").write_bytes(path.read_bytes())
    assert_array_equal(read(path, series=0, warn=False).data[:, 0, 0], range(5))
    with pytest.raises(ValueError, match="lacks planes"):
        read(path, series=1)


def ome_set(folder, prefix, companion):
    """A file for each of 2 channels and 3 slices, whose value is 10 × c + z."""
    planes = {(c, z): f"{prefix}_c{c}_z{z}.ome.tif" for c in range(2) for z in range(3)}
    entries = "".join(
        f'<TiffData FirstC="{c}" FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
        for (c, z), name in planes.items()
    )
    image = (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="12" '
        'SizeY="10" SizeZ="3" SizeC="2" SizeT="1" PhysicalSizeX="0.5" PhysicalSizeY="0.5" '
        f'PhysicalSizeZ="3"><Channel ID="Channel:0"/><Channel ID="Channel:1"/>{entries}'
        "</Pixels></Image>"
    )
    master = f"{prefix}.companion.ome" if companion else planes[0, 0]

    def document(name):
        body = (
            image if name == master else f'<BinaryOnly MetadataFile="{master}" UUID="urn:uuid:0"/>'
        )
        space = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
        return f'<?xml version="1.0"?><OME xmlns="{space}" UUID="urn:uuid:{name}">{body}</OME>'

    (folder / master).write_text(document(master))
    for (c, z), name in planes.items():
        plane = np.full((10, 12), 10 * c + z, "uint16")
        tifffile.imwrite(folder / name, plane, description=document(name), metadata=None)
    return folder / master


@pytest.mark.parametrize("companion", [False, True])
def test_a_set_of_files_opens_whole_from_any_of_them(tmp_path, companion):
    master = ome_set(tmp_path, "s", companion)
    for path in tmp_path, *tmp_path.iterdir():
        volume = read(path)
        assert (volume.axes, volume.spacing, volume.unit) == ("czyx", (3, 0.5, 0.5), "micrometer")
        assert_array_equal(volume.data[..., 0, 0], [[0, 1, 2], [10, 11, 12]])
    with pytest.raises(ValueError, match="would replace the input"):
        diffuse_file(master, tmp_path / "s_c1_z1.ome.tif", overwrite=True)

    ome_set(tmp_path, "t", companion)
    with pytest.raises(SeveralSeriesError, match="holds 2 images"):
        read(tmp_path)
    (tmp_path / "s_c1_z2.ome.tif").unlink()
    with pytest.raises(ValueError, match="files are missing"):
        read(master)
    master.unlink()
    with pytest.raises(ValueError, match=f"part of a set.*{master.name}"):
        read(tmp_path / "s_c1_z1.ome.tif")


def test_ome_positions_count_only_in_a_unit_of_length(tmp_path):
    sides = {"PhysicalSizeX": 100, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.1}
    planes = {"PositionX": [2] * 6, "PositionZ": list(range(10, 22, 2))}
    in_um = {"PositionXUnit": ["µm"] * 6, "PositionZUnit": ["µm"] * 6}
    volume = read(ome(tmp_path / "a.tif", Plane=planes | in_um, **sides))
    assert_allclose([volume.spacing, volume.origin], [(2000, 100, 100), (10000, 0, 2000)])
    volume = read(ome(tmp_path / "a.tif", Plane=planes, **sides), warn=False)
    assert (volume.origin, volume.spacing, volume.assumed) == (None, (100, 100, 100), "z")
    assert "position is in no unit of length" in volume.notes[0]


@pytest.mark.parametrize(("unit", "meters"), [("Mm", 1e6), ("dm", 0.1), ("ft", 0.3048)])
def test_rare_units(tmp_path, unit, meters):
    sides = {
        f"PhysicalSize{a}{key}": value for a in "XYZ" for key, value in (("", 2), ("Unit", unit))
    }
    ome(tmp_path / "a.tif", **sides)
    volume = read(tmp_path / "a.tif")
    assert volume.unit == "meter"
    assert_allclose(volume.spacing, 2 * meters)


def test_our_ome_tiff_has_its_own_uuid_and_its_position(tmp_path):
    volume = scan((2, 3, 4, 5), axes="czyx", channels=("µ", "b"))
    write(volume, tmp_path / "a.ome.tif")
    write(volume.with_data(volume.data + 1), tmp_path / "b.ome.tif")
    first, second = (ome_types.from_tiff(tmp_path / f"{name}.ome.tif") for name in "ab")
    assert first.uuid != second.uuid
    for plane in first.images[0].pixels.planes:
        place = [getattr(plane, f"position_{a}_quantity").m_as("mm") for a in "zyx"]
        assert_allclose(place, (volume.affine @ [plane.the_z, 0, 0, 1])[:3])
    assert len(first.images[0].pixels.planes) == 6


def save_slices(folder, suffix, **options):
    for z, plane in enumerate(STACK.astype("uint8")):
        Image.fromarray(plane).save(folder / f"bone_rec{z:04}{suffix}", **options)


@pytest.mark.parametrize("suffix", [".tif", ".png", ".bmp"])
def test_slices_in_dots_an_inch_are_as_deep_as_they_are_wide(tmp_path, suffix):
    save_slices(tmp_path, suffix, dpi=(25400 / 8,) * 2)
    with pytest.warns(AmbiguousFileWarning, match="no z spacing, so 8 µm is taken"):
        volume = read(tmp_path)
    assert_allclose(volume.spacing, 8, rtol=1e-4)
    assert read(tmp_path, spacing=(9, 8, 8)).unit == "micrometer"
    assert_array_equal(volume.data, STACK)


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig"])
def test_a_skyscan_log_gives_the_voxel_size(tmp_path, encoding):
    save_slices(tmp_path, ".bmp")
    (tmp_path / "bone_.log").write_text("[Acquisition]\nImage Pixel Size (um)=4\n")
    lines = ["[System]", "Camera Pixel Size (um)=50", "Lamp=100 µA", "[Reconstruction]"]
    lines += ["Section to Section Step=2", "Pixel Size (um)=8,5"]
    (tmp_path / "bone_rec.log").write_bytes("\r\n".join(lines).encode(encoding))
    volume = read(tmp_path)
    assert (volume.spacing, volume.unit) == ((17, 8.5, 8.5), "micrometer")


@pytest.mark.parametrize("suffix", [".png", ".bmp"])
def test_a_palette_of_greys_is_one_channel(tmp_path, suffix):
    for z, plane in enumerate(STACK.astype("uint8")):
        picture = Image.frombytes("P", plane.shape[::-1], plane.tobytes())
        picture.putpalette(np.repeat(255 - np.arange(256), 3).tolist())
        picture.save(tmp_path / f"{z}{suffix}")
    assert_array_equal(read(tmp_path, spacing=1).data, 255 - STACK)
    picture.putpalette([200, 100, 0] * 256)
    picture.save(tmp_path / f"colour{suffix}")
    assert_array_equal(read(tmp_path / f"colour{suffix}").data[:, 0, 0], [200, 100, 0])


@pytest.mark.parametrize("suffix", [".png", ".bmp"])
@pytest.mark.parametrize("palette", [np.c_[255:-1:-1].repeat(3, 1), noise((256, 3))])
def test_the_palette_of_skyscan_slices_is_only_for_display(tmp_path, suffix, palette):
    (tmp_path / "s_rec.log").write_text("[Reconstruction]\nPixel Size (um)=5\n")
    for z, plane in enumerate(STACK.astype("uint8")):
        picture = Image.frombytes("P", plane.shape[::-1], plane.tobytes())
        picture.putpalette(palette.ravel().tolist())
        picture.save(tmp_path / f"s_rec{z:04}{suffix}")
    assert_array_equal(read(tmp_path).data, STACK)


def test_a_folder_behind_a_link_is_a_stack_too(tmp_path):
    (tmp_path / "slices").mkdir()
    save_slices(tmp_path / "slices", ".tif")
    link(tmp_path / "link", tmp_path / "slices")
    assert_array_equal(read(tmp_path / "link", warn=False).data, STACK)


def test_an_assumed_side_stays_assumed_in_an_output(tmp_path):
    volume = Volume(STACK, spacing=(8, 8, 8), unit="µm", assumed="z")
    for name in "a.tif", "a.ome.tif", "a.zarr", "a.mrc":
        write(volume, tmp_path / name)
        back = read(tmp_path / name, warn=False)
        assert (back.spacing, back.assumed) == ((8, 8, 8), "z")
