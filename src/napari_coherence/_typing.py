"""The types of images and results. Naming them loads neither Dask nor Zarr."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray


class ChunkedArray(Protocol):
    """An array that is read in parts, as those of Dask, Zarr and HDF5 are."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    @property
    def chunks(self) -> tuple[Any, ...]: ...
    def __getitem__(self, key: Any, /) -> Any: ...


if TYPE_CHECKING:
    from dask.array import Array as DaskArray
else:
    DaskArray = ChunkedArray

Array: TypeAlias = NDArray[Any]
AnyArray: TypeAlias = Array | DaskArray
ImageLike: TypeAlias = ArrayLike | ChunkedArray
Box: TypeAlias = tuple[slice, ...]
Scale: TypeAlias = float | Sequence[float]  # one length, or one per axis
AutoScale: TypeAlias = Scale | Literal["auto"]
Blur: TypeAlias = Scale | Literal["auto"] | None
#: A kind such as "bright", the lowest grey value, a range of them, or a mask.
Material: TypeAlias = str | float | tuple[float, float] | ImageLike
Points: TypeAlias = Sequence[float] | Sequence[Sequence[float]] | Array
PathLike: TypeAlias = str | os.PathLike[str]
