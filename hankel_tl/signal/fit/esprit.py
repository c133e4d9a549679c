"""All the rates at once, by ESPRIT (see `decomposition.vandermonde.pencil`), and their number.

The signal subspace is the first factor of the Hankel tensor's higher-order SVD, which `tucker`
improves once the rank is known. A trend and known lines are projected out of it, which leaves the
other terms' shift invariance as it was.

A singular value stands out if its square exceeds the mean square of those after it by a factor of
2 log N + 6. In white noise the squares are about the periodogram's ordinates, the largest of which
is about log N times their mean. This rule is our own, and gives only the search's first count.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hankel_tl.core.layout import Layout
from hankel_tl.decomposition.vandermonde.pencil import shift_poles
from hankel_tl.linalg.operator import Triplets
from hankel_tl.matrix.compact import CompactMatrix
from hankel_tl.progress import Tick
from hankel_tl.signal.fit.model import ExponentialModel
from hankel_tl.signal.fit.tucker import by_tucker

SHORT = 4096
"""Up to this length, singular values past the rank are cheap enough to find for display."""

_FIRST_COUNT = 12
"""The count of singular values is doubled from this, until half of them are noise."""
_TOLERANCE, _LOOSE_TOLERANCE = 1e-4, 0.1
"""Values that stand out converge at once. Those of noise are slow, and need not be exact."""
_NOISELESS = 1e-8
"""Noise whose square is this far below a value's cannot be the tail of a square matrix."""


class Subspace(NamedTuple):
    basis: np.ndarray
    values: np.ndarray
    energy: float
    """The sum of all squared singular values."""
    shape: tuple[int, int]


@dataclass(frozen=True)
class Embedding:
    modes: tuple[int, ...]
    """The sizes of the Hankel modes, of which the first is the window."""
    fixed: ExponentialModel
    """The trend and the known lines, which are projected out."""
    tick: Tick

    def subspace(
        self, data: np.ndarray, count: int, tol: float = _TOLERANCE, is_rank: bool = False
    ) -> Subspace:
        """The tensor's first factor: of its higher-order SVD, or its Tucker form if `is_rank`."""
        data, order = data.reshape(-1, data.shape[-1]), len(self.modes)
        generator, layout = data[0], Layout(self.modes, (0,) * order)
        energy = float((abs(data) ** 2 @ layout.multiplicities()).sum())
        if len(data) > 1:
            generator, layout = data, Layout((*self.modes, len(data)), (*[1] * order, 0))
        matrix, extra = CompactMatrix(generator, layout, [0]), self.fixed.size
        terms = matrix.svd(min(count + extra, *matrix.shape), self.tick, tol)
        if is_rank:

            def terms_of(mode: int) -> Triplets:
                other = CompactMatrix(generator, layout, [mode])
                return other.svd(min(count + extra, *other.shape), self.tick, tol)

            terms = by_tucker(data, self.modes, terms, terms_of)
        basis, values, (rows, columns) = terms.left.T, abs(terms.values), matrix.shape
        if extra:
            energy -= float(values @ values)
            basis, values, _ = np.linalg.svd(deflated(basis * values, self.fixed), False)
            energy, count = energy + float(values @ values), max(min(count, rows - extra), 1)
        return Subspace(basis[:, :count], values[:count], energy, (max(rows - extra, 1), columns))

    def poles(self, subspace: Subspace, rank: int) -> np.ndarray:
        basis = subspace.basis[:, :rank]
        return shift_poles(deflated(basis[:-1], self.fixed), deflated(basis[1:], self.fixed)) + 0j

    def model(self, subspace: Subspace, rank: int) -> ExponentialModel:
        return self.fixed.with_poles(self.poles(subspace, rank))

    def standing_out(
        self, data: np.ndarray, max_rank: int, rounding: float
    ) -> tuple[Subspace, int]:
        """The subspace, and the number of the last singular value that stands out."""
        count, threshold = _FIRST_COUNT, 2 * math.log(data.shape[-1]) + 6
        tol = _TOLERANCE if data.shape[-1] <= SHORT else _LOOSE_TOLERANCE
        while True:
            subspace = self.subspace(data, min(count, max_rank + 1), tol)
            squares, size = subspace.values**2, min(subspace.shape)
            # The energy of the values not found is a difference, so rounding is allowed for.
            rest = max(subspace.energy - squares.sum(), 0) + 1e-15 * subspace.energy
            rest = min(rest, (size - len(squares)) * squares[-1])
            ranks = np.arange(1, len(squares) + 1)
            tails = np.append(np.cumsum(squares[::-1])[-2::-1], 0)
            noise = (tails + rest) / np.maximum(size - ranks, 1)
            floor = rounding**2 * squares[0]
            # In a square matrix the last values of noise fall away too, and prove nothing.
            is_oblong = max(subspace.shape) >= 4 * size + 20
            sure = (noise < _NOISELESS * squares) | is_oblong
            credible = (2 * ranks <= size) | (sure & (ranks < size))
            rank = int(ranks[credible & (squares > threshold * (noise + floor))].max(initial=0))
            # Many terms of one size hide each other until the last of them has been seen.
            least_noise = (rest - (max_rank + 1 - count) * squares[-1]) / size
            may_hide = squares[-1] > threshold * (max(least_noise, 0) + floor)
            if (2 * rank <= count and not may_hide) or count > min(max_rank, size):
                return subspace, rank
            count *= 2


def deflated(columns: np.ndarray, fixed: ExponentialModel) -> np.ndarray:
    """A matrix, or a stack, less its part in the span of the trend and the known lines."""
    if not fixed.size:
        return columns
    length = columns.shape[-2]
    basis = np.linalg.qr(replace(fixed, length=length).table(slice(0, length)).T)[0]
    return columns - basis @ (basis.conj().T @ columns)
