"""Versions of OME-Zarr, here and on a server that fails now and then."""

import http.server
import json
import pickle
import threading
from collections import Counter

import ngff_zarr
import numpy as np
import pytest
import yaozarrs
import zarr
from napari.components import ViewerModel
from numpy.testing import assert_allclose, assert_array_equal

import napari_coherence as nc
from napari_coherence.cli import main
from napari_coherence.io import SeveralSeriesError, read, write
from napari_coherence.io.formats import zarr_stores
from napari_coherence.layers import files
from napari_coherence.layers.commands import command_line
from tests.io.helpers import noise, notes_of, scan
from tests.layers.conftest import plugin  # noqa: F401

STACK = noise((4, 6, 8)) + 1
SPACE = [{"name": a, "type": "space", "unit": "micrometer"} for a in "zyx"]


def image(path, *steps, axes=SPACE, data=STACK, **attributes):
    group = zarr.open_group(path, mode="a", zarr_format=2)
    nested = {"name": "v2", "separator": "/"}
    group.create_array(
        "0", data=data, chunks=(1,) * (data.ndim - 2) + (6, 8), chunk_key_encoding=nested
    )
    level = {"path": "0", "coordinateTransformations": steps or [scale(*[1] * data.ndim)]}
    pyramid = {"version": "0.4", "axes": axes, "datasets": [level]}
    group.attrs.update({"multiscales": [pyramid], **attributes})
    return path


def scale(*sides):
    return {"type": "scale", "scale": sides}


class Handler(http.server.SimpleHTTPRequestHandler):
    """Serves whole files, and for each path first what `server.faults` lists."""

    def translate_path(self, path):
        self.directory = self.server.folder
        return super().translate_path(path)

    def send_head(self):
        self.server.asked[self.path] += 1
        waiting = self.server.faults.get(self.path, [])
        fault = waiting.pop(0) if waiting else None
        if fault is None:
            return super().send_head()
        if isinstance(fault, int):
            self.send_error(fault)
        elif fault == "cut":
            self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Length: 999\r\n\r\nabc")
        elif fault == "cut silently":
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\nabc")
        return None

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(zarr_stores, "PAUSES", (0, 0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        running.folder, running.faults, running.asked = str(tmp_path), {}, Counter()
        running.url = f"http://127.0.0.1:{running.server_port}"
        threading.Thread(target=running.serve_forever, args=[0.01], daemon=True).start()
        yield running
        running.shutdown()


@pytest.fixture(params=["folder", "server"])
def root(request, tmp_path):
    return str(tmp_path) if request.param == "folder" else request.getfixturevalue("server").url


@pytest.mark.parametrize("first_chunk", [True, False])
def test_nested_chunks_without_a_separator(tmp_path, root, first_chunk):
    data = STACK[None, None] * (np.arange(4) >= 1 - first_chunk)[:, None, None]
    path = image(tmp_path / "a.zarr", data=data)
    zarr.open_group(path).attrs["multiscales"] = [{"version": "0.2", "datasets": [{"path": "0"}]}]
    header = json.loads((path / "0/.zarray").read_text())
    del header["dimension_separator"]
    (path / "0/.zarray").write_text(json.dumps(header))
    assert_array_equal(read(f"{root}/a.zarr", spacing=1).data, data)


@pytest.mark.filterwarnings("ignore:::ngff_zarr")
def test_version_0_6(tmp_path, root):
    place = {"scale": {"z": 2, "y": 0.5, "x": 0.25}, "translation": {"z": 5, "y": 6, "x": 7}}
    units = dict.fromkeys("zyx", "micrometer")
    source = ngff_zarr.to_ngff_image(STACK, dims=list("zyx"), axes_units=units, **place)
    pyramid = ngff_zarr.to_multiscales(source, scale_factors=[])
    ngff_zarr.to_ngff_zarr(str(tmp_path / "a.zarr"), pyramid, version="0.6")
    volume = read(f"{root}/a.zarr")
    assert (volume.spacing, volume.origin, volume.unit) == ((2, 0.5, 0.25), (5, 6, 7), "micrometer")
    assert_array_equal(volume.data, STACK)

    header = json.loads((tmp_path / "a.zarr/zarr.json").read_text())
    header["attributes"]["ome"]["multiscales"][0]["coordinateTransformations"] = [
        {"type": "affine"}
    ]
    (tmp_path / "a.zarr/zarr.json").write_text(json.dumps(header))
    assert "(affine) are not applied" in notes_of(f"{root}/a.zarr")


def test_a_negative_scale_flips_and_is_written_again(tmp_path):
    shift = {"type": "translation", "translation": [1, 2, 3]}
    volume = read(image(tmp_path / "a.zarr", scale(8, -4, 2), shift))
    assert_allclose(volume.affine @ [1, 1, 1, 1], [9, -2, 5, 1])
    write(volume, tmp_path / "b.zarr")
    assert ngff_zarr.from_ngff_zarr(str(tmp_path / "b.zarr")).images[0].scale["y"] == -4
    assert_allclose(read(tmp_path / "b.zarr").affine, volume.affine)


def test_a_scale_by_path_is_read_and_other_transforms_are_refused_by_name(tmp_path):
    path = image(tmp_path / "a.zarr", {"type": "scale", "path": "s"})
    with pytest.raises(ValueError, match="array 's' is missing"):
        read(path)
    zarr.open_group(path).create_array("s", data=np.array([4, 0.5, 0.5]))
    assert read(path).spacing == (4, 0.5, 0.5)
    with pytest.raises(ValueError, match="type 'rotation' is not supported"):
        read(image(tmp_path / "b.zarr", {"type": "rotation"}))


def test_rare_units_and_axes(tmp_path):
    axes = [{"name": "t", "type": "time", "unit": "day"}, SPACE[0] | {"unit": "decimeter"}]
    axes += [each | {"unit": "millimeter"} for each in SPACE[1:]]
    volume = read(image(tmp_path / "a.zarr", scale(2, 1, 1, 1), axes=axes, data=STACK[None]))
    assert (volume.spacing, volume.unit, volume.time_step) == ((100, 1, 1), "millimeter", 172800)
    axes = [{"name": "tilt", "type": "angle", "unit": "degree"}, *SPACE[1:]]
    assert "'tilt' is taken as c" in notes_of(image(tmp_path / "b.zarr", axes=axes))
    section = read(image(tmp_path / "c.zarr", scale(3, 2), axes=SPACE[::2], data=STACK[0]))
    assert (section.sizes, section.spacing) == ({"z": 6, "y": 1, "x": 8}, (3, 2, 2))


def stained(path):
    channels = [
        {"label": "DAPI", "color": "0000FF", "window": {"start": 5, "end": 90}},
        {"label": "GFP", "color": "80ff20", "window": {"start": 1, "end": 2}},
    ]
    axes = [{"name": "c", "type": "channel"}, *SPACE]
    data = np.stack([STACK, 2 * STACK])
    image(path, scale(1, 2, 1, 1), axes=axes, data=data, omero={"channels": channels})
    zarr.open_group(path / "labels", zarr_format=2).attrs["labels"] = ["cells", "lost"]
    colors = {"image-label": {"colors": [{"label-value": 2, "rgba": [255, 0, 0, 255]}]}}
    image(path / "labels/cells", scale(4, 1, 1), data=STACK[::2] % 3, **colors)
    return path


def test_colours_windows_and_labels_come_into_napari(tmp_path, root, plugin, monkeypatch):  # noqa: F811
    monkeypatch.setattr(files, "show_warning", (shown := []).append)
    stained(tmp_path / "a.zarr")
    viewer = ViewerModel()
    dapi, gfp, cells = viewer.open(f"{root}/a.zarr", plugin=plugin)
    assert (dapi.name, dapi.colormap.name, dapi.contrast_limits) == ("a: DAPI", "blue", [5, 90])
    assert_allclose(gfp.colormap.map([1.0])[0], [128 / 255, 1, 32 / 255, 1], atol=1e-6)
    assert (cells.name, type(cells).__name__, tuple(cells.scale)) == (
        "a: cells",
        "Labels",
        (4, 1, 1),
    )
    assert_array_equal(cells.data, STACK[::2] % 3)
    assert_allclose(cells.get_color(2), [1, 0, 0, 1])
    assert len(shown) == 1
    assert "labels 'lost' are left out" in shown[0]
    (alone,) = viewer.open(f"{root}/a.zarr/labels/cells", plugin=plugin)
    assert type(alone).__name__ == "Labels"
    assert f"filter {root}/a.zarr " in command_line(dapi, None, nc.Recipe())[0]


def test_channel_names_and_colours_go_out(tmp_path):
    result = nc.diffuse_file(stained(tmp_path / "a.zarr"), tmp_path / "b.zarr", time=1)
    yaozarrs.validate_zarr_store(tmp_path / "b.zarr")
    channels = ngff_zarr.from_ngff_zarr(
        str(tmp_path / "b.zarr"), validate=True
    ).metadata.omero.channels
    assert [(each.label, each.color) for each in channels] == [
        ("DAPI", "0000FF"),
        ("GFP", "80FF20"),
    ]
    assert (channels[1].window.start, channels[1].window.end) == (
        result.data[1].min().compute(),
        result.data[1].max().compute(),
    )


def test_a_url_is_read_lazily_in_python_and_by_the_command(tmp_path, server, capsys):
    volume = scan((3, 300, 40))
    write(volume, tmp_path / "a b.ome.zarr")
    url = f"{server.url}/a%20b.ome.zarr"
    found = read(url + "/")
    assert not [path for path in server.asked if "/c/" in path]
    assert (found.spacing, found.source, len(found.levels)) == (volume.spacing, url, 1)
    assert_array_equal(pickle.loads(pickle.dumps(found.data)), volume.data)
    assert main(["info", url]) == 0
    assert "3 × 300 × 40" in capsys.readouterr().out
    assert main(["filter", url, f"{tmp_path}/out/", "--time", "1", "--quiet"]) == 0
    expected = nc.diffuse(volume.data, time=1, spacing=volume.spacing)
    assert_allclose(read(tmp_path / "out/a b.ome.zarr").data, expected, atol=1e-3)
    assert main(["filter", url, f"{server.url}/b.zarr"]) == 1
    assert "must be on this computer" in capsys.readouterr().err


def test_a_plate_on_a_server_is_listed_from_its_metadata(tmp_path, server):
    wells = [{"path": "A/1"}, {"path": "B/2"}]
    plate = zarr.open_group(
        tmp_path / "p.zarr", zarr_format=2, attributes={"plate": {"wells": wells}}
    )
    for number, well in enumerate(wells):
        plate.create_group(well["path"], attributes={"well": {"images": [{"path": "0"}]}})
        image(tmp_path / "p.zarr" / well["path"] / "0", data=STACK + number)
    with pytest.raises(SeveralSeriesError, match="0 'A/1/0', 1 'B/2/0'"):
        read(f"{server.url}/p.zarr")
    assert_array_equal(read(f"{server.url}/p.zarr", series="B/2/0").data, STACK + 1)


@pytest.mark.parametrize("fault", [500, 429, "drop", "cut", "cut silently"])
@pytest.mark.parametrize("shards", [None, (4, 6, 8)])
def test_a_failed_chunk_is_retried_and_then_reported(tmp_path, server, fault, shards):
    codec = zarr.codecs.BloscCodec()
    zarr.create_array(
        tmp_path / "a", data=STACK, chunks=(2, 6, 8), shards=shards, compressors=codec
    )
    part = read(f"{server.url}/a", spacing=1).data[:2]
    if not (shards and fault == "cut silently"):  # that shows only in the shard's checksum
        server.faults["/a/c/0/0/0"] = [fault] * 2
        assert_array_equal(part, STACK[:2])
    server.faults["/a/c/0/0/0"] = [fault] * 99
    with pytest.raises(ValueError, match=f"cannot read {server.url}/a: "):
        part.compute()


def test_only_a_chunk_that_does_not_exist_is_the_fill_value(tmp_path, server):
    zarr.create_array(tmp_path / "a", data=STACK, chunks=(2, 6, 8))
    (tmp_path / "a/c/1/0/0").unlink()
    data = read(f"{server.url}/a", spacing=1).data
    assert_array_equal(data, STACK * (np.arange(4) < 2)[:, None, None])
    server.faults["/a/c/0/0/0"] = [403]
    with pytest.raises(ValueError, match="c/0/0/0 failed to download: the server answered 403"):
        data.compute()


def test_urls_that_lead_to_no_zarr(tmp_path, server):
    with pytest.raises(ValueError, match="no Zarr at this address"):
        read(f"{server.url}/absent.zarr")
    with pytest.raises(ValueError, match="only OME-Zarr is read from a URL"):
        read(f"{server.url}/a.tif")
    server.faults["/a.zarr/zarr.json"] = [500] * 99
    with pytest.raises(ValueError, match="answered 500"):
        read(f"{server.url}/a.zarr")
    assert_array_equal(read(image(tmp_path / "b c.zarr").as_uri()).data, STACK)
