"""Maximising a form over a sphere, from products with its tensor alone.

Many starts climb together by gradient ascent. Where that is costly they race: after every few steps
only the best third go on. L-BFGS finishes the leaders.

J. Barzilai and J. M. Borwein, "Two-point step size gradient methods", IMA J. Numer. Anal. 8 (1988),
141-148.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from hankel_tl.backends.pointwise import power
from hankel_tl.guards import TINY
from hankel_tl.progress import Tick

_FINALISTS = 6
"""Distinct summits that are finished. The order of the leaders can still change after the climb."""
_CLIMBING_STEPS, _NEARLY_FLAT = 100, 1e-5
"""The climb only has to rank the starts, so it ends at either of these."""
# Tuned on the searches of benchmarks/eigenvalues.py.
_HEAT_WORK, _SHORTEST_HEAT, _LAST_HEAT = 2**21, 10, 4
"""A heat has as many steps as transform so many entries, but at least ten. Four starts end it."""
_CLOSE = 0.02
"""After a race, a start that trails by more than this share is not finished."""


@dataclass(frozen=True)
class Quotient:
    """`A x^m / norm(x, p)^m`, where `apply` gives `A x^(m-1)` for each row x and p is even."""

    apply: Callable[[np.ndarray], np.ndarray]
    order: int
    p: int
    scales: np.ndarray | float = 1.0
    """The points that the methods take and give are x divided by these."""

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The norms of the rows, and the values and gradients at the rows divided by them."""
        x = x * self.scales
        peak = abs(x).max(axis=-1, keepdims=True)
        norm = peak * power(x / peak, self.p).sum(axis=-1, keepdims=True) ** (1 / self.p)
        x = x / norm
        product = self.apply(x)
        value = (product * x).sum(axis=-1, keepdims=True)
        return norm, value, self.order * self.scales * (product - value * power(x, self.p - 1))

    def maximise(self, groups: Sequence[np.ndarray], n_iter_max: int, tick: Tick) -> np.ndarray:
        """The best local maximiser. Each group of starts has its own race.

        Starts that begin near a summit would otherwise knock out those that need longer.
        """
        steps, count = min(n_iter_max, _CLIMBING_STEPS), sum(map(len, groups))
        starts = np.vstack(groups)
        if count > 1:
            heat = max(_HEAT_WORK // (self.order * starts.size), _SHORTEST_HEAT)
            ends = [self.climb(group, steps, tick, heat) for group in groups]
            starts, values = (np.concatenate(parts) for parts in zip(*ends))
            # Starts that reached one summit count once.
            _, distinct = np.unique(
                -np.round(values / (abs(values).max() or 1), 7), return_index=True
            )
            chosen = [values.argmax(), *distinct[1 : min(_FINALISTS, count // 8)]]
            if heat < steps:
                is_close = values >= values.max() - _CLOSE * abs(values.max())
                chosen = [place for place in chosen if is_close[place]]
            starts = starts[chosen]
        finished = [self._finish(start, n_iter_max, tick) for start in starts]
        return max(finished, key=lambda x: self.evaluate(x)[1].item())

    def climb(
        self, x: np.ndarray, steps: int, tick: Tick, heat: int = _CLIMBING_STEPS
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gradient ascent with Barzilai-Borwein steps, for a whole batch in each product.

        After each `heat` of so many steps, the best third remain. The last few end the race.
        """
        norm, value, gradient = self.evaluate(x)
        x, step = x / norm, np.full_like(value, np.inf)
        for done in range(steps):
            if done and done % heat == 0:
                if len(x) <= _LAST_HEAT:
                    break
                kept = np.argsort(-value[:, 0], kind="stable")[: max(len(x) // 3, _LAST_HEAT)]
                x, step, value, gradient = (part[kept] for part in (x, step, value, gradient))
            slope = np.linalg.norm(gradient, axis=-1, keepdims=True)
            if (slope <= _NEARLY_FLAT * abs(value)).all():
                break
            step = np.minimum(
                step, 0.5 * np.linalg.norm(x, axis=-1, keepdims=True) / (slope + TINY)
            )
            trial = x + step * gradient
            norm, new_value, new_gradient = self.evaluate(trial)
            moved = trial / norm - x
            curvature = (moved * (gradient - new_gradient)).sum(axis=-1, keepdims=True)
            secant = (moved * moved).sum(axis=-1, keepdims=True) / np.maximum(curvature, TINY)
            better = new_value >= value
            step = np.where(better, secant, step / 4)
            x, value = np.where(better, x + moved, x), np.where(better, new_value, value)
            gradient = np.where(better, new_gradient, gradient)
            tick()
        return x, value[:, 0]

    def _finish(self, start: np.ndarray, n_iter_max: int, tick: Tick) -> np.ndarray:
        norm, value, gradient = self.evaluate(start)
        unit = max(abs(value.item()), abs(gradient).max(), TINY)

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            tick()
            if not x.any():
                return np.inf, x
            norm, value, gradient = self.evaluate(x)
            return -value.item() / unit, -gradient / (unit * norm)

        options = {"maxiter": n_iter_max, "ftol": 1e-15, "gtol": 1e-12}
        return scipy.optimize.minimize(
            objective, start / norm, jac=True, method="L-BFGS-B", options=options
        ).x
