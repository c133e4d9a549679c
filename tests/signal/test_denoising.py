import numpy as np
import pytest

import hankel_tl as htl
from tests.helpers import assert_close, dense_of, noise, real_and_complex, refused


@real_and_complex
@pytest.mark.parametrize(
    ("shape", "window"), [((30,), (16,)), ((400,), (150,)), ((25, 30), (13, 12))]
)
def test_one_step_is_singular_spectrum_analysis(backend, shape, window, complex_):
    signal = noise(shape, complex_)
    modes = (*window, *(n - size + 1 for n, size in zip(shape, window)))
    places = dense_of(np.arange(signal.size).reshape(shape), modes, 2 * tuple(range(len(shape))))
    places = places.reshape(np.prod(window), -1)
    u, s, vh = np.linalg.svd(signal.ravel()[places], full_matrices=False)
    truncated = u[:, :4] * s[:4] @ vh[:4]
    expected = np.array([truncated[places == k].mean() for k in range(signal.size)]).reshape(shape)
    assert_close(htl.denoise(signal, 4, window=window), expected, 1e-8)


def test_cadzows_iteration_reaches_the_rank():
    clean = np.cos(0.2 * np.arange(300))
    result = htl.denoise(clean + 0.5 * noise(300), 2, n_iter_max=200, tol=1e-10)
    values = np.linalg.svd(dense_of(result, (151, 150)), compute_uv=False)
    assert values[2] < 1e-7 * values[1] and np.std(result - clean) < 0.1


def test_a_seismic_slice_whose_matrix_is_over_the_limit():
    i, j = np.indices((200, 200))
    clean = np.cos(0.2 * i + 0.5 * j) + np.sin(0.7 * i - 0.1 * j)
    assert np.std(htl.denoise(clean + noise(clean.shape), 4) - clean) < 0.05


def test_refusals():
    with refused(ValueError, "gaps"):
        htl.denoise([1, np.nan, 3], 1)
    with refused(ValueError, "at most 2"):
        htl.denoise([1, 2, 3], 3)
    with refused(ValueError, "fit inside"):
        htl.denoise([1, 2, 3], 1, window=4)
