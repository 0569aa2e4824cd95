"""Coherence-enhancing diffusion and orientation analysis for 2-D and 3-D images.

Importing this package loads neither napari nor Qt; `napari_coherence.layers` works on layers.
"""

import lazy_loader

from . import _forking

__version__ = "0.1.0"

# The names are in __init__.pyi. Each loads on first use, so an array waits for no file library.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
