"""Nonlinear least squares by the Levenberg-Marquardt method, for a batch of problems at once.

Each step solves the linearised problem, damped so as to stay within a trust radius. The radius
follows the ratio of the fall in the cost to the fall that the linearisation predicted. A `Descent`
supplies all that depends on the problem. Each problem of a batch has its own radius, and leaves
the work once it has converged.

J. J. Moré, "The Levenberg-Marquardt algorithm: implementation and theory", in Numerical Analysis,
Lecture Notes in Mathematics 630, Springer (1978), 105-116.
"""

from __future__ import annotations

from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from hankel_tl.guards import UNDERFLOW
from hankel_tl.progress import Tick, silent

State = TypeVar("State")
"""For a batch, a `NamedTuple` of arrays with a row for each problem. For one problem, anything."""

# The usual rule: shrink the radius after a poor prediction, and widen it after a good one.
_POOR_RATIO, _SHRINKING = 0.25, 1 / 3
_GOOD_RATIO, _WIDENING = 0.6, 2.5

_MAX_SLOW_STEPS = 4
"""So many steps of negligible gain in a row mean a flat valley, whose end hardly matters."""

_DAMPINGS = np.geomspace(1e-32, 1e4, 120)[:, None]
"""Relative to the largest squared singular value. Each is twice the one before."""
_SLIGHT = 1e-2
"""A damping below this share of the least squared value changes a step by under 1%."""


class Step(NamedTuple):
    """A proposed step. Each field has an entry for each problem, or is a scalar for one."""

    change: Any
    predicted: Any
    """The fall in the cost, by the linearisation. 0 says that the problem has converged."""
    length: Any
    """In the units of the radius."""
    negligible: Any = 0.0
    """A gain below this is slow."""


class Descent(Protocol[State]):
    def cost(self, state: State) -> Any:
        """The sum of squares. NaN counts as infinite."""

    def step(self, state: State, radius: np.ndarray) -> Step: ...

    def moved(self, state: State, change: Any) -> State: ...


class Solution(NamedTuple, Generic[State]):
    state: State
    converged: np.ndarray
    radius: np.ndarray


def levenberg_marquardt(
    descent: Descent[State],
    start: State,
    n_iter_max: int,
    radius: float = 1.0,
    max_radius: float = np.inf,
    tick: Tick = silent,
) -> Solution[State]:
    """Minimise each problem's cost. Every attempt at a step counts towards `n_iter_max`."""
    count = np.size(descent.cost(start))
    active, state, finished = np.arange(count), start, []
    radii, slow, converged = np.full(count, radius), np.zeros(count, int), np.zeros(count, bool)
    del start  # a large problem cannot spare the memory
    for _ in range(n_iter_max):
        step = descent.step(state, radii[active])
        done = ~(np.ravel(step.predicted) > 0) | (slow[active] >= _MAX_SLOW_STEPS)
        converged[active[done]] = True
        if done.all():
            break
        if done.any():
            finished.append((active[done], _rows(state, done)))
            active, state, step = active[~done], _rows(state, ~done), _rows(step, ~done)

        trial = descent.moved(state, step.change)
        tick()
        gain = np.ravel(descent.cost(state) - descent.cost(trial))
        radii[active] = np.minimum(_next_radius(radii[active], gain, step), max_radius)
        better = gain > 0
        slow[active] = np.where(gain > step.negligible, 0, slow[active] + better)
        if better.all():
            state = trial
        elif better.any():
            state = _joined([(~better, _rows(state, ~better)), (better, _rows(trial, better))])
        del trial, step
    if finished:
        state = _joined([*finished, (active, state)])
    return Solution(state, converged, radii)


def _next_radius(radius: np.ndarray, gain: np.ndarray, step: Step) -> np.ndarray:
    widened = np.maximum(radius, _WIDENING * step.length)
    kept = np.where(gain > _GOOD_RATIO * step.predicted, widened, radius)
    return np.where(gain >= _POOR_RATIO * step.predicted, kept, _SHRINKING * step.length)


def _rows(batch: Any, which: np.ndarray) -> Any:
    return type(batch)(*(field[which] for field in batch))


def _joined(parts: list[tuple[np.ndarray, Any]]) -> Any:
    """One batch from several, each with the rows that it is to fill."""
    count, fields = sum(len(part[0]) for _, part in parts), []
    for place, model in enumerate(parts[0][1]):
        fields.append(np.empty((count, *model.shape[1:]), model.dtype))
        for rows, part in parts:
            fields[-1][rows] = part[place]
    return type(parts[0][1])(*fields)


def step_within(
    jacobian: np.ndarray, residual: np.ndarray, radius: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least damped steps that move no parameter past the radius, and their predicted gains.

    The shapes are (problems, equations, parameters), (problems, equations) and (problems,).
    """
    if len(jacobian) == 1 or jacobian.shape[1] != jacobian.shape[2]:
        return _damped_steps(jacobian, residual, radius)
    # Most steps of a batch need no damping, and elimination takes a tenth of an SVD's time.
    try:
        steps = np.linalg.solve(jacobian, residual[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return _damped_steps(jacobian, residual, radius)
    gains = np.vecdot(residual, residual).real
    if (long := ~(abs(steps).max(axis=1) < radius)).any():
        steps[long], gains[long] = _damped_steps(jacobian[long], residual[long], radius[long])
    return steps, gains


def _damped_steps(
    jacobian: np.ndarray, residual: np.ndarray, radius: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    left, values, right = np.linalg.svd(jacobian, full_matrices=False)
    values = np.where(values > 1e-15 * values[:, :1], values, 0)  # the rest is rounding
    targets, right = (residual[:, None] @ left.conj())[:, 0], right.conj()
    weights = targets / np.where(values > 0, values, np.inf)
    steps = (weights[:, None] @ right)[:, 0]
    if (long := np.flatnonzero(abs(steps).max(axis=1) > radius)).size:
        own, target, limit = values[long, None], targets[long, None], radius[long, None]
        largest = own[..., :1]
        scale = largest * np.maximum(largest, abs(target).max(2, keepdims=True) / limit[..., None])
        # A damping far below the least squared value changes nothing, so those are left out.
        slight = _SLIGHT * (own[..., -1:] ** 2 / (scale + UNDERFLOW)).min()
        dampings = _DAMPINGS[_DAMPINGS[:, 0] >= slight]
        damped = target * (own / (own**2 + dampings * scale + UNDERFLOW))
        rivals = damped @ right[long]
        least = np.arange(len(long)), np.argmax(abs(rivals).max(axis=2) <= limit, axis=1)
        weights[long], steps[long] = damped[least], rivals[least]
    fitted = values * weights
    return steps, (fitted.conj() * (2 * targets - fitted)).real.sum(axis=1)
