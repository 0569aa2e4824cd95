import pytest


@pytest.fixture
def plugin(npe2pm):
    """napari's test fixtures switch off the discovery of plugins."""
    with npe2pm.tmp_plugin(package="napari-coherence"):
        yield "napari-coherence"
