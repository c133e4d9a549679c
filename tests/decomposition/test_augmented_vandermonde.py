"""The paper's results on the pole at infinity, against the dense associated matrix."""

import numpy as np
import pytest
import scipy.linalg

import hankel_tl as htl
from tests.helpers import assert_close, host

SIZE = 7
pytestmark = pytest.mark.parametrize("seed", range(6))


def strong_generator(seed, at_infinity):
    """The generator, and its number of finite poles."""
    random, count = np.random.default_rng(seed), 1 + seed % 3
    poles = np.linspace(-1, 1, 3)[:count] + random.uniform(-0.2, 0.2, count)
    h = poles ** np.arange(2 * SIZE - 1)[:, None] @ random.uniform(0.5, 2, count)
    h[-1] += at_infinity
    return h, count


def matrix_of(h):
    return scipy.linalg.hankel(h[:SIZE], h[SIZE - 1 :])


def decomposed(h):
    v = htl.vandermonde_decomposition(htl.HankelTensor(h, order=3))
    return host(v.poles), host(v.coefficients)


def test_the_rank_one_lemma(seed):
    h, count = strong_generator(seed, 1 + seed)
    poles, coefficients = decomposed(h)
    assert poles[-1] == np.inf
    assert_close(coefficients[-1], 1 / np.linalg.pinv(matrix_of(h), 1e-10)[-1, -1], 1e-8)
    h[-1] -= coefficients[-1]
    assert np.linalg.matrix_rank(matrix_of(h), 1e-7) == count


@pytest.mark.parametrize("at_infinity", [0, 1])
def test_the_leading_submatrix(seed, at_infinity):
    h, count = strong_generator(seed, at_infinity)
    assert np.linalg.matrix_rank(matrix_of(h), 1e-9) == count + at_infinity
    assert np.linalg.eigvalsh(matrix_of(h)[:count, :count])[0] > 1e-3
    assert np.isfinite(decomposed(h)[0]).sum() == count


def test_strong_tensors_are_limits_of_complete_ones(seed):
    h, count = strong_generator(seed, 0)
    limit, k = strong_generator(seed, 1)[0], np.arange(len(h))
    assert np.isinf(decomposed(limit)[0]).sum() == 1
    for pole in (10.0, 100.0):
        near = h + pole ** (k - k[-1])
        assert abs(near - limit).max() < 2 / pole
        assert_close(decomposed(near)[0][count:], [pole], 1e-6)
