"""Putting results into the docs, where each figure stands once."""

import os
import platform
import re
from pathlib import Path

from napari_coherence.core.simd import HAS_WIDE_REGISTERS

DOCS = Path(__file__).parents[1] / "docs"


def machine():
    """The processor, the cores in use and the Python, in words."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor()
    vectors = "with" if HAS_WIDE_REGISTERS else "without"
    return (
        f"{processor} {vectors} AVX-512, {os.cpu_count()} cores, Python {platform.python_version()}"
    )


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page, name, text):
    """Print `text`, and put it between `<!-- name -->` and `<!-- /name -->` on a page."""
    print(f"\n{text}\n", flush=True)
    path, start, stop = DOCS / page, f"<!-- {name} -->", f"<!-- /{name} -->"
    before, rest = path.read_text(encoding="utf-8").split(start)
    path.write_text(f"{before}{start}\n{text}\n{stop}{rest.split(stop)[1]}", encoding="utf-8")
