import numpy as np
import pytest
import zarr

from tests.images import streaks


@pytest.fixture
def scan(tmp_path):
    """A uint16 Zarr that a budget of a few MiB cuts into a dozen blocks, and its values."""
    values = (streaks((16, 150, 200)) * 3000 + 30000).astype(np.uint16)
    zarr.create_array(tmp_path / "in.zarr", data=values, chunks=(16, 64, 64))
    return tmp_path / "in.zarr", values
