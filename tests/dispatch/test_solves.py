import contextlib
import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import flint
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
import tensorly as tl

import hankel_tl as htl
from hankel_tl.linalg.toeplitz_inverse import inverse_of
from tests.helpers import (
    ROOT,
    assert_close,
    dense_of,
    host,
    noise,
    noting_doubts,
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


def banded(size, first, entries):
    h = np.zeros(2 * size - 1)
    h[size - 1 + first :][: len(entries)] = entries
    return h


def solved_for(h, x):
    return np.linalg.solve(htl.HankelTensor(h, order=2), np.convolve(h, x[::-1], "valid"))


@pytest.mark.parametrize("size", [1448, 1449])  # on both sides of the structured solver
@pytest.mark.parametrize("rate", [0.98, 0.995, 1.01])
def test_within_the_limit_a_graded_solution_is_right_in_every_entry(size, rate):
    htl.set_dense_limit(2**29)
    k = np.arange(2 * size - 1)
    h, x = 0.5 ** np.minimum(abs(k - size + 1), 60) * rate**k, rate ** -k[:size]
    np.testing.assert_allclose(solved_for(h, x), x, rtol=1e-12)


@pytest.mark.parametrize("limit", [2**18, 2**29])
@pytest.mark.parametrize("h", [banded(2000, -1, [3, 2, 2]), banded(1000, 0, [0.3, 1.8, 0.9])])
def test_a_hidden_weak_direction_is_reported(h, limit):
    htl.set_dense_limit(limit)
    with pytest.raises((np.linalg.LinAlgError, htl.AccuracyWarning), match="singular"):
        solved_for(h, noise(len(h) // 2 + 1))


@pytest.mark.parametrize("limit", [2**18, 2**29])
def test_random_banded_systems_are_right_or_reported(limit):
    htl.set_dense_limit(limit)
    random, right = np.random.default_rng(0), 0
    for _ in range(40):
        h, x = banded(N, random.integers(-2, 1), random.normal(size=3)), random.normal(size=N)
        with contextlib.suppress(np.linalg.LinAlgError, htl.AccuracyWarning):
            assert_close(solved_for(h, x), x, 0.1)
            right += 1
    assert right >= 5


def test_rcond_is_never_ignored():
    H, b = htl.HankelTensor(np.cos(0.3 * LAGS) + 1e-3 * noise(2 * N - 1), order=2), noise(N)
    with refused(np.linalg.LinAlgError, "truncated_svd"):
        np.linalg.lstsq(H, b, rcond=1e-2)
    H = htl.HankelTensor(0.9 ** abs(LAGS), order=2)  # with a condition number of 360
    with refused(np.linalg.LinAlgError, "rcond"):
        np.linalg.lstsq(H, b, rcond=1 / 300)
    x, _, rank, _ = np.linalg.lstsq(H, b, rcond=1e-3)
    assert rank == N
    assert_close(H @ x, b)


def test_plainly_singular_matrices_skip_the_slow_recursion(monkeypatch):
    lags = np.arange(-4999, 5000)
    monkeypatch.setattr(scipy.linalg, "solve_toeplitz", None)
    for h in (0 * lags, 1 + 0 * lags, np.cos(lags), 1.0 * (lags == 7)):
        with pytest.raises((np.linalg.LinAlgError, htl.AccuracyWarning), match="singular"):
            np.linalg.solve(htl.HankelTensor(h, order=2), noise(5000))


@pytest.mark.parametrize("limit", [2**18, 2**29])
def test_results_have_the_class_and_the_order_of_dense_ones(limit):
    htl.set_dense_limit(limit)
    H, b = htl.HankelTensor(0.5 ** abs(np.arange(-1499, 1500)), order=2), noise((1500, 2))
    assert np.linalg.solve(H, b).flags.c_contiguous
    assert type(np.linalg.solve(H, b.view(np.matrix))) is np.matrix
    assert type(np.linalg.lstsq(H[:, :30], b.view(np.matrix))[0]) is np.matrix


def test_solves_in_threads_leave_the_warning_filters_alone():
    htl.set_dense_limit(2**29)
    H, before = htl.HankelTensor(noise(2 * N - 1), order=2), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert len(list(pool.map(lambda b: np.linalg.solve(H, b), noise((40, N))))) == 40
    assert warnings.filters == before
    sources = (ROOT / "hankel_tl").rglob("*.py")
    assert not [path for path in sources if "catch_warnings" in path.read_text("utf-8")]


@real_and_complex
@pytest.mark.parametrize(
    ("shape", "axes", "split"),
    [
        ((900, 7, 2), (0, 0, 1), 1),
        ((900, 2, 7), (0, 1, 0), 1),
        ((7, 2, 900), (0, 1, 0), 2),
        ((30, 25, 3, 4), (1, 0, 0, 1), 2),
    ],
)
def test_least_squares_with_several_inputs_past_the_dense_limit(complex_, shape, axes, split):
    spans = [sum(n - 1 for n, a in zip(shape, axes) if a == axis) + 1 for axis in range(2)]
    matrix = htl.HankelTensor(noise(spans, complex_), shape, axes).reshape(
        np.prod(shape[:split]), -1
    )
    b = noise((matrix.shape[0], 2), complex_, seed=1)
    expected = np.linalg.lstsq(np.asarray(matrix), b)
    htl.set_dense_limit(50_000)
    for found, right in zip(np.linalg.lstsq(matrix, b), expected):
        np.testing.assert_allclose(found, right, atol=1e-10)


def solved_exactly(h, b):
    entries = [flint.fmpq(*value.as_integer_ratio()) for value in [*h.tolist(), *b.tolist()]]
    matrix = flint.fmpq_mat([entries[row : row + len(b)] for row in range(len(b))])
    x = matrix.solve(flint.fmpq_mat(len(b), 1, entries[len(h) :]))
    return np.array([int(value.p) / int(value.q) for value in x.entries()])


def test_a_pade_system_that_rounding_decides_warns(backend):
    c = np.array([1 / math.factorial(i) for i in range(29)])
    with pytest.warns(htl.AccuracyWarning, match="ill-conditioned"):
        tl.solve(htl.HankelTensor(c[1:28], order=2), tl.tensor(-c[15:29]))


def test_graded_systems_are_right_or_warn():
    needless = sound = 0
    for seed in range(240):
        random = np.random.default_rng(seed)
        k = np.arange(2 * random.integers(3, 26))
        factorials = np.cumprod(k + 1.0)
        sizes = [1 / factorials, factorials, noise(len(k), seed=seed) * 0.8 ** (k**2 / 2)]
        c = sizes[seed % 3] * random.uniform(0.2, 5) ** k
        h, b = c[:-1], -c[len(c) // 2 :] if seed % 2 else noise(len(c) // 2, seed=seed)
        with noting_doubts() as doubts:
            x = np.linalg.solve(htl.HankelTensor(h, order=2), b)
        truth = solved_exactly(h, b)
        error = abs(x - truth).max() / abs(truth).max()
        assert doubts or error < 1e-2
        sound, needless = sound + (error < 1e-7), needless + (error < 1e-7 and bool(doubts))
    assert sound > 50 and needless < sound / 20


@real_and_complex
def test_singular_systems_past_the_limit_never_pass_in_silence(complex_):
    htl.set_dense_limit(1000)
    for n in range(141, 173, 2):
        h = np.zeros(2 * n - 1, complex if complex_ else float)
        h[n - 2 : n + 1] = 1, 0, 1
        for b in (noise(n, seed=n), np.correlate(h, noise(n, seed=n))):
            with pytest.raises((np.linalg.LinAlgError, htl.AccuracyWarning)):
                np.linalg.solve(htl.HankelTensor(h, order=2), b)


@pytest.mark.parametrize(
    "sides", [(N,), (N, 2), (2, 3, N, 1), (3, N, 2), (4, 1, 1, N, 1), (2, 3, N)]
)
def test_a_stack_past_the_limit(backend, sides):
    H, T = random_pair((2, 3, N, N), (0, 1, 2, 2))
    b = tl.tensor(noise(sides))
    htl.set_dense_limit(2 * 8 * N * N)
    if sides == (2, 3, N) and backend == "numpy":  # only torch reads it as a stack of vectors
        with refused(ValueError, "takes a right-hand side"):
            tl.solve(H, b)
    else:
        assert_close(tl.solve(H, b), tl.solve(T, b), 1e-8)


def test_a_block_system_past_the_limit_names_solvers_that_take_it():
    H = htl.HankelTensor(noise((19, 19)), (10,) * 4, (0, 1, 0, 1))
    block, b = H.reshape(100, 100), np.ones(100)
    expected = np.linalg.solve(block, b)
    htl.set_dense_limit(20_000)
    with refused(MemoryError, "gmres.*minres"):
        np.linalg.solve(block, b)
    assert_close(scipy.sparse.linalg.gmres(block, b, rtol=1e-12, restart=100)[0], expected, 1e-8)


@real_and_complex
@pytest.mark.parametrize("size", [1, 2, 3, 49, 50, 51, 97, 98, 99, 300])
def test_the_rough_inverse_on_each_side_of_a_halving(size, complex_):
    diagonals, b = noise(2 * size - 1, complex_), noise(size, complex_, 1)
    diagonals[size - 1] += 3 * size**0.5  # so that no leading block is nearly singular
    matrix = scipy.linalg.toeplitz(diagonals[size - 1 :], diagonals[size - 1 :: -1])
    assert_close(inverse_of(diagonals)(b), np.linalg.solve(matrix, b), 1e-9)


@real_and_complex
def test_random_systems_with_singular_leading_blocks_past_the_limit(complex_):
    htl.set_dense_limit(1000)
    refusals = []
    for seed in range(24):
        n = 500 + 2 * seed
        h, x = noise(2 * n - 1, complex_, seed), noise(n, complex_, seed + 100)
        h[n - 1 - seed % 4 : n + seed % 4 - 1] = 0
        h *= np.random.default_rng(seed).random(len(h)) < [1, 1, 0.1][seed % 3]
        b = np.convolve(h, x[::-1], "valid")
        try:
            assert_close(np.linalg.solve(htl.HankelTensor(h, order=2), b), x, 1e-7)
        except np.linalg.LinAlgError:
            refusals.append(seed % 3)
    assert refusals.count(2) == len(refusals) <= 4  # only sparse ones, and at most half of those
