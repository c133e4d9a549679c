"""Refining poles by variable projection, with Levenberg-Marquardt steps.

For given poles the coefficients solve a linear problem. One QR factorisation of the terms and
their derivatives, taken in blocks of rows, gives the coefficients, the cost and Kaufman's
approximation of the Jacobian. Memory beyond the data is therefore that of one block.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hankel_tl.decomposition.grading import ldexp, worst_miss
from hankel_tl.decomposition.pencil import triangular_factor
from hankel_tl.decomposition.terms import Terms, blocks
from hankel_tl.progress import Tick, silent


@dataclass(frozen=True, eq=False)
class Fit:
    terms: Terms
    coefficients: np.ndarray
    """One for each function of `terms`, in the units of the problem's `data`."""
    cost: float
    """The norm of the weighted residual."""
    jacobian: np.ndarray
    target: np.ndarray


class Problem:
    """Least squares for a generator, with each entry's error measured against its own size."""

    def __init__(self, h: np.ndarray, sizes: np.ndarray) -> None:
        lowest, highest = np.frexp([sizes.min(), sizes.max()])[1].tolist()
        self.exponent = highest - min((highest - lowest) // 2, 490)
        self.data = ldexp(h, -self.exponent)
        self.weights = 1 / np.maximum(np.ldexp(sizes, -self.exponent), 2.0**-490)

    def worst_miss(self, fit: Fit) -> float:
        return worst_miss(self.data, fit.terms.values(fit.coefficients), 1 / self.weights)

    def term_sizes(self, fit: Fit) -> np.ndarray:
        """For each entry, the sum of the sizes of its terms, in the generator's units."""
        return np.nan_to_num(ldexp(fit.terms.values(fit.coefficients, True), self.exponent))

    def coefficients(self, fit: Fit) -> list[np.ndarray]:
        """Each pole's coefficients, in the generator's units."""
        with np.errstate(all="ignore"):
            return fit.terms.from_the_start(ldexp(fit.coefficients, self.exponent))

    def solve(self, terms: Terms, free: np.ndarray, guess: np.ndarray | None = None) -> Fit:
        """The best coefficients for these poles. Correcting a `guess` gains the last digits."""
        count, dtype = terms.count, np.result_type(terms.bases, self.data)
        guess = np.zeros(count, dtype) if guess is None else guess
        with np.errstate(all="ignore"):
            both = self._reduce(terms, free, guess)
            if not np.isfinite(both).all():
                return Fit(terms, guess, np.inf, np.zeros((0, len(free))), np.zeros(0))
            triangle, residual = both[:, :-1], both[:, -1]
            change = least_squares(triangle[:count, :count], residual[:count])
            cost = float(np.linalg.norm(residual - triangle[:, :count] @ change))
            coefficients, counts = guess + change, terms.multiplicities
            slopes = coefficients[np.cumsum(counts)[free] - 1] * counts[free]
            return Fit(
                terms, coefficients, cost, triangle[count:-1, count:] * slopes, residual[count:-1]
            )

    def _reduce(self, terms: Terms, free: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The R factor of the weighted terms, their derivatives and the residual."""
        width = terms.count + len(free) + 1
        triangle = np.zeros((0, width), coefficients.dtype)
        for rows in blocks(len(self.data), width):
            table = terms.table(rows, free)
            residual = self.data[rows] - table[:, : terms.count] @ coefficients
            weighted = np.column_stack([table, residual]) * self.weights[rows, None]
            triangle = triangular_factor(np.vstack([triangle, weighted]))
        return np.pad(triangle, ((0, width - len(triangle)), (0, 0)))

    def refine(
        self,
        start: Terms,
        *,
        partners: np.ndarray | None = None,
        n_iter_max: int = 50,
        tol: float = 1e-4,
        tick: Tick = silent,
    ) -> Fit:
        """Move the poles until a step could remove under `tol` of the residual's norm.

        Poles at exactly zero or infinity stay, and `partners` stay each other's conjugates.
        """
        free = np.flatnonzero(start.bases != 0)
        fit, damping = self.solve(start, free), 0.0
        if fit.cost < np.inf and fit.terms.length < 2**16:
            fit = self.solve(fit.terms, free, fit.coefficients)
        for _ in range(n_iter_max):
            with np.errstate(over="ignore"):
                if not free.size or not np.linalg.norm(fit.target) > tol * fit.cost:
                    return fit
            bases = fit.terms.bases.copy()
            with np.errstate(all="ignore"):  # a step that overflows costs infinity, and is refused
                bases[free] += least_squares(fit.jacobian, fit.target, damping)
                bases[free[abs(bases[free]) < 1e-150]] = 1e-150  # exactly zero would mean fixed
                if partners is not None:
                    bases = (bases + bases[partners].conj()) / 2
                change = (abs(bases - fit.terms.bases)[free] / abs(fit.terms.bases[free])).max()
                moved = fit.terms.moved(bases)
            if change == 0:
                return fit
            # Coefficients of distant poles would leave a residual too large to cancel accurately.
            near = change * moved.length < 1 and (moved.mirrored == fit.terms.mirrored).all()
            trial = self.solve(moved, free, fit.coefficients if near else None)
            tick()
            if trial.cost < fit.cost:
                fit, damping = trial, damping / 10 if damping > 1e-14 else 0
            elif change < 1e-15 or damping > 1e3:
                return fit
            else:
                damping = max(30 * damping, _first_damping(fit.jacobian))
        return fit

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
                unexplained = max(fit.cost**2 - np.linalg.norm(fit.target) ** 2, 0)
                level = max(noise, 4 * (unexplained / spare) ** 0.5 if spare > 0 else 0)
                moves = level * np.linalg.norm(inverse, axis=1) + 2 * abs(inverse @ fit.target)
                stretch = np.where(terms.mirrored, abs(terms.poles), 1)[free]
                errors[free] = moves / scales * stretch * stretch
        return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)


def _unit_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scales = np.maximum(abs(matrix).max(axis=0, initial=0), 1e-300)
    return matrix / scales, scales


def _first_damping(jacobian: np.ndarray) -> float:
    """The least damping that shortens a step."""
    return max(float(np.linalg.svd(_unit_columns(jacobian)[0], compute_uv=False)[-1]) ** 2, 1e-14)


def least_squares(matrix: np.ndarray, target: np.ndarray, damping: float = 0) -> np.ndarray:
    """A solution that does not depend on the sizes of the columns."""
    matrix, scales = _unit_columns(matrix)
    if damping:
        matrix = np.vstack([matrix, damping**0.5 * np.eye(len(scales))])
        target = np.pad(target, (0, len(scales)))
    return np.linalg.lstsq(matrix, target, rcond=1e-15)[0] / scales
