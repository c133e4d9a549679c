"""Linear systems and least squares with a Hankel matrix, on the host, with checks of the answer.

Square systems go to `linalg.toeplitz`. Least squares takes the Gram matrix, which costs a few FFTs,
and corrects its solution by the true residual until the backward error is rounding. That works up
to a condition number of about 1e7.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hankel_tl import limits
from hankel_tl.core.compact import CompactMatrix
from hankel_tl.core.layout import Layout
from hankel_tl.errors import SingularMatrixError, warn
from hankel_tl.linalg.basis import norm
from hankel_tl.linalg.toeplitz import ACCEPTABLE, MAX_LEVINSON, HankelSolver

MAX_GRAM_CONDITION = 1e7

_HOPELESS = 1e-2
"""The share of the solution that rounding may change before there is a warning."""
_MAX_CORRECTIONS = 20
_LOW_RANK_CURE = (
    "For a regularised solution, divide by the leading terms of hankel_tl.truncated_svd."
)


def solve(h: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For a square matrix's generator, and a row of `b` for each right-hand side."""
    scale, sizes = abs(h).max() or 1.0, abs(b).max(axis=1, keepdims=True, initial=0)
    solver, dtype = HankelSolver(h / scale), np.result_type(h, b)
    x, worst = np.zeros(b.shape, dtype), float(np.finfo(float).eps)
    for row, target in zip(x, (b / np.where(sizes > 0, sizes, 1)).astype(dtype)):
        # A real matrix takes real vectors, so the two parts are solved apart.
        for unit in (1, 1j) if dtype != h.dtype else (1,):
            part = (target / unit).real if dtype != h.dtype else target
            found, error = solver.solve(part)
            if not error <= ACCEPTABLE:
                raise _unsolved(solver.size, error)
            row += unit * found
            worst = max(worst, error)
    # A backward error is a change in b of that share of |A| |x|, in no special direction.
    probe = np.random.default_rng(0).standard_normal(solver.size).astype(h.dtype)
    response, error = solver.solve(probe, ACCEPTABLE)
    if not error <= ACCEPTABLE:
        raise _unsolved(solver.size, error)
    _warn_if_hopeless(worst * solver.norm * norm(response) / norm(probe))
    with np.errstate(over="ignore"):
        return x * (sizes / scale)


def check_dense_solve(h: np.ndarray, b: np.ndarray, eps: float) -> None:
    """Warn if rounding each entry could change the solution much. Grading alone does not."""
    size = (len(h) + 1) // 2
    matrix = scipy.linalg.hankel(h[:size], h[size - 1 :])
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        factors = scipy.linalg.lu_factor(matrix, check_finite=False)
        if not factors[0].diagonal().all():
            return  # the solver itself refuses it
        x = scipy.linalg.lu_solve(factors, b.T, check_finite=False)
        rounding = eps * (abs(matrix) @ abs(x)) * np.random.default_rng(0).normal(size=(size, 1))
        change = abs(scipy.linalg.lu_solve(factors, rounding, check_finite=False)).max(axis=0)
        share = np.nan_to_num(change / abs(x).max(axis=0)).max(initial=0)
    _warn_if_hopeless(share)


def _warn_if_hopeless(share: float) -> None:
    if share > _HOPELESS:
        warn(
            f"The matrix is singular or ill-conditioned: rounding alone may change the solution by "
            f"{share:.0e} times its size. {_LOW_RANK_CURE}"
        )


def _unsolved(size: int, error: float) -> SingularMatrixError:
    cause = "it is singular, or too ill-conditioned for a structured solver"
    if size > MAX_LEVINSON:
        cause += f", or needs Levinson's recursion, whose limit is a size of {MAX_LEVINSON:,}"
    return SingularMatrixError(
        f"The system was solved only to a backward error of {error:.0e}: {cause}. {_LOW_RANK_CURE}"
    )


class LeastSquares(NamedTuple):
    solutions: np.ndarray
    """A row for each right-hand side."""
    squares: np.ndarray
    rank: int
    singular_values: np.ndarray


def gram_fits(shape: tuple[int, ...], itemsize: int) -> bool:
    return limits.fits(4 * min(shape) ** 2 * itemsize)  # with its eigenvectors and their workspace


def least_squares(
    h: np.ndarray, shape: tuple[int, ...], b: np.ndarray, rcond: float, max_condition: float
) -> LeastSquares:
    """The solutions of least norm, with singular values below `rcond` of the largest as zero."""
    h = h.astype(np.result_type(h, b))
    matrix = CompactMatrix(h, Layout(shape, (0, 0)), [0])
    times, transposed = matrix.operator.times, matrix.operator.T.times
    squares, vectors = np.linalg.eigh(matrix.gram())
    values, is_tall = np.sqrt(abs(squares[::-1])), shape[0] > shape[1]
    if not values[-1] * max_condition > values[0] and rcond * max_condition < 1:
        raise SingularMatrixError(
            f"The matrix has a condition number above {max_condition:.0e}, too high for structured "
            f"least squares. Pass rcond={10 / max_condition:.0e} or more, to drop the weakest "
            "directions, or raise the limit with hankel_tl.set_dense_limit(n_bytes)."
        )
    kept = abs(squares) > (rcond * values[0]) ** 2
    # A tall matrix's Gram matrix comes as that of its transpose, which is the conjugate.
    squares, vectors = squares[kept], vectors[:, kept].conj() if is_tall else vectors[:, kept]

    def pseudo_inverse(residual: np.ndarray) -> np.ndarray:
        if is_tall:
            return vectors @ (transposed(residual.conj()) @ vectors / squares).conj()
        return transposed((vectors @ (residual @ vectors.conj() / squares)).conj()).conj()

    solutions, left = np.zeros((len(b), shape[1]), h.dtype), np.zeros(len(b))
    for row, (x, target) in enumerate(zip(solutions, b.astype(h.dtype))):
        size = abs(target).max() or 1.0
        residual, last = target / size, np.inf
        for _ in range(_MAX_CORRECTIONS):
            x += (step := pseudo_inverse(residual))
            residual = target / size - times(x)
            if not norm(step) < last / 2:  # all that is left is rounding
                break
            last = norm(step)
        _warn_if_hopeless(norm(step) / (norm(x) or 1))
        with np.errstate(over="ignore"):
            x *= size / matrix.scale
            left[row] = np.square(size * norm(residual))
    return LeastSquares(solutions, left, int(kept.sum()), values * matrix.scale)
