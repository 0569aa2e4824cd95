"""CZI tiles and metadata that Zeiss's pylibCZIrw reads, but cannot write."""

import struct
import uuid

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pylibCZIrw import czi

from napari_coherence.io import SeveralSeriesError, read
from tests.io.helpers import noise, notes_of

SERIES = noise((3, 4, 8, 16)) + 1
PLANE = SERIES[0, 0]
MASK = uuid.UUID("cbe3ea67-5bfc-492b-a16a-ece378031448").bytes_le


def tile(pixels, *, size=None, level=0, tags="", attachment=b"", **place):
    """The directory entry's start, its axes, and what follows them in the tile's segment."""
    sizes = dict(zip("YX", zip(size or pixels.shape, pixels.shape, strict=True), strict=True))
    axes = b"".join(
        struct.pack(
            "<4siifi", a.encode(), start, sizes.get(a, (1, 1))[0], 0, sizes.get(a, (1, 1))[1]
        )
        for a, start in (dict.fromkeys("XYZCT", 0) | place).items()
    )
    if attachment:
        tags += "<AttachmentSchema><DataFormat>CHUNKCONTAINER</DataFormat></AttachmentSchema>"
    xml = f"<METADATA>{tags}</METADATA>".encode()
    return pixels.itemsize - 1, level, axes, (xml, attachment, pixels.tobytes())


def czi_file(path, tiles, axes="", stamps=()):
    content = bytearray(544)

    def append(name, body):
        start, room = len(content), len(body) + -len(body) % 32
        content.extend(struct.pack(f"<16sqq{room}s", name, room, len(body), body))
        return start

    listing = struct.pack("<i124x", len(tiles))
    for kind, level, places, (xml, attachment, pixels) in tiles:
        entry = struct.pack("<2siq8xB5xi", b"DV", kind, len(content), level, len(places) // 20)
        header = struct.pack("<iiq240s", len(xml), len(attachment), len(pixels), entry + places)
        append(b"ZISRAWSUBBLOCK", header + xml + pixels + attachment)
        listing += entry + places
    sides = {"X": 1e-7, "Y": 1e-7, "Z": 4e-7}
    items = "".join(f'<Distance Id="{a}"><Value>{s}</Value></Distance>' for a, s in sides.items())
    xml = (
        f"<ImageDocument><Metadata><Scaling><Items>{items}</Items></Scaling><Information><Image>"
        f"<Dimensions>{axes}</Dimensions></Image></Information></Metadata></ImageDocument>"
    ).encode()
    about = append(b"ZISRAWMETADATA", struct.pack("<i252x", len(xml)) + xml)
    attached = 0
    if stamps:
        times = struct.pack(f"<ii{len(stamps)}d", 8 + 8 * len(stamps), len(stamps), *stamps)
        entry = struct.pack("<2s10xq20x8s80s", b"A1", len(content), b"CZTIMS", b"TimeStamps")
        append(b"ZISRAWATTACH", struct.pack("<i12x240s", len(times), entry) + times)
        attached = append(b"ZISRAWATTDIR", struct.pack("<i252x", 1) + entry)
    directory = append(b"ZISRAWDIRECTORY", listing)
    start = struct.pack("<16sqqi48xqq4xq", b"ZISRAWFILE", 512, 512, 1, directory, about, attached)
    path.write_bytes(start + content[len(start) :])
    return path


def stacks(**place):
    return [tile(SERIES[t, z], T=t, Z=z, **place) for t, z in np.ndindex(3, 4)]


def zeiss(path, **plane):
    with czi.open_czi(str(path), reader_options=czi.ReaderOptions(enable_mask_awareness=True)) as f:
        return f.read(plane=plane)


def test_each_colour_channel_of_the_public_czi_is_a_series(public_data):
    with pytest.raises(SeveralSeriesError, match=r"7 images.*0 'Bright', 1 'Pol_0'"):
        read(path := public_data / "formats/rgb_multichannel.czi")
    for c in range(7):
        volume = read(path, series=c)
        assert volume.rgb
        assert_allclose(volume.spacing, 2.95849)
        assert_array_equal(volume.data, np.moveaxis(zeiss(path, C=c)[..., ::-1], -1, 0))


def test_channels_of_different_types_are_series(tmp_path):
    path = czi_file(tmp_path / "a.czi", [tile(PLANE), tile(SERIES[0, 1].astype("uint8"), C=1)])
    assert_array_equal(read(path, series="channel 1").data, zeiss(path, C=1)[..., 0], strict=True)


def test_a_channel_that_is_stored_at_another_size_is_resampled(tmp_path):
    fine = noise((24, 32)) * 6
    tiles = [tile(PLANE), tile(PLANE[:2], size=(8, 16), C=1), tile(fine, size=(8, 16), C=2)]
    volume = read(czi_file(tmp_path / "a.czi", tiles), warn=False)
    means = fine.reshape(8, 3, 16, 2).mean(axis=(1, 3))
    assert_array_equal(volume.data, [PLANE, PLANE[:2].repeat(4, axis=0), means])
    assert "Channel 2 is stored with 24 × 32 pixels, and is resampled" in volume.notes[1]


@pytest.mark.parametrize("level", [0, 1])
def test_a_pyramid_is_not_painted_over_the_image(tmp_path, level):
    coarse = tile(PLANE[::2, ::2], size=(8, 16), level=level)
    assert_array_equal(read(czi_file(tmp_path / "a.czi", [tile(PLANE, S=1), coarse])).data, PLANE)


def test_the_invalid_pixels_of_a_tile_do_not_cover_its_neighbour(tmp_path):
    def mosaic(attachment):
        upper = tile(SERIES[1, 1, :, :13] * valid, X=8, M=1, attachment=attachment)
        return czi_file(tmp_path / "a.czi", [upper, tile(PLANE, M=0)])

    valid = noise((8, 13), seed=1) > 60
    mask = struct.pack("<4I", 13, 8, 0, 2) + np.packbits(valid, axis=1).tobytes()
    chunk, other = MASK + struct.pack("<i", len(mask)) + mask, struct.pack("<16xi3x", 3)
    expected = zeiss(mosaic(chunk))[..., 0]
    assert expected[:, :16].all()
    for attachment in chunk, other + chunk, bytes(16) + MASK + mask:
        assert_array_equal(read(mosaic(attachment), warn=False).data, expected)


def test_a_lattice_light_sheets_stack_is_skewed(tmp_path):
    path, shear = tmp_path / "a.czi", "<Z><ZAxisShear>{}</ZAxisShear></Z>"
    volume = read(czi_file(path, stacks(), shear.format("Skew60")), warn=False)
    # As in Zeiss's warpaffine, a step of the stage is cos 60° across a slice, and sin 60° along y.
    assert_allclose(volume.affine[:3, :3], [[0.2, 0, 0], [0.2 * 3**0.5, 0.1, 0], [0, 0, 0.1]])
    assert "skewed or tilted by 60.0°" in volume.notes[0]
    assert read(czi_file(path, stacks(), shear.format("None"))).orientation is None
    assert "(Shift60), which is not" in notes_of(czi_file(path, stacks(), shear.format("Shift60")))


@pytest.mark.parametrize("is_mosaic", [False, True])
def test_a_stopped_acquisition_gives_its_whole_time_points(tmp_path, is_mosaic):
    tiles = stacks(M=0) + stacks(M=1, X=16) if is_mosaic else stacks()
    volume = read(path := czi_file(tmp_path / "a.czi", tiles[:-2]), warn=False)
    expected = [[zeiss(path, T=t, Z=z)[..., 0] for z in range(4)] for t in range(2)]
    assert_array_equal(volume.data, np.array(expected), strict=True)
    assert "only the first 2 of its 3 time points" in volume.notes[0]


@pytest.mark.parametrize("lost", [np.s_[1, 2], np.s_[:, 2], np.s_[1]])
def test_missing_planes_are_nan_and_keep_their_place(tmp_path, lost):
    expected = SERIES.astype("float32")
    expected[lost] = np.nan
    tiles = [each for each, v in zip(stacks(), expected[..., 0, 0].flat, strict=True) if v > 0]
    volume = read(czi_file(tmp_path / "a.czi", tiles), warn=False)
    assert_array_equal(volume.data, expected, strict=True)
    assert f"lacks {12 - len(tiles)} of its 12 planes" in volume.notes[0]


@pytest.mark.parametrize("last", [10**5, 2 * 10**9])
def test_an_absurd_index_is_damage(tmp_path, last):
    with pytest.raises(ValueError, match="it is damaged: it claims"):
        read(czi_file(tmp_path / "a.czi", [tile(PLANE), tile(PLANE, Z=last)]))


PLANNED = "<Positions><Interval><Increment>50</Increment></Interval></Positions>"
NOON = "<StartTime>2023-03-15T12:00:00.1234567Z</StartTime>"


@pytest.mark.parametrize(
    ("about", "stamps", "step"),
    [
        ("<Positions><List><Offsets>0 60 120</Offsets></List></Positions>", (), 60),
        (PLANNED, (), 50),
        (PLANNED, (7200, 7260, 7320), 60),
        (NOON, (44000, 44060, 44120), 60),
        (NOON, (45000.5, 45000.5 + 1 / 1440, 45000.5 + 2 / 1440), 60),
        ("", (), 20),
        ("", tuple(range(12)), 20),
    ],
)
def test_the_time_step(tmp_path, about, stamps, step):
    tag = "<Tags><AcquisitionTime>2023-03-15T12:00:{:02}.1234567Z</AcquisitionTime></Tags>"
    tiles = [tile(PLANE, T=t, Z=z, tags=tag.format(20 * t + z)) for t, z in np.ndindex(3, 2)]
    path = czi_file(tmp_path / "a.czi", tiles, f"<T>{about}</T>", stamps)
    assert read(path).time_step == pytest.approx(step)
