"""Measurements as files and figures. Needs neither pyplot nor Qt."""

import lazy_loader

# The names are in __init__.pyi. Each loads on first use, so a table waits for no Matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
