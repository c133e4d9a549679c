"""All the rates at once, from the shift invariance of the signal's subspace."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hankel_tl.core.compact import CompactMatrix
from hankel_tl.core.layout import Layout
from hankel_tl.decomposition.pencil import shift_poles
from hankel_tl.progress import Tick
from hankel_tl.signal.fit.model import Model

SHORT = 4096
"""Up to this length, singular values past the rank are cheap enough to find for display."""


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
    fixed: Model
    """The trend and the known lines, which are projected out."""
    tick: Tick

    def subspace(self, data: np.ndarray, count: int, tol: float = 1e-4) -> Subspace:
        """The first factor of the tensor's higher-order SVD."""
        data, order = data.reshape(-1, data.shape[-1]), len(self.modes)
        layout = Layout(self.modes, (0,) * order)
        energy = float((abs(data) ** 2 @ layout.multiplicities()).sum())
        if len(data) > 1:
            layout = Layout((*self.modes, len(data)), (*[1] * order, 0))
        matrix, extra = (
            CompactMatrix(data if len(data) > 1 else data[0], layout, [0]),
            self.fixed.size,
        )
        terms = matrix.svd(min(count + extra, *matrix.shape), self.tick, tol)
        basis, values, (rows, columns) = terms.left.T, abs(terms.values), matrix.shape
        if extra:
            energy -= float(values @ values)
            basis, values, _ = np.linalg.svd(self._deflated(basis * values), full_matrices=False)
            energy, count = energy + float(values @ values), max(min(count, rows - extra), 1)
        return Subspace(basis[:, :count], values[:count], energy, (max(rows - extra, 1), columns))

    def model(self, subspace: Subspace, rank: int) -> Model:
        basis = subspace.basis[:, :rank]
        poles = shift_poles(self._deflated(basis[:-1]), self._deflated(basis[1:]))
        return self.fixed.with_poles(poles)

    def standing_out(
        self, data: np.ndarray, max_rank: int, rounding: float
    ) -> tuple[Subspace, int]:
        """The last singular value whose square is far above the mean square of those after it."""
        count, threshold = 12, 2 * math.log(data.shape[-1]) + 6
        # Values that stand out converge at once. Those of noise are slow, and need not be exact.
        tol = 1e-4 if data.shape[-1] <= SHORT else 0.1
        while True:
            subspace = self.subspace(data, min(count, max_rank + 1), tol)
            squares, size = subspace.values**2, min(subspace.shape)
            rest = min(
                max(subspace.energy - squares.sum(), 0) + 1e-15 * subspace.energy,
                (size - len(squares)) * squares[-1],
            )
            ranks = np.arange(1, len(squares) + 1)
            tails = np.append(np.cumsum(squares[::-1])[-2::-1], 0)
            noise = (tails + rest) / np.maximum(size - ranks, 1)
            floor = rounding**2 * squares[0]
            # In a square matrix the last values of noise fall away too, and prove nothing.
            sure = (noise < 1e-8 * squares) | (max(subspace.shape) >= 4 * size + 20)
            credible = (2 * ranks <= size) | (sure & (ranks < size))
            rank = int(ranks[credible & (squares > threshold * (noise + floor))].max(initial=0))
            # Many terms of one size hide each other until the last of them has been seen.
            least_noise = (rest - (max_rank + 1 - count) * squares[-1]) / size
            may_hide = squares[-1] > threshold * (max(least_noise, 0) + floor)
            if (2 * rank <= count and not may_hide) or count > min(max_rank, size):
                return subspace, rank
            count *= 2

    def _deflated(self, vectors: np.ndarray) -> np.ndarray:
        if not self.fixed.size:
            return vectors
        table = replace(self.fixed, length=len(vectors)).table(slice(0, len(vectors)))
        basis = np.linalg.qr(table.T)[0]
        return vectors - basis @ (basis.conj().T @ vectors)
