"""All real eigenpairs in dimension 2, from the roots of one polynomial in exact arithmetic."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from hankel_tl.decomposition.rational import as_multiples, rounded
from hankel_tl.errors import SizeLimitError
from hankel_tl.spectral.equations import EPS, Equations, HostEigenpair
from hankel_tl.spectral.roots import Root, evaluate, roots_up_to_one

MAX_ORDER = 40
_HALVINGS = 80
"""Enough to find the exponent of a root, and then all its digits."""


def eigenpairs(equations: Equations) -> list[HostEigenpair]:
    """One of x and -x for each."""
    if equations.order > MAX_ORDER:
        raise SizeLimitError(
            f"Roots serve up to order {MAX_ORDER}, not {equations.order}. "
            f"Use {equations.kind}_eigenpair."
        )
    h, denominator = as_multiples(equations.given)
    pairs = []
    # Each vector is (1, t) or (t, 1) with t at most 1 in size, so that no equation is tiny.
    for step in (1, -1):
        first, second = _sides(equations, h[::step])
        near = _near_roots(second - first, abs(second) + abs(first), equations.noise)
        for root in (*roots_up_to_one(second - first), *near):
            if step == 1 or abs(root.low + root.high) < 2:
                x, *exact = _at_root(equations, first[equations.exponent :], root)
                value, error = (rounded(part / denominator) for part in exact)
                x = x[::step].copy()
                residual = float(equations.judge(x)[1])
                pairs.append(HostEigenpair(x, value, error + EPS * abs(value), residual))
    return pairs


def _near_roots(polynomial: np.ndarray, sizes: np.ndarray, noise: float) -> Iterator[Root]:
    """Yield points where the polynomial turns just short of zero, as at a split double root."""
    if not noise:
        return
    slope = _derivative(polynomial)
    for root in roots_up_to_one(slope):
        for _ in range(_HALVINGS):
            root = root.halved() if root.sign_after_low else root
        value, bend = (evaluate(p, root.low) for p in (polynomial, _derivative(slope)))
        is_tiny = 0 < abs(value) <= Fraction(noise) * evaluate(sizes, abs(root.low))
        if is_tiny and value * bend >= 0:
            yield root._replace(high=root.low, sign_after_low=0)


def _derivative(coefficients: np.ndarray) -> np.ndarray:
    return coefficients[1:] * np.arange(1, len(coefficients)).astype(object)


def every_vector_is_one(equations: Equations) -> bool:
    """Whether every vector is an eigenvector, up to rounding in the entries."""
    first, second = _sides(equations, as_multiples(equations.given)[0])
    return bool((abs(second - first) * 2**51 <= abs(second) + abs(first)).all())


def _sides(equations: Equations, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two polynomials whose equality makes x = (1, t) an eigenvector."""
    order, padding = equations.order, np.zeros(equations.exponent, object)
    counts = np.array([math.comb(order - 1, j) for j in range(order)], object)
    return np.append(padding, counts * h[:-1]), np.append(counts * h[1:], padding)


def _at_root(
    equations: Equations, product: np.ndarray, root: Root
) -> tuple[np.ndarray, Fraction, Fraction]:
    """The vector, its value and a bound on that value's error, from the first equation."""
    slopes = abs(_derivative(product))
    for halvings in (64, 16, 32, 64, 128, 256, 512, 0):
        t, width = root.low, root.high - root.low
        value, error = evaluate(product, t), width * evaluate(slopes, abs(t) + width)
        if not root.sign_after_low or (error * 2**60 <= abs(value) and width * 2**60 <= abs(t)):
            break
        for _ in range(halvings):
            root = root.halved() if root.sign_after_low else root
    norm = Fraction(math.isqrt(int((1 + t * t) * 2**160)), 2**80)
    unit = norm ** (equations.order - 1 - equations.exponent)
    return np.array([float(1 / norm), float(t / norm)]), value / unit, error / unit
