import warnings

import pytest

from napari_coherence.io import AmbiguousFileWarning


@pytest.fixture(autouse=True)
def no_unexpected_doubts():
    with warnings.catch_warnings(action="error", category=AmbiguousFileWarning):
        yield
