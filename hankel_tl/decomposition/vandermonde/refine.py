"""Refining the poles of a generator whose entries may span hundreds of decades.

This is variable projection (`linalg.projection`) with Levenberg-Marquardt steps
(`linalg.least_squares`). Each entry's error is weighted by its own size, so that small entries
count as much as large ones.

Powers of real poles vary smoothly within each parity, and quickly only near the ends. So a long
generator's sums can be taken over pairs of neighbours that thin out towards the middle, each
weighted for the entries that it stands for. Oscillating terms could alias, so they take all.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hankel_tl.decomposition.grading import ldexp, worst_miss
from hankel_tl.decomposition.vandermonde.pencil import HUGE
from hankel_tl.decomposition.vandermonde.terms import Terms
from hankel_tl.guards import UNDERFLOW
from hankel_tl.linalg.least_squares import Step, levenberg_marquardt, step_within
from hankel_tl.linalg.projection import Block, blocks, by_reflections
from hankel_tl.progress import Tick, silent

_MAX_EXPONENT = 490
"""Of the weights, in bits. Their squares then stay in range."""
_POLISH_UP_TO = 2**16
"""For longer generators, one more pass for the last digits of the start is not worth its time."""
SAMPLED_FROM, _PAIRS = 4097, 400
"""From this length, real poles are refined on so many pairs of entries from each end."""
_TOLERANCE = 0.3
"""Refinement stops once a step could remove under this share of the residual's norm. By then the
residual is the entries' own error, and the poles are well within theirs."""


class Expanded(NamedTuple):
    """A generator as a sum of `terms`, with the Gauss-Newton system for their poles."""

    terms: Terms
    coefficients: np.ndarray
    """One for each function of `terms`, in the units of the problem's `data`."""
    cost: float
    """The norm of the weighted residual."""
    jacobian: np.ndarray
    target: np.ndarray

    @property
    def unexplained(self) -> float:
        """The part of the cost that no small move of the poles can remove."""
        with np.errstate(all="ignore"):
            return float(max(np.square(self.cost) - np.linalg.norm(self.target) ** 2, 0) ** 0.5)


class Problem:
    """Least squares for a generator, with each entry's error measured against its own size."""

    def __init__(
        self, h: np.ndarray, sizes: np.ndarray, tolerance: float = _TOLERANCE, sampled: bool = False
    ) -> None:
        self.sample = _sample(len(h)) if sampled and len(h) >= SAMPLED_FROM else None
        self.tolerance = tolerance
        lowest, highest = np.frexp([sizes.min(), sizes.max()])[1].tolist()
        self.exponent = highest - min((highest - lowest) // 2, _MAX_EXPONENT)
        self.data = ldexp(h, -self.exponent)
        self.weights = 1 / np.maximum(np.ldexp(sizes, -self.exponent), 2.0**-_MAX_EXPONENT)

    def worst_miss(self, fit: Expanded) -> float:
        return worst_miss(self.data, fit.terms.values(fit.coefficients), 1 / self.weights)

    def values(self, fit: Expanded) -> np.ndarray:
        """The entries that the fit gives, in the generator's units."""
        return ldexp(fit.terms.values(fit.coefficients), self.exponent)

    def term_sizes(self, fit: Expanded) -> np.ndarray:
        """For each entry, the sum of the sizes of its terms, in the generator's units."""
        return np.nan_to_num(ldexp(fit.terms.values(fit.coefficients, True), self.exponent))

    def coefficients(self, fit: Expanded) -> list[np.ndarray]:
        """Each pole's coefficients, in the generator's units."""
        with np.errstate(all="ignore"):
            return fit.terms.from_the_start(ldexp(fit.coefficients, self.exponent))

    def solve(self, terms: Terms, free: np.ndarray, guess: np.ndarray | None = None) -> Expanded:
        """The best coefficients for these poles. Correcting a `guess` gains the last digits."""
        count, dtype = terms.count, np.result_type(terms.bases, self.data)
        guess = np.zeros(count, dtype) if guess is None else guess
        with np.errstate(all="ignore"):
            reduction = by_reflections(self._blocks(terms, free, guess))
            if not all(np.isfinite(part).all() for part in reduction):
                return Expanded(terms, guess, np.inf, np.zeros((0, len(free))), np.zeros(0))
            triangle, residual = reduction.triangle[0], reduction.projected[0, :, 0]
            # Columns can underflow or coincide here, so the triangle may be singular.
            matrix, scales = _unit_columns(triangle[:count, :count])
            change = np.linalg.lstsq(matrix, residual[:count], rcond=1e-15)[0] / scales
            inside = np.linalg.norm(residual - triangle[:, :count] @ change)
            cost = float(np.hypot(inside, reduction.rest[0] ** 0.5))
            coefficients, counts = guess + change, terms.multiplicities
            slopes = coefficients[np.cumsum(counts)[free] - 1] * counts[free]
            jacobian = triangle[count:, count:] * slopes
        return Expanded(terms, coefficients, cost, jacobian, residual[count:])

    def _blocks(self, terms: Terms, free: np.ndarray, guess: np.ndarray) -> Iterator[Block]:
        runs = blocks(len(self.data), terms.count + len(free))
        for rows, roots in [self.sample] if self.sample else zip(runs, itertools.repeat(1)):
            table, weights = terms.table(rows, free).T, self.weights[rows] * roots
            residual = self.data[rows] - guess @ table[: terms.count]
            yield (table * weights)[None], (residual * weights)[None, None]

    def refine(
        self,
        start: Terms,
        n_iter_max: int,
        partners: np.ndarray | None = None,
        tick: Tick = silent,
        held: np.ndarray | bool = False,
    ) -> Expanded:
        """Poles that are `held`, zero or infinite stay. `partners` stay each other's conjugates."""
        free = np.flatnonzero((start.bases != 0) & np.logical_not(held))
        fit = self.solve(start, free)
        if fit.cost < np.inf and (self.sample or fit.terms.length < _POLISH_UP_TO):
            fit = self.solve(fit.terms, free, fit.coefficients)
        descent = _Poles(self, free, partners)
        with np.errstate(all="ignore"):  # a step that overflows costs infinity, and is refused
            return levenberg_marquardt(descent, fit, n_iter_max, np.inf, tick=tick).state

    def pole_errors(self, terms: Terms, noise: float) -> np.ndarray:
        """How far errors of `noise` times each entry's size, or the fit's own, move each pole."""
        errors = np.zeros(len(terms.bases))
        free = np.flatnonzero(np.isfinite(terms.poles))
        if not free.size:
            return errors
        fit = self.solve(terms, free, self.solve(terms, free).coefficients)
        spare = len(self.data) - terms.count - len(free)
        errors[free] = np.inf
        if np.isfinite(fit.cost) and np.isfinite(fit.jacobian).all():
            matrix, scales = _unit_columns(fit.jacobian)
            left, values, right = np.linalg.svd(matrix)
            with np.errstate(all="ignore"):
                inverse = (right.conj().T / values) @ left.conj().T
                if spare > 0:  # four standard deviations of what the fit leaves unexplained
                    noise = max(noise, 4 * fit.unexplained / spare**0.5)
                # The noise's effect, and twice the step that refinement has not taken.
                moves = noise * np.linalg.norm(inverse, axis=1) + 2 * abs(inverse @ fit.target)
                stretch = np.where(terms.mirrored, abs(terms.poles), 1)[free]
                errors[free] = moves / scales * stretch * stretch
        return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)

    def pole_ranges(self, terms: Terms) -> np.ndarray:
        """How far each pole can move, to first order, while no entry errs by more than its size."""
        fit = self.solve(terms, np.arange(len(terms.bases)))
        table = terms.table(slice(0, terms.length), range(terms.count)) * self.weights[:, None]
        table[:, terms.count :] *= fit.coefficients
        matrix, scales = _unit_columns(table)
        inverse = (np.linalg.pinv(matrix, rcond=0) / scales[:, None])[terms.count :]
        misses = (self.data - terms.values(fit.coefficients)) * self.weights
        moves = abs(inverse).sum(axis=1) + abs(inverse @ misses)
        return moves * np.where(terms.mirrored, terms.poles, 1) ** 2

    def hidden_spreads(self, terms: Terms, noise: float) -> np.ndarray:
        """How widely each pole could split and still fit, to `noise` of each entry's size.

        A split of standard deviation s adds s² times the second derivative of the pole's term, up
        to a constant. Only the part of that shows which the poles and coefficients cannot absorb.
        A pole at exactly zero or infinity is taken as known.
        """
        spreads, free = np.zeros(len(terms.bases)), np.flatnonzero(terms.bases != 0)
        absorbing = terms.count + len(free)
        if not free.size or absorbing >= terms.length:
            return spreads
        highest = np.cumsum(terms.multiplicities) - 1
        fit = self.solve(terms, free, self.solve(terms, free).coefficients)
        sizes, noise = abs(fit.coefficients[highest[free]]), noise + fit.unexplained
        counts = terms.multiplicities + (terms.bases != 0)
        wider, zeros = replace(terms, multiplicities=counts), np.zeros(absorbing)
        with np.errstate(all="ignore"):
            reduction = by_reflections(self._blocks(wider, free, zeros))
            showing = np.linalg.norm(reduction.triangle[0, absorbing:, absorbing:], axis=0)
            stretch = np.where(terms.mirrored, abs(terms.poles), 1)[free]
            spreads[free] = np.sqrt(noise / (sizes * showing)) * stretch**2
        return np.nan_to_num(spreads, nan=0, posinf=np.inf)


@dataclass(frozen=True)
class _Poles:
    """The descent. Its radius is measured with the Jacobian's columns scaled to equal sizes."""

    problem: Problem
    free: np.ndarray
    partners: np.ndarray | None

    def cost(self, fit: Expanded) -> float:
        return float(np.square(fit.cost))

    def step(self, fit: Expanded, radius: np.ndarray) -> Step:
        worth_a_step = np.linalg.norm(fit.target) > self.problem.tolerance * fit.cost
        if not (worth_a_step and np.isfinite(fit.jacobian).all()):
            return Step(None, 0.0, 0.0)
        matrix, scales = _unit_columns(fit.jacobian)
        (change,), predicted = step_within(matrix[None], fit.target[None], radius)
        bases = fit.terms.bases.copy()
        bases[self.free] += change / scales
        bases[self.free[abs(bases[self.free]) < 1 / HUGE]] = 1 / HUGE  # zero would mean fixed
        if self.partners is not None:
            bases = (bases + bases[self.partners].conj()) / 2
        if (bases == fit.terms.bases).all():
            return Step(None, 0.0, 0.0)
        return Step(bases, predicted, abs(change).max())

    def moved(self, fit: Expanded, bases: np.ndarray) -> Expanded:
        before, terms = fit.terms, fit.terms.moved(bases)
        change = abs(bases[self.free] / before.bases[self.free] - 1).max()
        # Coefficients of distant poles would leave a residual too large to cancel accurately.
        near = change * terms.length < 1 and (terms.mirrored == before.mirrored).all()
        return self.problem.solve(terms, self.free, fit.coefficients if near else None)


def _sample(length: int) -> tuple[Any, Any]:
    """Sample the entries. Each has the weight √(entries of its parity that it stands for)."""
    steps = np.geomspace(1, length // 2, _PAIRS).astype(int) - 1
    rows = np.unique([steps, steps + 1, length - 1 - steps, length - 2 - steps])
    counts = np.empty(len(rows))
    for parity in (0, 1):
        own = rows[rows % 2 == parity]
        around = np.concatenate([own[:1] - 2, own, own[-1:] + 2])
        counts[rows % 2 == parity] = (around[2:] - around[:-2]) / 4
    return rows, np.sqrt(counts)


def _unit_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scales = np.maximum(abs(matrix).max(axis=0, initial=0), UNDERFLOW)
    return matrix / scales, scales
