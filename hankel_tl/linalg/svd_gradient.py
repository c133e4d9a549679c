"""Gradients through a truncated SVD, from the kept terms and products with the matrix alone.

Write A = U S Vᴴ + R. A change in A turns each kept pair (u, v) towards the other kept pairs, which
has a closed form, and out of their span. For cotangents g of u and f of v, the second part of the
gradient is a vᴴ + u bᴴ, with a and b outside the span and

    (σ² - R Rᴴ) a = σ g + R f,        σ b = f + Rᴴ a.

That matrix is positive definite as long as σ exceeds the values left out, so conjugate gradients
solve it. With the eigenpairs of A Aᴴ as a preconditioner, they take a step or two. The derivation
is our own, by differentiating A v = σ u and Aᴴ u = σ v.

Each gradient is returned as two sets of rows, and is `left.mT @ right`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array, conjugate, namespace
from hankel_tl.linalg.batched_svd import BatchTriplets, Matrices, negligible
from hankel_tl.linalg.gram import Eigenpairs

MAX_STEPS = 2000
_DIGITS = 0.7
"""The share of the precision's digits that is solved for: 1e-5 in single, 1e-11 in double."""

_TIE = 10
"""Values within this many times their rounding are equal."""


def of_factors(
    matrices: Matrices,
    terms: BatchTriplets,
    left: Array,
    values: Array,
    right: Array,
    pairs: Eigenpairs | None = None,
) -> tuple[Array, Array]:
    """Differentiate U, S and V. Rotations among equal values are taken to change nothing."""
    terms, xp = _without_zeros(terms), namespace(values)
    sizes, tiny = terms.values, tie(terms.values)[..., None]
    # U and V are left.mT and right.mH.
    of_u, of_v = conjugate(terms.left) @ left.mT, terms.right @ conjugate(right).mT
    turn_u, turn_v = (x - conjugate(x).mT for x in (of_u, of_v))
    gaps, sums = sizes[:, None] - sizes[..., None], sizes[:, None] + sizes[..., None]
    inner = (turn_u + turn_v) / (2 * xp.where(abs(gaps) > tiny, gaps, xp.inf))
    inner = inner + (turn_u - turn_v) / (2 * xp.where(sums > tiny, sums, xp.inf))
    identity = xp.eye(sizes.shape[1], dtype=sizes.dtype, device=sizes.device)
    return _assembled(matrices, terms, inner + identity * values[:, None], left, right, pairs)


def of_truncation(
    matrices: Matrices, terms: BatchTriplets, times_right: Array, times_left: Array
) -> tuple[Array, Array]:
    """Differentiate the terms' sum, for a cotangent G given as G·`right` and Gᵀ·`left`.

    Nothing here divides by a difference of kept values, so they may be equal.
    """
    terms = _without_zeros(terms)
    sizes = terms.values[..., None]
    inner = conjugate(terms.left) @ (times_right * (sizes > 0)).mT
    return _assembled(matrices, terms, inner, sizes * times_right, sizes * times_left, None)


def tie(values: Array) -> Array:
    """The distance within which these singular values are equal, with the shape (batch, 1)."""
    return _TIE * negligible(values)


def ties_with_next(values: Array, following: Array) -> Array:
    """Mark where the last kept value ties with the next, so that there is no gradient."""
    last, tiny = values[:, -1], tie(values)[:, 0]
    return (last - following <= tiny) & (last > tiny)


def ties_within(terms: BatchTriplets) -> Array:
    values, tiny = terms.values, tie(terms.values)
    return ((values[:, :-1] - values[:, 1:] <= tiny) & (values[:, 1:] > tiny)).any(-1)


def loses_a_term(terms: BatchTriplets) -> Array:
    """Mark where a value is above rounding, yet too near it for its vectors to pass a gradient."""
    values, rounding = terms.values, negligible(terms.values)
    return ((values > rounding) & (values <= _TIE * rounding)).any(-1)


def _without_zeros(terms: BatchTriplets) -> BatchTriplets:
    """The vectors of a zero value are arbitrary, and pass no gradient."""
    kept = terms.values > tie(terms.values)
    left, right = (rows * kept[..., None] for rows in (terms.left, terms.right))
    return terms._replace(left=left, values=terms.values * kept, right=right)


def _assembled(
    matrices: Matrices,
    terms: BatchTriplets,
    inner: Array,
    g: Array,
    f: Array,
    pairs: Eigenpairs | None,
) -> tuple[Array, Array]:
    xp, left, right = namespace(g), terms.left, terms.right
    kept = terms.values[..., None] > 0
    sizes = xp.where(kept, terms.values[..., None], 1.0)
    g, f = _outside(g, left) * kept, _outside(f, right) * kept
    target = sizes * g + _outside(matrices.times(f), left)
    resolvent = None if pairs is None else partial(pairs.resolvent, kept[..., 0])
    a = _solved(matrices, left, sizes, target, resolvent)
    b = (f + _outside(matrices.T.times(a), right)) / sizes
    return xp.concat([inner.mT @ left + a, left], axis=1), xp.concat([right, b], axis=1)


def _outside(rows: Array, basis: Array) -> Array:
    return rows - (rows @ conjugate(basis).mT) @ basis


def _solved(
    matrices: Matrices,
    left: Array,
    sizes: Array,
    target: Array,
    resolvent: Callable[[Array], Array] | None,
) -> Array:
    """Conjugate gradients on σ² - R Rᴴ, for every term of every matrix at once."""
    xp, eps = namespace(target), arrays.eps(target)
    scale = xp.max(abs(target), axis=-1, keepdims=True)
    scale = xp.where(scale > 0, scale, 1.0)  # so that no square underflows
    target = target / scale

    def preconditioned(rows: Array) -> Array:
        if resolvent is None:
            return rows
        return _outside(arrays.like(resolvent(arrays.to_double(rows)), rows), left)

    residual = _outside(target, left)
    solution, direction = 0 * residual, preconditioned(residual)
    squares, enough = _dot(residual, direction), eps ** (2 * _DIGITS) * _dot(target, target)
    going = _dot(residual, residual) > enough
    for _ in range(MAX_STEPS):
        if not going.any():
            break
        image = sizes**2 * direction - matrices.times(matrices.T.times(direction))
        curvature = _dot(direction, image)
        # At a tie with the next value the system is singular. Stopping keeps the result finite.
        going = going & (curvature > _TIE * eps * sizes**2 * _dot(direction, direction))
        step = squares / xp.where(going, curvature, xp.inf)
        solution, residual = solution + step * direction, _outside(residual - step * image, left)
        steepest = preconditioned(residual)
        previous, squares = squares, _dot(residual, steepest)
        going = going & (_dot(residual, residual) > enough)
        direction = steepest + squares / xp.where(going, previous, xp.inf) * direction
    return solution * scale


def _dot(a: Array, b: Array) -> Array:
    return (conjugate(a) * b).real.sum(-1)[..., None]
