"""The report as a page."""

import base64
import io
import pickle
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from napari.layers import Image, Shapes
from PIL import Image as Picture

import napari_coherence as nc
from napari_coherence import layers, report
from napari_coherence.recording.tables import runs_of
from napari_coherence.report.entries import entries_of
from napari_coherence.report.methods import methods_of
from napari_coherence.report.study import odd_choices, overlays
from napari_coherence.tracing.result import without
from tests.recording.scans import bars, rods, scan_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Page(HTMLParser):
    """What a browser would make of it: its elements, and its text cell by cell."""

    def __init__(self, path):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(path.read_text("utf-8"))
        self.text = "".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)

    def after(self, title):
        return self.texts[self.texts.index(title) + 1]

    def pictures(self, word=""):
        sources = [own["src"] for tag, own in self.elements if tag == "img" and word in own["alt"]]
        files = (io.BytesIO(base64.b64decode(each.partition(",")[2])) for each in sources)
        return [np.asarray(Picture.open(file).convert("RGB")) for file in files]


@pytest.fixture
def page(tmp_path):
    def write(result):
        report.save_html(result, tmp_path / "report.html")
        return Page(tmp_path / "report.html")

    return write


def orange(picture):
    return np.all(picture == (255, 138, 31), axis=-1)


def test_a_volume_has_its_outline_on_three_slices_its_numbers_and_its_methods(page):
    image = Image(scan_of(rods()), name="rods", scale=(2, 2, 2), units="um")
    found = layers.measure_layer(image, morphometry=True)
    made, row = page(found), found.table.iloc[0]
    assert made.after("Alignment") == f"{row.alignment:.3f}"
    assert made.after("Thickness") == f"{row.thickness:.1f} µm"
    first, _, last = made.pictures("across")
    assert first.shape[0] / first.shape[1] == pytest.approx(40 / 56, abs=0.01)
    rows = np.flatnonzero(orange(first).any(axis=1)) * 40 / len(first) - 0.5
    assert (rows.min(), rows.max()) == pytest.approx((17, 23), abs=0.7)  # the middle rod's edges
    assert not orange(first)[len(first) // 2].any()
    assert orange(last).any()
    assert len(made.pictures("Rose")) == len(made.pictures("Pole")) == 1
    for words in "2 × 2 × 2 µm", f"σ = {2 * row.sigma:.3g} µm", "spheres [3]", "[3] T. Hildebrand":
        assert words in made.text


def test_users_text_stays_text_and_the_page_needs_nothing(page):
    name = '<script>alert(1)</script> & "$\\frac$" <img src=x> _ \udce9'
    image = Image(scan_of(bars()), name=name)
    labels = layers.material_layer(image)
    labels.name = "<b>mask"
    found = layers.measure_layer(image, material=labels)
    for made in page(found), page({name: found, "<i>": found}):
        assert name.replace("\udce9", "\\xe9") in made.text
        assert "<b>mask" in made.texts
        assert not {"script", "link", "a", "i"} & {tag for tag, _ in made.elements}
        assert all(own["src"].startswith("data:") for _, own in made.elements if "src" in own)


def test_warnings_are_shown_and_noise_gets_no_direction(page):
    made = page(nc.measure(np.random.default_rng(0).normal(size=(64, 64))))
    assert "The image cannot be told from noise" in made.text
    assert made.after("Azimuth") == "–"
    assert "No structure was found." in made.text
    assert not made.pictures("Rose")


def test_a_mean_direction_that_says_little_is_called_so(page):
    words = "No one direction stands out"
    assert words in page(nc.measure(scan_of(bars() | bars(angle=90)))).text
    assert words not in page(nc.measure(scan_of(bars()))).text
    assert "azimuth says little" in page(nc.measure(scan_of(rods().T))).text


def test_a_negative_connectivity_is_called_useless(page):
    spots = scan_of(np.hypot(*np.indices((96, 96)) % 24 - 12) < 4)
    assert "negative connectivity" in page(nc.measure(spots, morphometry=True)).text


def test_many_rows_are_pooled_to_the_numbers_of_the_whole():
    image = scan_of(np.hstack([bars(angle=10), bars(angle=50)]))
    whole = nc.measure(image).iloc[0]
    for settings in {"blocks": 40}, {"families": 2}:
        numbers = entries_of(nc.measure(image, **settings))[0].key_numbers
        for name, limit in ("azimuth", 1), ("alignment", 0.02), ("volume_fraction", 1e-6):
            assert numbers[name] == pytest.approx(whole[name], abs=limit)


def test_overlapping_regions_are_not_pooled(page):
    shapes = Shapes([[[0, 0], [95, 95]], [[0, 0], [95, 40]]])
    made = page(layers.measure_layer(Image(scan_of(bars())), shapes))
    assert "none for the scan as a whole, as the regions overlap" in made.text
    assert "Alignment" not in made.texts


def test_the_slices_of_a_crop_have_the_images_indices(page):
    crop = Shapes([[[10, 20], [29, 55]]])
    made = page(layers.measure_layer(Image(scan_of(rods())), mask=crop))
    assert all(place in made.text for place in ("z = 12;", "y = 20;", "x = 38;"))


def test_traced_fibres_are_outlined_and_deleted_ones_are_told_of(page):
    fibers = nc.trace(scan_of(bars()))
    whole, fewer = page(fibers), page(without(fibers, [0, 1]))
    assert (whole.after("Fibres"), fewer.after("Fibres")) == ("4", "2")
    counts = [orange(each.pictures("across")[0]).sum() for each in (whole, fewer)]
    assert counts[1] == pytest.approx(counts[0] / 2, rel=0.1)
    assert "2 traced lines were removed" in fewer.text
    assert page(nc.trace(np.zeros((40, 40)))).after("Fibres") == "0"


def test_a_study_marks_the_scans_whose_choices_differ(page):
    scans = {f"like {k}": scan_of(bars(angle=20 * k), seed=k) for k in range(4)}
    scans |= {"dark": scan_of(~bars()), "thick": scan_of(bars(14, period=48))}
    scans |= {"faint": scan_of(bars(), contrast=40, noise=1.2)}
    tables = {name: nc.measure(image, blocks=(None, 32)) for name, image in scans.items()}
    odd = odd_choices([runs_of(table)[0] for table in tables.values()])
    assert odd == [[], [], [], [], ["material"], ["sigma", "rho"], ["threshold"]]
    made = page({name: tables[name] for name in ("like 0", "like 1", "dark")})
    assert made.text.count("differs from the rest") == 1
    assert "dark differs from the rest in its automatic choices: material." in made.text
    assert sum(own.get("class") == "thumbnail" for _, own in made.elements) == 3
    drawn = {f.axes[0].get_ylabel(): f.axes[0].lines for f in overlays(entries_of(tables))}
    for line, table in zip(drawn["volume fraction"], tables.values(), strict=True):
        assert line.get_ydata() == pytest.approx(table.volume_fraction)


def test_choices_are_compared_in_physical_units_and_only_where_automatic():
    (found,) = runs_of(nc.measure(scan_of(bars())))

    def run(side, rho, asked="auto"):
        own = found.with_input(spacing=[side, side], unit="micrometer")
        return replace(own, asked={"rho": asked}, chosen={"rho": rho, "blur": [0, 0]})

    assert odd_choices([run(2, rho=2), run(1, rho=4)]) == [[], []]
    assert odd_choices([run(2, rho=2), run(1, rho=2)]) == [["rho"], ["rho"]]
    assert odd_choices([run(1, rho=2, asked=2), run(1, rho=4, asked=4)]) == [[], []]


def test_the_methods_say_what_was_done():
    def text(found):
        (paragraph,) = methods_of(runs_of(getattr(found, "table", found)))[0].values()
        return paragraph

    image = scan_of(bars())
    filtered = layers.diffuse_layer(Image(image), time=3)
    assert (
        "coherence-enhancing diffusion [1], with the AOS scheme [1] and a diffusion time of 3"
        in (text(layers.measure_layer(filtered)))
    )
    assert "grey values from 90." in text(nc.measure(image, material=90))
    assert "darker than" in text(nc.measure(-image))
    assert "two grey values" in text(nc.measure(bars()))
    assert "its largest eigenvalue, with" in text(nc.measure(image, eigenvector=0))
    assert "resolution of 3 × 1 pixels" in text(nc.measure(image, blur=(3, 1)))
    assert "each shell of 9 pixels" in text(nc.measure(image, around=(9, 9), shells=9))
    assert "extra blur of 3 pixels along y" in text(nc.measure(image, blur=(3, 0)))
    assert "lines of the grey values from 90 through" in text(nc.trace(image, material=90))
    stages = layers.scale_space_layer(Image(image), stages=1, time=4)
    assert "diffusion times of 0 to 4" in text(layers.measure_layer(stages))
    series = Image(np.stack([image, -image]), axis_labels=tuple("tyx"))
    assert "the bright or dark structure" in text(layers.fiber_layer(series).metadata["fibers"])
    assert "thinning a given mask" in text(nc.trace(image, material=bars(), branches=True))


def test_a_series_some_rows_and_a_stored_table_are_reported_too(page):
    series = np.stack([scan_of(bars(angle=angle)) for angle in (0, 20)])
    made = page(layers.measure_layer(Image(series, units=("s", "um", "um"))))
    assert len(made.pictures("Time plot")) == 1
    assert "This is the first time point." in made.text
    blocks = nc.measure(series[0], blocks=48)
    assert not page(blocks[blocks.block_x == 0]).pictures("Rose")  # which would be of all rows
    assert "There are no pictures" in page(pickle.loads(pickle.dumps(blocks))).text
    assert "no region was measured" in page(nc.measure(series[0], np.zeros((96, 96), int))).text


def test_what_cannot_be_reported_is_refused(tmp_path):
    first, second = (nc.measure(scan_of(bars(angle=angle))) for angle in (0, 30))
    for result, words in [
        (np.ones((4, 4)), "give what measure, trace or measure_layer returned"),
        ([], "no results"),
        (pd.DataFrame({"a": [1]}), "has no record"),
        (pd.concat([first, second]), "joins several runs"),
        (first[["azimuth"]], "with all its columns"),
        (nc.trace(scan_of(bars())).table, "give the Fibers"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            report.save_html(result, tmp_path / "report.html")
    with pytest.raises(ValueError, match=r"must end in \.html"):
        report.save_html(first, tmp_path / "scan.tif")
    assert not list(tmp_path.iterdir())
