"""All real eigenvectors in dimension 2, from the roots of one polynomial."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import binom

from hankel_tl.errors import SizeLimitError
from hankel_tl.spectral.equations import Equations

MAX_ORDER = 40


def eigenvectors(equations: Equations) -> np.ndarray | None:
    """One unit row for each eigenvector up to sign, or None if every vector is one."""
    h, order, exponent = equations.h, equations.order, equations.exponent
    if order > MAX_ORDER:
        raise SizeLimitError(
            f"Roots serve up to order {MAX_ORDER}, not {order}. Use {equations.kind}_eigenpair."
        )
    # At x = (1, t), the second equation must be t**exponent times the first.
    counts = binom(order - 1, np.arange(order))
    first, second = np.pad(counts * h[:-1], (exponent, 0)), np.pad(counts * h[1:], (0, exponent))
    coefficients, sizes = second - first, abs(second) + abs(first)
    coefficients[abs(coefficients) <= 4e-16 * sizes] = 0
    if not coefficients.any():
        return None

    def vanishes(t: float) -> bool:
        step, point = (1, t) if abs(t) <= 1 else (-1, 1 / t)
        value = polynomial.polyval(point, coefficients[::step])
        return bool(abs(value) <= 1e-14 * polynomial.polyval(abs(point), sizes[::step]))

    # Rounding scatters a repeated root into a ring, inside which the polynomial vanishes.
    clusters: list[list[float]] = []
    for t in sorted(
        t.real for t in np.roots(coefficients[::-1]) if t.imag == 0 or vanishes(t.real)
    ):
        if clusters and vanishes((clusters[-1][-1] + t) / 2):
            clusters[-1].append(t)
        else:
            clusters.append([t])
    rows = [(1.0, float(np.mean(cluster))) for cluster in clusters] + [(0.0, 1.0)] * int(
        coefficients[-1] == 0
    )
    vectors = np.array(rows).reshape(-1, 2)
    vectors /= np.hypot(*vectors.T)[:, None]
    simple = np.flatnonzero([len(cluster) == 1 for cluster in clusters])
    if simple.size:
        vectors[simple] = equations.newton(vectors[simple], 3)
    return vectors
