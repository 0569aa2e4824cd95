"""Reasons to doubt a result, each with its remedy. A table's `warning` is their sum."""

from enum import IntFlag

from .._warnings import warn
from ..execution import Scan
from .material import MaterialRule

_HALF = {1: 0.45, -1: 0.15}  # from these fractions on, the rest may be meant. Bright is more usual
_UNSURE = 0.3  # of the material
_COARSE = 2.8  # radii of the structure in the longest voxel side


class Doubt(IntFlag):
    """The numbers stand in users' tables, so they never change."""

    NOISE = 1
    GRAIN = 2
    AIR = 4
    POLARITY = 8
    THRESHOLD = 16
    SCALE = 32
    TEXTURE = 64
    RINGS = 128
    COARSE = 256
    OUTLINE = 512
    UNRESOLVED = 1024
    MATRIX = 2048
    SPECKS = 4096
    CROSSED = 8192
    EDGE = 16384
    WALL = 32768


class DoubtWarning(UserWarning):
    """Its `doubt` lets a widget offer the remedy."""

    doubt = Doubt(0)


_WORDS = {
    Doubt.NOISE: "{} cannot be told from noise, so no material or alignment was found in it",
    Doubt.GRAIN: "the texture of {} is as fine as noise, so its direction may be that of "
    "correlated noise; give material='all' if it is known to be structure",
    Doubt.AIR: "part of {} is empty or lies beyond a strong edge, as the air around a specimen "
    "does. That lowers the volume fraction; give mask='specimen', or give a mask of your own",
    Doubt.POLARITY: "either phase of {} could be the material, and the smaller one was taken; give "
    "material='bright' or material='dark'",
    Doubt.THRESHOLD: "the material of {} depends much on the threshold; look at its outline with "
    "segment, and give a range of grey values or a corrected mask as the material",
    Doubt.SCALE: "the directions in {} depend much on the scale; give sigma and rho to suit the "
    "structure that you mean",
    Doubt.TEXTURE: "the rest of {} has other directions than its material, as tows have than the "
    "gaps between them; give material='all' to measure everything",
    Doubt.RINGS: "{} has rings around its middle, as a CT detector leaves them, and they can pass "
    "for fibres; remove them when you reconstruct the scan",
    Doubt.COARSE: "the slices of {} are much thicker than its structure, which raises the volume "
    "fraction and tilts the directions; measure the slices one by one, as 2-D images",
    Doubt.OUTLINE: "{} stands out from its surroundings but has no structure inside, so its "
    "direction is that of its shape; give material='all' if that is meant",
    Doubt.UNRESOLVED: "{} shows no two phases, so all that varies was counted, and its volume "
    "fraction is not that of a phase; give material='bright', material='dark' or material='all'",
    Doubt.MATRIX: "the dark material of {} is all that lies between its bright structure, as a "
    "matrix is. For voids alone, give their range of grey values as the material",
    Doubt.SPECKS: "the material of {} has many loose specks or small cavities. They distort the "
    "connectivity density, the separation and the thickness; if they are noise, filter the image "
    "first, or give a mask without them as the material",
    Doubt.CROSSED: "{} has no one direction around the axis, as where plies cross, so its helix "
    "and transverse angles say little; give families or shells",
    Doubt.EDGE: "the directions in {} follow the surface only close to it. They may be those of "
    "the surface's own edge, and not of fibres; give side='outside' or side='inside'",
    Doubt.WALL: "the material of {} is a wall and not the fibres in it, so the angles are those of "
    "the wall's shape; give a mask that lies within the wall",
}


def words_for(doubts: int, subject: str) -> str:
    return ". ".join(_WORDS[doubt].format(subject) for doubt in Doubt(doubts))


def warn_of(doubts: int, subject: str) -> None:
    """One warning for each."""
    for doubt in Doubt(doubts):
        warning = DoubtWarning(words_for(doubt, subject))
        warning.doubt = doubt
        warn(warning)


def without_mere_air(doubts: Doubt, rule: MaterialRule) -> Doubt:
    """An empty part without a step is usual around sparse fibres, and changes nothing drawn."""
    return doubts if rule.structure.step else doubts & ~Doubt.AIR


def doubts_of(rule: MaterialRule, scan: Scan, kind: str, has_rings: bool) -> Doubt:
    """Those that a region's rule gives rise to, where a user has asked for a `kind` of material."""
    structure, is_found = rule.structure, scan.material is None
    if structure.is_noise:
        return Doubt.NOISE if is_found else Doubt(0)
    is_guess = is_found and kind == "auto" and structure.ends is None
    reasons = {
        Doubt.AIR: rule.is_in_air if rule.polarity else structure.step,
        Doubt.POLARITY: is_guess and rule.fraction > _HALF.get(rule.polarity, 1),
        Doubt.MATRIX: is_found and rule.is_rest and rule.polarity < 0,
        Doubt.THRESHOLD: is_found and rule.unsure > _UNSURE,
        Doubt.RINGS: has_rings,
        Doubt.COARSE: max(scan.spacing) > _COARSE * structure.radius,
        Doubt.OUTLINE: is_guess and structure.is_object,
        Doubt.UNRESOLVED: is_guess
        and not (rule.polarity or structure.is_object)
        and structure.is_blurred_phases,
    }
    return Doubt(sum(doubt for doubt, holds in reasons.items() if holds))
