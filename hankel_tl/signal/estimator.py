"""Poles of a noisy signal: its subspace, shift invariance and refinement."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hankel_tl.core.compact import CompactMatrix
from hankel_tl.core.layout import Layout
from hankel_tl.decomposition.pencil import conjugate_partners, shift_poles
from hankel_tl.decomposition.refine import Fit, Problem
from hankel_tl.decomposition.terms import Terms
from hankel_tl.progress import Tick
from hankel_tl.signal.samples import Samples

_SHORT = 4096
"""Up to this length, a few singular values past the rank are cheap enough to find for display."""


class Subspace(NamedTuple):
    basis: np.ndarray
    values: np.ndarray
    energy: float
    """The sum of all squared singular values."""
    size: int
    """How many singular values there are in all."""


@dataclass(frozen=True)
class Estimator:
    samples: Samples
    modes: tuple[int, ...]
    """The sizes of the Hankel modes, of which the first is the window."""
    rounding: float
    """The relative size below which a term may be rounding error."""
    n_iter_max: int
    tick: Tick

    @cached_property
    def problem(self) -> Problem:
        return self.samples.problem()

    def subspace(self, filled: np.ndarray, count: int) -> Subspace:
        """The first factor of the tensor's higher-order SVD."""
        layout = Layout((*self.modes, filled.shape[1]), (*[0] * len(self.modes), 1))
        counts = layout.multiplicities()
        if filled.shape[1] == 1:
            filled, counts, layout = (
                filled[:, 0],
                counts[:, 0],
                layout.select(range(len(self.modes))),
            )
        matrix = CompactMatrix(filled, layout, [0])
        basis, values, _ = matrix.svd(min(count, *matrix.shape), self.tick, tol=1e-4).as_svd()
        return Subspace(basis, values, float(np.vdot(counts, abs(filled) ** 2)), min(matrix.shape))

    def at_rank(self, rank: int) -> tuple[Fit, Subspace]:
        """The unrefined fit. Gaps are refilled from the model for as long as that improves it."""
        attempts = [self._attempt(filled, rank) for filled in self.samples.first_fills()]
        best = min(attempts, key=lambda attempt: attempt[0].cost)
        for _ in range(0 if self.samples.observed.all() else 30):
            previous = best[0].cost
            best = min(best, self._attempt(self.refilled(best[0]), rank), key=lambda a: a[0].cost)
            if not best[0].cost < 0.98 * previous:
                break
        return best

    def _attempt(self, filled: np.ndarray, rank: int) -> tuple[Fit, Subspace]:
        subspace = self.subspace(filled, max(rank + 4 * (len(filled) <= _SHORT), 1))
        return self.linear(self.poles(subspace, rank)), subspace

    def refilled(self, fit: Fit) -> np.ndarray:
        # A term that grows inside a gap must not swamp the data.
        model = fit.terms.values(fit.coefficients)
        return self.samples.filled(model / np.maximum(abs(model) / 10, 1))

    def poles(self, subspace: Subspace, rank: int) -> np.ndarray:
        poles = shift_poles(subspace.basis[:-1, :rank], subspace.basis[1:, :rank])
        # The logarithm of a pole must exist, even for a spike in the first or last sample.
        return np.where(np.isinf(poles), 1e20, np.where(abs(poles) < 1e-20, 1e-20, poles))

    def linear(self, poles: np.ndarray) -> Fit:
        if self.samples.is_real and len(poles):
            poles = (poles + poles[conjugate_partners(poles)].conj()) / 2
        return self.problem.solve(Terms.of(poles, len(self.samples.data)), np.arange(len(poles)))

    def refined(self, fit: Fit) -> Fit:
        poles = fit.terms.poles
        if not len(poles):
            return fit
        return self.problem.refine(
            fit,
            partners=conjugate_partners(poles) if self.samples.is_real else None,
            n_iter_max=self.n_iter_max,
            tol=min(1e-4, 0.01 / math.sqrt(self.samples.data.size)),  # 0.01 standard errors
            tick=self.tick,
        )
