"""From the text of a flag to its value, or to a `ValueError` that says what is expected."""

import glob
import math
import os
import re
from contextlib import suppress
from pathlib import Path

from ..estimate.material import MATERIALS, GreyRange
from ..estimate.specimen import SPECIMEN
from ..io import dtypes
from ..io.job import as_bytes
from ..io.urls import Location, Url, locate
from ..measuring.families import MOST_FAMILIES
from ..orienting.files import VECTORS
from ..orienting.orientation import MAPS
from ..volume import units

ORIENTATION_MAPS = (*VECTORS, *MAPS)
_LEAST_MEMORY = 2**20
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?,?", re.IGNORECASE)
GREY = re.compile(rf"{NUMBER.pattern}|[-+]?inf(inity)?,?", re.IGNORECASE)


def path(text: str) -> Path:
    if isinstance(found := locate(text), Url):
        raise ValueError(f"expected a file on this computer; got {text!r}")
    return found


def expanded(given: Location) -> list[Location]:
    """The files of a pattern such as ``*.tif``, which the shells of Windows pass on as it is."""
    if isinstance(given, Url) or os.path.lexists(given):
        return [given]
    pattern = str(given).replace("[", "[[]")  # on Windows, brackets are parts of names
    return [Path(name) for name in sorted(glob.glob(pattern))] or [given]  # noqa: PTH207


def shape(text: str) -> tuple[int, ...]:
    words = re.split("[,x× ]+", text.strip("()[] "))
    if not 2 <= len(words) <= 5 or not all(word.isdecimal() and int(word) for word in words):
        raise ValueError(f"expected numbers of voxels such as 100,512,512; got {text!r}")
    return tuple(map(int, words))


def sides(text: str) -> tuple[float, ...]:
    words = text.strip("()[] ").replace(",", " ").split()
    found = tuple(float(word) if NUMBER.fullmatch(word) else math.nan for word in words)
    if not 1 <= len(found) <= 3 or not all(0 < side < math.inf for side in found):
        raise ValueError(f"expected positive numbers such as 0.4,0.1,0.1; got {text!r}")
    return found


def points(text: str) -> list[list[float]]:
    found = _numbers(text)
    if len(found) not in (2, 3, 6):
        raise ValueError(f"expected two points such as 0,50,50,99,50,50, or one Y,X; got {text!r}")
    return [found[:3], found[3:]] if found[3:] else [found]


def plane(text: str) -> str | list[float]:
    if text in ("auto", "yx", "zx", "zy"):
        return text
    if len(normal := _numbers(text)) != 3 or not any(normal):
        raise ValueError(f"expected auto, yx, zx, zy or a normal such as 1,0.5,0; got {text!r}")
    return normal


def _numbers(text: str) -> list[float]:
    """None at all, unless all its words are numbers."""
    words = re.sub(r"[][(),;:]", " ", text).split()
    return list(map(float, words)) if all(NUMBER.fullmatch(word) for word in words) else []


def unit(text: str) -> str:
    if name := units.length_unit(text):
        return name
    raise ValueError(f"expected one of {', '.join(units.SYMBOLS.values())}; got {text!r}")


def size(text: str) -> int:
    with suppress(ValueError):
        if (count := as_bytes(text)) >= _LEAST_MEMORY:
            return count
    raise ValueError(f"expected a size of at least 1MiB, such as 2GiB or 500MB; got {text!r}")


def dtype(text: str) -> str:
    if text == "same" or text in dtypes.USUAL:
        return text
    raise ValueError(f"expected one of {', '.join(dtypes.USUAL)} or same; got {text!r}")


def material(text: str) -> str | Path | tuple[float, float]:
    if text in MATERIALS:
        return text
    if path(text).exists():
        return path(text)
    words = text.strip("()[] ").replace(",", " ").split()
    if not 1 <= len(words) <= 2 or not all(GREY.fullmatch(word) for word in words):
        raise ValueError(
            f"expected {', '.join(MATERIALS)}, a grey value, LOW,HIGH or a mask's file; "
            f"got {text!r}"
        )
    grey = GreyRange(float(words[0]), float(words[1]) if words[1:] else math.inf)
    return grey.low, grey.high


def mask(text: str) -> Location | str:
    return SPECIMEN if text == SPECIMEN and not Path(text).exists() else locate(text)


def families(text: str) -> int | str:
    if text != "auto" and not (text.isdecimal() and 1 <= int(text) <= MOST_FAMILIES):
        raise ValueError(f"expected auto, or a number from 1 to {MOST_FAMILIES}; got {text!r}")
    return text if text == "auto" else int(text)


def maps(text: str) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(name.strip() for name in text.split(",")))
    if not set(names) <= set(ORIENTATION_MAPS):
        raise ValueError(f"expected some of {', '.join(ORIENTATION_MAPS)}; got {text!r}")
    return names
