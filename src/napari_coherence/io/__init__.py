"""A file to a `Volume` and back."""

from ..volume import Volume
from .ambiguity import AmbiguousFileWarning, SeveralSeriesError
from .reading import read
from .writing import check_target, write

__all__ = ["AmbiguousFileWarning", "SeveralSeriesError", "Volume", "check_target", "read", "write"]
