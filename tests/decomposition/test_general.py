import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hankel_tl as htl
from tests.helpers import assert_close, host, noise, refused, seeds

TURN = np.exp(0.3j)
CASES = {
    "double": (lambda k: k * 0.5**k, {0.5: 2}),
    "wave": (lambda k: np.cos(0.3 * k), {TURN.conjugate(): 1, TURN: 1}),
    "quarter turns": (lambda k: np.cos(np.pi / 2 * k), {-1j: 1, 1j: 1}),
    "double wave": (
        lambda k: k * np.sin(0.3 * k) - (-0.8) ** k,
        {-0.8: 1, TURN.conjugate(): 2, TURN: 2},
    ),
    "cubic": (lambda k: k**3 - 2.0 * k, {1: 4}),
    "complex": (lambda k: (k + 1j) * (0.9 * TURN) ** k + 0.5j**k, {0.5j: 1, 0.9 * TURN: 2}),
    "both ends": (lambda k: 1.0 * (k == 2) + (k == k[-2]), {0: 3, np.inf: 2}),
    "infinity": (lambda k: 0.7**k - 2 * (k == k[-3]), {0.7: 1, np.inf: 3}),
    "graded": (lambda k: 1e-3**k - k * 50.0**k / 1e6, {1e-3: 1, 50: 2}),
    "fast growth": (lambda k: (k + 1) * 1e4**k, {1e4: 2}),
    "close but distinct": (lambda k: 0.8**k - 0.801**k, {0.8: 1, 0.801: 1}),
    "zero": (lambda k: 0.0 * k, {}),
}


def assert_factors(c, H, tol=1e-9):
    assert_close(c.to_hankel().generator, H.generator, tol)
    assert c.to_hankel().dtype == H.dtype and c.residual < tol
    matrix = host(H.associated_matrix())
    for real in {False, c.real}:
        V, D = map(host, c.factors(real=real))
        assert_close((V.T @ D @ V)[:, : matrix.shape[1]], matrix, tol)
        assert not real or np.isrealobj(V) and np.isrealobj(D)


@pytest.mark.parametrize("length", [21, 28])
@pytest.mark.parametrize("name", CASES)
def test_poles_and_multiplicities(backend, name, length):
    formula, expected = CASES[name]
    H = htl.HankelTensor(formula(np.arange(length)), order=4)
    c = htl.general_vandermonde_decomposition(H)
    assert host(c.multiplicities).tolist() == list(expected.values())
    np.testing.assert_allclose(host(c.poles), list(expected), rtol=1e-7)
    assert_factors(c, H)
    assert "multiplicity" in repr(c)


def test_a_cosine_is_one_real_block():
    V, D = htl.general_vandermonde_decomposition(
        htl.HankelTensor(np.cos(0.3 * np.arange(9)), order=2)
    ).factors(real=True)
    assert_close(D, np.diag([1, -1]))
    assert_close(V, [np.cos(0.3 * np.arange(5)), np.sin(0.3 * np.arange(5))])


@given(length=st.integers(1, 40), complex_=st.booleans(), seed=seeds)
def test_random_generators(length, complex_, seed):
    H = htl.HankelTensor(noise(length, complex_, seed), order=3)
    c = htl.general_vandermonde_decomposition(H)
    assert c.multiplicities.sum() == (length + 1) // 2
    assert_factors(c, H)


@given(h=st.lists(st.integers(-1, 1), min_size=1, max_size=11))
def test_small_integer_generators_get_their_exact_rank(h):
    H = htl.HankelTensor(h, order=2)
    c = htl.general_vandermonde_decomposition(H)
    assert c.multiplicities.sum() == htl.exact.rank(h)
    assert_factors(c, H)


def test_a_long_generator():
    k = np.arange(20_001)
    H = htl.HankelTensor(k * 0.999**k * np.cos(0.3 * k) - 0.5**k, order=4)
    c = htl.general_vandermonde_decomposition(H)
    assert c.multiplicities.tolist() == [1, 2, 2] and c.residual < 1e-11


def test_noise_and_single_precision():
    k = np.arange(101)
    for h, tol in [
        (k * 0.5**k + 1e-17 * noise(101), None),
        (k * 0.5**k + 1e-9 * noise(101), 1e-7),
        ((k * 0.5**k).astype("float32"), None),
    ]:
        c = htl.general_vandermonde_decomposition(htl.HankelTensor(h, order=4), tol=tol)
        assert c.multiplicities.tolist() == [2]
        assert_close(c.poles, [0.5], 1e-6)


def test_doubt_and_refusals():
    with pytest.warns(htl.AccuracyWarning, match="hankel_tl.exact"):
        htl.general_vandermonde_decomposition(htl.hilbert_tensor(4, 20))
    with refused(MemoryError, "fit_exponentials"):
        htl.general_vandermonde_decomposition(htl.HankelTensor(noise(5001), order=4))
    with refused(ValueError, "no real factors"):
        htl.general_vandermonde_decomposition(htl.HankelTensor([1j, 2, 3], order=2)).factors(
            real=True
        )


def test_a_long_cosine_computed_in_single_precision():
    h = np.cos(np.float32(0.3) * np.arange(20_001, dtype=np.float32))
    c = htl.general_vandermonde_decomposition(htl.HankelTensor(h, order=4))
    assert_close(c.poles, np.exp([-0.3j, 0.3j]), 1e-6)
