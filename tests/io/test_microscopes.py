"""Zeiss CZI, Nikon ND2 and Leica LIF."""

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


def lif_file(path, data):
    """Stored as tile, z, channel, y and x, with z running down."""
    lengths = {10: 1, 3: -4e-6, 2: 2.5e-6, 1: 1.75e-6}
    axes = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{data.shape[axis]}" Origin="0" '
        f'Length="{length}" Unit="m" BitInc="0" BytesInc="{data.strides[axis]}"/>'
        for (number, length), axis in zip(lengths.items(), (0, 1, 3, 4), strict=True)
    )
    channels = "".join(
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" '
        f'NameOfMeasuredQuantity="" Unit="" LUTName="Red" IsLUTInverted="0" BitInc="0" '
        f'BytesInc="{c * data.strides[2]}"/>'
        for c in range(data.shape[2])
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


def nd2_file(path, data):
    """Stored as position, z, y, x and channel."""
    positions, depth, height, width, count = data.shape
    attributes = {"uiWidth": width, "uiWidthBytes": data.strides[2], "uiHeight": height}
    attributes |= {"uiComp": count, "uiBpcInMemory": 16, "uiBpcSignificant": 16, "eCompression": 2}
    attributes |= {"uiSequenceCount": positions * depth, "uiVirtualComponents": count}
    stack = {"uiCount": depth, "dZLow": 0.0, "dZHigh": 4.0, "dZStep": 2.0, "dZHome": 0.0}
    points = {f"i{p:010}": {"dPosX": 1.0 * p, "dPosY": 0.0, "dPosZ": 0.0} for p in range(positions)}
    loops = {"eType": 2, "uLoopPars": {"uiCount": positions, "Points": points}}
    loops["ppNextLevelEx"] = {"i0000000000": {"eType": 4, "uLoopPars": stack}}
    planes = {
        f"a{c}": {"uiCompCount": 1, "uiColor": 255, "sDescription": f"dye {c}", "uiModalityMask": 1}
        | {"pFluorescentProbe": {"m_sName": ""}, "pFilterPath": {"m_uiCount": 0}}
        for c in range(count)
    }
    picture = {"dCalibration": 0.25, "dAspect": 1.0, "bCalibrated": True, "dTimeMSec": 0.0}
    picture |= {"ePictureXAxis": 0, "ePictureYAxis": 1, "dTimeAbsolute": 0.0, "dAngle": 0.0}
    picture |= {f"d{a}Pos": 0.0 for a in "XYZ"} | {f"dStgLgCT{n}": 1.0 for n in (11, 12, 21, 22)}
    picture["sPicturePlanes"] = {"uiCount": count, "uiCompCount": count, "sPlaneNew": planes}
    chunks = {
        b"ImageAttributesLV!": nikon_value("SLxImageAttributes", attributes),
        b"ImageMetadataLV!": nikon_value("SLxExperiment", loops),
        b"ImageMetadataSeqLV|0!": nikon_value("SLxPictureMetadata", picture),
    }
    for number, frame in enumerate(data.reshape(-1, *data.shape[2:])):
        chunks[b"ImageDataSeq|%d!" % number] = bytes(8) + frame.tobytes()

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


@pytest.mark.parametrize(
    ("suffix", "library"), [("czi", "czifile"), ("nd2", "nd2"), ("lif", "liffile")]
)
def test_without_the_extra_the_error_gives_the_install_line(tmp_path, monkeypatch, suffix, library):
    (path := tmp_path / f"a.{suffix}").write_bytes(bytes(200))
    with pytest.raises(ValueError, match="cannot read"):
        read(path)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ValueError, match=r"pip install 'napari-coherence\[all\]'"):
        read(path)
