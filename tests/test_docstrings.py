"""Every public name is documented as scikit-image does it, and every example runs."""

import doctest
import importlib
import inspect
import pkgutil

import pytest
from numpydoc.docscrape import NumpyDocString

import napari_coherence as nc
from napari_coherence import layers, report, samples

PUBLIC = {
    **{name: getattr(nc, name) for name in nc.__all__},
    **{f"layers.{name}": getattr(layers, name) for name in layers.__all__},
    **{f"report.{name}": getattr(report, name) for name in report.__all__},
    **{f"samples.{name}": getattr(samples, name) for name in ("fibers", "membranes", "ridges")},
}
METHODS = {
    f"{owner.__name__}.{name}": method
    for owner in (nc.Recipe, nc.Fibers)
    for name, method in inspect.getmembers(owner, inspect.isroutine)
    if not name.startswith("_")
}
FROM_A_PAPER = [
    "Recipe",
    "curvature_flow",
    "diffuse",
    "diffuse_linear",
    "haar_shrink",
    "orientation",
    "scale_space",
    "structure_tensor",
]
MODULES = [
    importlib.import_module(module.name)
    for module in pkgutil.walk_packages(nc.__path__, f"{nc.__name__}.")
    if not module.name.endswith("__main__")
]
EXAMPLES = [
    test for each in MODULES for test in doctest.DocTestFinder().find(each) if test.examples
]


def sections(thing):
    return NumpyDocString(inspect.getdoc(thing))


# Only `orientation` makes an `Orientation`, so its arguments are not public.
@pytest.mark.parametrize("name", [name for name in PUBLIC | METHODS if name != "Orientation"])
def test_each_parameter_and_the_result_are_described(name):
    thing = (PUBLIC | METHODS)[name]
    signature, found = inspect.signature(thing), sections(thing)
    entries = found["Parameters"] or found["Attributes"]
    described = [part.strip("* ") for entry in entries for part in entry.name.split(",")]
    expected = [each for each in signature.parameters if each != "self" and each[0] != "_"]
    assert sorted(described) == sorted(expected)
    assert [e.name for e in entries if not (e.desc and (e.type or e.name.startswith("*")))] == []
    if not inspect.isclass(thing) and signature.return_annotation not in (None, "None"):
        assert [bool(entry.desc) for entry in found["Returns"]] == [True]


@pytest.mark.parametrize("name", PUBLIC)
def test_each_name_has_an_example(name):
    assert any(line.startswith(">>>") for line in sections(PUBLIC[name])["Examples"])


@pytest.mark.parametrize("name", FROM_A_PAPER)
def test_published_methods_cite_their_paper(name):
    assert sections(PUBLIC[name])["References"][0].startswith(".. [1] ")


@pytest.mark.parametrize("test", EXAMPLES, ids=lambda test: test.name.partition(".")[2])
def test_the_example_runs(test, tmp_path, monkeypatch):
    """That of a public name must import what it uses, so that a reader can paste it."""
    monkeypatch.chdir(tmp_path)
    if test.name in {f"{each.__module__}.{each.__name__}" for each in PUBLIC.values()}:
        test.globs = {}
    assert doctest.DocTestRunner().run(test) == (0, len(test.examples))
