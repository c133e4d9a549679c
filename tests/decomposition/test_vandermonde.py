import math
import warnings

import numpy as np
import pytest
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st
from tensorly.cp_tensor import cp_mode_dot, cp_normalize
from tensorly.decomposition import parafac
from tensorly.metrics import congruence_coefficient

import hankel_tl as htl
from tests.helpers import assert_close, host, noise, random_pair, real_and_complex, refused

INF = math.inf


def moments(poles, weights, length):
    k = np.arange(length)
    return sum(w * (k == length - 1 if p == INF else float(p) ** k) for p, w in zip(poles, weights))


def test_example_1(backend):
    v = htl.vandermonde_decomposition(htl.HankelTensor([1, 0, 1, 0, 1, 0, 1, 0, 1], order=4))
    assert_close(v.poles, [-1, 1], 1e-15)
    assert_close(v.coefficients, [0.5, 0.5], 1e-15)
    assert "coefficient" in repr(v)


def test_example_2(backend):
    v = htl.vandermonde_decomposition(htl.hilbert_tensor(4, 5), gamma=1 / 18)
    nodes, weights = np.polynomial.legendre.leggauss(9)
    assert_close(v.poles, (nodes + 1) / 2, 1e-5)
    np.testing.assert_allclose(host(v.coefficients), weights / 2, atol=1e-5)


def example_3_errors(draw, trials):
    errors = []
    for pair in np.sort(draw((trials, 2))):
        H = htl.HankelTensor(moments([0, *pair, INF], [1] * 4, 37), order=4)
        poles = htl.vandermonde_decomposition(H).poles
        found = poles[abs(poles[:, None] - pair).argmin(axis=0)]
        errors.append(np.linalg.norm(found - pair) / np.linalg.norm(pair))
    return np.array(errors)


def test_example_3():
    errors = example_3_errors(np.random.default_rng(0).random, 1000)
    assert errors.mean() < 4.79e-12 and np.median(errors) < 1e-15


def test_example_3_with_normal_poles():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", htl.AccuracyWarning)
        assert (
            example_3_errors(np.random.default_rng(0).standard_normal, 500) < 1e-8
        ).mean() >= 0.99


@pytest.mark.parametrize(
    ("poles", "weights", "shape", "tol"),
    [
        ([0, 0.3, 0.8, INF], [1, 2, 3, 4], (10,) * 4, 1e-12),
        ([0], [2], (4,) * 4, 0),
        ([INF], [2], (4,) * 4, 0),
        ([0, INF], [2, 3], (4,) * 4, 0),
        ([-3, -0.5, 0.01, 7], [1, 1, 1, 1], (8,) * 4, 1e-9),
        ([0.5, 0.501, 0.502], [1, 1, 1], (30,) * 4, 1e-6),
        ([0.1, 1, 5], [1e10, 1, 1e-15], (15,) * 4, 1e-8),
        ([-0.7, 0.4, INF], [1, 2, 3], (5,) * 3, 1e-12),
        ([-0.7, 0.4], [1, 2], (4,) * 3, 1e-12),
        ([-0.7, 0.4], [1, 2], (2,) * 3, 1e-12),
        ([-2, 0.4], [1, 2], (3, 7, 4), 1e-12),
        ([1e-8, 3e-8], [1, 2], (5,) * 4, 1e-12),
        ([-1e7, 3e7], [1, 2], (8,) * 4, 1e-12),
        ([0.5, 0.9], [1e300, 1e299], (5,) * 4, 1e-12),
        ([0.5, 0.9], [1e-300, 1e-299], (5,) * 4, 1e-12),
        ([0.2, 0.5], [1, 1], (300,) * 4, 1e-12),
        ([-1, 0, 0.5, 0.999, 1.01, INF], [1, 2, 3, 4, 1e-50, 1e5], (3000,) * 4, 1e-9),
    ],
)
def test_poles_are_recovered(backend, poles, weights, shape, tol):
    H = htl.HankelTensor(moments(poles, weights, sum(shape) - len(shape) + 1), shape)
    v = htl.vandermonde_decomposition(H)
    np.testing.assert_allclose(host(v.poles), poles, rtol=tol)
    np.testing.assert_allclose(host(v.coefficients), weights, rtol=1000 * tol)
    assert v.residual < 1e-11 and v.gamma is None
    assert_close(v.to_hankel().generator, H.generator)
    if shape[0] < 20:
        assert_close(tl.cp_to_tensor(v.to_cp()), H)


@given(length=st.integers(1, 10), gamma=st.none() | st.floats(1, 3))
def test_full_rank(backend, length, gamma):
    H = htl.HankelTensor(moments(np.linspace(-1, 0.9, 12), np.ones(12) / 12, length), order=1)
    v = htl.vandermonde_decomposition(H, gamma)
    poles, weights = host(v.poles), host(v.coefficients)
    assert np.isfinite(poles).all() and (weights > 0).all()
    assert_close(moments(poles, weights, length), H.generator)
    if gamma is None:
        assert len(poles) == (length + 1) // 2 and abs(poles).max() <= 1
    else:
        assert weights @ poles**length == pytest.approx(gamma)


def test_the_zero_tensor(backend):
    H = htl.HankelTensor(np.zeros(9), order=4)
    v = htl.vandermonde_decomposition(H)
    assert (len(v.poles), v.residual) == (0, 0)
    assert_close(tl.cp_to_tensor(v.to_cp()), H)
    assert_close(v.to_hankel(), H)


def test_single_precision(backend):
    h = moments([-0.6, 0.2, 0.9, INF], [1, 2, 3, 4], 25).astype("float32")
    v = htl.vandermonde_decomposition(htl.HankelTensor(h, order=4))
    assert host(v.poles).dtype == host(v.coefficients).dtype == np.float32
    np.testing.assert_allclose(host(v.poles), [-0.6, 0.2, 0.9, INF], rtol=1e-5)


def test_a_drowned_term_at_infinity_is_not_invented():
    for weight in (0, 1):
        H = htl.HankelTensor(moments([0.5, 4, INF], [1, 1, weight], 37), order=4)
        assert_close(htl.vandermonde_decomposition(H).poles, [0.5, 4])


@pytest.mark.parametrize("dim", [7, 8, 10, 30, 300])
def test_defeat_by_conditioning_points_to_exact_arithmetic(dim):
    with pytest.warns(htl.AccuracyWarning, match="hankel_tl.exact"):
        v = htl.vandermonde_decomposition(htl.hilbert_tensor(4, dim))
    assert v.residual < 1e-9 and (v.coefficients > 0).all()


def test_refusals():
    with refused(ValueError, "no corner entry"):
        htl.vandermonde_decomposition(htl.HankelTensor(moments([0.5, INF], [1, 1], 10), order=3))
    with refused(ValueError, "too small"):
        htl.vandermonde_decomposition(htl.hilbert_tensor(3, 2), gamma=0)


def test_tensorly_accepts_the_cp_form(backend):
    H = htl.vandermonde_tensor([-0.8, 0.3, 0.9], [1, 2, 3], (20,) * 3)
    cp, x = htl.vandermonde_decomposition(H).to_cp(), tl.tensor(noise(20))
    assert_close(tl.cp_to_tensor(cp_normalize(cp)), H)
    assert_close(tl.cp_to_tensor(cp_mode_dot(cp, x, 1, copy=True)), H.mode_dot(x, 1))
    fitted = parafac(H, 3, init=cp, n_iter_max=2)
    assert congruence_coefficient(cp.factors[0], fitted.factors[0])[0] == pytest.approx(1)


@real_and_complex
@pytest.mark.parametrize("nodes", [None, 16, [*np.cos(np.arange(9) * np.pi / 8), INF]])
def test_chosen_nodes(backend, complex_, nodes):
    H, T = random_pair((4, 3, 5), complex_=complex_)
    v = htl.nodal_vandermonde_decomposition(H, nodes)
    assert_close(tl.cp_to_tensor(v.to_cp()), T)
    assert_close(v.to_hankel(), T)
    assert v.residual < 1e-12


def test_roots_of_unity_diagonalise_an_anticirculant_tensor(backend):
    c = noise(6)
    v = htl.nodal_vandermonde_decomposition(htl.anticirculant_tensor(c, 3), 6)
    assert_close(v.coefficients, np.fft.fft(c) / 6)
    assert_close(v.to_cp().factors[0], 6 * np.fft.ifft(np.eye(6)))


def test_unsuitable_nodes():
    H = random_pair((20, 20))[0]
    with refused(ValueError, "period 5"):
        htl.nodal_vandermonde_decomposition(H, 5)
    with refused(ValueError, "39 distinct"):
        htl.nodal_vandermonde_decomposition(H, np.ones(39))
    with pytest.warns(htl.AccuracyWarning, match="ill-conditioned"):
        htl.nodal_vandermonde_decomposition(H, np.linspace(0, 1, 39))


def test_entries_that_are_exactly_zero_raise_no_doubt():
    v = htl.vandermonde_decomposition(htl.HankelTensor([1.0, 0, 0, 0], order=3))
    assert (list(v.poles), list(v.coefficients)) == ([0], [1])


def test_nodes_whose_powers_underflow_are_refused(backend):
    with refused(ValueError, "dependent"):
        htl.nodal_vandermonde_decomposition(htl.hilbert_tensor(2, 2), [0, 1e-200, 2e-200])


@pytest.mark.parametrize("length", [4096, 4097, 4098, 4099, 40_001])
def test_sampled_rows_give_the_poles_and_errors_of_all_rows(monkeypatch, length):
    for seed in range(3):
        random = np.random.default_rng(seed)
        rates = np.array([-3000, -100, -3, 5]) * random.uniform(0.5, 1, 4) / length
        poles = np.sort(np.append(np.exp(rates), -np.exp(rates[1:3])))
        H = htl.vandermonde_tensor(poles, random.uniform(1, 2, 6), (length,))
        sampled = htl.vandermonde_decomposition(H)
        with monkeypatch.context() as patch:
            patch.setattr("hankel_tl.decomposition.vandermonde.refine.SAMPLED_FROM", np.inf)
            whole = htl.vandermonde_decomposition(H)
        assert (abs(sampled.poles - poles) <= 3 * sampled.pole_error).all()
        assert (abs(np.log10(sampled.pole_error / whole.pole_error)) < 1).all()
