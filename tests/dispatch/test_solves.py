import numpy as np
import pytest
import scipy.linalg
import tensorly as tl

import hankel_tl as htl
from tests.helpers import (
    assert_close,
    dense_of,
    host,
    noise,
    random_pair,
    real_and_complex,
    refused,
)

N = 300
LAGS = np.arange(1 - N, N)
GENERATORS = {
    "covariance": lambda complex_: 0.95 ** abs(LAGS) * (np.exp(0.3j * LAGS) if complex_ else 1),
    "random": lambda complex_: noise(2 * N - 1, complex_),
    "zero centre": lambda complex_: noise(2 * N - 1, complex_) * (LAGS != 0),
    "zero band": lambda complex_: noise(2 * N - 1, complex_) * (abs(LAGS) > 20),
    "identity's corner": lambda complex_: 1.0 * np.isin(LAGS, (-1, N - 1)),
}


@pytest.fixture(autouse=True)
def past_the_limit():
    htl.set_dense_limit(2**18)


@real_and_complex
@pytest.mark.parametrize("kind", GENERATORS)
def test_solve(backend, kind, complex_):
    h = 1e-100 * GENERATORS[kind](complex_)
    for b in (noise(N, seed=1), 1e50 * noise((N, 2), True, 1) * [1, 0]):
        x = tl.solve(htl.HankelTensor(h, order=2), tl.tensor(b))
        assert tl.is_tensor(x)
        assert_close(x, np.linalg.solve(dense_of(h, (N, N)), b), 1e-10)


@pytest.mark.parametrize("h", [1 / np.arange(1, 2 * N), np.cos(LAGS), 0.0 * LAGS])
@pytest.mark.parametrize("consistent", [False, True])
def test_singular_systems_never_pass_quietly(h, consistent):
    b = dense_of(h, (N, N)) @ noise(N) if consistent else noise(N)
    for limit in (2**18, 2**29):
        htl.set_dense_limit(limit)
        with pytest.raises((np.linalg.LinAlgError, htl.AccuracyWarning), match="(?i)singular"):
            np.linalg.solve(htl.HankelTensor(h, order=2), b)


def test_within_the_limit_results_keep_their_accuracy():
    htl.set_dense_limit(2**29)
    graded = htl.HankelTensor(noise(19) * 1e6 ** np.arange(19), order=2)
    for H in (graded, htl.HankelTensor(noise(2999), order=2)):
        b = noise(len(H))
        assert_close(np.linalg.solve(H, b), np.linalg.solve(H.to_tensor(), b), 1e-10)
    H, b = htl.HankelTensor(noise(40_059), (40_000, 60)), noise(40_000, seed=1)
    for ours, dense in zip(np.linalg.lstsq(H, b), np.linalg.lstsq(H.to_tensor(), b)):
        assert type(ours) is type(dense)
        assert_close(ours, dense, 1e-13)


@real_and_complex
@pytest.mark.parametrize("shape", [(2000, 30), (30, 2000), (N, N)])
def test_least_squares(backend, shape, complex_):
    H, T = random_pair(shape, None, complex_)
    b = tl.tensor(noise((shape[0], 2), complex_, 1))
    for ours, dense in zip(tl.lstsq(H, b), tl.lstsq(T, b)):
        assert_close(
            ours[:3] if np.ndim(ours) else ours, dense[:3] if np.ndim(dense) else dense, 1e-10
        )


def test_ill_conditioned_least_squares():
    k, b = np.arange(2029), noise(2000)
    for level in (1e-2, 1e-5):
        h = np.cos(0.3 * k) + level * noise(2029, seed=1)
        expected = scipy.linalg.lstsq(dense_of(h, (2000, 30)), b)[0]
        assert_close(np.linalg.lstsq(htl.HankelTensor(h, (2000, 30)), b)[0], expected, 1e-9)
    H = htl.HankelTensor(np.cos(0.3 * k), (2000, 30))
    with refused(np.linalg.LinAlgError, "rcond"):
        np.linalg.lstsq(H, b)
    x, _, rank, _ = np.linalg.lstsq(H, b, rcond=1e-6)
    assert rank == 2
    assert_close(x, np.linalg.lstsq(dense_of(H.generator, H.shape), b, rcond=1e-6)[0], 1e-10)


@real_and_complex
def test_the_gradient_of_a_solve(complex_):
    torch = pytest.importorskip("torch")
    h, b = (torch.tensor(noise(n, complex_), requires_grad=True) for n in (2 * N - 1, (N, 2)))
    found = [
        torch.autograd.grad((torch.linalg.solve(matrix, b).abs() ** 2).sum(), (h, b))
        for matrix in (htl.HankelTensor(h, order=2), h.unfold(0, N, 1))
    ]
    for pair in zip(*found):
        assert_close(*pair, 1e-9)


@real_and_complex
def test_the_qr_of_a_lazy_unfolding(backend, complex_):
    H, T = random_pair((70, 60, 9), (0, 0, 1), complex_)
    Q, R = tl.qr(tl.reshape(H, (4200, 9)))
    htl.set_dense_limit(2**29)
    assert_close(np.asarray(Q) @ host(R), host(T).reshape(4200, 9))
    assert_close(np.asarray(Q).conj().T @ np.asarray(Q), np.eye(9))


def test_refusals():
    H = htl.HankelTensor(noise(2 * N), order=2)
    with refused(ValueError, "lstsq"):
        np.linalg.solve(H, noise(N + 1))
    with refused(ValueError, "right-hand side of shape"):
        np.linalg.lstsq(H, noise(N))
