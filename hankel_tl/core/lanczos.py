"""The leading eigenpairs of a Hermitian operator, by ARPACK."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from hankel_tl.errors import HankelValueError, warn

Product = Callable[[np.ndarray], np.ndarray]

# ARPACK draws new vectors when it exhausts a low rank; SciPy lets us seed those from 1.17 on.
_SEED = {"rng": 0} if "rng" in inspect.signature(eigsh).parameters else {}


def orthonormal(columns: np.ndarray) -> np.ndarray:
    return scipy.linalg.qr(columns, mode="economic", check_finite=False)[0]


def leading_eigenpairs(
    times: Product, size: int, dtype: np.dtype, rank: int, tol: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenpairs of largest modulus of a Hermitian operator, by seeded Lanczos iterations.

    Lanczos may miss copies of a repeated eigenvalue, so the rest of the space is probed, and
    searched again for as long as it holds something larger than what was found.
    """
    random = np.random.default_rng(0)
    values, vectors = _lanczos(times, size, dtype, rank, tol, random)
    for _ in range(rank):
        basis = orthonormal(vectors) if dtype.kind == "c" else vectors
        deflated = functools.partial(_deflated, times, basis)
        floor = abs(values).min() * (1 + max(1e-8, 10 * tol)) + 1e-13 * abs(values).max()
        if not _reaches(deflated, random.standard_normal(size).astype(dtype), floor):
            break
        extra, direction = _lanczos(deflated, size, dtype, 1, tol, random)
        weakest = abs(values).argmin()
        values[weakest], vectors[:, weakest] = extra[0], direction[:, 0]
    return values, vectors


def _deflated(times: Product, basis: np.ndarray, x: np.ndarray) -> np.ndarray:
    y = times(x - basis @ (x.conj() @ basis).conj())
    return y - basis @ (y.conj() @ basis).conj()


def _reaches(times: Product, x: np.ndarray, floor: float) -> bool:
    """Whether a few Lanczos steps from `x` find an eigenvalue of modulus above `floor`."""
    diagonal, off_diagonal = [], [0.0]
    previous, x = np.zeros_like(x), x / np.linalg.norm(x)
    chance = 1.0
    for _ in range(30):
        y = times(x) - off_diagonal[-1] * previous
        diagonal.append(np.vdot(x, y).real)
        y -= diagonal[-1] * x
        found = abs(scipy.linalg.eigvalsh_tridiagonal(diagonal, off_diagonal[1:])).max()
        if found > floor:
            return True
        off_diagonal.append(float(np.linalg.norm(y)))
        # This bounds the share of the start that an eigenvector beyond `floor` can have.
        chance *= off_diagonal[-1] / max(floor - found, 1e-300)
        if chance < 1e-4 / math.sqrt(len(x)) or off_diagonal[-1] == 0:
            break
        previous, x = x, y / off_diagonal[-1]
    return False


def _lanczos(
    times: Product,
    size: int,
    dtype: np.dtype,
    rank: int,
    tol: float,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    operator = LinearOperator((size, size), times, dtype=dtype)
    start = random.standard_normal(size).astype(dtype)
    for basis in (max(2 * rank + 1, 20), 4 * rank + 60):
        try:
            return eigsh(
                operator, rank, v0=start, ncv=min(basis, size), tol=tol, maxiter=300, **_SEED
            )
        except ArpackNoConvergence:
            tol = max(tol, 1e-8)
    warn("The singular values are too close for Lanczos to separate, so they have only 3 digits.")
    try:
        return eigsh(operator, rank, v0=start, ncv=min(basis, size), tol=1e-3, maxiter=300, **_SEED)
    except ArpackNoConvergence as error:
        raise HankelValueError("Lanczos iterations did not converge. Try another rank.") from error
