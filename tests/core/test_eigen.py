import numpy as np
import pytest

from napari_coherence.core.eigen import eigensystem
from napari_coherence.core.grid import Grid
from tests import reference

SPECTRA = [(3, 2, 1), (1, 1, 0), (1, 0, 0), (1, 1, 1), (0, 0, 0), (1, 1e-4, 0), (1, 0.9999, 1e-3)]
SPECTRA += [(1.00001, 1, 0.99999), (2, 1), (1, 1), (1, 0), (0, 0)]


@pytest.mark.parametrize("size", [1, 1e-24, 1e12])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_eigenpairs_are_right_to_float32_even_where_eigenvalues_meet(spectrum, size):
    m, count = len(spectrum), 2000
    frames = np.linalg.qr(np.random.default_rng(0).normal(size=(count, m, m)))[0]
    frames[:m] = [np.roll(np.eye(m), k, axis=0) for k in range(m)]
    matrices = frames * spectrum @ np.swapaxes(frames, 1, 2)
    grid = Grid((*(1,) * (m - 1), count))
    tensor, out = grid.fields(m * (m + 1) // 2), grid.fields(3 * m)
    tensor[:] = size * reference.pack(matrices)

    triples = [grid.triple(tuple(out[k * m : (k + 1) * m]), out[0]) for k in range(3)]
    eigensystem(0, count, grid.six(list(tensor)), m == 3, *triples)
    values, first, last = np.array(out).reshape(3, m, count)

    tolerance = 2e-6 * max(spectrum)
    assert np.abs(values.T / size - spectrum).max() <= tolerance
    for vector, value in (first.T, spectrum[0]), (last.T, spectrum[-1]):
        assert np.abs(np.vecdot(matrices, vector[..., None, :]) - value * vector).max() <= tolerance
        np.testing.assert_allclose(np.linalg.norm(vector, axis=1), 1, atol=1e-6)
    assert np.abs((first * last).sum(axis=0)).max() < 1e-6
