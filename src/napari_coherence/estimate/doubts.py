"""Reasons to doubt a result, each with its remedy. A table's `warning` is their sum."""

from enum import IntFlag

from .._warnings import warn
from ..execution import Scan
from .material import MaterialRule


class Doubt(IntFlag):
    NOISE = 1
    AIR = 2


class DoubtWarning(UserWarning):
    """Its `doubt` lets a widget offer the remedy."""

    doubt = Doubt(0)


_WORDS = {
    Doubt.NOISE: "{} cannot be told from noise, so it has no material and no alignment",
    Doubt.AIR: "there is a strong edge in {}, such as a specimen's outline in air. The air counts "
    "towards the volume; give mask='specimen', or give a mask of your own",
}


def words_for(doubts: int, subject: str) -> str:
    return ". ".join(_WORDS[doubt].format(subject) for doubt in Doubt(doubts))


def warn_of(doubts: int, subject: str) -> None:
    """One warning for each."""
    for doubt in Doubt(doubts):
        warning = DoubtWarning(words_for(doubt, subject))
        warning.doubt = doubt
        warn(warning)


def doubts_of(rule: MaterialRule, scan: Scan) -> Doubt:
    return Doubt(Doubt.NOISE * rule.structure.is_noise + Doubt.AIR * bool(rule.structure.step))
