"""Variable projection: least squares for a sum of columns that depend on a few parameters.

For given parameters the columns' coefficients solve a linear problem, so only the parameters need
to be searched. Take the QR factorisation of the columns Φ followed by their derivatives Φ':

    [Φ Φ'] = Q [R₁₁ R₁₂]      Qᴴ y = [z₁]
               [ 0  R₂₂]             [z₂]

The coefficients are R₁₁⁻¹ z₁. The cost is the squared norm of y outside the first block. In
Kaufman's approximation the Gauss-Newton step solves R₂₂ D δ = z₂, where D holds the coefficients
that each parameter's change gives to the derivatives. R and z are built up from blocks of samples,
so memory beyond the data is that of one block.

Every array has a leading axis of problems, and each problem may have several right-hand sides.

G. H. Golub and V. Pereyra, "The differentiation of pseudo-inverses and nonlinear least squares
problems whose variables separate", SIAM J. Numer. Anal. 10 (1973), 413-432.
L. Kaufman, "A variable projection method for solving separable nonlinear least squares problems",
BIT 15 (1975), 49-57.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hankel_tl.backends.arrays import conjugate
from hankel_tl.linalg.dense import back_substituted, triangular_factor

Block = tuple[np.ndarray, np.ndarray]
"""Some samples of the columns, (problems, columns, samples), and of the right-hand sides."""

_ENTRIES_IN_CACHE = 2**16


class Reduction(NamedTuple):
    triangle: np.ndarray
    """R, of shape (problems, columns, columns)."""
    projected: np.ndarray
    """z, of shape (problems, columns, right-hand sides)."""
    rest: np.ndarray
    """The squared norm of the data outside Q."""


class Projection(NamedTuple):
    coefficients: np.ndarray
    """Of shape (problems, right-hand sides, columns of Φ)."""
    squares: np.ndarray
    """The cost."""
    triangle: np.ndarray
    slack: np.ndarray
    """z₂, the part of the residual that the derivatives span, with a row for each side."""

    def jacobian(self, slopes: np.ndarray) -> np.ndarray:
        """R₂₂ D, for D of shape (problems, right-hand sides, derivatives, parameters)."""
        size = self.coefficients.shape[-1]
        return self.triangle[:, None, size:, size:] @ slopes


def blocks(length: int, width: int, problems: int = 1) -> Iterator[slice]:
    """Runs of samples whose table stays in cache, but is tall enough to be worth factorising."""
    step = max(_ENTRIES_IN_CACHE // max(width * problems, 1), 4 * width, 256)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def by_reflections(parts: Iterable[Block], ridge: float = 0) -> Reduction:
    """Householder's QR. A `ridge` keeps R invertible where a column vanishes."""
    found = None
    for table, data in parts:
        (problems, sides, _), width = data.shape, table.shape[1]
        if found is None:
            first = np.broadcast_to(ridge * np.eye(width), (problems, width, width))
            found = Reduction(first, np.zeros((problems, width, sides)), np.zeros(problems))
        stacked = np.empty(
            (problems, width + sides, width + data.shape[2]), np.result_type(table, data)
        )
        stacked[:, :width, :width], stacked[:, :width, width:] = found.triangle.mT, table
        stacked[:, width:, :width], stacked[:, width:, width:] = found.projected.mT, data
        if sides <= width:  # Q is not needed, which halves the work
            both = triangular_factor(stacked.mT)
            triangle, projected = both[:, :width, :width], both[:, :width, width:]
            outside = both[:, width:, width:]
        else:
            basis, triangle = np.linalg.qr(stacked[:, :width].mT)
            projected = (stacked[:, width:] @ conjugate(basis)).mT
            outside = stacked[:, width:].mT - basis @ projected
        found = Reduction(triangle, projected, found.rest + squared_norms(outside))
    assert found is not None
    return found


def solved(reduction: Reduction, size: int) -> Projection:
    """The best coefficients of the first `size` columns. The others are derivatives."""
    triangle, projected, rest = reduction
    coefficients = back_substituted(triangle[:, :size, :size], projected[:, :size]).mT
    slack = projected[:, size:].mT
    return Projection(coefficients, rest + squared_norms(slack), triangle, slack)


def squared_norms(values: np.ndarray) -> np.ndarray:
    """The sum of |x|² over all axes but the first, so one for each problem."""
    flat = values.reshape(len(values), -1)
    return np.vecdot(flat, flat).real
