"""A napari layer in, a new layer out, lying exactly on it. Only `show` needs a viewer.

Every function of an Image layer also takes the keywords of `Reading`: `axes`, `spacing`, `mask`,
`level` and `channels`.
"""

import lazy_loader

from . import reading

# The names are in __init__.pyi. Each loads on first use, so a widget waits only for its own.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
