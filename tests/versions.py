from importlib.metadata import version

import pytest

IS_OLD = version("napari").startswith(("0.7.", "0.8."))


def old_napari(fault):
    """For `make test-lowest`: a fault of napari's own."""
    return pytest.mark.xfail(IS_OLD, reason=f"napari before 0.9 {fault}")
