"""The examples in the manual and in the docstrings run, and the manual's links lead somewhere."""

import doctest
import importlib
import pkgutil
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import napari_coherence as nc
from napari_coherence import samples
from napari_coherence.cli import main
from napari_coherence.diffusion.recipe import FIELDS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    pattern = rf"(<!-- not run -->\n)?```{language}\n(.*?)```"
    found = re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL)
    return [code for skipped, code in found if not skipped]


def commands(page):
    lines = [line for code in blocks(page, "sh") for line in code.replace("\\\n", "").splitlines()]
    words = [shlex.split(line, comments=True) for line in lines]
    return [line[1:] for line in words if line[:1] == ["napari-coherence"] and line[1] != "demo"]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        exec(compile(code, str(page), "exec"), names)
    assert len(names) > 2


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda page: page.name)
def test_command_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image = samples.fibers().image[:12, :48, :48]
    (tmp_path / "scans").mkdir()
    for name in "scan.tif", "scan.ome.zarr", "scans/a.tif", "scans/b.tif":
        nc.write(nc.Volume(image, spacing=(2, 1, 1), unit="µm"), name)
    nc.write(
        nc.Volume((image > np.median(image)).astype("uint8"), spacing=(2, 1, 1)), "bundles.tif"
    )
    shutil.copy("bundles.tif", "regions.tif")
    for name in "recipe.json", "tuned.json":
        nc.Recipe().save(name)
    for words in commands(page):
        expanded = [
            str(match)
            for word in words
            for match in (sorted(Path().glob(word)) if "*" in word else [word])
        ]
        assert main(expanded) == 0, words


def test_docstring_examples_run():
    names = [module.name for module in pkgutil.walk_packages(nc.__path__, f"{nc.__name__}.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    failed, attempted = np.sum([doctest.testmod(module) for module in modules], axis=0)
    assert (failed, attempted > 15) == (0, True)


@each_page
def test_links_and_pictures_exist(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_every_public_name_and_setting():
    reference = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    layers = importlib.import_module("napari_coherence.layers")
    assert [
        name for name in (*nc.__all__, *layers.__all__, *FIELDS) if f"`{name}" not in reference
    ] == []
