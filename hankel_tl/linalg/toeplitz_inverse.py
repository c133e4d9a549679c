"""The inverse of a Toeplitz matrix T in O(n log² n) operations, as a rough preconditioner.

Levinson's recursion is a product of n steps, each a 2 × 2 matrix of polynomials. This finds the
product of the first half of them, applies it by FFT, and then finds that of the second half.

Let t be the series of T's diagonals, with t₀ = 1 and s = n - 1. Two series A and B are carried,
each as a low window that ends at the power 0 and a high one that begins there:

    A⁻ = t[1-s..0],  A⁺ = t[1..s],  B⁻ = t[-s..-1],  B⁺ = t[0..s-1].

The product Θ of s steps makes the coefficients 0..s-1 of [A, B]Θ vanish in both windows, but for
one 1 in each column. Then [f, zb] = [1, z]Θ are the first and last columns of the inverse, and the
formula of Gohberg and Semencul gives the whole from those, with L and U triangular Toeplitz:

    f₀ T⁻¹ = L(f) U(bₛ, ..., b₀) - L(0, b₀, ..., bₛ₋₁) U(0, fₛ, ..., f₁).

There is no pivoting between the halves, so a nearly singular leading block spoils the result.
"""

from __future__ import annotations

import numpy as np

from hankel_tl.backends.transform import covering, next_fast_len, of_length
from hankel_tl.linalg.operator import Product

_DENSE_STEPS = 48
"""Up to so many steps, one dense solve with pivoting is quicker than halving again."""


def inverse_of(diagonals: np.ndarray) -> Product | None:
    """Invert the matrix of entries `diagonals[i - j + n - 1]`, or return None at a breakdown."""
    s = len(diagonals) // 2
    if not diagonals[s]:
        return None
    if not s:
        return lambda x: x / diagonals[0]
    with np.errstate(all="ignore"):
        t = diagonals / diagonals[s]
        try:
            theta = _steps(np.array([[t[1 : s + 1], t[:s]], [t[s + 1 :], t[s:-1]]]))
        except np.linalg.LinAlgError:
            return None
        columns = (
            np.pad(theta[0], [(0, 0), (0, 1)]) + np.pad(theta[1], [(0, 0), (1, 0)])
        ) / diagonals[s]
        first, last = columns[0, :-1], columns[1, 1:]
        lower = np.array([first, -np.append(0, last[:-1])]) / first[0]
    if not (np.isfinite(lower).all() and np.isfinite(last).all()):
        return None
    transform = covering(len(diagonals), diagonals)
    # U(c) x is the end of the convolution of x with c reversed.
    of_lower, of_upper = map(transform.forward, (lower, np.array([last, np.append(first[1:], 0)])))

    def times(x: np.ndarray) -> np.ndarray:
        inner = transform.inverse(transform.forward(x) * of_upper, s, 2 * s + 1)
        return transform.inverse((transform.forward(inner) * of_lower).sum(axis=0), 0, s + 1).copy()

    return times


def _steps(windows: np.ndarray) -> np.ndarray:
    """Θ, of shape (2, 2, s + 1), for windows of shape (low or high, A or B, s)."""
    s = windows.shape[-1]
    if s <= _DENSE_STEPS:
        return _by_elimination(windows)
    half = s // 2
    transform = of_length(next_fast_len(s + 1, real=True), windows)
    first = transform.forward(_steps(np.array([windows[0, :, -half:], windows[1, :, :half]])))
    # What wraps round lands below `half`, which is not kept.
    rest = transform.inverse(_product(transform.forward(windows), first), half, s)
    return transform.inverse(_product(first, transform.forward(_steps(rest))), 0, s + 1)


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Multiply 2 × 2 matrices, at each frequency."""
    return a[:, :1] * b[0] + a[:, 1:] * b[1]


def _by_elimination(windows: np.ndarray) -> np.ndarray:
    s = windows.shape[-1]
    series = np.zeros((2, 2, 2 * s - 1), windows.dtype)
    series[0, :, :s], series[1, :, s - 1 :] = windows
    lags = np.arange(s - 1, 2 * s - 1)[:, None] - np.arange(s)
    matrix = series[..., lags].transpose(0, 2, 1, 3).reshape(2 * s, 2 * s)
    targets = np.zeros((2 * s, 2), windows.dtype)
    targets[0, 0] = targets[-1, 1] = 1
    solutions = np.linalg.solve(matrix, targets).reshape(2, s, 2)
    theta = np.zeros((2, 2, s + 1), windows.dtype)
    theta[:, 0, :-1], theta[:, 1, 1:] = solutions[..., 0], solutions[..., 1]
    return theta
