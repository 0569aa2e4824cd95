import itertools
from contextlib import suppress

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from napari_coherence.io import Volume, read

SUFFIXES = [".zarr", ".tif", ".ome.tif", ".mrc", ".nii", ".nii.gz", ".nrrd"]
DESCRIPTION = "axes spacing unit origin orientation assumed channels rgb time_step metadata"
TILT = Rotation.from_euler("zyx", [10, 20, 30], degrees=True).as_matrix()


def noise(shape, dtype="uint16", seed=0):
    return np.random.default_rng(seed).integers(0, 120, shape).astype(dtype)


def scan(shape=(5, 6, 7), dtype="uint16", **fields):
    place = {"spacing": (2.5, 0.75, 0.5), "unit": "mm", "origin": (30, -20, 10)}
    return Volume(noise(shape, dtype), **place | fields)


def described(volume):
    return {name: getattr(volume, name) for name in DESCRIPTION.split()}


def contents(path):
    """The bytes of every file at or under `path`."""
    files = [file for file in (path, *path.rglob("*")) if file.is_file()]
    return {file.relative_to(path): file.read_bytes() for file in files}


# From the data's own documentation: axes, shape, voxel size, unit, and what must be said.
PUBLIC = {
    "volumes/fiberform_uct.tif": ("zyx", (100, 100, 100), (1, 1, 1), None, "placeholder"),
    "volumes/trabecular_bone_slices": ("zyx", (200, 200, 200), (1, 1, 1), None, "no voxel size"),
    "volumes/liver_vessels_lightsheet.tif": (
        "zyx", (51, 130, 130), (1, 1, 1), None, "no voxel size",
    ),
    "volumes/cryoet_microtubule_13pf.tif": ("zyx", (36, 206, 94), (1.052,) * 3, "nanometer", ""),
    "formats/xyzc_16bit__spots.tif": (
        "czyx", (2, 17, 88, 89), (0.4, 0.0941, 0.0941), "micrometer", "",
    ),
    "formats/xyz_nuclear_envelope_drosophila.tif": (
        "zyx", (14, 224, 305), (1, 0.2416, 0.2416), "micrometer", "no z spacing",
    ),
    "formats/xyz_calibrated_16bit__golgi_bfa.tif": (
        "zyx", (25, 137, 147), (0.3876, 0.3514, 0.3514), "micrometer", "",
    ),
    "formats/multi-channel-z-series.ome.tif": (
        "czyx", (3, 5, 167, 439), (1, 1, 1), None, "no voxel size",
    ),
    "formats/EMD-3001.map": ("zyx", (73, 25, 43), (0.45875, 0.3925, 0.44825), "angstrom", "skew"),
    "formats/EMD-3197.map": ("zyx", (20, 20, 20), (11.4,) * 3, "angstrom", ""),
    "formats/CT_pitch.nii.gz": ("zyx", (58, 248, 175), (2.397, 0.8125, 0.8125), "millimeter", ""),
    "formats/philips_phantom_ct": ("zyx", (12, 512, 512), (5, 0.4512, 0.4512), "millimeter", ""),
    "formats/BallBinary30x30x30.nhdr": ("zyx", (30, 30, 30), (1, 1, 1), "millimeter", ""),
    "formats/image-03.zarr": ("zyx", (2, 100, 100), (1, 1, 1), "micrometer", ""),
    "formats/plate_ones.zarr": (
        "czyx", (2, 3, 1080, 1280), (1, 0.1625, 0.1625), "micrometer", "B/03/0",
    ),
}  # fmt: skip


def notes_of(path, **options):
    return " ".join(read(path, warn=False, **options).notes)


def itk_corners(image):
    """Where ITK puts each corner voxel."""
    corners = itertools.product(*((0, n - 1) for n in image.GetSize()))
    return np.array([image.TransformIndexToPhysicalPoint(corner) for corner in corners])


def assert_as_in_itk(volume, image):
    """The same voxels in the same places. ITK counts in x, y, z, and puts channels last."""
    import SimpleITK

    data = np.moveaxis(volume.data, 0, -1) if "c" in volume.axes else volume.data
    np.testing.assert_allclose(data, SimpleITK.GetArrayFromImage(image), rtol=1e-6)
    corners = itertools.product(*((0, n - 1) for n in volume.spatial_shape[::-1]))
    ours = [(volume.affine @ [*corner[::-1], 1])[-2::-1] for corner in corners]
    np.testing.assert_allclose(ours, itk_corners(image), atol=1e-4)


def link(path, target):
    """A symbolic link. Where Windows allows none, a file gets a hard link."""
    with suppress(OSError):
        path.symlink_to(target)
    if not path.exists():
        if target.is_dir():
            pytest.skip("symbolic links are not allowed here")
        path.hardlink_to(target)
