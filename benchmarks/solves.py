"""Linear systems, models back to data, and poles of two levels."""

import time
import tracemalloc

import numpy as np
import scipy.linalg
import tensorly as tl
from harness import Row, agree, at_most, duration, race

import hankel_tl as htl


def square(case, h, limit):
    size, H = (len(h) + 1) // 2, htl.HankelTensor(h, order=2)
    x = np.random.default_rng(1).standard_normal(size)
    b = H @ x
    error = abs(np.linalg.solve(H, b) - x).max() / abs(x).max()
    rival = h.copy()
    rival[size - 1] = rival[size - 1] or 1  # Levinson's recursion needs a centre that is not 0
    times = race(
        lambda: np.linalg.solve(H, b),
        lambda: scipy.linalg.solve_toeplitz((rival[size - 1 :], rival[size - 1 :: -1]), b),
        rounds=1 if size < 100_000 else 0,
        seconds=2,
    )
    row = at_most(f"`solve`, {case}, against `solve_toeplitz`", *times, limit)
    return Row(
        row.case, f"{row.measured}, error {error:.0e}", row.target, row.met and error < 1e-10
    )


def solves():
    random = np.random.default_rng(0)
    lags = abs(np.arange(-39_999, 40_000))
    yield square(
        "a covariance of size 40,000", 0.99**lags * np.cos(lags / 5) + 0.1 * (lags == 0), 0.1
    )
    yield square("random, of size 10,000", h := random.standard_normal(19_999), 1.5)
    yield square("the same with a centre of 0", np.where(np.arange(19_999) == 9_999, 0, h), 1.5)
    for size, limit in ((30_000, 0.6), (100_000, 0.25)):
        yield square(f"random, of size {size:,}", random.standard_normal(2 * size - 1), limit)

    h, b = random.standard_normal(100_999), random.standard_normal(100_000)
    H, start = htl.HankelTensor(h, (100_000, 1000)), time.perf_counter()
    dense = np.linalg.lstsq(np.lib.stride_tricks.sliding_window_view(h, 1000), b)[0]
    theirs = time.perf_counter() - start
    agree(np.linalg.lstsq(H, b)[0], dense)
    (ours,) = race(lambda: np.linalg.lstsq(H, b), seconds=1, rounds=1)
    yield at_most("`lstsq`, 100,000 × 1,000, against LAPACK", ours, theirs, 0.05)

    model = tl.random.random_tucker((32, 225, 32, 225, 3), (16, 64, 16, 64, 3), random_state=0)
    (seconds,) = race(lambda: htl.nearest_hankel(model, (0, 0, 1, 1, 2)), seconds=1)
    tracemalloc.start()
    htl.nearest_hankel(model, (0, 0, 1, 1, 2))
    allocated = tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    yield Row(
        "`nearest_hankel` of a Tucker model of shape (32, 225, 32, 225, 3)",
        f"allocates {allocated:.2f} GB ({duration(seconds)})",
    )

    poles = np.exp(-random.uniform(0.01, 0.04, (2, 10)) + 1j * random.uniform(-3, 3, (2, 10)))
    rows, columns = poles[..., None] ** np.arange(128)
    peaks = rows.T @ columns + 0.1 * random.standard_normal((128, 256)).view(complex)
    (seconds,) = race(lambda: htl.fit_exponentials(peaks, 10, axis=(0, 1)), seconds=1)
    yield Row("Ten peaks in 128 × 128", duration(seconds), "< 0.2 s", seconds < 0.2)
