import pickle
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from hypothesis.extra.numpy import arrays
from scipy.stats import ortho_group

from napari_coherence.io import Volume, read, write
from tests.io.helpers import SUFFIXES, TILT, contents, described, noise, scan

NARROW = ["bool", "uint8", "int8", "uint16", "int16", ">u2", "float16", "float32", ">f4"]
JSON = st.recursive(
    st.none() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=4,
)


@st.composite
def volumes(draw, suffix):
    outer, wide = ["", "c", "t", "tc"], ["uint32", "int32", "float64", "int64", "uint64"]
    if suffix == ".mrc":
        outer, wide = [""], []
    dtype = draw(st.sampled_from(NARROW + wide[: 3 if suffix == ".ome.tif" else None]))
    space = draw(st.sampled_from(["zyx", "yx"]))
    axes = draw(st.sampled_from(outer)) + space
    sizes = {axis: draw(st.integers(1, 4)) for axis in axes}
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    size = draw(st.sampled_from([1e-10, 1e-6, 1, 1e3, 1e7]))

    def maybe(value):
        return value if draw(st.booleans()) else None

    return Volume(
        draw(arrays(dtype, tuple(sizes.values()))),
        axes,
        spacing=maybe(size * rng.uniform(0.2, 4, len(space))),
        unit=draw(st.sampled_from([None, "m", "mm", "µm", "nm", "Å", "inch"])),
        origin=maybe(size * rng.normal(0, 100, len(space))),
        orientation=maybe(ortho_group.rvs(len(space), random_state=rng)),
        channels=maybe([draw(st.text()) for _ in range(sizes.get("c", 0))]),
        rgb=sizes.get("c") in (3, 4) and draw(st.booleans()),
        time_step=maybe(0.25) if "t" in axes else None,
        metadata=draw(st.dictionaries(st.text(), JSON, max_size=2)),
    )


@pytest.mark.parametrize("suffix", SUFFIXES)
@given(data=st.data())
@settings(max_examples=30, deadline=None, derandomize=True, database=None)
def test_everything_comes_back(suffix, data):
    volume = data.draw(volumes(suffix))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"круг 纤维 [1] #2%{suffix}")
        write(volume, path)
        back = read(path, warn=False)
        assert described(back) == described(volume)
        assert np.array_equal(back.data.compute(), volume.data, equal_nan=True)
        assert back.data.dtype.isnative


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_text_stays_text(tmp_path, suffix):
    metadata = {"name": '=1+1\n"a" \\n \\\\ <b>&µ\x00 unit=mm', "number": "007", "key:=": "true"}
    write(scan(metadata=metadata), tmp_path / f"a{suffix}")
    assert read(tmp_path / f"a{suffix}").metadata == metadata


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("dtype", ["float32", "int16"])
def test_the_bytes_depend_on_neither_chunks_nor_memory_nor_layout(tmp_path, suffix, dtype):
    volume = scan((9, 270, 70), dtype, orientation=TILT)
    data = volume.data
    frozen = np.repeat(data, 2, axis=1)[:, ::2]
    frozen.flags.writeable = False
    forms = [
        (da.from_array(data, (4, 100, 33)), 200_000),
        (np.asfortranarray(data).astype(data.dtype.newbyteorder(">")), 30_000),
        (frozen, 2**30),
    ]
    write(volume, tmp_path / f"plain{suffix}")
    for number, (form, memory) in enumerate(forms):
        write(volume.with_data(form), tmp_path / f"{number}{suffix}", memory=memory)
        assert contents(tmp_path / f"{number}{suffix}") == contents(tmp_path / f"plain{suffix}")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_lazy_data_pickles_and_slices_like_numpy(tmp_path, suffix):
    volume = scan((6, 7, 8))
    write(volume, tmp_path / f"a{suffix}")
    data = pickle.loads(pickle.dumps(read(tmp_path / f"a{suffix}").data))
    assert isinstance(data, da.Array)
    for key in np.s_[3, 1:5, ::-2], np.s_[..., -1], np.s_[2:2], np.s_[1, 2, 3], np.s_[None, ::4]:
        assert np.array_equal(data[key].compute(), volume.data[key])


def test_colour_comes_back(tmp_path):
    volume = Volume(noise((3, 4, 5, 6), "uint8"), "czyx", spacing=1, rgb=True)
    for name in "a.tif", "a.ome.tif":
        write(volume, tmp_path / name)
        back = read(tmp_path / name)
        assert back.rgb
        assert np.array_equal(back.data.compute(), volume.data)
