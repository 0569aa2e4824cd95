"""Many crops of one scan. For each, Dask takes time in proportion to all of an array's chunks."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

from .._typing import Box
from ..core import trailing
from .scan import Scan

_MANY_CHUNKS = 500


class Cropper:
    """Narrows a graph one axis at a time, and keeps it for boxes in the same slab or row."""

    def __init__(self, scan: Scan) -> None:
        self._arrays, self.blank = scan.arrays, scan.map(lambda _: None)
        self._kept: dict[str, list[tuple[slice, Any]]] = defaultdict(list)

    def parts(self, box: Box) -> dict[str, Any]:
        """Each array's part in the box. Nothing is read before NumPy asks."""
        return {name: self._part(name, box) for name in self._arrays}

    def crop(self, box: Box) -> Scan:
        return replace(self.blank, **self.parts(box))

    def _part(self, name: str, box: Box) -> Any:
        array, kept = self._arrays[name], self._kept[name]
        if not hasattr(array, "__array_ufunc__"):
            return _StoredPart(array, trailing(box))
        for axis, side in enumerate(box[:-1]):
            if getattr(array, "npartitions", 0) < _MANY_CHUNKS:
                break
            if axis >= len(kept) or kept[axis][0] != side:
                import dask

                index = trailing((side, *[slice(None)] * (len(box) - axis - 1)))
                kept[axis:] = [(side, dask.optimize(array[index])[0])]
            array = kept[axis][1]
            box = (*box[:axis], slice(0, side.stop - side.start), *box[axis + 1 :])
        return array[trailing(box)]


class _StoredPart:
    """Part of a store, which a worker can read for itself."""

    def __init__(self, array: Any, at: tuple[Any, ...]) -> None:
        self._array, self._at = array, at

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return self._array[self._at]
