"""From the text of a flag to its value, or to a `ValueError` that says what is expected."""

import math
import re
from contextlib import suppress
from pathlib import Path

from ..estimate.material import MATERIALS
from ..io import dtypes
from ..io.job import as_bytes
from ..io.urls import Url, locate
from ..measuring.families import MOST_FAMILIES
from ..orienting.files import VECTORS
from ..orienting.orientation import MAPS
from ..volume import units

ORIENTATION_MAPS = (*VECTORS, *MAPS)
_LEAST_MEMORY = 2**20
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?,?", re.IGNORECASE)


def path(text: str) -> Path:
    if isinstance(found := locate(text), Url):
        raise ValueError(f"expected a file on this computer; got {text!r}")
    return found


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


def material(text: str) -> str | Path:
    if text in MATERIALS:
        return text
    if not path(text).exists():
        raise ValueError(f"expected {', '.join(MATERIALS)} or a mask's file; got {text!r}")
    return path(text)


def families(text: str) -> int | str:
    if text != "auto" and not (text.isdecimal() and 1 <= int(text) <= MOST_FAMILIES):
        raise ValueError(f"expected auto, or a number from 1 to {MOST_FAMILIES}; got {text!r}")
    return text if text == "auto" else int(text)


def maps(text: str) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(name.strip() for name in text.split(",")))
    if not set(names) <= set(ORIENTATION_MAPS):
        raise ValueError(f"expected some of {', '.join(ORIENTATION_MAPS)}; got {text!r}")
    return names
