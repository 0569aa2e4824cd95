"""A lazy result of which a slice computes only its own surroundings."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import dask.array as da
from dask.array.utils import meta_from_array

from .._typing import Box
from .tiling import size_of, within


class Sliceable(da.Array):
    """Dask's own slicing would reach one block farther with each round, and a halo is far less."""

    _part: Callable[[Box], tuple[da.Array, Box]]
    _unchanged: str

    @classmethod
    def of(cls, whole: da.Array, part: Callable[[Box], tuple[da.Array, Box]]) -> "Sliceable":
        """`part` gives an array that is right in a box, and where that array lies in `whole`."""
        array = cls(whole.dask, whole.name, whole.chunks, meta=meta_from_array(whole))
        array._part, array._unchanged = part, whole.name
        return array

    def __getitem__(self, index: Any) -> Any:
        ordinary = super().__getitem__(index)
        entries = index if isinstance(index, tuple) else (index,)
        is_basic = all(each is Ellipsis or isinstance(each, Integral | slice) for each in entries)
        if not (is_basic and ordinary.size and getattr(self, "_unchanged", None) == self.name):
            return ordinary
        entries = da.slicing.normalize_index(entries, self.shape)
        picks = [range(n)[entry] for n, entry in zip(self.shape, entries, strict=True)]
        spans = [pick if isinstance(pick, range) else range(pick, pick + 1) for pick in picks]
        box = tuple(slice(min(s[0], s[-1]), max(s[0], s[-1]) + 1) for s in spans)
        if 2 * size_of(box) > self.size:
            return ordinary
        part, outer = self._part(box)
        if part.shape == self.shape:
            return ordinary
        steps = tuple(slice(None, None, p.step) if isinstance(p, range) else 0 for p in picks)
        return part[within(box, outer)][steps]
