import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hankel_tl as htl
from tests.helpers import assert_close, host, noise, random_pair, real_and_complex, refused, seeds


def assert_takagi(matrix, U, d):
    matrix, U, d = host(matrix), host(U), host(d)
    assert_close(d, np.linalg.svd(matrix, compute_uv=False)[: len(d)])
    assert_close(U.conj().T @ U, np.eye(len(d)))
    assert_close(matrix @ U.conj(), U * d, 1e-10)


def test_example_1(backend):
    U, d = htl.takagi(htl.HankelTensor([1, 0, 1, 0, 1, 0, 1, 0, 1], order=2))
    assert_close(d, [3, 2])
    assert_close(U.T, np.array([[1, 0, 1, 0, 1], [0, 1, 0, 1, 0]]) / np.sqrt([[3], [2]]))


@given(size=st.integers(1, 9), complex_=st.booleans(), seed=seeds)
def test_the_factors_rebuild_the_matrix(backend, size, complex_, seed):
    H, T = random_pair((size, size), complex_=complex_, seed=seed)
    U, d = map(host, htl.takagi(H))
    assert_takagi(T, U, d)
    assert_close(U * d @ U.T, T)
    assert_close(htl.takagi(T)[1], d)


@real_and_complex
def test_matrix_free(backend, complex_, capsys):
    H, T = random_pair((300, 300), complex_=complex_)
    assert_takagi(T, *htl.takagi(H, 6, verbose=True))
    assert "Takagi" in capsys.readouterr().err


@pytest.mark.parametrize("phase", [1, np.exp(0.7j)])
@pytest.mark.parametrize(("size", "rank"), [(6, None), (200, 3), (200, 6)])
def test_repeated_singular_values(size, rank, phase):
    exchange = htl.HankelTensor(phase * (np.arange(2 * size - 1) == size - 1) * 1.0, order=2)
    waves = htl.anticirculant_tensor(
        phase * np.fft.irfft([0, 5, 5, 5, *np.linspace(4, 0, size // 2 - 3)]), 2
    )
    for H in (exchange, waves):
        assert_takagi(H, *htl.takagi(H, rank))


@pytest.mark.parametrize("scale", [0, 1, 1j])
@pytest.mark.parametrize("size", [8, 200])
def test_rank_above_the_true_one(size, scale):
    H = scale * htl.vandermonde_tensor([0.9, -0.5], [1, 2], (size, size))
    U, d = htl.takagi(H, 5)
    assert_takagi(H, U, d)
    assert np.iscomplexobj(U) == (scale == 1j)


def test_a_large_matrix_finds_its_own_rank():
    poles = np.exp(1j * np.linspace(0, 3, 20))
    assert len(htl.takagi(htl.vandermonde_tensor(poles, np.ones(20), (1200, 1200)))[1]) == 20


def test_refusals():
    with refused(ValueError, "associated_matrix"):
        htl.takagi(htl.hilbert_tensor(3, 3))
    with refused(ValueError, "at most"):
        htl.takagi(htl.hilbert_tensor(2, 3), 4)
    with refused(MemoryError, "lower rank"):
        htl.takagi(htl.HankelTensor(noise(39_999), order=2), 20_000)
