"""Linear systems and least squares with a Hankel matrix, on the host, with checks of the answer.

Square systems go to `linalg.toeplitz`, whose errors are relative to the largest entries. Where the
dense matrix would fit, that answer stands only if each equation holds to the rounding of its own
terms, and LAPACK takes over otherwise.

Least squares takes the Gram matrix, which costs a few FFTs, and corrects its solution by the true
residual until the backward error is rounding. That works up to a condition number of about 1e7.

W. Oettli and W. Prager, "Compatibility of approximate solution of linear equations with given
error bounds for coefficients and right-hand sides", Numer. Math. 6 (1964), 405-409.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hankel_tl import limits
from hankel_tl.core.expansion import expand
from hankel_tl.core.layout import Layout
from hankel_tl.errors import SingularMatrixError, warn
from hankel_tl.linalg.basis import norm
from hankel_tl.linalg.toeplitz import ACCEPTABLE, MAX_INVERTED, HankelSolver
from hankel_tl.matrix.compact import CompactMatrix

MAX_GRAM_CONDITION = 1e7

_DENSE_UP_TO = 2**21
"""Entries up to which a dense solver takes about a tenth of a second."""
_DENSE_FROM_SIDES = 1 / 100
"""With so many right-hand sides for each row, one factorisation beats an iteration for each."""

_EPS = float(np.finfo(float).eps)
_ENTRYWISE = 1e-13
"""The share of its terms by which an equation may be missed. LAPACK's misses are near 1e-15."""
_HOPELESS = 1e-2
"""The share of the solution that rounding may change before there is a warning."""
_PROBES = 4
"""Random errors to try. One alone would miss the weakest direction tenfold one time in twelve."""
_SINGULAR = 0.1
"""Errors that come back at this share of their size mean a matrix within rounding of singular."""
_TRIED_BLOCK = 64
"""Elimination seldom stays exact for a rank above this, so a larger block would show no more."""
_MAX_CORRECTIONS = 20
_LOW_RANK_CURE = (
    "For a regularised solution, divide by the leading terms of hankel_tl.truncated_svd."
)


class ExactlySingular(SingularMatrixError):
    """Elimination met a pivot of zero."""


def solve(h: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Solve H x = b for each row of `b`, given the square matrix's generator."""
    size = b.shape[1]
    if not limits.fits(size**2 * h.itemsize):
        x, share = _by_iteration(h, b)
        if share > _HOPELESS:
            _refuse_an_exactly_low_rank(h)
        _warn_if_hopeless(share)
        return x
    if not prefers_dense((size, size), len(b)):
        with contextlib.suppress(SingularMatrixError):
            x, share = _by_iteration(h, b)
            if share <= _HOPELESS and all(map(partial(_holds_entrywise, h), x, b)):
                return x
    return by_lapack(h, b, _EPS)


def _refuse_an_exactly_low_rank(h: np.ndarray) -> None:
    """For a matrix that is singular to rounding, raise the error that elimination would.

    If its rank is exactly low, as when it is constant, every block meets a zero pivot too. The
    block about its largest entry is tried, since elsewhere a banded matrix has blocks of zeros.
    """
    size = min(_TRIED_BLOCK, (len(h) + 1) // 2)
    start = min(max(int(abs(h).argmax()) - size + 1, 0), len(h) - 2 * size + 1)
    block = scipy.linalg.hankel(h[start : start + size], h[start + size - 1 :][:size])
    if scipy.linalg.get_lapack_funcs("getrf", (block,))(block)[-1]:  # the first zero pivot
        raise ExactlySingular(f"The matrix is singular: its rank is low. {_LOW_RANK_CURE}")


def prefers_dense(shape: tuple[int, ...], sides: int) -> bool:
    return math.prod(shape) <= _DENSE_UP_TO or sides > _DENSE_FROM_SIDES * shape[0]


def _by_iteration(h: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
    """The solutions, and how far rounding may have moved them, over their largest entry."""
    scale, sizes = abs(h).max() or 1.0, abs(b).max(axis=1, keepdims=True, initial=0)
    solver, dtype = HankelSolver(h / scale), np.result_type(h, b)
    x, worst = np.zeros(b.shape, dtype), _EPS
    for row, target in zip(x, (b / np.where(sizes > 0, sizes, 1)).astype(dtype)):
        # A real matrix takes real vectors, so the two parts are solved apart.
        for unit in (1, 1j) if dtype != h.dtype else (1,):
            part = (target / unit).real if dtype != h.dtype else target
            found, error = solver.solve(part)
            if not error <= ACCEPTABLE:
                raise _unsolved(solver.size, error)
            row += unit * found
            worst = max(worst, error)
    if not h.any():
        raise SingularMatrixError("The matrix is singular: all its entries are zero.")
    # A backward error is a change in b of that share of |A| |x|, in no special direction.
    spread = max((norm(row) / abs(row).max() for row in x if row.any()), default=1.0)
    change = worst * solver.norm * spread
    share = change * solver.response(_HOPELESS / change)
    with np.errstate(over="ignore"):
        return x * (sizes / scale), share


def _holds_entrywise(h: np.ndarray, x: np.ndarray, b: np.ndarray) -> bool:
    """Oettli and Prager's test. It takes direct sums, because an FFT would blur small entries."""
    with np.errstate(all="ignore"):
        misses = abs(b - np.convolve(h, x[::-1], "valid"))
        terms = abs(b) + np.convolve(abs(h), abs(x[::-1]), "valid")
    return bool((misses <= _ENTRYWISE * terms).all())


def by_lapack(h: np.ndarray, b: np.ndarray, eps: float) -> np.ndarray:
    """Solve by elimination, and warn if rounding by `eps` could change the solution much."""
    size = b.shape[1]
    matrix = scipy.linalg.hankel(h[:size], h[size - 1 :])
    # SciPy's `lu_factor` would warn of a singular matrix, where we raise an error.
    *factors, zero_pivot = scipy.linalg.get_lapack_funcs("getrf", (matrix,))(matrix)
    if zero_pivot:
        raise ExactlySingular(f"Singular matrix. {_LOW_RANK_CURE}")
    x = scipy.linalg.lu_solve(factors, b.T, check_finite=False)
    if not np.isfinite(x).all():
        raise SingularMatrixError(
            "The solution overflows, so the matrix is singular or ill-conditioned, or far smaller "
            f"than the right-hand side. {_LOW_RANK_CURE}"
        )
    with np.errstate(all="ignore"):
        share = _change_by_rounding(factors[0], x, eps)
    _warn_if_hopeless(share)
    return x.T


def _change_by_rounding(lu: np.ndarray, x: np.ndarray, eps: float) -> float:
    """Estimate how far rounding may have moved the columns of x, over their largest entries.

    Elimination is exact for a matrix whose entries differ by up to eps |L| |U| (Higham, Accuracy
    and Stability of Numerical Algorithms, chapter 9). That covers the rounding of the entries, and
    in a graded matrix it can be far more. The change is that of random errors of those sizes.
    """
    sizes, random = abs(lu), np.random.default_rng(0)
    times_triangle = scipy.linalg.get_blas_funcs("trmm", (sizes,))
    no_pivots = np.arange(len(lu), dtype=np.int32)  # the errors are in the rows' new order

    def changed(columns: np.ndarray, probes: int) -> np.ndarray:
        errors = times_triangle(1, sizes, times_triangle(eps, sizes, columns), lower=1, diag=1)
        errors = np.tile(errors, probes) * random.normal(size=(len(lu), probes * len(errors.T)))
        return abs(scipy.linalg.lu_solve((lu, no_pivots), errors, check_finite=False))

    peaks = abs(x).max(axis=0)
    probes = -(-_PROBES // max(len(peaks), 1))
    change = changed(abs(x) / np.where(peaks > 0, peaks, 1), probes).max(axis=1, initial=0)
    if not change.any():
        return 0.0
    # If the change feeds back undiminished, rounding made a pivot, and the first order is no guide.
    feedback = changed(change[:, None] / change.max(), _PROBES).max()
    return float(change.max()) if feedback < _SINGULAR else np.inf


def check_full_rank(h: np.ndarray, rcond: float) -> None:
    """Refuse a square matrix of which `rcond` may ask to drop a part."""
    if rcond > 0 and not HankelSolver(h / (abs(h).max() or 1)).has_condition_below(1 / rcond):
        raise SingularMatrixError(
            f"The matrix has singular values near or below rcond={rcond:.2g} of the largest, and "
            f"is too large for lstsq to drop them. {_LOW_RANK_CURE} To keep them all, call solve."
        )


def _warn_if_hopeless(share: float) -> None:
    if share > _HOPELESS:
        amount = f"by {share:.0e} times its size" if share < np.inf else "without limit"
        warn(
            f"The matrix is singular or ill-conditioned: rounding alone may change the solution "
            f"{amount}. {_LOW_RANK_CURE}"
        )


def _unsolved(size: int, error: float) -> SingularMatrixError:
    cause = "it is singular, or too ill-conditioned for a structured solver"
    if size > MAX_INVERTED:
        cause += f", or needs its whole inverse, whose limit is a size of {MAX_INVERTED:,}"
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
    h: np.ndarray, layout: Layout, split: int, b: np.ndarray, rcond: float, max_condition: float
) -> LeastSquares:
    """The solutions of least norm, with singular values below `rcond` of the largest as zero.

    The first `split` modes are the rows. Neither they nor the columns may repeat.
    """
    h = h.astype(np.result_type(h, b))
    matrix = CompactMatrix(h, layout, range(split))
    rows, columns = (
        _places(layout, modes) for modes in np.split(range(len(layout.shape)), [split])
    )
    shape, b = matrix.shape, b[:, np.argsort(rows)]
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
    return LeastSquares(solutions[:, columns], left, int(kept.sum()), values * matrix.scale)


def _places(layout: Layout, modes: Iterable[int]) -> np.ndarray:
    """Map each index of these modes to its place in `CompactMatrix`, in generator order."""
    side = layout.select(list(modes))
    numbers = np.arange(math.prod(side.shape)).reshape(side.generator_shape)
    return expand(numbers, side, side.dense).ravel()
