import numpy as np
import pytest
import tensorly as tl

import hankel_tl as htl
from tests.helpers import (
    assert_close,
    host,
    random_pair,
    real_and_complex,
)


@real_and_complex
@pytest.mark.parametrize(
    ("shape", "axes", "rank"),
    [
        ((150, 160), None, 4),
        ((170, 9, 8), None, 3),
        ((90, 50, 3), (0, 0, 1), 5),
        ((3, 90, 50), (1, 0, 0), 3),
        ((90, 8, 30, 4), (0, 1, 0, 1), 2),
        ((600, 3, 3), None, 7),
    ],
)
def test_deferred_svd(backend, shape, axes, rank, complex_):
    H, T = random_pair(shape, axes, complex_)
    for lazy, dense in ((tl.unfold(H, 0), tl.unfold(T, 0)), (tl.unfold(H, 0).T, tl.unfold(T, 0).T)):
        U, S, V = tl.truncated_svd(lazy, rank)
        u, s, v = tl.truncated_svd(dense, rank)
        assert_close(S, s)
        assert_close(host(U) * host(S) @ host(V), host(u) * host(s) @ host(v), 1e-9)


def test_deferred_factors_act_as_arrays(backend):
    H, T = random_pair((100, 110))
    U, S, V = tl.svd(H, full_matrices=False)
    assert (U.shape, S.shape, V.shape) == ((100, 100), (100,), (100, 110))
    first = U[:, 0]
    assert_close(U[:, :3][:, 0], first)
    assert_close(S[0] * V[0], first @ T)
    assert_close(tl.dot(U * S, V), T)
    assert_close(S[::-1][-1] if backend == "numpy" else S[[0]][0], S[0])


@pytest.mark.parametrize("scale", [0, 1e-200, 1, 1e200])
def test_svd_above_the_true_rank(scale):
    H = scale * htl.vandermonde_tensor([0.99, -0.9], [1, 1e-9], (200, 200, 2))
    U, S, V = map(np.asarray, tl.truncated_svd(tl.unfold(H, 0), 5))
    assert_close(S, np.linalg.svd(H.to_unfolded(0), compute_uv=False)[:5], 1e-13)
    assert_close(U.T @ U, np.eye(5))
    assert_close(V @ V.T, np.eye(5))


def test_svd_finds_every_copy_of_a_repeated_value():
    c = np.fft.irfft(np.concatenate([[0, 5, 5, 5], np.linspace(4, 0, 197)]))
    S = tl.truncated_svd(htl.anticirculant_tensor(c, 2), 7)[1]
    assert_close(S, np.array([5] * 6 + [4.0]))


def test_deferred_factors_fall_back_on_their_dense_form():
    H, T = random_pair((100, 110))
    U, S, V = np.linalg.svd(H, full_matrices=False)
    values = np.linalg.svd(T, compute_uv=False)
    assert_close(U.T @ U, np.eye(100))
    assert_close([S.sum(), S.mean(), S.max()], [values.sum(), values.mean(), values[0]])
    assert "(100, 110)" in repr(V) and "(100, 110)" in repr(tl.unfold(H, 0))


@pytest.mark.parametrize("ranks", [(4, 120, 4), (1, 3, 2), (3, 120, 1), (2, 1, 9), (5, 6, 120)])
@pytest.mark.parametrize("complex_", [False, True])
def test_slices_come_from_one_factorisation(backend, ranks, complex_):
    k = np.arange(359)
    h = np.cos(2 * np.pi * k / 12) + 0.5 * np.cos(2 * np.pi * k / 5)  # two equal pairs
    H = htl.HankelTensor(h * (1 + 1j if complex_ else 1), shape=(120, 240))
    U, S, Vh = tl.svd(H, full_matrices=False)
    u, s, vh = host(U[:, : ranks[0]]), host(S[: ranks[1]]), host(Vh[: ranks[2]])
    whole_u, whole_s, whole_vh = host(U[:, :]), host(S[:]), host(Vh[:])
    assert_close(u, whole_u[:, : ranks[0]])
    assert_close(s, whole_s[: ranks[1]])
    assert_close(vh, whole_vh[: ranks[2]])
    assert_close(whole_u * whole_s @ whole_vh, H.to_tensor())
    assert_close(whole_u.conj().T @ whole_u, np.eye(120))
    assert_close(whole_vh @ whole_vh.conj().T, np.eye(120))


def test_null_vectors_that_merging_hides(backend):
    H, T = random_pair((9, 9, 8, 8))
    U, S, Vh = tl.svd(tl.reshape(H, (81, 64)), full_matrices=False)
    first = host(U[:, :3])
    u, s, vh = host(U[:, :64]), host(S[:]), host(Vh[:])
    assert_close(u[:, :3], first)
    assert_close(u * s @ vh, host(T).reshape(81, 64))
    assert_close(np.append(u.T @ u, vh @ vh.T), np.append(np.eye(64), np.eye(64)))


def test_every_singular_value_is_a_true_array():
    H, T = random_pair((30, 20, 25, 22))
    for rows in (30, 600):
        values = np.linalg.svdvals(H.reshape(rows, -1))
        assert type(values) is np.ndarray
        assert_close(values, np.linalg.svdvals(T.reshape(rows, -1)))


def test_a_factor_changes_in_place(backend):
    def normalise(values):
        values /= values[0] * 1

    H, T = random_pair((100, 110))
    U, S, _ = tl.svd(H, full_matrices=False)
    expected = np.linalg.svdvals(host(T))
    normalise(S)
    assert_close([float(value) for value in S], expected / expected[0])
    assert_close(U.mT @ U, np.eye(100))
    assert_close(U[..., :2], U[:, :2])
