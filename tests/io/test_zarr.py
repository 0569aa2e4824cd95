"""Versions of OME-Zarr, here and on a server that fails now and then."""

import base64
import http.server
import json
import pickle
import shutil
import sys
import threading
import traceback
from collections import Counter
from pathlib import Path
from urllib.parse import unquote

import fsspec
import ngff_zarr
import numpy as np
import pytest
import yaozarrs
import zarr
from fsspec.asyn import AsyncFileSystem
from napari.components import ViewerModel
from numpy.testing import assert_allclose, assert_array_equal

import napari_coherence as nc
from napari_coherence.cli import main
from napari_coherence.io import SeveralSeriesError, read, write
from napari_coherence.io.formats import zarr_stores
from napari_coherence.io.urls import locate
from napari_coherence.layers import files
from napari_coherence.layers.commands import command_line
from tests.io.helpers import contents, noise, notes_of, scan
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
        given = unquote(self.path.partition("?")[2]), self.headers["Authorization"]
        if self.server.key and self.server.key not in given:
            return self.send_error(403)
        if not Path(self.translate_path(self.path)).is_file() and self.server.absent != 404:
            return self.send_error(self.server.absent)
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
        running.key, running.absent = None, 404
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
    assert f"filter {locate(f'{root}/a.zarr')} " in command_line(dapi, None, nc.Recipe())[0]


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


@pytest.mark.parametrize("absent", [403, 400, 200])  # 200 comes with a page of HTML
def test_a_server_that_does_not_admit_what_it_lacks(tmp_path, server, absent):
    server.absent = absent
    image(tmp_path / "old.zarr")
    write(scan(STACK.shape).with_data(STACK), tmp_path / "new.zarr")
    for name in "old.zarr", "new.zarr":
        volume = read(f"{server.url}/{name}", warn=False)
        assert_array_equal(volume.data, STACK)
        assert any("answers 403" in note for note in volume.notes) == (absent == 403)
    (tmp_path / "old.zarr/0/1/0/0").unlink()
    data = read(f"{server.url}/old.zarr", warn=False).data
    if absent == 403:
        assert_array_equal(data, zarr.open_array(tmp_path / "old.zarr/0"))
    else:
        with pytest.raises(ValueError, match="cannot read"):
            data.compute()


def test_a_denied_chunk_is_not_taken_for_an_empty_one(tmp_path, server):
    image(tmp_path / "a.zarr")
    server.faults = {"/a.zarr/0/1/0/0": [403] * 9}  # on a server that says 404 for what it lacks
    with pytest.raises(ValueError, match="access is denied, or"):
        read(f"{server.url}/a.zarr").data.compute()
    server.absent = 403  # and on one that serves only the headers
    for folder in image(tmp_path / "b.zarr").glob("0/[0-9]"):
        shutil.rmtree(folder)
    with pytest.raises(ValueError, match="access is denied, or"):
        read(f"{server.url}/b.zarr", warn=False).data.compute()


@pytest.mark.parametrize("shards", [None, (4, 6, 8)])
@pytest.mark.parametrize("value", [0, 9])  # zeros remove the chunk
def test_a_zarr_that_is_rewritten_is_not_mixed_with_what_was_read(tmp_path, root, shards, value):
    array = zarr.create_array(tmp_path / "a", data=STACK, chunks=(2, 6, 8), shards=shards)
    data = read(f"{root}/a", spacing=1).data
    assert_array_equal(data, STACK)
    array[2:] = value
    with pytest.raises(ValueError, match="has changed since it was opened"):
        data.compute()
    assert_array_equal(read(f"{root}/a", spacing=1).data, array)


def test_napari_opens_a_url_with_a_query(tmp_path, server, plugin):  # noqa: F811
    image(tmp_path / "a.zarr")
    (layer,) = ViewerModel().open(f"{server.url}/a.zarr?key=SECRET", plugin=plugin)
    line, remarks = command_line(layer, None, nc.Recipe())
    assert "SECRET" not in layer.name + line
    assert remarks == ["Add the URL's query or password."]


@pytest.mark.parametrize("header", ["zarr.json", ".zattrs", "zarr.json?download=1#top"])
def test_the_url_of_a_header_means_its_zarr(tmp_path, server, plugin, header):  # noqa: F811
    image(tmp_path / "a.zarr")
    (layer,) = ViewerModel().open(f"{server.url}/a.zarr/{header}", plugin=plugin)
    assert layer.name == "a"
    assert_array_equal(layer.data, STACK)


@pytest.fixture(params=["query", "login"])
def secret_url(request, server):
    """That of a.zarr, on a server that demands the secret in it."""
    if request.param == "query":
        server.key = "v=1&sig=SECRET+/="
        return f"{server.url}/a.zarr?v=1&sig=SECRET%2B%2F%3D"
    server.key = "Basic " + base64.b64encode(b"me:SECRET").decode()
    return server.url.replace("//", "//me:SECRET@") + "/a.zarr"


def test_a_secret_is_sent_with_each_request_and_not_shown(tmp_path, secret_url, capsys):
    stained(tmp_path / "a.zarr")
    volume = read(secret_url)
    assert_array_equal(pickle.loads(pickle.dumps(volume.data))[0], STACK)
    assert_array_equal(read(pickle.loads(pickle.dumps(volume.source))).data[0], STACK)
    layers = files.get_reader(secret_url)(secret_url)
    assert [settings["name"] for _, settings, _ in layers] == ["a: DAPI", "a: GFP", "a: cells"]
    assert main(["info", secret_url]) == 0
    assert main(["filter", secret_url, f"{tmp_path}/out/", "--time", "1"]) == 0
    assert (tmp_path / "out/a.ome.zarr").is_dir()
    assert "SECRET" not in repr((volume, layers, capsys.readouterr(), contents(tmp_path / "out")))


@pytest.mark.parametrize("fault", [401, 403, 500, "drop", "cut"])
def test_no_error_shows_a_secret(tmp_path, server, secret_url, fault):
    image(tmp_path / "a.zarr")
    data = read(secret_url).data
    data[0].compute()
    server.faults = {path: [fault] * 99 for path in server.asked}
    for action in data[0].compute, lambda: read(secret_url):
        with pytest.raises(ValueError, match=f"cannot read {server.url}/a.zarr") as caught:
            action()
        assert "SECRET" not in "".join(traceback.format_exception(caught.value))


def test_urls_that_differ_in_their_query_are_other_arrays(tmp_path, server):
    image(tmp_path / "a.zarr")
    assert len({read(f"{server.url}/a.zarr?version={n}").data.name for n in (1, 2, 2)}) == 2


class NoCredentialsError(Exception):
    pass


class PublicBucket(AsyncFileSystem):
    """A folder that fails as s3fs does without keys, unless it is told to be anonymous."""

    protocol = "bucket"

    async def _cat_file(self, path, **_):
        if not self.storage_options.get("anon"):
            raise NoCredentialsError
        if "private" in path:
            raise PermissionError
        return Path(path).read_bytes()


def test_a_public_bucket_needs_no_keys(tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    fsspec.register_implementation("bucket", PublicBucket, clobber=True)
    volume = read(f"bucket://{image(tmp_path / 'a.zarr').as_posix()}")
    assert_array_equal(pickle.loads(pickle.dumps(volume.data)), STACK)
    with pytest.raises(ValueError, match="or it is not public"):
        read(f"bucket://{image(tmp_path / 'private.zarr').as_posix()}")


def test_a_bucket_without_its_library_names_it(monkeypatch):
    entry = {"class": "no_such_library.FileSystem", "err": "Install s3fs to access S3"}
    monkeypatch.setitem(sys.modules["fsspec.registry"].known_implementations, "lost", entry)
    with pytest.raises(ValueError, match=r"a\.zarr: Install s3fs"):
        read("lost://bucket/a.zarr")


@pytest.mark.parametrize("remove", [shutil.rmtree, lambda path: path.rename(f"{path}.moved")])
@pytest.mark.parametrize("version", [2, 3])
def test_a_store_that_is_gone_is_not_read_as_zeros(tmp_path, root, remove, version):
    zarr.create_array(tmp_path / "a", data=STACK, chunks=(2, 6, 8), zarr_format=version)
    data = read(f"{root}/a", spacing=1).data
    assert_array_equal(data, STACK)
    remove(tmp_path / "a")
    with pytest.raises((ValueError, FileNotFoundError), match="moved or deleted"):
        data.compute()


def test_a_store_that_goes_during_a_read_is_noticed(tmp_path, monkeypatch):
    data, get = read(image(tmp_path / "a.zarr")).data, zarr.Array.__getitem__

    def after_removal(array, box):
        shutil.rmtree(tmp_path / "a.zarr")
        return get(array, box)

    monkeypatch.setattr(zarr.Array, "__getitem__", after_removal)
    with pytest.raises(FileNotFoundError):
        data[0].compute()


@pytest.fixture(params=["BatchedCodecPipeline", "FusedCodecPipeline"])
def pipeline(request):
    """The second reads by `get_sync`, in the releases of Zarr that have it."""
    is_known = hasattr(zarr.core.codec_pipeline, request.param)
    setting = {"codec_pipeline.path": f"zarr.core.codec_pipeline.{request.param}"}
    with zarr.config.set(setting if is_known else {}):
        yield


@pytest.mark.parametrize("index", [None, "start", "end"])
@pytest.mark.parametrize("kept", [0, 10, -300])
def test_a_cut_chunk_or_shard_is_refused(tmp_path, root, pipeline, index, kept):
    data = np.random.default_rng(0).integers(1, 60000, (2, 32, 32), "uint16")
    shards = index and {"shape": data.shape, "index_location": index}
    codec = zarr.codecs.BloscCodec(cname="lz4")
    zarr.create_array(
        tmp_path / "a", data=data, chunks=(1, 32, 32), shards=shards, compressors=codec
    )
    assert_array_equal(read(f"{root}/a", spacing=1).data, data)
    lazy = read(f"{root}/a", spacing=1).data
    file = tmp_path / ("a/c/0/0/0" if index else "a/c/1/0/0")
    file.write_bytes(file.read_bytes()[:kept])
    for part in lazy, lazy[1]:
        with pytest.raises(ValueError, match=r"truncated|damaged"):
            part.compute()


def test_a_chunk_that_is_read_without_async_is_checked_too(tmp_path, monkeypatch):
    def get_sync(store, key, **_):
        return zarr.buffer.cpu.Buffer.from_bytes((store.root / key).read_bytes()[:-1])

    monkeypatch.setattr(zarr.storage.LocalStore, "get_sync", get_sync, raising=False)
    zarr.create_array(tmp_path, data=STACK, compressors=zarr.codecs.BloscCodec())
    store = zarr_stores._store(tmp_path)
    store.is_blosc = True
    with pytest.raises(ValueError, match="chunk c/0/0/0 is truncated"):
        store.get_sync("c/0/0/0")
