import numpy as np
import pytest

from napari_coherence import diffuse, samples


@pytest.mark.parametrize(
    ("make", "preset"),
    [(samples.fibers, "fibers"), (samples.membranes, "sheets"), (samples.ridges, "fibers")],
)
def test_the_filter_brings_each_sample_much_closer_to_the_truth(make, preset):
    sample = make()
    np.testing.assert_array_equal(sample.image, make().image)
    filtered = diffuse(sample.image, preset, spacing=sample.spacing)
    assert np.std(filtered - sample.clean) < 0.5 * np.std(sample.image - sample.clean)
