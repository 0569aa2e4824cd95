"""How Sphinx builds the manual: `make docs`. The README is its front page."""

import re
from pathlib import Path

from docutils import nodes

import napari_coherence

project = "napari-coherence"
release = napari_coherence.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/*.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]

default_role = "code"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
numpydoc_show_class_members = False
html_theme = "furo"
html_show_copyright = False

# A page that is missing here fails the build.
PAGES = {
    "Start": "viewer examples",
    "Filter": "filtering",
    "Segment": "segmenting",
    "Measure": "orientation measuring curved thickness",
    "Trace": "fibers networks",
    "Results and data": "reports large files",
    "Scripts and reference": "python command reference",
    "Appendix": "methods accuracy performance gallery contributing",
}


def add_contents(app, name, source):
    """Give the front page the site's menu, which would be clutter in the README itself."""
    for caption, pages in PAGES.items() if name == root_doc else ():
        paths = "".join(f"docs/{page}\n" for page in pages.split())
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{paths}```\n"


def number_citations(app, tree, name):
    """numpydoc makes labels unique, as [R1a2b-1], and leaves them so in the text."""
    for text in list(tree.findall(nodes.Text)):
        if found := re.fullmatch(r"\[R[0-9a-f]+-(\d+)\]", text):
            text.parent.replace(text, nodes.Text(f"[{found[1]}]"))


def add_index(app, error):
    if error is None:
        front = Path(app.outdir, f"{root_doc}.html")
        front.with_stem("index").write_bytes(front.read_bytes())


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("doctree-resolved", number_citations)
    app.connect("build-finished", add_index)
