"""Rules for the source that the linters do not check."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import grimp

import napari_coherence as nc


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_bytes()) for path in Path(nc.__file__).parent.rglob("*.py")]
    nodes = (node for tree in trees for node in ast.walk(tree))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert {name for name, count in names.items() if count > 1} == set()
    assert "Volume" in names


def test_no_files_import_each_other_in_a_circle():
    """Imports within functions, and those for type checking, count too."""
    graph = grimp.build_graph("napari_coherence", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert "napari_coherence.core.grid" in imports["napari_coherence.execution.tiling"]
    graphlib.TopologicalSorter(imports).prepare()


def test_the_diffusion_widget_loads_neither_tracing_nor_matplotlib():
    code = """if True:
        import sys, napari, numpy
        viewer = napari.Viewer()
        viewer.add_image(numpy.eye(40))
        viewer.window.add_plugin_dock_widget("napari-coherence", "Diffusion")
        print(*sys.modules)
        viewer.close()"""
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "napari_coherence.widgets.diffusion" in loaded
    unused = {"matplotlib", *(f"napari_coherence.{n}" for n in ("tracing", "measuring", "report"))}
    assert unused.intersection(loaded) == set()
