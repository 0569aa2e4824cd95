"""Installed from a wheel, an sdist or a git URL, napari finds the plugin and the main job runs."""

import os
import shutil
import subprocess
import sys
from importlib.metadata import distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import napari_coherence as nc

ROOT = Path(__file__).parents[1]

MAIN_JOB = """
import sys
import npe2, napari_coherence_manifest
from napari.layers import Image
from napari_coherence import layers, samples

assert layers.__file__.startswith(sys.argv[1])
assert napari_coherence_manifest.__path__[0].startswith(sys.argv[1])
manager = npe2.PluginManager.instance()
manager.discover()
manifest = manager.get_manifest("napari-coherence")
assert str(manifest._source_file).startswith(sys.argv[1])
assert len(manifest.contributions.widgets) == 4
sample = samples.ridges()
result = layers.diffuse_layer(Image(sample.image))
assert (result.data - sample.clean).std() < 0.7 * (sample.image - sample.clean).std()
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    project = folder / "project"
    shutil.copytree(ROOT / "src", project / "src", ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "napari.yaml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, project)
    git = "git", "-c", "user.name=test", "-c", "user.email=test@example.org", "-C", project
    for command in ["init"], ["add", "."], ["commit", "--message", "The project"]:
        run(*git, *command)
    run(sys.executable, "-m", "hatchling", "build", "--directory", folder, cwd=project)
    wheel, sdist = next(folder.glob("*.whl")), next(folder.glob("*.tar.gz"))
    return {"wheel": wheel, "sdist": sdist, "git": f"git+{project.as_uri()}"}


def install(source, site):
    """What it puts into `site`, apart from pip's records and the command."""
    flags = "--no-deps", "--no-build-isolation", "--no-index", "--no-compile", "--target", site
    run(sys.executable, "-m", "pip", "install", *flags, source)
    names = "napari_coherence/**/*", "napari_coherence_manifest/*", "*/METADATA", "*/entry_points*"
    files = [file for name in names for file in site.glob(name) if file.is_file()]
    return {file.relative_to(site): file.read_bytes() for file in files}


@pytest.fixture(scope="module")
def wheel(sources, tmp_path_factory):
    site = tmp_path_factory.mktemp("installed") / "site"
    return site, install(sources["wheel"], site)


def test_the_main_job_runs_outside_the_checkout(wheel):
    site, _ = wheel
    checkout, package = Path(nc.__file__).parent, site / "napari_coherence"
    assert len(list(site.rglob("*.py"))) == len(list(checkout.rglob("*.py")))
    for file in checkout.rglob("*.nbc"):  # what is compiled already
        (folder := package / file.parent.relative_to(checkout)).mkdir(exist_ok=True)
        shutil.copy(file, folder)
    environment = os.environ | {"PYTHONPATH": str(site)}
    run(sys.executable, "-c", MAIN_JOB, site, env=environment, cwd=site.parent)


def test_the_readers_extra_is_all_without_qt(wheel):
    (project,) = distributions(path=[str(wheel[0])])
    needs = [each for each in map(Requirement, project.requires) if each.marker]

    def added_by(extra):
        return {(r.name, *r.extras) for r in needs if r.marker.evaluate({"extra": extra})}

    assert added_by("readers") == {("czifile",), ("liffile",), ("nd2",)}
    assert added_by("all") == added_by("readers") | {("napari", "pyqt6")}


@pytest.mark.parametrize("kind", ["sdist", "git"])
def test_other_sources_install_the_same_files(kind, sources, wheel, tmp_path):
    assert install(sources[kind], tmp_path) == wheel[1]
