import numba
import pytest

from napari_coherence.core import cache, jit


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    """A new cache for this process and its children. Its two fallbacks are new too."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "named"))
    numba.config.reload_config()
    monkeypatch.setattr(cache, "_CORE", tmp_path / "core")
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_: tmp_path / "home")
    monkeypatch.setattr(jit, "used", set())
    cache.writable_folder.cache_clear()
    yield tmp_path / "named" / "napari-coherence"
    monkeypatch.undo()
    numba.config.reload_config()
    cache.writable_folder.cache_clear()
