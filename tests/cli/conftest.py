from typing import NamedTuple

import numpy as np
import pytest

from napari_coherence.cli import main
from napari_coherence.io import Volume, write

SPACING = (2, 1, 1)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder. Its first argument is split at spaces."""
    monkeypatch.chdir(tmp_path)

    def run(words, *more, status=0):
        capsys.readouterr()
        outcome = Outcome(main([*words.split(), *map(str, more)]), *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run


@pytest.fixture
def fibers(tmp_path):
    """Noisy fibres along (0, 1, 1) with whole values from 0 to 100, also saved as in.tif."""
    z, y, x = np.indices((12, 28, 30))
    pattern = np.sin((y - x) / 2) + np.sin(SPACING[0] * z / 2)
    noisy = pattern + np.random.default_rng(0).normal(0, 0.3, pattern.shape)
    data = np.rint(100 * (noisy - noisy.min()) / np.ptp(noisy)).astype("float32")
    write(Volume(data, spacing=SPACING, unit="µm", origin=(5, 6, 7)), tmp_path / "in.tif")
    return data
