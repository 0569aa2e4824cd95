import numpy as np
import pytest

import napari_coherence as nc
from benchmarks.budgets import series_of
from napari_coherence.core.progress import Progress
from napari_coherence.diffusion.draft import draft
from napari_coherence.diffusion.presets import PRESETS
from tests.layers.phantoms import bundle, noisy

RECIPES = PRESETS | {"snr": nc.Recipe(snr=4), "given noise": nc.Recipe(tuning="error", noise=0.3)}


@pytest.mark.parametrize("name", RECIPES)
@pytest.mark.parametrize("shape", [(20, 60, 70), (60, 70)])
def test_a_draft_needs_no_plan_and_removes_noise(name, shape):
    clean = bundle(shape, (1, 2, 3)[: len(shape)])
    image, box = noisy(clean), np.s_[9:10, 5:50, 0:70][-len(shape) :]
    middle, values = draft(series_of(image).first, RECIPES[name], box, Progress())
    assert np.std(values[0] - clean[middle]) < 0.7 * np.std(image - clean)
