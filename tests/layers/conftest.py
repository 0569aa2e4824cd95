import pytest


@pytest.fixture
def plugin(npe2pm):
    """A plugin manager that knows this plugin alone."""
    with npe2pm.tmp_plugin(package="napari-coherence"):
        yield "napari-coherence"
