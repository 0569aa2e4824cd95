"""A file to a `Volume` and back."""

from .ambiguity import AmbiguousFileWarning, SeveralSeriesError
from .reading import read
from .volume import Volume
from .writing import check_target, write

__all__ = ["AmbiguousFileWarning", "SeveralSeriesError", "Volume", "check_target", "read", "write"]
