"""Poles of a noisy signal: its subspace, shift invariance, refinement, and the choice of rank."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hankel_tl.core.layout import Layout
from hankel_tl.core.progress import Tick
from hankel_tl.core.svd import CompactMatrix
from hankel_tl.decomposition.pencil import conjugate_partners, shift_poles
from hankel_tl.decomposition.refine import Fit, Problem, least_squares
from hankel_tl.decomposition.terms import Terms
from hankel_tl.errors import warn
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
    eps: float
    n_iter_max: int
    tick: Tick

    @cached_property
    def _problem(self) -> Problem:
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
        basis, values, _ = matrix.svd(min(count, *matrix.shape), self.tick, tol=1e-4)
        return Subspace(basis, values, float(np.vdot(counts, abs(filled) ** 2)), min(matrix.shape))

    def at_rank(self, rank: int) -> tuple[Fit, Subspace]:
        """The unrefined fit. Gaps are refilled from the model for as long as that improves it."""
        attempts = [self._attempt(filled, rank) for filled in self.samples.first_fills()]
        best = min(attempts, key=lambda attempt: attempt[0].cost)
        for _ in range(0 if self.samples.observed.all() else 30):
            previous = best[0].cost
            best = min(best, self._attempt(self._refilled(best[0]), rank), key=lambda a: a[0].cost)
            if not best[0].cost < 0.98 * previous:
                break
        return best

    def _attempt(self, filled: np.ndarray, rank: int) -> tuple[Fit, Subspace]:
        subspace = self.subspace(filled, max(rank + 4 * (len(filled) <= _SHORT), 1))
        return self._linear(self._poles(subspace, rank)), subspace

    def _refilled(self, fit: Fit) -> np.ndarray:
        # A term that grows inside a gap must not swamp the data.
        model = fit.terms.values(fit.coefficients)
        return self.samples.filled(model / np.maximum(abs(model) / 10, 1))

    def _poles(self, subspace: Subspace, rank: int) -> np.ndarray:
        poles = shift_poles(subspace.basis[:-1, :rank], subspace.basis[1:, :rank])
        # The logarithm of a pole must exist, even for a spike in the first or last sample.
        return np.where(np.isinf(poles), 1e20, np.where(abs(poles) < 1e-20, 1e-20, poles))

    def _linear(self, poles: np.ndarray) -> Fit:
        if self.samples.is_real and len(poles):
            poles = (poles + poles[conjugate_partners(poles)].conj()) / 2
        return self._problem.solve(Terms.of(poles, len(self.samples.data)), np.arange(len(poles)))

    def refined(self, fit: Fit) -> Fit:
        poles = fit.terms.poles
        if not len(poles):
            return fit
        return self._problem.refine(
            fit,
            partners=conjugate_partners(poles) if self.samples.is_real else None,
            n_iter_max=self.n_iter_max,
            tol=min(1e-4, 0.01 / math.sqrt(self.samples.data.size)),  # 0.01 standard errors
            tick=self.tick,
        )

    def with_chosen_rank(self, max_rank: int, most: int) -> tuple[Fit, Subspace]:
        """The refined fit whose terms stand out both in the singular values and in the residual."""
        filled, best, tried = self.samples.first_fills()[0], None, -1
        for _ in range(4):
            subspace, wanted = self._standing_out(filled, min(max_rank, most))
            rank = min(wanted, max_rank, most)
            if best is not None and rank <= tried:
                break
            complete = self.samples.observed.all()
            start = self._linear(self._poles(subspace, rank)) if complete else self.at_rank(rank)[0]
            best = self._pruned(self.refined(start))
            if complete:
                break
            filled, tried = self._refilled(best), rank
        if max_rank < min(wanted, most):
            warn(f"More than max_rank={max_rank} terms stand out, so some are missing. Raise it.")
        assert best is not None
        return best, subspace

    def _standing_out(self, filled: np.ndarray, max_rank: int) -> tuple[Subspace, int]:
        """The last singular value whose square is far above the mean square of those after it."""
        count, threshold = 12, 2 * math.log(len(filled)) + 6
        while True:
            subspace = self.subspace(filled, min(count, max_rank + 1))
            squares, size = subspace.values**2, subspace.size
            unseen = size - len(squares)
            rest = min(
                max(subspace.energy - squares.sum(), 0) + 1e-15 * subspace.energy,
                unseen * squares[-1],
            )
            ranks = np.arange(1, len(squares) + 1)
            tails = (np.cumsum(squares[::-1])[::-1].tolist() + [0.0])[1:]
            noise = (np.array(tails) + rest) / np.maximum(size - ranks, 1)
            rounding = (30 * self.eps) ** 2 * squares[0]
            # The last few values of noise fall away too, so there only an exact fit counts.
            credible = (2 * ranks <= size) | ((noise < 1e-8 * squares) & (ranks < size))
            passing = ranks[credible & (squares > threshold * (noise + rounding))]
            rank = int(passing.max(initial=0))
            if 2 * rank <= count or count > min(max_rank, size):
                return subspace, rank
            count *= 2

    def _pruned(self, fit: Fit) -> Fit:
        """Drop, one by one, the terms that explain no more than the best match to noise would."""
        channels, observed = self.samples.data.shape[1], int(self.samples.observed.sum())
        # Chi-squared with `channels` degrees of freedom, at its luckiest over all poles.
        luck = math.log(len(self.samples.data)) + 4
        threshold = channels + 2 * math.sqrt(channels * luck) + luck
        while rank := fit.terms.count:
            floor = (30 * self.eps + 1e-16 * len(self.samples.data)) ** 2
            variance = max(fit.cost**2 / max(observed - rank * (channels + 1), 1), floor)
            gains = np.zeros(rank)
            for group, triangle in zip(self._problem.groups, fit.triangles):
                spread = np.linalg.norm(least_squares(triangle[:rank, :rank], np.eye(rank)), axis=1)
                gains += (
                    np.linalg.norm(fit.coefficients[:, group.channels], axis=1) ** 2 / spread**2
                )
            weakest, poles = int(gains.argmin()), fit.terms.poles
            if gains[weakest] > threshold * variance:
                break
            partner = conjugate_partners(poles)[weakest] if self.samples.is_real else weakest
            fit = self.refined(self._linear(np.delete(poles, [weakest, partner])))
        return fit
