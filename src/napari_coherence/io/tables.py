"""Tables as CSV files."""

import re
from typing import Any

import pandas as pd

from .._atomic import write_text
from .._typing import PathLike

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NO_LETTER = re.compile("[\ud800-\udfff]")  # Python's sign for a byte of a name that is not UTF-8


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    text = to_text(table, ",", "\r\n")
    # Excel needs a byte-order mark to read UTF-8; other readers do better without one.
    write_text(path, text, "ascii" if text.isascii() else "utf-8-sig")


def to_text(table: pd.DataFrame, separator: str, line_end: str) -> str:
    """What a spreadsheet would run as a formula gets an apostrophe. The frame becomes a column."""
    safe = table.rename(columns=_as_text)
    if "frame" in table.attrs and "frame" not in table:
        safe["frame"] = table.attrs["frame"]
    for column in safe.select_dtypes(exclude=["number", "bool"]):
        safe[column] = safe[column].map(_as_text)
    return safe.to_csv(index=False, sep=separator, lineterminator=line_end)


def printable(text: str) -> str:
    """With an escape for each byte of a file's name that is no letter."""
    return _NO_LETTER.sub(lambda found: f"\\x{ord(found[0]) & 0xFF:02x}", text)


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text
