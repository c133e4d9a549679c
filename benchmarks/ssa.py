"""Denoising and the truncated SVD, against the script that a skilled user would write."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.fft
import scipy.signal
from harness import Row, agree, at_most, growth, memory, race
from scipy.sparse.linalg import LinearOperator, svds

import hankel_tl as htl


def tones(length: int, count: int = 10) -> np.ndarray:
    """Sinusoids of rank 2 * count in noise of unit variance."""
    k = np.arange(length)
    waves = sum(np.cos(0.27 * j * k + j) / j**0.5 for j in range(1, count + 1))
    return waves + np.random.default_rng(0).standard_normal(length)


def red_noise(length: int, pole: float) -> np.ndarray:
    return scipy.signal.lfilter([1], [1, -pole], np.random.default_rng(0).standard_normal(length))


def script(x: np.ndarray, rank: int, window: int | None = None) -> np.ndarray:
    """PROPACK on an operator with a kept spectrum, then averaging by FFT."""
    size, length = len(x), scipy.fft.next_fast_len(len(x), real=True)
    rows = window or size // 2 + 1
    columns, spectrum = size - rows + 1, scipy.fft.rfft(x, length)

    def times(v: np.ndarray) -> np.ndarray:
        product = spectrum * scipy.fft.rfft(v.ravel()[::-1], length)
        return scipy.fft.irfft(product, length)[v.size - 1 : size]

    operator = LinearOperator((rows, columns), times, times, dtype=float)
    u, s, vh = svds(operator, rank, solver="propack", tol=1e-8, random_state=0)
    total = sum(
        scipy.fft.rfft(a, length) * scipy.fft.rfft(b, length) for a, b in zip(u.T * s[:, None], vh)
    )
    counts = np.minimum(np.arange(1, size + 1), np.arange(size, 0, -1)).clip(max=min(rows, columns))
    return scipy.fft.irfft(total, length)[:size] / counts


def rank_20(length: int) -> None:
    htl.takagi(htl.HankelTensor(tones(length), order=2), 20)


def denoising() -> Iterator[Row]:
    for case, x, rank, window, limit in (
        ("1,000 samples", tones(1000), 20, None, 1.2),
        ("3,000 samples", tones(3000), 20, None, 1.2),
        ("3,001 samples", tones(3001), 20, None, 0.8),
        ("10,001 samples", tones(10_001), 20, None, 0.8),
        ("100,001 samples", tones(100_001), 20, None, 0.5),
        ("1,000,001 samples", tones(1_000_001), 20, None, 0.5),
        ("100,000 samples, so not square", tones(100_000), 20, None, 0.5),
        ("100,001 samples, `window=200`", tones(100_001), 20, 200, 0.3),
        ("100,001 samples of a random walk", red_noise(100_001, 1), 50, None, 0.8),
        ("100,001 samples of AR(1) noise at 0.95", red_noise(100_001, 0.95), 50, None, 0.8),
    ):
        ours, theirs = (
            partial(htl.denoise, x, rank, window=window),
            partial(script, x, rank, window),
        )
        agree(ours(), theirs(), 1e-6)
        times = race(ours, theirs, rounds=2)
        yield at_most(f"`denoise`, rank {rank}, {case}, against the script", *times, limit)


def svd() -> Iterator[Row]:
    yield memory("Rank-20 `takagi`, 1,000,001 entries", 1, rank_20, 1_000_001)
    yield growth("The same at 3,000,001 entries against 300,001", rank_20, 300_001, 3_000_001)
