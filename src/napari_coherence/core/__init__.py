"""The mathematics: one NumPy block in, one out."""

import lazy_loader

# Its common names are in __init__.pyi. They load on first use, so reading a file needs no Numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
