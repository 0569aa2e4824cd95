"""Formats that only a BioIO plugin reads: a real one, and one that offers all that a plugin can."""

import pickle
import sys

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from napari_coherence.io import AmbiguousFileWarning, SeveralSeriesError, read
from tests.io.helpers import noise

mrc = pytest.importorskip("mrc")  # comes with bioio-dv

STACK = noise((4, 6, 8))
PLUGIN = """
from datetime import timedelta

import bioio_base as base
import dask.array as da
import numpy as np
import xarray

reads = []


class Reader(base.reader.Reader):
    '''An .npz, with a scene for each array. Its name gives its axes.'''

    physical_pixel_sizes = base.types.PhysicalPixelSizes(2, 0.5, 0.25)
    time_interval = timedelta(minutes=2)
    scenes = ()

    def __init__(self, image, **options):
        with np.load(image) as arrays:
            self.arrays = dict(arrays)
        self.scenes = tuple(self.arrays)

    @staticmethod
    def _is_supported_image(fs, path, **options):
        return True

    def _read_delayed(self):
        axes = self.current_scene
        data = self.arrays[axes]
        lazy = da.from_array(data, [n if a in "YXS" else 1 for a, n in zip(axes, data.shape)])
        lazy = lazy.map_blocks(lambda block: reads.append(1) or block, meta=lazy._meta)
        names = {"C": ["actin", "DNA"]} if "C" in axes else {}
        return xarray.DataArray(lazy, dims=list(axes), coords=names)

    def _get_stitched_dask_mosaic(self):
        if self.current_scene != "MZYX":
            raise NotImplementedError
        return xarray.DataArray(da.block(list(self.dask_data)), dims=list("ZYX"))

    def _read_immediate(self):
        raise AssertionError("the whole image is read")


class ReaderMetadata(base.reader_metadata.ReaderMetadata):
    get_supported_extensions = staticmethod(lambda: [".scenes"])
    get_reader = staticmethod(lambda: Reader)
"""


@pytest.fixture
def scenes(tmp_path, monkeypatch):
    """Installs the plugin above, and gives the function that writes its files."""
    (tmp_path / "bioio_scenes.py").write_text(PLUGIN)
    (info := tmp_path / "bioio_scenes-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: bioio-scenes\nVersion: 1\nRequires-Dist: bioio-base\n")
    (info / "entry_points.txt").write_text("[bioio.readers]\nbioio-scenes = bioio_scenes\n")
    monkeypatch.syspath_prepend(tmp_path)

    def save(**arrays):
        with (path := tmp_path / "a.scenes").open("wb") as file:
            np.savez(file, **arrays)
        return path

    yield save
    sys.modules.pop("bioio_scenes", None)


def save_dv(path, data=STACK, order="z"):
    sides = {"dx": 0.25, "dy": 0.5, "dz": 2}
    mrc.save(data, str(path), metadata=sides, zAxisOrder=order, ifExists="overwrite")
    return path


def test_a_real_plugin_gives_the_voxels_and_their_size(tmp_path):
    volume = read(path := save_dv(tmp_path / "a.dv"))
    assert (volume.axes, volume.unit) == ("zyx", "micrometer")
    assert_allclose(volume.spacing, (2, 0.5, 0.25))
    assert_array_equal(pickle.loads(pickle.dumps(volume.data)), STACK)
    assert volume.data.name == read(path).data.name
    assert not [f for f in psutil.Process().open_files() if str(tmp_path) in f.path]
    save_dv(path, STACK[1:])
    with pytest.raises(ValueError, match=r"a\.dv: it has changed since it was opened"):
        volume.data.compute()
    assert_array_equal(read(path).data, STACK[1:])


def test_channels_need_no_names(tmp_path):
    volume = read(save_dv(tmp_path / "a.dv", data := noise((2, 4, 6, 8)), "wz"))
    assert (volume.axes, volume.channels) == ("czyx", ())
    assert_array_equal(volume.data, data)


def test_scenes_are_series_and_are_read_in_parts(scenes):
    film = noise((3, 4, 2, 6, 8))
    path = scenes(ZYX=STACK, TZCYX=film)
    with pytest.raises(SeveralSeriesError, match="0 'ZYX', 1 'TZCYX'"):
        read(path)
    first, second = read(path, series=0), read(path, series="TZCYX")
    assert (second.axes, second.channels, second.time_step) == ("tczyx", ("actin", "DNA"), 120)
    assert (first.axes, first.spacing, first.time_step) == ("zyx", (2, 0.5, 0.25), None)
    assert_array_equal(second.data[2, 1, 3], film[2, 3, 1])
    assert len(sys.modules["bioio_scenes"].reads) == 1
    assert_array_equal(first.data, STACK)


def test_colours_are_channels(scenes):
    volume = read(scenes(YXS=(data := noise((6, 8, 3), "uint8"))))
    assert (volume.axes, volume.rgb, volume.channels) == ("cyx", True, ())
    assert_array_equal(volume.data, np.moveaxis(data, -1, 0))


def test_tiles_are_joined_if_the_plugin_can(scenes):
    assert_array_equal(read(scenes(MZYX=[STACK, STACK + 1])).data, np.block([STACK, STACK + 1]))


@pytest.mark.parametrize("axis", "HM")
def test_further_axes_are_not_dropped_in_silence(scenes, axis):
    with pytest.warns(AmbiguousFileWarning, match=rf"Only the first.*{axis} \(4\)"):
        assert_array_equal(read(scenes(**{f"{axis}YX": STACK})).data, STACK[0])


def test_the_error_names_what_is_not_installed(tmp_path, monkeypatch):
    def error(name):
        (tmp_path / name).write_bytes(bytes(2000))
        with pytest.raises(ValueError, match="format is unknown") as caught:
            read(tmp_path / name)
        return str(caught.value)

    assert "pip install bioio-bioformats." in error("a.oib")
    assert "bioio-dv does not read it either" in error("a.dv")
    monkeypatch.setitem(sys.modules, "bioio", None)
    assert "pip install bioio bioio-bioformats." in error("a.xyz")
    assert "pip install bioio." in error("a.dv")
