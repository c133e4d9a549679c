"""Moving the rates to the nearest least-squares fit, by Gauss-Newton steps in a trust region."""

from __future__ import annotations

import numpy as np

from hankel_tl.progress import Tick
from hankel_tl.signal.fit.projection import Fit, project

_DAMPINGS = np.append(0, np.geomspace(1e-32, 1e4, 120))[:, None]


def refine(fit: Fit, n_iter_max: int, tol: float, tick: Tick) -> tuple[Fit, bool]:
    """The fit, and whether it has settled to `tol` standard errors.

    The region is measured in the terms' own widths. Weak terms then take short steps, without
    holding back the strong ones.
    """
    radius, history = 1.0, [fit.squares]
    for _ in range(n_iter_max):
        negligible = tol**2 * fit.squares / fit.samples.count
        matrix, target, scales = _system(fit)
        crawling = len(history) > 10 and history[-11] - fit.squares < 100 * negligible
        # Where terms cancel, the floor is mostly their own rounding, which no step can remove.
        exact = fit.squares < max(1e-3 * fit.samples.floor, fit.floor - fit.samples.floor)
        if not target @ target > negligible or exact or crawling:
            return fit, True
        step = _step_within(matrix, target, radius)
        promised = target @ target - ((target - matrix @ step) ** 2).sum()
        model = fit.model.moved(step * scales)
        if (
            promised < max(1e-3 * negligible, 1e-15 * fit.squares)
            or (model.free == fit.model.free).all()
        ):
            return fit, True
        trial = project(fit.samples, model, fit)
        tick()
        if (gain := fit.squares - trial.squares) < 0.25 * promised:
            radius = abs(step).max() / 3
        elif gain > 0.6 * promised:
            radius = min(max(radius, 2.5 * abs(step).max()), 1)
        if gain > 0:
            fit = trial
            history.append(fit.squares)
        elif fit.is_exact:
            return fit, True
    return fit, False


def _system(fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In units of the widths, with no room for a rate that presses against its bound."""
    (matrix, target), model = fit.linearised, fit.model
    terms, directions = model.parameters
    scales = model.widths[terms]
    if model.constraint == "stable":
        held = (directions == 1) & (model.free.real[terms] == 0) & (target @ matrix > 0)
        basis = np.linalg.qr(matrix[:, ~held])[0]
        scales, target = scales * ~held, basis @ (target @ basis)
    return matrix * scales, target, scales


def _step_within(matrix: np.ndarray, target: np.ndarray, radius: float) -> np.ndarray:
    """The least damped step that moves no parameter further than `radius`."""
    left, values, right = np.linalg.svd(matrix)
    damping = _DAMPINGS * values[0] * max(values[0], np.linalg.norm(target) / radius)
    steps = (target @ left * values / (values**2 + damping + 1e-300)) @ right
    return steps[np.argmax(abs(steps).max(axis=1) <= radius)]
