from importlib.metadata import version

import pytest

IS_OLD = version("napari").startswith(("0.7.", "0.8."))
HAS_RGB_VOLUMES = not version("vispy").startswith("0.16.")
IS_OLDEST_NUMBA = version("numba") == "0.61.0"


def old_napari(fault):
    """For `make test-lowest`: a fault of napari's own."""
    return pytest.mark.xfail(IS_OLD, reason=f"napari before 0.9 {fault}")
