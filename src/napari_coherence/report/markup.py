"""HTML from parts. Whatever is not `Html` already is escaped, so users' text stays text."""

import base64
import html
import io
from collections.abc import Iterable
from typing import Any

from matplotlib.figure import Figure

from ..io.tables import printable

_DOTS_PER_INCH = 200
# The page may load nothing and run nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1d2430; background: white;
  max-width: 1100px; margin: 0 auto; padding: 8px 24px 48px }
h1, h2, td, li, summary { overflow-wrap: anywhere }
h1 { font-size: 26px; margin-bottom: 2px }
h2 { font-size: 19px; margin: 28px 0 8px; border-bottom: 1px solid #d5dae1 }
details h2 { font-size: 16px }
summary { font-weight: 600; cursor: pointer; padding: 6px 0 }
details { border-bottom: 1px solid #d5dae1 }
.quiet, figcaption { color: #596373; font-size: 13px }
.warning { background: #fdf0cc; border-left: 4px solid #d9a520; padding: 6px 10px; margin: 6px 0 }
.odd { background: #fdf0cc; font-weight: 600 }
.wide { overflow-x: auto; max-width: 100% }
table { border-collapse: collapse }
th, td { padding: 3px 12px 3px 6px; text-align: left; border-bottom: 1px solid #e7eaee }
th { vertical-align: bottom; font-size: 13px }
.wide td { overflow-wrap: normal }
.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums }
.row { display: flex; gap: 12px; align-items: flex-start }
.row figure { margin: 0; min-width: 0 }
.row img { width: 100%; display: block }
.figures img { width: 350px; max-width: 100%; margin-right: 12px; vertical-align: top }
.thumbnail { max-width: 120px; max-height: 120px; display: block }
.methods { user-select: all }
@media print { .row, .figures img, tr { break-inside: avoid } }
"""


class Html(str):
    """Text that is markup."""


def tag(name: str, *parts: Any, **attributes: str) -> Html:
    """A part may be a list of parts. The attribute `kind` is the class."""
    pairs = (("class" if key == "kind" else key, value) for key, value in attributes.items())
    opening = "".join([name, *(f' {key}="{_escaped(value)}"' for key, value in pairs if value)])
    return Html(f"<{opening}>" if name in ("img", "br") else f"<{opening}>{joined(parts)}</{name}>")


def joined(parts: Iterable[Any]) -> Html:
    return Html("".join(joined(p) if isinstance(p, list) else _escaped(p) for p in parts))


def picture(png: bytes, description: str, **attributes: str) -> Html:
    source = Html(f"data:image/png;base64,{base64.b64encode(png).decode()}")
    return tag("img", src=source, alt=description, **attributes)


def figure_picture(figure: Figure, description: str, kind: str = "") -> Html:
    figure.savefig(
        file := io.BytesIO(), format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None}
    )
    return picture(file.getvalue(), description, kind=kind)


def document(title: str, parts: list[Any]) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{tag('title', title)}\n<style>{_STYLE}</style>\n</head>\n{tag('body', parts)}\n</html>\n"
    )


def _escaped(part: Any) -> str:
    return part if isinstance(part, Html) else html.escape(printable(str(part)))
