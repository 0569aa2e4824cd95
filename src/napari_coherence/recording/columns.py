"""The tables' columns for a reader: their units, their order and their digits."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..volume.units import SYMBOLS
from .record import RunRecord

MEANINGS = {
    "share_of_image": "The share of all voxels that are material.",
    "segments": "The lines between junctions and ends.",
    "junctions": "Where three or more segments meet.",
    "pieces": "Networks that are not connected to each other.",
    "length_density": "The total length over the size of the image.",
    "mean_length": "For single fibres, it allows for those that the border cuts.",
    "weighted_mean_length": "Each fibre counts by its length.",
    "mean_diameter": "The width at half the contrast, weighted by length.",
    "aspect_ratio": "The mean length over the mean diameter.",
    "volume_fraction": "The share of the measured voxels that are material.",
    "thickness": "Of the largest ball that fits in the material (Tb.Th).",
    "separation": "The same for the pores (Tb.Sp).",
    "surface_density": "The material's surface per volume (BS/TV).",
    "connectivity_density": "Connections per volume (Conn.D).",
    "helix_angle": "From the hoop direction towards the axis.",
    "transverse_angle": "Out of the wall.",
    "surface_angle": "0° is along the surface, and 90° across it.",
    "alignment": "1 for parallel and 0 for random directions.",
    "azimuth": "From +x towards +y: clockwise on screen. Fiji has the other sign.",
    "elevation": "From the y–x plane towards +z.",
    "tensor_xx": "The share of the orientation along x.",
    "degree_of_anisotropy": "Of the material's surface, from 0 to 1.",
    "length": "Of the centre line.",
    "diameter": "The width at half the contrast.",
    "tortuosity": "The length over the distance between the ends.",
    "time": "Since the first time point.",
    "t": "The number of the time point, from 0.",
    "warning": "0 where all is well. Select a row to read its warning.",
}

_ANGLE = re.compile(r"azimuth|elevation|spread|.*_angle")
_LENGTH = re.compile(
    r"(.*_)?(length|diameter)(_error)?|thickness(_sd)?|separation|radius|distance"
    r"|shell_(from|to)|(center_|blur_|vector_)?[zyx]|blur"
)
_SHARE = re.compile(r"(local_)?alignment|(tensor|fabric|direction|eigenvalue)_.*")
_COUNT = re.compile(r"fibers|segments|junctions|pieces|loops")
_POWERS = {1: "⁻¹", 2: "⁻²", 3: "⁻³"}
_HEADLINE = (
    *("time", "share", "share_of_image", "length", "diameter", "tortuosity"),
    *("thickness", "separation", "surface_density", "connectivity_density"),
    *("helix_angle", "transverse_angle", "surface_angle", "distance", "radius", "local_alignment"),
    *("azimuth", "elevation", "alignment", "volume_fraction", "spread", "long_axis_angle"),
)


def length_symbol(run: RunRecord) -> str:
    """Without a unit, lengths are in voxels, or in whatever unit the given spacing has."""
    if unit := run.input.get("unit"):
        return SYMBOLS[unit]
    if run.finest_side != 1:
        return "units"
    return "pixels" if len(run.input["spacing"]) == 2 else "voxels"


def unit_of(column: str, run: RunRecord) -> str:
    """Nothing for a pure number."""
    ndim, length = len(run.input["spacing"]), length_symbol(run)
    densities = {"surface_density": 1, "length_density": ndim - 1, "connectivity_density": ndim}
    if _ANGLE.fullmatch(column):
        return "°"
    if _LENGTH.fullmatch(column) or (run.task == "thickness" and column in ("from", "to")):
        return length
    if column in densities:
        return f"{length if run.input.get('unit') else length[:-1]}{_POWERS[densities[column]]}"
    if column in ("sigma", "rho", "map_rho"):
        return "pixels" if ndim == 2 else "voxels"
    return {"time": "s", "white_noise": "grey values", "threshold": "grey values"}.get(column, "")


def units_of(columns: Iterable[object], run: RunRecord) -> dict[str, str]:
    """Of those that have one."""
    return {name: unit for name in map(str, columns) if (unit := unit_of(name, run))}


def headline_first(names: list[str], only: bool = False) -> list[str]:
    """The columns that matter most, and then perhaps all others."""
    first = [name for name in _HEADLINE if name in names]
    return first if only else [*first, *(name for name in names if name not in first)]


def number_text(column: str, cell: Any) -> str:
    """Angles have one decimal, shares three, and other numbers three digits or more."""
    if pd.isna(cell):
        return "–"
    if not isinstance(cell, float | np.floating):
        return str(cell)
    if _ANGLE.fullmatch(column):
        return f"{cell:z.1f}"
    if _SHARE.fullmatch(column):
        return f"{cell:z.3f}"
    if (size := abs(float(cell))) < 1e9 and (size >= 99.95 or _COUNT.fullmatch(column)):
        return f"{cell:.0f}"
    return f"{cell:z#.3g}"


def with_unit(column: str, cell: Any, run: RunRecord) -> str:
    text, unit = number_text(column, cell), unit_of(column, run)
    return text if text == "–" else f"{text}{'' if unit == '°' else ' '}{unit}".rstrip()
