import pytest


@pytest.fixture(autouse=True)
def results_folder(tmp_path, monkeypatch):
    """Where results go by default, in place of the user's data folder."""
    folder = tmp_path / "results"
    monkeypatch.setattr("napari_coherence.layers.store.default_folder", lambda: folder)
    return folder


@pytest.fixture
def plugin(npe2pm):
    """napari's test fixtures switch off the discovery of plugins."""
    with npe2pm.tmp_plugin(package="napari-coherence"):
        yield "napari-coherence"
