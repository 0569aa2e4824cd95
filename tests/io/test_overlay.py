"""A filtered file lies on its input, where another program wrote the one and reads both."""

import errno
import os
import stat
from contextlib import suppress
from pathlib import Path

import dask.array as da
import ngff_zarr
import ome_types
import pytest
import SimpleITK
import tifffile
from napari.layers import Image as Layer
from numpy.testing import assert_allclose
from PIL import Image

import napari_coherence as nc
from napari_coherence import layers
from napari_coherence.cli import main
from tests.io.helpers import TILT, itk_corners, noise, scan

STACK = noise((5, 6, 8), "float32")


def by_itk(path):
    image = SimpleITK.GetImageFromArray(STACK)
    image.SetSpacing((0.5, 0.75, 2))
    image.SetOrigin((1, -2, 3))
    if path.suffix != ".mrc":
        image.SetDirection((TILT * [1, -1, 1]).ravel())
    SimpleITK.WriteImage(image, path)


def in_micrometres(path):
    by_itk(path)
    path.write_bytes(path.read_bytes().replace(b"kinds:", b'space units: "um" "um" "um"\nkinds:'))


def in_itk(path):
    return itk_corners(SimpleITK.ReadImage(path))


def by_ngff(path):
    place = {"scale": {"z": 2, "y": -0.5, "x": 0.25}, "translation": {"z": 5, "y": 6, "x": 7}}
    units = dict.fromkeys("zyx", "nanometer")
    image = ngff_zarr.to_ngff_image(STACK, dims=list("zyx"), axes_units=units, **place)
    ngff_zarr.to_ngff_zarr(str(path), ngff_zarr.to_multiscales(image, []), version="0.4")


def in_ngff(path):
    image = ngff_zarr.from_ngff_zarr(str(path)).images[0]
    assert image.axes_units["x"] == "nanometer"
    return [[each[a] for a in "zyx"] for each in (image.scale, image.translation)]


def as_ome(path):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm"}
    planes = {"PositionX": [7] * 5, "PositionY": [-6] * 5, "PositionZ": [1, 3, 5, 7, 9]}
    planes |= {f"Position{a}Unit": ["µm"] * 5 for a in "XYZ"}
    metadata |= {"PhysicalSizeY": 0.5, "PhysicalSizeZ": 2, "Plane": planes}
    tifffile.imwrite(path, STACK, metadata=metadata)


def in_ome(path):
    pixels = ome_types.from_tiff(path).images[0].pixels
    owners = [(pixels, "physical_size"), *((plane, "position") for plane in pixels.planes)]
    return [[getattr(o, f"{key}_{a}_quantity").m_as("µm") for a in "zyx"] for o, key in owners]


def as_fiji(path):
    metadata = {"axes": "ZYX", "unit": "micron", "spacing": 2, "xorigin": 3, "yorigin": -4}
    tifffile.imwrite(path, STACK, imagej=True, resolution=(4, 2), metadata=metadata)


def in_pillow(path):
    with Image.open(path) as image:
        entries = dict(line.split("=") for line in image.tag_v2[270].splitlines())
        assert entries["unit"] == "micron"
        keys = "spacing", "xorigin", "yorigin", "zorigin"
        return [
            *(float(entries.get(key, 0)) for key in keys),
            *map(float, image.info["resolution"]),
        ]


@pytest.mark.parametrize(
    ("suffix", "save", "place"),
    [
        *((suffix, by_itk, in_itk) for suffix in (".nii", ".nii.gz", ".nrrd", ".mrc")),
        (".nrrd", in_micrometres, in_itk),
        (".zarr", by_ngff, in_ngff),
        (".ome.tif", as_ome, in_ome),
        (".tif", as_fiji, in_pillow),
    ],
)
def test_a_filtered_file_overlays_its_input(tmp_path, suffix, save, place, capsys):
    save(before := tmp_path / f"a{suffix}")
    after = tmp_path / f"b{suffix}"
    assert main(["filter", str(before), str(after), "--time", "1"]) == 0
    assert_allclose(place(after), place(before), atol=1e-5)
    assert "this plugin only" not in capsys.readouterr().err


def test_the_command_says_where_a_format_loses_the_rotation(tmp_path, capsys):
    by_itk(tmp_path / "a.nrrd")
    assert main(["filter", str(tmp_path / "a.nrrd"), str(tmp_path / "b.tif"), "--time", "1"]) == 0
    assert (
        "b.tif holds the image's rotation or flip for this plugin only" in capsys.readouterr().err
    )


def test_a_file_system_without_inode_numbers(tmp_path, monkeypatch):
    nc.write(scan(), source := tmp_path / "a.tif")
    real = Path.stat

    class Unnumbered:
        def __init__(self, *arguments, **options):
            self.status = real(*arguments, **options)

        def __getattr__(self, name):
            return 0 if name == "st_ino" else getattr(self.status, name)

    monkeypatch.setattr(Path, "stat", lambda *arguments, **more: Unnumbered(*arguments, **more))
    for time in 1, 2:
        result = nc.diffuse_file(source, tmp_path / "b.tif", time=time, overwrite=True)
        assert result.metadata["recipe"]["time"] == time
    with pytest.raises(ValueError, match="would replace the input"):
        nc.diffuse_file(source, tmp_path / "." / "a.tif", overwrite=True)


def test_a_file_system_without_locks(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("locket._lock_file_non_blocking", refuse)
    with pytest.warns(UserWarning, match="no file locks"):
        nc.diffuse_file(scan(), tmp_path / "b.tif", time=1)
    assert [path.name for path in tmp_path.iterdir()] == ["b.tif"]


def test_outputs_are_staged_with_ordinary_rights_and_short_paths(tmp_path):
    lengths, modes = [], set()

    def look(_):
        for parent, _, names in os.walk(tmp_path):
            lengths.extend(len(f"{parent}/{name}") - len(str(tmp_path)) for name in names)
            with suppress(FileNotFoundError):
                modes.update([stat.S_IMODE(Path(parent).stat().st_mode)] * ("results" in parent))

    layer = Layer(da.from_array(STACK), name="a_name_that_goes_on_" * 9)
    layers.diffuse_layer(layer, time=1, folder=tmp_path / "results", progress=look)
    nc.write(scan(), tmp_path / "results" / "plain.zarr", progress=look)
    assert modes == {stat.S_IMODE((tmp_path / "results").stat().st_mode)}
    # Windows allows 260. The user's folder takes about 60, and Zarr's name for a draft 45.
    assert max(lengths) < 155
