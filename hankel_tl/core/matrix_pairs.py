"""The product of a wide Hankel matrix and a tall one, such as A Aᵀ, with neither formed.

With A[i, j] = a[i + j] of p rows, and B[j, k] = b[j + k] of n ≥ p rows,

    C[i, k] = Σ a[t] b[t + k - i],  over i ≤ t < i + n.

Every row's sum holds the terms p - 1 ≤ t < n. Their part depends on k - i alone, so it is one
correlation. The fewer than p terms before them, and those after them, are the products of A's two
triangular corners with p - 1 rows of B. Nothing is subtracted, so each entry is as accurate as its
own terms allow.
"""

from __future__ import annotations

from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array
from hankel_tl.convolution.correlator import Correlator
from hankel_tl.core.expansion import expand
from hankel_tl.core.layout import Layout


def wide_times_tall(a: Array, b: Array, inner: int) -> Array:
    """A B as an array, from the generators of A and B and the length `inner` that is summed."""
    a, b = arrays.promote([a, b])
    rows, columns = len(a) - inner + 1, len(b) - inner + 1
    if rows > columns:  # the corners are squares of the first side
        return wide_times_tall(b, a, inner).mT
    corner = rows - 1
    by_lag = Correlator(b)([(a[corner:inner], 1)])
    product = arrays.flip(_formed(by_lag, rows).mT).mT
    if corner == 0:
        return arrays.copy(product)
    before, after = arrays.pad(a[:corner], 0, corner), arrays.pad(a[inner:], corner, 0)
    with arrays.quietly(a):
        for triangle, part in ((before, b[: corner + columns - 1]), (after, b[inner - corner :])):
            product = product + arrays.matmul(_formed(triangle, rows), _formed(part, corner))
    return checks.check_no_overflow(product, "The product")


def _formed(generator: Array, rows: int) -> Array:
    """The dense Hankel matrix with so many rows."""
    layout = Layout((rows, len(generator) - rows + 1), (0, 0))
    return expand(generator, layout, layout.dense)
