"""Tables as CSV files."""

import re
from typing import Any

import pandas as pd

from .._atomic import write_text
from .._typing import PathLike

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NO_LETTER = re.compile("[\ud800-\udfff]")  # Python's sign for a byte of a name that is not UTF-8


def save_csv(table: pd.DataFrame, path: PathLike) -> None:
    """Write `table` so that a spreadsheet shows its text as text, in any script.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. The frame of its
    angles becomes a column, if only `table.attrs` names it.

    Parameters
    ----------
    table : pandas.DataFrame
        Such as that of `measure`.
    path : str or Path
        The file. An existing one is replaced.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pandas as pd
    >>> from napari_coherence.report import save_csv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_csv(pd.DataFrame({"name": ["=1+1"]}), f"{folder}/table.csv")
    ...     pathlib.Path(folder, "table.csv").read_text().split()
    ['name', "'=1+1"]
    """
    text = to_text(table, ",", "\r\n")
    # Excel needs a byte-order mark to read UTF-8; other readers do better without one.
    write_text(path, text, "ascii" if text.isascii() else "utf-8-sig")


def to_text(table: pd.DataFrame, separator: str, line_end: str) -> str:
    """What `save_csv` writes, with other marks between cells and rows."""
    safe = table.rename(columns=_as_text)
    if "frame" in table.attrs and "frame" not in table:
        safe["frame"] = table.attrs["frame"]
    for column in safe.select_dtypes(exclude=["number", "bool"]):
        safe[column] = safe[column].map(_as_text)
    return safe.to_csv(index=False, sep=separator, lineterminator=line_end)


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    text = _NO_LETTER.sub(lambda found: f"\\x{ord(found[0]) & 0xFF:02x}", cell)
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text
