"""Decompositions and eigenvalues."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.fft
from harness import Row, agree, faster, growth, memory, race
from scipy.sparse.linalg import LinearOperator, svds

import hankel_tl as htl


def waves(length: int, count: int) -> np.ndarray:
    """Damped sinusoids of rank 2 * count, with a little noise."""
    k = np.arange(length)
    terms = (np.exp(-j * k / length) * np.cos(0.37 * j * k + j) for j in range(1, count + 1))
    return sum(terms) + 0.01 * np.random.default_rng(0).standard_normal(length)


def low_rank(n: int) -> None:
    poles = np.exp(np.array([-3e4, -3e3, -300, -30, -3, 1]) / n)
    poles = np.sort(np.concatenate([poles, -poles[1:5]]))
    H = htl.vandermonde_tensor(poles, np.arange(1, 11), (n,) * 4)
    assert htl.is_strong(H) and len(htl.sos_decomposition(H).terms) == 10
    agree(htl.vandermonde_decomposition(H).poles, poles)


def hilbert_eigenvalue() -> None:
    agree(htl.z_eigenpair(htl.hilbert_tensor(4, 10**6)).value, 600006.4064859)


def solvers() -> Iterator[Row]:
    n = 10**5
    h, length = waves(2 * n - 1, 5), scipy.fft.next_fast_len(2 * n - 1, real=True)
    spectrum = scipy.fft.rfft(h, length)

    def times(x: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft(spectrum * scipy.fft.rfft(x.ravel()[::-1], length), length)[
            n - 1 : 2 * n - 1
        ]

    ours = partial(htl.takagi, htl.HankelTensor(h, order=2), 10)
    plain = partial(svds, LinearOperator((n, n), times, times, dtype=float), 10, random_state=0)
    agree(ours()[1], np.sort(plain()[1])[::-1])
    yield faster(
        "Rank-10 `takagi`, n = 100,000, against `svds` on a cached-`rfft` operator",
        *race(ours, plain),
        2,
    )

    yield memory(
        "`is_strong`, SOS and Vandermonde decompositions, n = 100,000, rank 10", 1, low_rank, n
    )
    yield growth("The same at n = 300,000 against n = 30,000", low_rank, 30_000, 300_000)

    H, x = htl.hilbert_tensor(4, 10**6), np.full(10**6, 1e-3)
    solve, product = race(lambda: htl.z_eigenpair(H), lambda: H.apply(x), rounds=3)
    case = "Largest Z-eigenvalue of the Hilbert tensor, n = 1,000,000"
    yield Row(case, f"the time of {solve / product:.0f} products", "≤ 40", solve <= 40 * product)
    yield memory(case, 1, hilbert_eigenvalue)


def recovery_errors(pairs: np.ndarray) -> np.ndarray:
    """The relative error of each of two random poles beside those at zero and infinity."""
    errors, k = [], np.arange(37)
    for pair in pairs:
        H = htl.HankelTensor((k == 0) + pair[0] ** k + pair[1] ** k + (k == 36), order=4)
        with warnings.catch_warnings(action="ignore", category=htl.AccuracyWarning):
            poles = htl.vandermonde_decomposition(H).poles
        errors.append(abs(poles[:, None] - pair).min(axis=0) / abs(pair))
    return np.array(errors)


def accuracy() -> Iterator[Row]:
    random = np.random.default_rng(0)
    errors = recovery_errors(random.random((10_000, 2))).max(axis=1)
    case = "Example 3, 10,000 trials, U(0,1) poles: the worse pole's relative error"
    yield Row(f"{case}, mean", f"{errors.mean():.1e}", "< 4.79e-12", errors.mean() < 4.79e-12)
    yield Row("The same, median", f"{np.median(errors):.1e}", "< 1e-15", np.median(errors) < 1e-15)
    share = (recovery_errors(random.standard_normal((10_000, 2))) < 1e-8).all(axis=1).mean()
    yield Row(
        "With normal poles: trials with both poles to 1e-8", f"{share:.2%}", "≥ 99%", share >= 0.99
    )
