"""The leading eigenpairs of a Hermitian operator, by ARPACK."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from hankel_tl.backends.blas import one_blas_thread
from hankel_tl.errors import HankelValueError, warn

Product = Callable[[np.ndarray], np.ndarray]

# ARPACK draws new vectors when it exhausts a low rank; SciPy lets us seed those from 1.17 on.
_SEED = {"rng": 0} if "rng" in inspect.signature(eigsh).parameters else {}


def orthonormal(columns: np.ndarray) -> np.ndarray:
    return scipy.linalg.qr(columns, mode="economic", check_finite=False)[0]


@one_blas_thread()
def leading_eigenpairs(
    times: Product,
    size: int,
    dtype: np.dtype,
    rank: int,
    tol: float = 0,
    signed: bool = False,
    leaves_room: Callable[[np.ndarray], bool] = lambda values: True,
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenpairs of largest modulus, or if `signed` of largest value, in no fixed order.

    Lanczos may miss copies of a repeated eigenvalue, so the rest of the space is probed, and
    searched again for as long as it holds something larger than what was found. `leaves_room`
    may rule that out from the values alone.
    """
    random = np.random.default_rng(0)
    measure = np.positive if signed else np.abs

    def start() -> np.ndarray:
        return random.standard_normal(size).astype(dtype)

    values, vectors = _lanczos(times, start(), rank, tol, signed)
    for _ in range(rank if rank > 1 and leaves_room(values) else 0):
        basis = orthonormal(vectors) if dtype.kind == "c" else vectors
        deflated = functools.partial(_deflated, times, basis)
        floor = abs(values).min() * (1 + max(1e-8, 10 * tol)) + 1e-13 * abs(values).max()
        if not _reaches(deflated, start(), floor, measure):
            break
        extra, direction = _lanczos(deflated, start(), 1, tol, signed)
        weakest = measure(values).argmin()
        values[weakest], vectors[:, weakest] = extra[0], direction[:, 0]
    return values, vectors


def _deflated(times: Product, basis: np.ndarray, x: np.ndarray) -> np.ndarray:
    y = times(x - basis @ (x.conj() @ basis).conj())
    return y - basis @ (y.conj() @ basis).conj()


def _reaches(times: Product, x: np.ndarray, floor: float, measure: Product) -> bool:
    """Whether a few Lanczos steps from `x` find an eigenvalue whose measure is above `floor`."""
    diagonal, off_diagonal = [], [0.0]
    previous, x = np.zeros_like(x), x / np.linalg.norm(x)
    for _ in range(30):
        y = times(x) - off_diagonal[-1] * previous
        diagonal.append(np.vdot(x, y).real)
        y -= diagonal[-1] * x
        gaps = floor - measure(
            np.linalg.eigvalsh(np.diag(diagonal) + np.diag(off_diagonal[1:], -1))
        )
        if gaps.min() <= 0:
            return True
        off_diagonal.append(float(np.linalg.norm(y)))
        # This bounds the share of the start that an eigenvector beyond `floor` can have.
        if np.prod(off_diagonal[1:] / gaps) < 1e-4 / math.sqrt(len(x)):
            break
        previous, x = x, y / off_diagonal[-1]
    return False


def _lanczos(
    times: Product, start: np.ndarray, rank: int, tol: float, signed: bool
) -> tuple[np.ndarray, np.ndarray]:
    size = len(start)
    operator = LinearOperator((size, size), times, dtype=start.dtype)
    options = {"which": "LA" if signed else "LM", "v0": start, **_SEED}
    # A wide gap after the rank needs few vectors, and ARPACK's own work grows as their square.
    for basis, restarts, accuracy in (
        (rank + 6, 1, tol),
        (max(2 * rank + 1, 20), 200, tol),
        (4 * rank + 60, 200, tol),
        (4 * rank + 60, 200, 1e-3),
    ):
        try:
            pairs = eigsh(
                operator, rank, ncv=min(basis, size), maxiter=restarts, tol=accuracy, **options
            )
        except ArpackNoConvergence:
            continue
        if accuracy > tol:
            warn(
                "The singular values are too close for Lanczos to separate, so they have 3 digits."
            )
        return pairs
    raise HankelValueError("The Lanczos iterations did not converge. Try another rank.")
