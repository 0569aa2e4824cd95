import itertools
import pickle
import zlib

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from napari_coherence.io import AmbiguousFileWarning, SeveralSeriesError, formats, read
from tests.io.helpers import TILT, noise

STACK = noise((4, 6, 8))
PLACE = 'Units { Coordinates "µm" }\nBoundingBox 1 4.5 -2 3 10 16,\nCoordType "uniform"'
KINDS = {"byte": "u1", "short": "i2", "ushort": "u2", "int": "i4", "float": "f4", "double": "f8"}


def run_length(content):
    packets = []
    for start in range(0, len(content), 127):
        part = content[start : start + 127]
        if len(set(part)) > 20:
            packets.append(bytes([128 + len(part)]) + part)
        else:
            packets += [bytes([len(list(run)), byte]) for byte, run in itertools.groupby(part)]
    return b"".join(packets) + b"\0"  # as Amira ends it


def save(path, data=STACK, code="", kind="ushort", order="<", place=PLACE, **more):
    """`more` are further fields; `Data` is left out if `data` is None."""
    fields = more if data is None else {"Data": data} | more
    shape = next(iter(fields.values())).shape
    form = "BINARY-LITTLE-ENDIAN 2.1" if order == "<" else "3D BINARY 2.0"
    text = f"# AmiraMesh {form}\n\ndefine Lattice {shape[2]} {shape[1]} {shape[0]}\n\n"
    text += f"Parameters {{\n{place}\n}}\n\n"
    body = b"\n# Data section follows\n"
    for number, (name, values) in enumerate(fields.items(), 1):
        pack = {"": bytes, "HxZip": zlib.compress, "HxByteRLE": run_length}[code]
        packed = pack(values.astype(order + KINDS[kind]).tobytes())
        count = f"[{shape[3]}]" if len(shape) == 4 else ""
        text += f"Lattice {{ {kind}{count} {name} }} @{number}"
        text += f"({code},{len(packed)})\n" if code else "\n"
        body += b"@%d\n%s\n" % (number, packed)
    path.write_bytes(text.encode() + body)
    return path


def change(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    return path


def test_real_files(public_data):
    """The checksums are those of the arrays that ahds gives."""
    volume = read(public_data / "formats/amira_scalar.am")
    assert (volume.data.shape, volume.data.dtype, volume.unit) == ((8, 6, 4), "float32", None)
    assert_allclose([volume.spacing, volume.origin], [(1 / 7, 1 / 5, 1 / 3), (-0.5, 0, -1)])
    assert zlib.crc32(volume.data.compute().tobytes()) == 4180968931
    volume = read(public_data / "formats/amira_labels_rle.am")
    assert (volume.data.shape, volume.data.dtype) == ((284,) * 3, "uint8")
    assert_allclose(volume.spacing, 1.36)
    assert zlib.crc32(volume.data.compute().tobytes()) == 982456609


@pytest.mark.parametrize("code", ["", "HxZip", "HxByteRLE"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", KINDS)
def test_types_byte_orders_and_codes(tmp_path, kind, order, code):
    volume = read(save(tmp_path / "a.am", STACK, code, kind, order))
    assert (volume.axes, volume.unit, volume.data.dtype) == ("zyx", "micrometer", KINDS[kind])
    assert (volume.spacing, volume.origin) == ((2, 1, 0.5), (10, -2, 1))
    assert_array_equal(pickle.loads(pickle.dumps(volume.data)), STACK)


def test_run_length_code_is_read_in_parts_and_in_any_order(tmp_path, monkeypatch):
    monkeypatch.setattr("napari_coherence.io.runlength._PIECE", 300)
    monkeypatch.setattr("napari_coherence.io.lazy.CHUNK_BYTES", 2000)
    data = noise((12, 40, 50), "uint8")
    data[:, 10:30] //= 100
    lazy = read(path := save(tmp_path / "a.am", data, "HxByteRLE", "byte")).data
    assert lazy.npartitions == 12
    for plane in 7, 0, 11, 3:
        assert_array_equal(lazy[plane, 5:33, ::3], data[plane, 5:33, ::3])
    assert not [f for f in psutil.Process().open_files() if str(tmp_path) in f.path]
    save(path, data[1:], "HxByteRLE", "byte")
    with pytest.raises(ValueError, match="changed since it was opened"):
        lazy.compute()


@pytest.mark.parametrize("slices", [b"3", b"5"])
def test_run_length_code_of_another_length_is_not_padded_or_cut(tmp_path, slices):
    path = change(save(tmp_path / "a.am", code="HxByteRLE"), b"8 6 4", b"8 6 " + slices)
    with pytest.raises(ValueError, match="code does not fit its shape"):
        read(path).data.compute()


@pytest.mark.parametrize("code", ["", "HxZip", "HxByteRLE"])
def test_each_field_is_a_series(tmp_path, code):
    path = save(tmp_path / "a.am", STACK, code, Other=STACK + 1)
    with pytest.raises(SeveralSeriesError, match="0 'Data', 1 'Other'"):
        read(path)
    assert_array_equal(read(path, series="Other").data - read(path, series=0).data, 1)
    save(path, None, code, Labels=STACK, Probability=STACK + 1)
    assert_array_equal(read(path).data, STACK)
    assert_array_equal(read(path, series="Probability").data, STACK + 1)


def test_components_are_channels_and_one_slice_is_a_picture(tmp_path):
    volume = read(save(tmp_path / "a.am", data := noise((1, 6, 8, 2))))
    assert (volume.axes, volume.spacing) == ("cyx", (1, 0.5))
    assert_array_equal(volume.data, np.moveaxis(data[0], -1, 0))


def test_a_transformation_moves_and_scales_the_lattice(tmp_path):
    turn, shift = 2 * TILT, [7, 8, 9]
    numbers = " ".join(map(str, [*turn[:, 0], 0, *turn[:, 1], 0, *turn[:, 2], 0, *shift, 1]))
    volume = read(save(tmp_path / "a.am", place=f"{PLACE},\nTransformationMatrix {numbers}"))
    assert_allclose(volume.spacing, (4, 2, 1))
    assert_allclose((volume.affine @ [3, 5, 7, 1])[2::-1], turn @ [4.5, 3, 16] + shift)
    assert volume.unit == "micrometer"


def test_only_the_lattices_own_parameters_count(tmp_path):
    others = (
        'Log "a } \\" #\nBoundingBox 0 1 0 1 0 1",\n# BoundingBox 0 2 0 2 0 2\n'
        'Source\n{\nBoundingBox 0 3 0 3 0 3, CoordType "stacked"\n}'
    )
    path = save(tmp_path / "a.am", place=f"{PLACE}\n{others}")
    change(change(path, b"AmiraMesh", b"Avizo"), b"} @1", b"} = @1")
    assert read(change(path, "µ".encode(), b"\xb5")).spacing == (2, 1, 0.5)
    assert read(path).unit == "micrometer"
    with pytest.warns(AmbiguousFileWarning, match="no voxel size"):
        read(save(path, place=others))


@pytest.mark.parametrize(
    ("old", "new", "words", "is_ours"),
    [
        (b"# AmiraMesh", b"SUBDIRS =", "no Amira image", False),
        (b"AmiraMesh", b"HyperSurface", "no Amira image", False),
        (b"define Lattice 8 6 4", b"define VERTEX 192", "no uniform lattice", False),
        (b'"uniform"', b'"rectilinear"', "no uniform lattice", False),
        (b"BINARY-LITTLE-ENDIAN", b"ASCII", "voxels are text", True),
        (b"ushort", b"complex", "type 'complex'", True),
        (b"} @1", b"} @1(HxLZ4,384)", "compression 'HxLZ4'", True),
        (b"} @1", b"}", "no values", True),
        (b"} @1", b"} @1\nLattice { byte Other } @2", "values of 'Other' are missing", True),
        (b"8 6 4", b"8 6 5", "truncated", True),
        (b"8 6 4", b"8 5 4", "header does not fit", True),
        (b"8 6 4", b"8 0 4", "empty", True),
        (b"10 16", b"10", "BoundingBox is not 6 numbers", True),
        (b"16,", b"16, TransformationMatrix" + b" 1" * 16, "not affine", True),
        (b"\n@1\n", b"\n", "damaged", True),
    ],
)
def test_what_is_no_whole_uniform_lattice_is_refused(tmp_path, old, new, words, is_ours):
    path = change(save(tmp_path / "a.am"), old, new)
    with pytest.raises(ValueError, match=words):
        read(path, series="Other" if b"Other" in new else None)
    assert formats.holds_image(path) == is_ours
