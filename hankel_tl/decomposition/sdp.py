"""Searching for a sum of squares with a semidefinite program."""

from __future__ import annotations

import itertools
import math
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hankel_tl.core.layout import square_dimension
from hankel_tl.errors import SizeLimitError, require

MAX_MONOMIALS = 60
"""The largest Gram matrix. The solver's time grows as about the sixth power of its size."""

MAX_ORDER = 24
_TOLERANCE = 1e-8


class Squares(NamedTuple):
    terms: list[np.ndarray]
    residual: float
    definite: bool


def orders_to_try(order: int, length: int) -> list[int]:
    """The even divisors of `order` above 2 whose programs are within the limits, lowest first."""
    orders = [
        lower
        for lower in range(4, min(order, MAX_ORDER) + 1, 2)
        if order % lower == 0
        and math.comb((length - 1) // lower + lower // 2, lower // 2) <= MAX_MONOMIALS
    ]
    if order > 2 and not orders:
        raise SizeLimitError(
            f"The semidefinite program for this tensor is past the limit of {MAX_MONOMIALS} "
            f"monomials and order {MAX_ORDER}. Use a smaller dimension."
        )
    return orders


def find_squares(h: np.ndarray, order: int) -> Squares | None:
    """Symmetric tensors of half the order whose squared forms add up to the form, if any."""
    dim, peak = square_dimension(len(h), order), abs(h).max()
    basis = list(itertools.combinations_with_replacement(range(dim), order // 2))
    # The variables are scaled to give each pure power the coefficient 1.
    pure = abs(h[::order]) / peak
    scales = np.where(pure > 1e-100, pure, 1) ** (1 / order)
    counts = np.array([_arrangements(monomial) for monomial in basis])

    numbers: dict[tuple[int, ...], int] = {}
    rows = [numbers.setdefault(tuple(sorted(a + b)), len(numbers)) for a in basis for b in basis]
    targets = np.array(
        [_arrangements(m) * h[sum(m)] / peak / scales[list(m)].prod() for m in numbers]
    )
    entries = np.sqrt(np.outer(counts, counts)).ravel()
    norms = np.sqrt(np.bincount(rows, entries**2))
    constraints = scipy.sparse.csr_array((entries / norms[rows], (rows, np.arange(len(rows)))))
    targets /= norms

    gram = _most_definite_gram(constraints, targets, len(basis))
    if gram is None:
        return None
    # The constraints are orthonormal, so this removes the solver's error from them.
    gram += (constraints.T @ (targets - constraints @ gram.ravel())).reshape(gram.shape)
    values, vectors = np.linalg.eigh(gram)
    if values[0] < -_TOLERANCE:
        return None
    kept = values > 1e-13 * values[-1]
    factor = (vectors[:, kept] * np.sqrt(values[kept])).T[::-1]
    errors = constraints @ (factor.T @ factor).ravel() - targets
    factor = factor * [math.sqrt(peak) * scales[list(m)].prod() for m in basis] / np.sqrt(counts)
    places = {monomial: place for place, monomial in enumerate(basis)}
    lookup = [places[tuple(sorted(i))] for i in itertools.product(range(dim), repeat=order // 2)]
    terms = [row[lookup].reshape((dim,) * (order // 2)) for row in factor]
    return Squares(terms, float(np.linalg.norm(errors) / np.linalg.norm(targets)), bool(kept.all()))


def _arrangements(monomial: tuple[int, ...]) -> float:
    repeats = math.prod(map(math.factorial, Counter(monomial).values()))
    return math.factorial(len(monomial)) / repeats


def _most_definite_gram(
    constraints: scipy.sparse.csr_array, targets: np.ndarray, size: int
) -> np.ndarray | None:
    cvxpy = require("cvxpy", "sdp")
    require("clarabel", "sdp")
    gram, margin = cvxpy.Variable((size, size), symmetric=True), cvxpy.Variable()
    problem = cvxpy.Problem(
        cvxpy.Maximize(margin),
        [constraints @ cvxpy.vec(gram, order="C") == targets, gram >> margin * np.eye(size)],
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the caller verifies it
        try:
            problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        except cvxpy.SolverError:
            return None
    return gram.value
