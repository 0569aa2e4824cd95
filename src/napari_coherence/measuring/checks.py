"""The check on ourselves: the `warning` of each row, and its words."""

from collections.abc import Sequence
from multiprocessing.reduction import ForkingPickler
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..estimate.doubts import Doubt, warn_of, words_for
from ..estimate.material import MaterialRule
from .columns import matrices

_DIFFERENT = {"broad": 0.2, "whole": 0.3}  # in an entry. All of it weighs thin fibres more
_ENOUGH = 20  # the weight of the voxels that a tensor is compared by
_ALIGNED = 0.1


class Words(dict[int, str]):
    """What each number in a table's `warning` means.

    All are equal to each other, or joining two tables would drop their `attrs` with the frame.
    """

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Words) or dict(self) == other

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def __deepcopy__(self, memo: Any) -> "Words":
        return Words(self)


ForkingPickler.register(Words, lambda words: (Words, (dict(words),)))  # as for `TableNote`


def words_in(table: pd.DataFrame) -> Words:
    numbers = sorted(set(table["warning"].tolist()) - {0})
    return Words({number: words_for(number, "this row") for number in numbers})


def doubts_in(
    sums: pd.DataFrame, rules: Sequence[MaterialRule], is_guess: bool, has_scales: bool
) -> Array:
    """From the sums of each region, where other choices than the `rules` give other directions.

    `is_guess` says that the user has named no material.
    """
    weights, tensors = {}, {}
    for name in "tensor", "broad", "whole":
        found = matrices(sums, name)
        weights[name] = np.trace(found, axis1=1, axis2=2)
        tensors[name] = found / np.maximum(weights[name], 1e-300)[:, None, None]

    def differ(a: str, b: str) -> Array:
        is_known = np.minimum(weights[a], weights[b]) > _ENOUGH
        return is_known & (np.abs(tensors[a] - tensors[b]).max(axis=(1, 2)) > _DIFFERENT[b])

    m = tensors["tensor"].shape[-1]
    alignment = (m * np.linalg.eigvalsh(tensors["tensor"])[:, -1] - 1) / (m - 1)
    is_grain = np.array([rule.is_grain for rule in rules], bool) & (alignment > _ALIGNED)
    # The other two tensors are of the image itself, which a step would decide.
    is_plain = ~np.array([rule.structure.step or rule.structure.inside for rule in rules], bool)
    is_plain &= np.array([not rule.thick_radii for rule in rules], bool)  # it has several scales
    doubts = int(Doubt.SCALE) * (is_plain & differ("tensor", "broad") & (not has_scales))
    if is_guess:
        doubts += int(Doubt.GRAIN) * is_grain + int(Doubt.TEXTURE) * (
            is_plain & differ("broad", "whole")
        )
    return np.asarray(doubts, np.int64)


def warn_of_rows(table: pd.DataFrame) -> None:
    """Once for each doubt, naming the labels that have it in all of their rows."""
    places, names = pd.factorize(table["label"], sort=True)
    shared = np.full(len(names), -1)
    np.bitwise_and.at(shared, places, table["warning"].to_numpy(np.int64))
    for doubt in Doubt:
        if labels := names[shared & int(doubt) > 0].tolist():
            warn_of(doubt, _subject(labels))


def warnings_in(table: pd.DataFrame) -> list[str]:
    """A sentence for each doubt of any row."""
    found = []
    for doubt in Doubt:
        count = np.count_nonzero(table["warning"].to_numpy(np.int64) & int(doubt))
        if count and len(table) == 1:
            found.append(words_for(doubt, _subject(table["label"].tolist())))
        elif count:
            words = words_for(doubt, "the row")
            found.append(f"{count} of {len(table)} rows have warning {int(doubt)}: {words}")
    return found


def _subject(labels: list[int]) -> str:
    if len(labels) == 1:
        return f"label {labels[0]}" if labels[0] else "the image"
    named = labels if len(labels) < 6 else [*labels[:5], "…"]
    return "each of labels " + ", ".join(map(str, named))
