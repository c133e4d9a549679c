import pickle

import numpy as np
import pytest
from scipy.signal import lfilter

import hankel_tl as htl
from tests.helpers import ROOT, assert_close, dense_of, host, noise, real_and_complex, refused


@real_and_complex
@pytest.mark.parametrize(
    ("shape", "window"),
    [((41,), (21,)), ((300,), (200,)), ((90, 3), (30,)), ((14, 12), (5, 6)), ((9, 8, 2), (4, 3))],
)
def test_against_the_dense_svd(backend, shape, window, complex_):
    data, levels = noise(shape, complex_), len(window)
    modes = (*window, *(n - w + 1 for n, w in zip(shape, window)), *shape[levels:])
    places = dense_of(
        np.arange(data.size).reshape(shape), modes, (*range(levels), *range(len(shape)))
    )
    places = places.reshape(np.prod(window), -1)
    u, values, vh = np.linalg.svd(data.ravel()[places], full_matrices=False)
    terms = [values[i] * np.outer(u[:, i], vh[i]) for i in range(4)]
    parts = np.array([[term[places == k].mean() for k in range(data.size)] for term in terms])
    matrices = parts[:, places.ravel()]
    matrices /= np.linalg.norm(matrices, axis=1, keepdims=True)
    products = matrices @ matrices.conj().T

    s = pickle.loads(pickle.dumps(htl.ssa(data, 4, window)))
    assert_close(s.singular_values, values[:4])
    assert_close(s.shares, values[:4] ** 2 / (values**2).sum())
    assert_close(s.w_correlation, abs(products) if complex_ else products, 1e-7)
    for indices in (2, [0, -1], range(3), []):
        chosen = parts[np.array(indices, int).reshape(-1)]
        assert_close(s.reconstruct(indices), chosen.sum(axis=0).reshape(shape), 1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_groups_are_the_trend_and_each_oscillation(seed):
    k, random = np.arange(500), np.random.default_rng(seed)
    angles = random.permutation([0.3, 0.9, 2]) * random.uniform(0.8, 1.2, 3)
    parts = [10 + 0.02 * k, *(a * np.cos(w * k) for a, w in zip((3, 1.5, 0.7), angles))]
    s = htl.ssa(sum(parts) + 0.1 * noise(500, seed=seed), 8, 200)
    assert len(s.groups()) == 4 and s.groups()[0] == s.trend
    for members, part in zip(s.groups(), parts):
        assert np.std(s.reconstruct(members) - part) < 0.2


def test_the_seasons_of_mauna_loa():
    record = np.genfromtxt(ROOT / "examples/data/co2_weekly.csv", delimiter=",", skip_header=1)[
        :, 1
    ]
    assert htl.ssa(record, 6, 520).groups() == [[0, 3], [1, 2], [4, 5]]


@real_and_complex
def test_a_forecast_continues_exponentials(backend, complex_):
    k = np.arange(130)[:, None]
    wave, slow = np.exp((0.4j - 0.005) * k) * [1, 2j], 1.003**k * [30, -20]
    truth = slow + (wave if complex_ else wave.real)
    s = htl.ssa(truth[:100].T, 3 - complex_, 40, axis=1)
    assert_close(s.forecast(30), truth[100:].T, 1e-9)
    assert abs(host(s.forecast(30, s.trend)) - slow[100:].T).max() < 0.5


def test_refusals():
    s = htl.ssa(noise(20), 3, 3)
    with refused(IndexError, "rank is 3"):
        s.reconstruct([3])
    with refused(ValueError, "no recurrence"):
        s.forecast(1)
    with refused(ValueError, "one embedded axis"):
        htl.ssa(noise((9, 9)), 1, (3, 3)).forecast(1)
    with pytest.warns(htl.AccuracyWarning, match="forecast grows"):
        htl.ssa(1.5 ** np.arange(20), 1).forecast(20)


@pytest.mark.parametrize("seed", range(5))
def test_no_group_is_larger_than_a_pair(seed):
    s = htl.ssa(lfilter([1], [1, -1.4, 0.8], noise(300, seed=seed)), 10)
    assert max(map(len, s.groups())) == 2
