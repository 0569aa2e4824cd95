"""Records travel in a table's `attrs`, and are saved in a JSON file beside the table's."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from .._atomic import write_text
from .._typing import Array, PathLike
from ..io.tables import write_csv
from .columns import units_of
from .record import RunRecord

KEY = "napari_coherence_record"
FORMAT_VERSION = 1

# Columns by whose numbers a run's rows are known again, besides those that have a unit.
_WITNESSES = ("tensor_xx", "alignment", "volume_fraction")
_DIGITS = range(8, -1, -1)  # that a user may have rounded to
_NUMBERS = re.compile(r'\[\n([^][{}"]*)\]')  # a list that is better read on one line


class TableNote(str):
    """Text for a table's `attrs`, which pandas copies at every step and may save as JSON.

    All notes are equal, or joining two tables would drop their `attrs`, and with them the frame.
    """

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, str)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


class _RunsNote(TableNote):
    """A joined table keeps only its first part's note. So that one remembers the others.

    pandas compares the notes of the tables that it joins, and gives no other sign.
    """

    runs: Sequence[RunRecord]
    rows: int
    witnesses: dict[str, Array]
    met: dict[int, "_RunsNote"]

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        if isinstance(other, _RunsNote):
            self.met[id(other)], other.met[id(self)] = other, self
        return super().__eq__(other)

    def circle(self) -> list["_RunsNote"]:
        """Itself, and all that it may have been joined with."""
        notes, seen = [self], {id(self)}
        for note in notes:
            notes += [each for key, each in note.met.items() if key not in seen]
            seen.update(note.met)
        return notes

    def is_of(self, table: pd.DataFrame) -> bool:
        """Whether that is plainly its own table, whole and unchanged."""
        columns = ((table.get(name), known) for name, known in self.witnesses.items())
        return len(table) == self.rows and all(
            np.array_equal(_numbers(column), known, equal_nan=True)
            for column, known in columns
            if isinstance(column, pd.Series)
        )

    def owns(self, table: pd.DataFrame, digits: int | None) -> Array:
        """Which rows have its numbers."""
        is_own = np.ones(len(table), bool)
        for name, known in self.witnesses.items():
            if isinstance(column := table.get(name), pd.Series):
                wanted = known if digits is None else known.round(digits)
                is_own &= pd.Index(_numbers(column)).isin(wanted)
        return is_own


def _numbers(column: pd.Series) -> Array:
    return pd.to_numeric(column, errors="coerce").to_numpy(float, copy=True, na_value=np.nan)


def _new_note(
    text: str, runs: Sequence[RunRecord], rows: int, witnesses: dict[str, Array]
) -> _RunsNote:
    note = _RunsNote(text)
    note.runs, note.rows, note.witnesses, note.met = runs, rows, witnesses, {}
    return note


# A stored pickle has plain text, and so opens without this package. A process pool gets it all.
ForkingPickler.register(TableNote, lambda note: (TableNote, (str(note),)))
ForkingPickler.register(_RunsNote, lambda n: (_new_note, (str(n), n.runs, n.rows, n.witnesses)))


def attach(table: pd.DataFrame, runs: Iterable[RunRecord]) -> pd.DataFrame:
    """Make them the records of all rows of `table`, in place."""
    runs = tuple(runs)
    names = [*table.filter(_WITNESSES), *(units_of(table, runs[0]) if runs else ())]
    witnesses = {name: _numbers(table[name]) for name in names}
    text = {"sum": _checksum(table, names), "runs": [run.to_dict() for run in runs]}
    table.attrs["record"] = _new_note(json.dumps(text), runs, len(table), witnesses)
    return table


def _checksum(table: pd.DataFrame, names: Iterable[str]) -> dict[str, str]:
    """By which a stored table is known to be whole and unchanged."""
    sums = {name: np.nansum(np.sort(_numbers(table[name]))) for name in names if name in table}
    return {name: f"{len(table)} {total:.12g}" for name, total in sums.items()}


def runs_of(table: pd.DataFrame) -> list[RunRecord]:
    """The records of its rows. There are none once its numbers are no longer those of the runs."""
    note = table.attrs.get("record")
    if not isinstance(note, _RunsNote):  # stored, or a user's own
        with suppress(TypeError, ValueError, LookupError):
            stored = json.loads(note or "")
            if _checksum(table, stored["sum"]) == stored["sum"]:
                return [RunRecord.from_dict(each) for each in stored["runs"]]
        return []
    if note.is_of(table):
        return list(note.runs)
    notes = note.circle()
    for digits in None, *_DIGITS:
        if len(table) <= note.rows and note.owns(table, digits).all():
            return list(note.runs)
        owned = [each.owns(table, digits) for each in notes]
        if np.any(owned, axis=0).all():
            owners = (each for each, rows in zip(notes, owned, strict=True) if rows.any())
            return list(dict.fromkeys(run for each in owners for run in each.runs))
    return []


def joined_tables(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """All rows, with all records: also that of a run which has found nothing."""
    runs = [run for table in tables for run in runs_of(table)]
    return attach(pd.concat(tables, ignore_index=True), runs)


def save_csv(table: pd.DataFrame, path: PathLike) -> None:
    """Write `table` so that a spreadsheet shows its text as text, in any script.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. The frame of its
    angles becomes a column, if only `table.attrs` names it.

    A table of ours gets its record beside it, under its own name with ".json" added. That holds for
    some of its rows too, and for several tables that were joined, but not if numbers were changed.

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
    save_with_record(path, lambda: write_csv(table, path), runs_of(table), table.columns)


def save_with_record(
    path: PathLike, write: Callable[[], object], runs: Sequence[RunRecord], columns: Iterable[Any]
) -> None:
    """`write` a table, and then its record. The record of a table that is replaced goes first."""
    beside, names = record_path(path), list(columns)
    if runs:
        check_record_place(path)
    earlier = beside.read_bytes() if _is_record(beside) else None
    if earlier is not None:
        beside.unlink()
    try:
        write()
    except BaseException:
        if earlier is not None:
            beside.write_bytes(earlier)
        raise
    if runs:
        listed = [run.to_dict() | {"units": units_of(names, run)} for run in runs]
        text = json.dumps({KEY: FORMAT_VERSION, "runs": listed}, indent=1)
        write_text(
            beside, _NUMBERS.sub(lambda found: f"[{' '.join(found[1].split())}]", text) + "\n"
        )


def record_path(table: PathLike) -> Path:
    return Path(table).with_name(f"{Path(table).name}.json")


def check_record_place(table: PathLike) -> None:
    """Only a record is ever replaced by a record."""
    if (beside := record_path(table)).exists() and not _is_record(beside):
        raise FileExistsError(
            f"the record of {Path(table).name} would replace {beside}, which is something else; "
            "move that away, or choose another name"
        )


def _is_record(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return f'"{KEY}"'.encode() in file.read(100)
    return False
