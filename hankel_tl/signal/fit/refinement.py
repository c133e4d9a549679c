"""Moving the rates to the nearest least-squares fit, by `linalg`'s Levenberg-Marquardt method.

The trust region is measured in the terms' own line widths. Weak terms then take short steps,
without holding back the strong ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hankel_tl.linalg.least_squares import Step, levenberg_marquardt, step_within
from hankel_tl.progress import Tick
from hankel_tl.signal.fit.model import ExponentialModel
from hankel_tl.signal.fit.projection import Fit, project

MAX_RADIUS = 1.0
"""A term that moves further than its width is another term."""

TRIAL_STEPS = 25
TRIAL_TOLERANCE = 0.3
"""In standard errors. That leaves a likelihood ratio of two fits right to about 0.2."""


def refine(fit: Fit, n_iter_max: int, tol: float, tick: Tick) -> tuple[Fit, bool]:
    """Return the refined fit, and whether it has settled to `tol` standard errors."""
    descent = _SharedRates(tol)
    found = levenberg_marquardt(descent, fit, n_iter_max, MAX_RADIUS, MAX_RADIUS, tick)
    return found.state, bool(found.converged[0])


@dataclass(frozen=True)
class _SharedRates:
    tol: float

    def cost(self, fit: Fit) -> float:
        return fit.squares

    def step(self, fit: Fit, radius: np.ndarray) -> Step:
        matrix, target = fit.linearised
        # Where terms cancel, the floor is mostly their own rounding, which no step can remove.
        exact = fit.squares < max(1e-3 * fit.samples.floor, fit.floor - fit.samples.floor)
        if exact or not len(target):
            return Step(None, 0.0, 0.0)
        squares = np.array([fit.squares])
        negligible = self.tol**2 * squares / fit.samples.count
        return rate_step(fit.model, matrix[None], target[None], radius, squares, negligible)

    def moved(self, fit: Fit, change: np.ndarray) -> Fit:
        return project(fit.samples, fit.model.moved(change[0]))


def rate_step(
    model: ExponentialModel,
    matrix: np.ndarray,
    target: np.ndarray,
    radius: np.ndarray,
    squares: np.ndarray,
    negligible: np.ndarray,
) -> Step:
    """A step in the parameters of each problem, unless the most that it can gain is negligible."""
    terms, directions = model.parameters
    scales = np.atleast_2d(model.widths)[:, terms]
    if model.constraint == "stable":  # a rate that presses against its bound stays there
        at_bound = (directions == 1) & (np.atleast_2d(model.free).real[:, terms] == 0)
        scales = np.where(at_bound & ((target[:, None] @ matrix)[:, 0] > 0), 0, scales)
        most = step_within(matrix * scales[:, None], target, np.full(len(target), np.inf))[1]
    else:
        most = np.vecdot(target, target)
    step, predicted = step_within(matrix * scales[:, None], target, radius)
    # A radius so small that the gain is lost in rounding means that no step succeeds.
    stuck = predicted < np.maximum(1e-3 * negligible, 1e-15 * squares)
    predicted = np.where((most > negligible) & ~stuck, predicted, 0)
    # Ten times the negligible gain is a move of three times the tolerance.
    return Step(step * scales, predicted, abs(step).max(axis=1), 10 * negligible)
