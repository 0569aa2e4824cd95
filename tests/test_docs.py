"""The examples in the manual run, and its links lead somewhere."""

import dataclasses
import importlib
import json
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import yaml

import napari_coherence as nc
from napari_coherence import samples
from napari_coherence.cli import main
from napari_coherence.estimate.doubts import Doubt
from tests.compatibility import cases

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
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
    if page.name == "examples.md":  # its first script makes the files
        exec(blocks(page, "python")[0], {})
    for words in commands(page):
        expanded = [
            str(match)
            for word in words
            for match in (sorted(Path().glob(word)) if "*" in word else [word])
        ]
        assert main(expanded) == 0, words


@each_page
def test_links_and_pictures_exist(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_overview_names_every_public_name():
    page = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    parts = [importlib.import_module(f"napari_coherence.{name}") for name in ("layers", "report")]
    assert [name for m in (nc, *parts) for name in m.__all__ if f"`{name}`" not in page] == []


@pytest.mark.parametrize(
    "command", ["filter", "segment", "thickness", "orient", "measure", "trace", "info", "demo"]
)
def test_the_reference_names_every_flag(command):
    fields = dataclasses.fields(nc.Recipe) if command == "filter" else ()
    flags = set(cases.flags(command)) - {f"--{field.name.replace('_', '-')}" for field in fields}
    assert flags
    assert {flag for flag in flags if f"`{flag}`" not in REFERENCE} == set()


def test_the_reference_names_every_released_column():
    stored = [json.loads(path.read_text()) for path in cases.RELEASES.glob("*/interface.json")]
    tables = [table for each in stored for table in each.get("tables", {}).get("3", {}).values()]
    assert tables
    assert {name for table in tables for name in table if f"`{name}`" not in REFERENCE} == set()


def test_the_reference_explains_every_warning_number():
    assert [doubt for doubt in Doubt if f"\n| {doubt.value} | " not in REFERENCE] == []


def test_the_version_is_the_same_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_bytes())
    assert nc.__version__ == project["version"] == citation["version"]


def test_the_workflow_runs_the_checks_of_the_makefile():
    workflow = yaml.safe_load((ROOT / ".github" / "workflows" / "checks.yml").read_bytes())
    steps = "\n".join(step.get("run", "") for step in workflow["jobs"]["checks"]["steps"])
    makefile = (ROOT / "Makefile").read_text(encoding="utf-8")
    targets = re.findall(r"^make (\w+)", (ROOT / ".ci" / "run").read_text(), re.MULTILINE)
    rules = [re.search(rf"^{name}:.*?\n\n", makefile, re.M | re.S)[0] for name in targets]
    checks = re.findall(r"\$\(BIN\)/([^$\n]+)", "".join(rules))
    assert len(checks) == 6
    assert [check for check in checks if check.strip() not in steps] == []
