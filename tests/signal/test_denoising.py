import numpy as np
import pandas as pd
import pytest
import tensorly as tl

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
        htl.denoise([1, np.nan, 3], 1)  # too few samples to fill from
    with refused(ValueError, "at most 2"):
        htl.denoise([1, 2, 3], 3)
    with refused(ValueError, "fit inside"):
        htl.denoise([1, 2, 3], 1, window=4)


def table(length=400):
    k = 0.3 * np.arange(length)
    return np.c_[np.cos(k), np.sin(k), -3 * np.cos(k), np.cos(k + 1)]


def unrelated(length, count, complex_=False):
    angles = np.outer(range(length), np.random.default_rng(1).uniform(0.1, 3, count))
    return np.cos(angles) + 0.3 * noise((length, count), complex_)


def test_the_columns_of_a_table_are_channels(backend):
    assert_close(htl.denoise(table(), 2, axis=0), table())
    assert_close(htl.denoise(table().T, 2, axis=-1), table().T)
    assert_close(result := htl.denoise(pd.DataFrame(table()), 2), table())
    assert tl.is_tensor(result)


@pytest.mark.parametrize(
    ("data", "axis"),
    [(table(), 0), (table().T, 1), (unrelated(60, 550), 0), (unrelated(80, 40).T, 1)],
)
def test_a_table_that_is_read_as_a_picture_warns(data, axis):
    with pytest.warns(htl.AccuracyWarning, match=f"axis={axis}"):
        result = htl.denoise(data, 2)
    assert_close(result, htl.denoise(data, 2, axis=(0, 1)))


@real_and_complex
@pytest.mark.parametrize(("length", "rank", "window"), [(30, 2, None), (200, 3, None), (99, 2, 70)])
def test_independent_series_are_as_in_a_loop(length, rank, window, complex_):
    data = unrelated(length, 12, complex_) * np.logspace(-100, 100, 12)
    k = np.arange(length)
    # Repeated singular values, too low a rank, nothing at all, and a gap.
    data[:, :4] = np.c_[
        2 * np.cos(0.2 * np.pi * k) + np.cos(0.4 * np.pi * k),
        np.ones(length),
        0 * k,
        np.where(k == 9, np.nan, np.cos(k)),
    ]
    result = htl.denoise(data, rank, window=window, independent=True, n_iter_max=2)
    for own, series in zip(result.T, data.T):
        assert_close(own, htl.denoise(series, rank, window=window, n_iter_max=2), 1e-7)


def test_gaps_are_filled():
    clean = np.cos(0.2 * np.arange(500))
    gappy = np.where(noise(500, seed=1) > 1, np.nan, clean + 0.1 * noise(500))
    assert abs(htl.denoise(gappy, 2) - clean).max() < 0.05
