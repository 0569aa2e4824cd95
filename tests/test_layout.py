"""Rules for the source that the linters do not check."""

import ast
from collections import Counter
from pathlib import Path

import napari_coherence as nc


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_bytes()) for path in Path(nc.__file__).parent.rglob("*.py")]
    nodes = (node for tree in trees for node in ast.walk(tree))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert {name for name, count in names.items() if count > 1} == set()
    assert "Volume" in names
