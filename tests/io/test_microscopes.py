"""Zeiss CZI, Nikon ND2 and Leica LIF."""

import re
import struct
import sys

import liffile
import nd2
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pylibCZIrw import czi

from napari_coherence.io import SeveralSeriesError, read
from tests.io.helpers import noise, notes_of


def test_the_public_czi_is_what_zeiss_reads(public_data):
    path = public_data / "formats/xyz__multiple_images.czi"
    with pytest.raises(SeveralSeriesError, match="0 'scene 0', 1 'scene 1'"):
        read(path)
    with czi.open_czi(str(path)) as file:
        for scene in range(2):
            volume = read(path, series=scene)
            expected = [file.read(plane={"Z": z}, scene=scene)[..., 0] for z in range(2)]
            assert_array_equal(volume.data, expected)
            assert_allclose(volume.spacing, (0.3, 0.1956, 0.1956), rtol=5e-4)


def test_the_public_nd2(public_data):
    volume = read(path := public_data / "formats/cluster.nd2")
    assert (volume.axes, volume.data.shape) == ("tczyx", (3, 2, 10, 31, 38))
    assert (volume.channels[0], volume.unit) == ("5-FAM/pH 9.0", "micrometer")
    assert_allclose(volume.spacing, (0.5, 0.1678, 0.1678), rtol=5e-4)
    assert_array_equal(volume.data, nd2.imread(path).swapaxes(1, 2))
    with nd2.ND2File(path) as file:
        first, last = (file.frame_metadata(n).channels[0].time.relativeTimeMs for n in (0, 20))
    assert volume.time_step == pytest.approx((last - first) / 2000)


def test_the_public_lif_is_turned_to_zyx(public_data):
    volume = read(path := public_data / "formats/testdata_2channel_xz.lif", series="xzy")
    assert_allclose(volume.spacing, (0.1403, 0.2291, 0.1403), rtol=5e-4)
    assert_array_equal(volume.data, liffile.imread(path, 1).transpose(1, 2, 0, 3))
    section = read(path, series="xzt")
    assert section.sizes == {"t": 20, "c": 2, "z": 128, "y": 1, "x": 128}
    assert section.time_step == pytest.approx(0.53)


@pytest.mark.parametrize("compression", [None, "zstd0:", "zstd1:PreProcess=HiLoByteUnpack"])
def test_czi_with_channels_and_tiles(tmp_path, compression):
    data = noise((2, 3, 10, 24)) * 500
    with czi.create_czi(str(path := tmp_path / "a.czi"), compression_options=compression) as file:
        for c, z, x in np.ndindex(2, 3, 2):
            tile = data[c, z, :, 10 * x : 14 + 10 * x, None].copy()
            file.write(tile, location=(10 * x - 7, 5), plane={"C": c, "Z": z})
        file.write_metadata(
            channel_names={0: "a", 1: "b"}, scale_x=2e-7, scale_y=3e-7, scale_z=1e-6
        )
    volume = read(path, warn=False)
    assert (volume.axes, volume.channels, volume.unit) == ("czyx", ("a", "b"), "micrometer")
    assert_allclose(volume.spacing, (1, 0.3, 0.2))
    assert_array_equal(volume.data, data)
    assert_array_equal(volume.data[1, 2, 3:, 15:], data[1, 2, 3:, 15:])
    assert "tiles are joined" in notes_of(path)


def test_czi_with_scenes_in_colour(tmp_path):
    data = noise((2, 6, 8, 3), "uint8")
    with czi.create_czi(str(path := tmp_path / "a.czi")) as file:
        for scene in range(2):
            file.write(data[scene], location=(100 * scene, 0), scene=scene)
    volume = read(path, series="scene 1")
    assert volume.rgb
    assert_array_equal(volume.data, np.moveaxis(data[1, ..., ::-1], -1, 0))  # it was blue first


LIF_AXES = ((10, 0, 1), (3, 0, -4e-6), None, (2, 0, 2.5e-6), (1, 0, 1.75e-6))


def lif_file(path, data, described=LIF_AXES):
    """Each axis has a number, a start and a length, or is None for the channels.

    By default it is stored as tile, z, channel, y and x, with z running down.
    """
    axes = "".join(
        f'<DimensionDescription DimID="{axis[0]}" NumberOfElements="{n}" Origin="{axis[1]}" '
        f'Length="{axis[2]}" Unit="m" BitInc="0" BytesInc="{stride}"/>'
        for axis, n, stride in zip(described, data.shape, data.strides, strict=True)
        if axis
    )
    channel_axis = described.index(None)
    channels = "".join(
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" '
        f'NameOfMeasuredQuantity="" Unit="" LUTName="Red" IsLUTInverted="0" BitInc="0" '
        f'BytesInc="{c * data.strides[channel_axis]}"/>'
        for c in range(data.shape[channel_axis])
    )
    text = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children>'
        f'<Element Name="cells"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
        f"<Dimensions>{axes}</Dimensions></ImageDescription></Image></Data>"
        f'<Memory Size="{data.nbytes}" MemoryBlockID="M"/><Children/></Element>'
        "</Children></Element></LMSDataContainerHeader>"
    )
    header = struct.pack("<IIBI", 0x70, 2 * len(text) + 5, 0x2A, len(text))
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, data.nbytes, 0x2A, 1) + "M".encode("utf-16-le")
    path.write_bytes(header + text.encode("utf-16-le") + block + data.tobytes())
    return path


def test_lif_with_tiles_and_a_descending_stack(tmp_path):
    data = noise((2, 3, 2, 6, 8))
    volume = read(lif_file(tmp_path / "a.lif", data), series="cells: tile 1")
    assert_array_equal(volume.data, data[1].swapaxes(0, 1))
    assert_allclose(volume.affine @ [1, 1, 1, 1], [-2, 0.5, 0.25, 1])


@pytest.mark.parametrize("detectors", [1, 2])
@pytest.mark.parametrize(("number", "word"), [(5, "emission"), (9, "excitation")])
def test_a_lifs_wavelengths_are_channels(tmp_path, detectors, number, word):
    data = noise((3, 4, detectors, 6, 8))
    path = lif_file(tmp_path / "a.lif", data, ((number, 5e-7, 4e-8), *LIF_AXES[1:]))
    volume = read(path)
    assert volume.axes == "czyx"
    assert_array_equal(volume.data, np.moveaxis(data, 2, 0).reshape(-1, 4, 6, 8))
    assert_array_equal(liffile.imread(path), data.squeeze())
    start = "channel 0, " if detectors > 1 else ""
    assert volume.channels[:3] == tuple(f"{start}{word} {nm} nm" for nm in (500, 520, 540))
    one = read(path, series=f"cells: {'λ' if number == 5 else 'Λ'} 2")
    assert_array_equal(one.data, data[2].swapaxes(0, 1).squeeze())


def test_each_colour_channel_of_a_lif_is_a_series(tmp_path):
    data = noise((2, 6, 8, 3))
    path = lif_file(tmp_path / "a.lif", data.reshape(2, 6, 24), (None, *LIF_AXES[3:]))
    tags = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{s + 1}" Resolution="16" Min="0" Max="1" '
        f'NameOfMeasuredQuantity="" Unit="" LUTName="" IsLUTInverted="0" BitInc="0" '
        f'BytesInc="{c * data.strides[0] + 2 * s}"/>'
        for c, s in np.ndindex(2, 3)
    )
    rewrite_lif(path, "<Channels>.*</Channels>", f"<Channels>{tags}</Channels>")
    rewrite_lif(
        path, 'NumberOfElements="24"(.*?)BytesInc="2"', r'NumberOfElements="8"\1BytesInc="6"'
    )
    volume = read(path, series="cells: channel 1")
    assert volume.rgb
    assert_array_equal(volume.data, np.moveaxis(data[1], -1, 0))


def rewrite_lif(path, pattern, new):
    content = path.read_bytes()
    end = 13 + 2 * int.from_bytes(content[9:13], "little")
    text = re.sub(pattern, new, content[13:end].decode("utf-16-le"))
    header = struct.pack("<IIBI", 0x70, 2 * len(text) + 5, 0x2A, len(text))
    path.write_bytes(header + text.encode("utf-16-le") + content[end:])


def test_a_lif_with_too_few_voxels_is_refused_when_it_is_opened(tmp_path):
    path = lif_file(tmp_path / "a.lif", noise((2, 3, 2, 6, 8)))
    rewrite_lif(path, '"10" NumberOfElements="2"', '"10" NumberOfElements="3"')
    with pytest.raises(ValueError, match="the image 'cells' is truncated"):
        read(path, series=0)


def nikon_value(name, value):
    kinds = {bool: (1, "?"), int: (2, "i"), float: (6, "d"), str: (8, ""), dict: (11, "")}
    code, form = kinds[type(value)]
    start = bytes([code, len(name) + 1]) + f"{name}\0".encode("utf-16-le")
    if isinstance(value, str):
        return start + f"{value}\0".encode("utf-16-le")
    if form:
        return start + struct.pack(f"<{form}", value)
    inner = b"".join(nikon_value(*item) for item in value.items())
    length = len(start) + 12 + len(inner)
    return start + struct.pack("<IQ", len(value), length) + inner + bytes(8 * len(value))


def nd2_file(path, data, *, missing=(), counted=None, period=None, times=None, samples=1):
    """Stored as position, z, y, x and channel. With a `period` in ms, time replaces position."""
    positions, depth, height, width, count = data.shape
    attributes = {"uiWidth": width, "uiWidthBytes": data.strides[2], "uiHeight": height}
    attributes |= {"uiComp": count, "uiBpcInMemory": 16, "uiBpcSignificant": 16, "eCompression": 2}
    attributes |= {"uiSequenceCount": counted or positions * depth, "uiVirtualComponents": count}
    stack = {"uiCount": depth, "dZLow": 0.0, "dZHigh": 4.0, "dZStep": 2.0, "dZHome": 0.0}
    points = {f"i{p:010}": {"dPosX": 1.0 * p, "dPosY": 0.0, "dPosZ": 0.0} for p in range(positions)}
    loops = {"eType": 2, "uLoopPars": {"uiCount": positions, "Points": points}}
    if period is not None:
        timing = {"uiCount": positions, "dStart": 0.0, "dPeriod": period, "dDuration": 0.0}
        loops = {"eType": 1, "uLoopPars": timing}
    loops["ppNextLevelEx"] = {"i0000000000": {"eType": 4, "uLoopPars": stack}}
    planes = {
        f"a{c}": {
            "uiCompCount": samples,
            "uiColor": 255,
            "sDescription": f"dye {c}",
            "uiModalityMask": 1,
        }
        | {"pFluorescentProbe": {"m_sName": ""}, "pFilterPath": {"m_uiCount": 0}}
        for c in range(count // samples)
    }
    picture = {"dCalibration": 0.25, "dAspect": 1.0, "bCalibrated": True, "dTimeMSec": 0.0}
    picture |= {"ePictureXAxis": 0, "ePictureYAxis": 1, "dTimeAbsolute": 0.0, "dAngle": 0.0}
    picture |= {f"d{a}Pos": 0.0 for a in "XYZ"} | {f"dStgLgCT{n}": 1.0 for n in (11, 12, 21, 22)}
    picture["sPicturePlanes"] = {"uiCount": len(planes), "uiCompCount": count, "sPlaneNew": planes}
    chunks = {
        b"ImageAttributesLV!": nikon_value("SLxImageAttributes", attributes),
        b"ImageMetadataLV!": nikon_value("SLxExperiment", loops),
        b"ImageMetadataSeqLV|0!": nikon_value("SLxPictureMetadata", picture),
    }
    for number, frame in enumerate(data.reshape(-1, *data.shape[2:])):
        if number not in missing:
            chunks[b"ImageDataSeq|%d!" % number] = bytes(8) + frame.tobytes()
    if times is not None:
        chunks[b"CustomData|AcqTimesCache!"] = np.array(times, "<f8").tobytes()

    def chunk(name, content):
        name = name if name.startswith(b"ND2") else name.ljust(4072, b"\0")
        return struct.pack("<IIQ", 0x0ABECEDA, len(name), len(content)) + name + content

    content, listing = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0")), b""
    for name, value in chunks.items():
        listing += name + struct.pack("<QQ", len(content), len(value))
        content += chunk(name, value)
    listing += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    path.write_bytes(content + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", listing))
    return path


def test_each_position_of_an_nd2_is_a_series(tmp_path):
    data = noise((2, 3, 6, 8, 2))
    volume = read(nd2_file(tmp_path / "a.nd2", data), series="position 1")
    assert (volume.spacing, volume.channels) == ((2, 0.25, 0.25), ("dye 0", "dye 1"))
    assert_array_equal(volume.data, np.moveaxis(data[1], -1, 0))


def test_an_nd2_of_one_frame(tmp_path):
    data = noise((1, 1, 6, 8, 1))
    assert_array_equal(read(nd2_file(tmp_path / "a.nd2", data)).data, data.squeeze())


def test_each_colour_channel_of_an_nd2_is_a_series(tmp_path):
    data = noise((1, 2, 6, 8, 6))
    volume = read(path := nd2_file(tmp_path / "a.nd2", data, samples=3), series="channel 1")
    assert volume.rgb
    assert_array_equal(volume.data, np.moveaxis(nd2.imread(path)[:, 1, ..., ::-1], -1, 0))
    assert_array_equal(volume.data[0], data[0, ..., 5])


@pytest.mark.parametrize("how", ["not listed", "beyond the end"])
def test_a_missing_nd2_frame_is_nan_and_not_zero(tmp_path, how):
    data = noise((3, 4, 6, 8, 1)) + 1
    missing = [4] if how == "not listed" else []
    path = nd2_file(tmp_path / "a.nd2", data, missing=missing, period=0.0, times=range(12))
    if not missing:
        start, name, rest = path.read_bytes().rpartition(b"ImageDataSeq|4!")
        path.write_bytes(start + name + struct.pack("<Q", 10**6) + rest[8:])
    expected = nd2.imread(path).astype("float32")
    assert not expected[1, 0].any()
    expected[1, 0] = np.nan
    volume = read(path, warn=False)
    assert_array_equal(volume.data, expected, strict=True)
    assert (
        "lacks 1 of its 12 planes, or parts of them, the first at t = 1, z = 0" in volume.notes[0]
    )
    assert volume.time_step == pytest.approx(0.004)


@pytest.mark.parametrize("is_counted", [True, False])
@pytest.mark.parametrize(
    ("frames", "shape", "words"),
    [(10, (2, 4), "2 of its 5 time"), (8, (2, 4), "2 of its 5 time"), (3, (1, 3), "3 of its 4 sl")],
)
def test_a_stopped_nd2_gives_what_is_whole(tmp_path, frames, shape, words, is_counted):
    data = noise((5, 4, 6, 8, 1))
    options = {"missing": range(frames, 20), "counted": frames if is_counted else None}
    volume = read(nd2_file(tmp_path / "a.nd2", data, period=500.0, **options), warn=False)
    assert_array_equal(volume.data, data[: shape[0], : shape[1], ..., 0], strict=True)
    assert words in " ".join(volume.notes)


def test_a_position_that_was_never_reached_is_no_series(tmp_path):
    data = noise((3, 2, 6, 8, 1))
    with pytest.raises(SeveralSeriesError, match=r"0 'position 0', 1 'position 1'$"):
        read(path := nd2_file(tmp_path / "a.nd2", data, missing=(4, 5)))
    assert_array_equal(read(path, series=1).data, data[1, ..., 0])
    with pytest.raises(ValueError, match="holds no frame"):
        read(nd2_file(path, data, missing=range(6)))


@pytest.mark.parametrize(
    ("period", "starts", "step", "words"),
    [
        (2000.0, None, 2, ""),
        (2000.0, [5, 2008, 4007], 2, ""),
        (2000.0, [5, 3005, 6005], 3, ""),
        (0.0, [0, 1000, 6000], 3, "The time points are 1 to 5 s apart; their mean is taken."),
        (0.0, None, None, ""),
    ],
)
def test_the_time_step_of_an_nd2_is_the_one_that_was_kept(tmp_path, period, starts, step, words):
    times = starts and np.add.outer(starts, [0, 70]).ravel()
    path = nd2_file(tmp_path / "a.nd2", noise((3, 2, 6, 8, 1)), period=period, times=times)
    assert (read(path, warn=False).time_step, notes_of(path)) == (pytest.approx(step), words)


@pytest.mark.parametrize(
    ("suffix", "library"), [("czi", "czifile"), ("nd2", "nd2"), ("lif", "liffile")]
)
def test_without_the_extra_the_error_gives_the_install_line(tmp_path, monkeypatch, suffix, library):
    (path := tmp_path / f"a.{suffix}").write_bytes(bytes(200))
    with pytest.raises(ValueError, match="cannot read"):
        read(path)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ValueError, match=r"pip install 'napari-coherence\[readers\]'"):
        read(path)
