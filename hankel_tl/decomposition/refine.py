"""Refining poles by variable projection, with Levenberg-Marquardt steps.

For given poles the coefficients solve a linear problem. One QR factorisation of the terms and
their derivatives, taken in blocks of rows, gives the coefficients, the cost and Kaufman's
approximation of the Jacobian. Memory beyond the data is therefore that of one block.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hankel_tl.decomposition.pencil import triangular_factor
from hankel_tl.decomposition.terms import Terms, blocks
from hankel_tl.progress import Tick, silent


class Group(NamedTuple):
    """Channels that share their row weights. A weight of zero marks a gap."""

    channels: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Fit:
    terms: Terms
    coefficients: np.ndarray
    """A row for each function of `terms` and a column for each channel."""
    cost: float
    """The norm of the weighted residual."""
    triangles: list[np.ndarray]
    """For each group, the R factor of the weighted terms and their derivatives."""
    jacobian: np.ndarray
    target: np.ndarray
    converged: bool = True


class Problem:
    """Weighted least squares for the columns of `data`, which share their poles."""

    def __init__(self, data: np.ndarray, groups: list[Group]) -> None:
        self.data, self.groups = data, groups

    @classmethod
    def weighted(cls, values: np.ndarray, weights: np.ndarray) -> Problem:
        return cls(values[:, None], [Group(np.array([0]), weights)])

    def solve(self, terms: Terms, free: np.ndarray, guess: np.ndarray | None = None) -> Fit:
        """The best coefficients for these poles. Correcting a `guess` gains the last digits."""
        count, dtype = terms.count, np.result_type(terms.bases, self.data)
        coefficients = (
            np.zeros((count, self.data.shape[1]), dtype) if guess is None else guess.copy()
        )
        tops = np.cumsum(terms.multiplicities)[free] - 1
        squares, triangles, jacobians, targets = 0.0, [], [], []
        for group in self.groups:
            with np.errstate(all="ignore"):
                triangle, projected, rest = self._reduce(terms, free, group, coefficients)
                squares += rest + _squared(projected[count:])
                if not np.isfinite(triangle).all():
                    squares = np.inf
                elif np.isfinite(squares):
                    change = least_squares(triangle[:count, :count], projected[:count])
                    squares += _squared(triangle[:count, :count] @ change - projected[:count])
            if not np.isfinite(squares):
                return Fit(terms, coefficients, np.inf, [], np.zeros((0, len(free))), np.zeros(0))
            coefficients[:, group.channels] += change
            slopes = coefficients[tops][:, group.channels].T * terms.multiplicities[free]
            jacobians += list(triangle[count:, count:] * slopes[:, None])
            targets.append(projected[count:].T.ravel())
            triangles.append(triangle)
        return Fit(
            terms, coefficients, squares**0.5, triangles, np.vstack(jacobians), np.hstack(targets)
        )

    def _reduce(
        self, terms: Terms, free: np.ndarray, group: Group, coefficients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The R factor, the residual in the basis Q, and the squared norm of the rest of it."""
        width, rest = terms.count + len(free), 0.0
        triangle = np.zeros((width, width), coefficients.dtype)
        projected = np.zeros((width, len(group.channels)), coefficients.dtype)
        for rows in blocks(len(self.data), width):
            table, weights = terms.table(rows, free), group.weights[rows, None]
            model = table[:, : terms.count] @ coefficients[:, group.channels]
            residual = np.vstack([projected, (self.data[rows, group.channels] - model) * weights])
            table = np.vstack([triangle, table * weights])
            if len(group.channels) <= width:  # Q is not needed, which halves the work
                both = triangular_factor(np.hstack([table, residual]))
                triangle, projected = both[:width, :width], both[:width, width:]
                rest += _squared(both[width:])
            else:
                basis, triangle = np.linalg.qr(table)
                projected = basis.conj().T @ residual
                rest += _squared(residual - basis @ projected)
        return triangle, projected, rest

    def refine(
        self,
        start: Terms | Fit,
        *,
        partners: np.ndarray | None = None,
        n_iter_max: int = 50,
        tol: float = 1e-4,
        tick: Tick = silent,
    ) -> Fit:
        """Move the poles until a step could remove under `tol` of the residual's norm.

        Poles at exactly zero or infinity stay, and `partners` stay each other's conjugates.
        """
        free = np.flatnonzero((start if isinstance(start, Terms) else start.terms).bases != 0)
        fit, damping = self.solve(start, free) if isinstance(start, Terms) else start, 0.0
        fit = replace(fit, converged=True)  # an earlier refinement may have been cut short
        if fit.cost < np.inf and fit.terms.length < 2**16:
            fit = self.solve(fit.terms, free, fit.coefficients)
        for _ in range(n_iter_max):
            if not free.size or not np.linalg.norm(fit.target) > tol * fit.cost:
                return fit
            bases = fit.terms.bases.copy()
            with np.errstate(all="ignore"):  # a step that overflows costs infinity, and is refused
                bases[free] += least_squares(fit.jacobian, fit.target[:, None], damping)[:, 0]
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
        return replace(fit, converged=False)


def _squared(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real)


def _unit_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scales = np.maximum(abs(matrix).max(axis=0, initial=0), 1e-300)
    return matrix / scales, scales


def _first_damping(jacobian: np.ndarray) -> float:
    """The least damping that shortens a step."""
    return max(float(np.linalg.svd(_unit_columns(jacobian)[0], compute_uv=False)[-1]) ** 2, 1e-14)


def least_squares(matrix: np.ndarray, targets: np.ndarray, damping: float = 0) -> np.ndarray:
    """A solution that does not depend on the sizes of the columns."""
    matrix, scales = _unit_columns(matrix)
    if damping:
        matrix = np.vstack([matrix, damping**0.5 * np.eye(len(scales))])
        targets = np.vstack([targets, np.zeros((len(scales), targets.shape[1]))])
    return np.linalg.lstsq(matrix, targets, rcond=1e-15)[0] / scales[:, None]
